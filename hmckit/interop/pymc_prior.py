"""A PyMC model's prior, for the samplers that start from it."""

from collections.abc import Callable
from typing import Any

import jax

from hmckit.interop.fitting import Point, Prior
from hmckit.interop.pytensor import random_generators
from hmckit.interop.pytensor_ops import jaxify
from hmckit.validate import require_extra


def pymc_prior(model: Any, log_density: Callable[[list[Any]], Any]) -> Prior | None:
    """`log_density(variables)` translates the density of those variables alone."""
    if not all(_keeps_its_mass(model, variable) for variable in model.free_RVs):
        return None
    try:
        sample = _sampler(model)
        jax.eval_shape(sample, jax.random.key(0))
    except Exception:  # a flat prior, or one that PyTensor cannot draw from in JAX
        return None
    return Prior(log_density(model.free_RVs), sample)


def _keeps_its_mass(model: Any, variable: Any) -> bool:
    """Whether the transform covers the support just once. `ordered` leaves part of it out."""
    transforms = require_extra("pymc.distributions.transforms")
    transform = model.rvs_to_transforms[variable]
    if transform is None:
        return True
    default = transforms._default_transform(variable.owner.op, variable)
    return type(transform) is type(default) and transform.name != "circular"


def _sampler(model: Any) -> Callable[[jax.Array], Point]:
    replace = require_extra("pytensor.graph.replace").clone_replace
    draws = []
    for variable in model.free_RVs:
        transform = model.rvs_to_transforms[variable]
        draws.append(transform.forward(variable, *variable.owner.inputs) if transform else variable)
    # A variable that depends on an observed one is drawn given the data.
    data = {v: v.type.filter_variable(model.rvs_to_values[v]) for v in model.observed_RVs}
    draws = replace(draws, data)
    generators = {shared: shared.type() for shared in random_generators(draws)}
    function = jaxify(list(generators.values()), replace(draws, generators))
    values = [model.rvs_to_values[variable] for variable in model.free_RVs]

    def sample(key: jax.Array) -> Point:
        states = [{"jax_state": k} for k in jax.random.split(key, len(generators))]
        return {v.name: x.astype(v.dtype) for v, x in zip(values, function(*states), strict=True)}

    return sample
