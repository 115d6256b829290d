"""Another library's model, in the terms that `sample` works with."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax

from hmckit.driver.results.arviz import Source

Point: TypeAlias = dict[str, Any]  # a value for each variable, by name


class Prior(NamedTuple):
    """The normalised log prior density of a model's unconstrained values, and its sampler."""

    log_prior: Callable[[Point], Any]
    sample_prior: Callable[[jax.Array], Point]


class NoPrior(NamedTuple):
    """Stands for a prior that cannot be drawn from, or that is not known to be normalised."""

    reason: str  # a sentence for the user, which names the variable


class Translation(NamedTuple):
    """A NumPyro or PyMC model. A position is a dict of its latent variables' unconstrained values.

    Attributes:
        logdensity: The log density of a position.
        terms: From a position to each variable's pointwise log density. It is called only to
            explain why no start is finite.
        variables: From a position to the latent and deterministic variables in their own space.
        centre: The default start.
        source: Takes the snapshot of the model that `to_arviz` reads.
        prior: Builds the prior, which only tempering needs.
        supports: "positive", "unit_interval" or "simplex" (made by breaking a stick), for each
            latent variable with one of those supports. The check of precision reads it.
        float64_setting: The line of code that makes the library compute in float64.
        helpers: Variables that need not converge, which the checks skip.
    """

    logdensity: Callable[[Point], Any]
    terms: Callable[[Point], Point]
    variables: Callable[[Point], Point]
    centre: Point
    source: Callable[[], Source]
    prior: Callable[[], Prior | NoPrior]
    supports: Mapping[str, str]
    float64_setting: str
    helpers: Collection[str] = ()
