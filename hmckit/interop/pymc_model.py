"""A PyMC model's density, its variables and what `to_arviz` needs of it."""

import copy
import pickle
from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np

from hmckit.driver.results.arviz import Group, Source, from_groups
from hmckit.interop.fitting import Point, Translation
from hmckit.interop.pytensor import to_jax
from hmckit.validate import require_extra


def translate_pymc(model: Any, initvals: Point | None, omit: Collection[str] = ()) -> Translation:
    """The model as it is now. `omit` names deterministics to leave out of the draws."""
    if not model.free_RVs:
        raise ValueError("The model has no free variable, so nothing can be sampled.")
    if discrete := [value.name for value in model.discrete_value_vars]:
        raise ValueError(
            f"The variables {discrete} are discrete. If they should be observed, pass their data, "
            "with none missing. Otherwise sum them out, as pm.Mixture does."
        )
    start = _initial_point(model, {} if initvals is None else initvals)
    inputs = {value: start[value.name] for value in model.value_vars}
    named = [v for v in model.free_RVs + model.deterministics if v.name not in omit]
    density = to_jax(inputs, [model.logp()], model.check_bounds)
    values = to_jax(inputs, model.replace_rvs_by_values(named), check_bounds=False)
    names = [variable.name for variable in named]
    return Translation(
        logdensity=lambda position: density(position)[0],
        variables=lambda position: dict(zip(names, values(position), strict=True)),
        centre=start,
        source=partial(_snapshot, model),
    )


def _initial_point(model: Any, initvals: Any) -> Point:
    if not isinstance(initvals, dict):
        raise TypeError(f"initvals must be one dict from names to values, not {initvals!r}.")
    names = [variable.name for variable in model.free_RVs]
    for name in initvals:
        if getattr(name, "name", name) not in names + [value.name for value in model.value_vars]:
            raise ValueError(f"initvals has {name!r}, but the model's free variables are {names}.")
    make = require_extra("pymc").initial_point.make_initial_point_fn
    point = {name: np.asarray(x) for name, x in make(model=model, overrides=initvals)(0).items()}
    if outside := [name for name, x in point.items() if not np.isfinite(x).all()]:
        raise ValueError(
            f"The initial point is not finite for {outside}. Give values inside the support with "
            "initvals={...}, and check the data for NaN."
        )
    return point


def _snapshot(model: Any) -> Source:
    """A copy of the model, on which PyMC's own functions work one draw at a time."""
    pymc = require_extra("pymc")
    exports = pymc.backends.arviz
    coords, dims = exports.coords_and_dims_for_inferencedata(model)
    data = {
        "observed_data": exports.find_observations(model),
        # PyMC would take data that are missing here to have changed, and sample from the prior.
        "constant_data": exports.find_constants(model),
    }
    data = {title: {n: np.array(x) for n, x in group.items()} for title, group in data.items()}
    coords, pickled = copy.deepcopy(coords), _pickle(model)

    def restore(posterior: Group, argument: str) -> tuple[Any, Any]:
        if isinstance(pickled, Exception):
            raise ValueError(
                f"{argument}=True needs a copy of the model, which could not be made. Call PyMC's "
                "compute_log_likelihood or sample_posterior_predictive on to_arviz() instead."
            ) from pickled
        frozen = pickle.loads(pickled)
        if not frozen.observed_RVs:
            raise ValueError(f"{argument}=True needs an observed variable, and there is none.")
        for variable in frozen.free_RVs:
            frozen.set_initval(variable, None)  # PyMC cannot rebuild a model that has any
        return frozen, from_groups({"posterior": posterior} | data, coords, dims)

    def log_likelihood(posterior: Group) -> Group:
        frozen, draws = restore(posterior, "log_likelihood")
        found = pymc.compute_log_likelihood(
            draws, model=frozen, extend_inferencedata=False, progressbar=False
        )
        return {name: found[name].values for name in found.data_vars}

    def posterior_predictive(posterior: Group, seed: int) -> Group:
        frozen, draws = restore(posterior, "posterior_predictive")
        return pymc.sample_posterior_predictive(
            draws, model=frozen, random_seed=seed, return_inferencedata=False, progressbar=False
        )

    latent = [variable.name for variable in model.free_RVs]
    return Source(dims, coords, lambda: data, latent, log_likelihood, posterior_predictive)


def _pickle(model: Any) -> bytes | Exception:
    """Unlike `model.copy()`, this copies constant data too. The bytes never leave the process."""
    try:
        return require_extra("cloudpickle").dumps(model)
    except Exception as error:  # the run is sound, so this waits until someone asks
        return error
