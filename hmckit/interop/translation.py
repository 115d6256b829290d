"""Another library's model, in the terms that `sample` works with."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from hmckit.driver.results.arviz import Source

Point: TypeAlias = dict[str, Any]  # a value for each variable, by name


class Prior(NamedTuple):
    """The normalised log prior density of a model's unconstrained values, and its sampler."""

    log_prior: Callable[[Point], Any]
    sample_prior: Callable[[jax.Array], Point]


class NoPrior(NamedTuple):
    """Stands for a prior that cannot be drawn from, or that is not known to be normalised."""

    reason: str  # a sentence for the user, which names the variable


class IntegerSupport(NamedTuple):
    """The values of a discrete variable. Its density rules out any others within these limits.

    Attributes:
        low: The least value of any of its numbers, or None if none is known.
        high: The greatest, or None.
        has_fixed_sum: Whether its numbers must keep their sum, as a multinomial's do.
    """

    low: int | None = None
    high: int | None = None
    has_fixed_sum: bool = False

    @classmethod
    def of(cls, lows: Any, highs: Any) -> "IntegerSupport":
        """The widest limits, from arrays of them. Either may be None, or infinite."""
        low = -np.inf if lows is None or not np.size(lows) else np.min(np.asarray(lows))
        high = np.inf if highs is None or not np.size(highs) else np.max(np.asarray(highs))
        return cls(int(low) if np.isfinite(low) else None, int(high) if np.isfinite(high) else None)

    def clip(self, values: np.ndarray) -> np.ndarray:
        """The nearest values within the limits."""
        values = values if self.low is None else np.maximum(values, self.low)
        return values if self.high is None else np.minimum(values, self.high)

    @property
    def middle(self) -> int:
        """A default start. It is 1 for an indicator or a count, as 0 often rules the data out."""
        if self.low is None or self.high is None:
            return int(self.clip(np.array(1)))
        return (self.low + self.high + 1) // 2


class Translation(NamedTuple):
    """A NumPyro or PyMC model. A position is a dict of its latent variables' unconstrained values.

    A discrete variable that is not summed out is in the position too, as it is.

    Attributes:
        logdensity: The log density of a position.
        terms: From a position to each variable's pointwise log density. It explains why no start
            is finite, and lets a discrete vector be drawn all at once.
        variables: From a position to the latent and deterministic variables in their own space.
        centre: The default start.
        source: Takes the snapshot of the model that `to_arviz` reads.
        prior: Builds the prior, which only tempering needs.
        supports: "positive", "unit_interval" or "simplex" (made by breaking a stick), for each
            latent variable with one of those supports. The check of precision reads it.
        float64_setting: The line of code that makes the library compute in float64.
        discrete: The support of each discrete variable of the position.
        latent: The variables that make up the position, by their names in the model.
        unconstrain: From a value for every variable, and the names of some latent ones, to the
            entries of the position that stand for those.
        support_parents: Gives, for each latent variable whose bounds depend on others, their names.
        arguments: Gives the model's positional arguments, for the user's Gibbs updates.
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
    discrete: Mapping[str, IntegerSupport]
    latent: Collection[str]
    unconstrain: Callable[[Point, list[str]], Point]
    support_parents: Callable[[], Mapping[str, Collection[str]]]
    arguments: Callable[[], tuple[Any, ...]] = tuple
    helpers: Collection[str] = ()
