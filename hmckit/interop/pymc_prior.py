"""A PyMC model's prior, for the samplers that start from it."""

from collections.abc import Callable
from typing import Any

import jax

from hmckit.interop.pytensor import random_generators
from hmckit.interop.pytensor_dims import as_plain_draw, has_dims, without_dims
from hmckit.interop.pytensor_ops import jaxify
from hmckit.interop.translation import NoPrior, Point, Prior
from hmckit.validate import require_extra


def pymc_prior(model: Any, log_density: Callable[[list[Any]], Any]) -> Prior | NoPrior:
    """The free variables' own distributions. `log_density` translates some variables' density."""
    for variable in model.free_RVs:
        if not _keeps_its_mass(model, variable):
            transform = model.rvs_to_transforms[variable].name
            return NoPrior(
                f"Under its transform {transform!r}, the prior of {variable.name!r} need not "
                "integrate to 1. For the evidence, use a prior whose default transform covers its "
                "support just once."
            )
    sample = _sampler_or_none(model, model.free_RVs)
    if sample is not None:
        return Prior(log_density(model.free_RVs), sample)

    # The variables are in the order of their definition, so the first that fails is the cause.
    failing = (v.name for v in model.free_RVs if _sampler_or_none(model, [v]) is None)
    name = next(failing, None)
    subject = "The model's prior" if name is None else f"The prior of {name!r}"
    return NoPrior(
        f"{subject} is improper, or PyMC cannot draw from it in JAX, so it is not known to "
        "integrate to 1. For the evidence, use a proper prior that PyMC can draw from in JAX."
    )


def _keeps_its_mass(model: Any, variable: Any) -> bool:
    """Whether the transform covers the support just once. `ordered` leaves part of it out."""
    transforms = require_extra("pymc.distributions.transforms")
    transform = model.rvs_to_transforms[variable]
    if transform is None:
        return True
    draw = as_plain_draw(variable) if has_dims(variable) else variable
    default = transforms._default_transform(draw.owner.op, draw)
    is_default = type(transform) is type(default)
    if has_dims(variable):  # `pymc.dims` has its own classes of transform, with the usual names
        is_default = default is not None and transform.name == default.name
    return is_default and transform.name != "circular"


def _sampler_or_none(model: Any, variables: list[Any]) -> Callable[[jax.Array], Point] | None:
    try:
        sample = _sampler(model, variables)
        jax.eval_shape(sample, jax.random.key(0))
    except Exception:  # PyTensor has no one kind of error for what its JAX backend lacks
        return None
    return sample


def _sampler(model: Any, variables: list[Any]) -> Callable[[jax.Array], Point]:
    """A function from a key to a prior draw of these free variables, in unconstrained space."""
    replace = require_extra("pytensor.graph.replace").clone_replace
    draws = []
    for variable in variables:
        transform = model.rvs_to_transforms[variable]
        draws.append(transform.forward(variable, *variable.owner.inputs) if transform else variable)
    # A variable that depends on an observed one is drawn given the data.
    data = {v: v.type.filter_variable(model.rvs_to_values[v]) for v in model.observed_RVs}
    draws = without_dims(replace(draws, data))
    # Each of PyTensor's random generators becomes an input, so that a JAX key can seed it.
    generators = {shared: shared.type() for shared in random_generators(draws)}
    function = jaxify(list(generators.values()), replace(draws, generators))
    values = [model.rvs_to_values[variable] for variable in variables]

    def sample(key: jax.Array) -> Point:
        states = [{"jax_state": k} for k in jax.random.split(key, len(generators))]
        return {v.name: x.astype(v.dtype) for v, x in zip(values, function(*states), strict=True)}

    return sample
