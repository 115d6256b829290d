"""A PyMC model's density, its variables and what `to_arviz` needs of it."""

import copy
import pickle
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import jax
import numpy as np

from hmckit.driver.results.arviz import Group, Source, from_groups
from hmckit.interop.fitting import Point, Translation
from hmckit.interop.pymc_checks import blaming, require_float32_suffices, run_in_pymc
from hmckit.interop.pymc_prior import pymc_prior
from hmckit.interop.pytensor import is_piecewise, random_generators, singular_parts, to_jax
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
    terms = _terms(model)
    tensor = require_extra("pytensor").tensor

    def log_density(variables: list[Any]) -> Callable[[Point], Any]:
        total = tensor.sum([terms[variable].sum() for variable in variables])
        density = _convert(model, [total], start, is_density=True)
        return lambda position: density(position)[0]

    logdensity = blaming(list(terms), log_density)
    named = [v for v in model.free_RVs + model.deterministics if v.name not in omit]
    values = blaming(named, lambda some: _convert(model, model.replace_rvs_by_values(some), start))
    names = [variable.name for variable in named]
    require_float32_suffices(model, start)
    return Translation(
        logdensity=logdensity,
        variables=lambda position: dict(zip(names, values(position), strict=True)),
        centre=start,
        source=partial(_snapshot, model),
        prior=partial(pymc_prior, model, log_density),
    )


def _terms(model: Any) -> dict[Any, Any]:
    """The graph of each variable's log density, and of each potential."""
    variables = model.basic_RVs + model.potentials
    logp = require_extra("pymc").logp
    try:
        return dict(zip(variables, model.logp(variables, sum=False), strict=True))
    except NotImplementedError:  # as for a censored distribution that has no CDF
        blaming(model.basic_RVs, lambda some: [logp(v, v.type(), warn_rvs=False) for v in some])
        raise


def _convert(
    model: Any, graphs: list[Any], start: Point, is_density: bool = False
) -> Callable[[Point], list[Any]]:
    """The graphs as a JAX function of the position, provided that PyMC itself can run them."""
    if random_generators(graphs):
        raise ValueError(
            "It draws random numbers as it runs, as pm.Minibatch and pm.Simulator do, so the "
            "model has no one log density. Give it all the data, and a likelihood."
        )
    found = run_in_pymc(model, graphs + singular_parts(graphs) * is_density, start)
    is_singular = not all(np.isfinite(x).all() for x in found[len(graphs) :])
    inputs = {value: start[value.name] for value in model.value_vars}
    try:
        if not is_density:
            return to_jax(inputs, graphs)
        finite_slopes = is_singular or is_piecewise(inputs, graphs)
        function = to_jax(inputs, graphs, model.check_bounds, finite_slopes)
        jax.eval_shape(jax.grad(lambda position: function(position)[0]), start)
    except Exception as error:
        raise NotImplementedError(
            f"PyMC's JAX backend cannot compute or differentiate it. {error}\nWrite that part with "
            "other operations, wrap a JAX function with pytensor.wrap_jax, or use pm.sample."
        ) from error
    return function


def _initial_point(model: Any, initvals: Any) -> Point:
    if not isinstance(initvals, dict):
        raise TypeError(f"initvals must be one dict from names to values, not {initvals!r}.")
    names = [variable.name for variable in model.free_RVs]
    derived = {variable.name for variable in model.deterministics}  # `pm.find_MAP` gives these too
    initvals = {n: x for n, x in initvals.items() if getattr(n, "name", n) not in derived}
    for name in initvals:
        if getattr(name, "name", name) not in names + [value.name for value in model.value_vars]:
            raise ValueError(f"initvals has {name!r}, but the model's free variables are {names}.")
    make = require_extra("pymc").initial_point.make_initial_point_fn
    try:
        point = {n: np.asarray(x) for n, x in make(model=model, overrides=initvals)(0).items()}
    except (IndexError, ValueError, AssertionError):
        _blame_a_prior(model)
        raise
    if outside := [name for name, x in point.items() if not np.isfinite(x).all()]:
        raise ValueError(
            f"The initial point is not finite for {outside}. Give values inside the support with "
            "initvals={...}, and check the data for NaN."
        )
    return point


def _blame_a_prior(model: Any) -> None:
    """A prior's bad index or broadcast stops the initial point, so look for it at another."""
    try:
        shapes = model.eval_rv_shapes()
    except Exception:  # the caller has the first error to raise
        return
    point = {value.name: np.ones(shapes[value.name], value.dtype) for value in model.value_vars}
    blaming(model.free_RVs, lambda some: run_in_pymc(model, [model.logp(some)], point))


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
    coords = copy.deepcopy(coords)
    pickled = _pickle(model)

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
