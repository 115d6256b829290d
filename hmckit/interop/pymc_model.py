"""A PyMC model's density, its variables and its initial point, as JAX functions and arrays."""

from collections.abc import Callable, Collection
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from hmckit.interop.pymc_checks import blaming, require_float32_suffices, run_in_pymc
from hmckit.interop.pymc_export import snapshot
from hmckit.interop.pymc_prior import pymc_prior
from hmckit.interop.pymc_updates import integer_supports, support_parents, unconstrain
from hmckit.interop.pytensor import is_piecewise, random_generators, singular_parts, to_jax
from hmckit.interop.pytensor_dims import without_dims
from hmckit.interop.translation import Point, Translation
from hmckit.validate import require_extra

# The support that each of these transforms of PyMC's leads to, as `Translation` names it. Its
# simplex is a softmax, which can only underflow, so each coordinate counts as a positive number.
_SUPPORTS = {"logodds": "unit_interval", "log": "positive", "simplex": "positive"}


def translate_pymc(model: Any, initvals: Point | None, omit: Collection[str] = ()) -> Translation:
    """The model as it is now. `omit` names deterministics to leave out of the draws."""
    if not model.free_RVs:
        raise ValueError("The model has no free variable, so nothing can be sampled.")
    start = _initial_point(model, {} if initvals is None else initvals)
    discrete = integer_supports(model, start)
    terms = _terms(model)
    tensor = require_extra("pytensor").tensor

    def log_density(variables: list[Any]) -> Callable[[Point], Any]:
        total = tensor.sum([terms[variable].sum() for variable in variables])
        density = _convert_density(model, total, start)
        return lambda position: density(position)[0]

    def convert_terms() -> Callable[[Point], list[Any]]:
        return to_jax(_inputs(model, start), list(terms.values()), model.check_bounds)

    def pointwise_terms(position: Point) -> Point:
        values = (converted_terms or convert_terms())(position)
        return {variable.name: x for variable, x in zip(terms, values, strict=True)}

    def values_of(variables: list[Any]) -> Callable[[Point], list[Any]]:
        return _convert_values(model, without_dims(model.replace_rvs_by_values(variables)), start)

    logdensity = blaming(list(terms), log_density)
    kept = [v for v in model.free_RVs + model.deterministics if v.name not in omit]
    values = blaming(kept, values_of)
    names = [variable.name for variable in kept]
    require_float32_suffices(model, start)
    # The update of a discrete vector reads the terms. Otherwise only an error's message does.
    converted_terms = convert_terms() if any(start[name].ndim for name in discrete) else None
    return Translation(
        logdensity=logdensity,
        terms=pointwise_terms,
        variables=lambda position: dict(zip(names, values(position), strict=True)),
        centre=start,
        source=partial(snapshot, model),
        prior=partial(pymc_prior, model, log_density),
        supports=_supports(model),
        float64_setting='pytensor.config.floatX = "float64"',
        discrete=discrete,
        latent=[variable.name for variable in model.free_RVs],
        unconstrain=partial(unconstrain, model),
        support_parents=cache(partial(support_parents, model)),
    )


def _supports(model: Any) -> dict[str, str]:
    supports = {}
    for variable in model.free_RVs:
        transform = model.rvs_to_transforms[variable]
        if transform is not None and transform.name in _SUPPORTS:
            supports[variable.name] = _SUPPORTS[transform.name]
    return supports


def _terms(model: Any) -> dict[Any, Any]:
    """The graph of each variable's log density, and of each potential."""
    variables = model.basic_RVs + model.potentials
    logp = require_extra("pymc").logp
    try:
        return dict(zip(variables, without_dims(model.logp(variables, sum=False)), strict=True))
    except NotImplementedError:  # as for a censored distribution that has no CDF
        blaming(model.basic_RVs, lambda some: [logp(v, v.type(), warn_rvs=False) for v in some])
        raise


def _inputs(model: Any, start: Point) -> dict[Any, np.ndarray]:
    """PyTensor's variable for each entry of the position, with its value at the start."""
    return {value: start[value.name] for value in model.value_vars}


def _convert_values(model: Any, graphs: list[Any], start: Point) -> Callable[[Point], list[Any]]:
    """The graphs as a JAX function of the position, provided that PyMC itself can run them."""
    _require_not_random(graphs)
    run_in_pymc(model, graphs, start)
    try:
        return to_jax(_inputs(model, start), graphs)
    except Exception as error:
        raise _backend_refusal(error) from error


def _convert_density(model: Any, graph: Any, start: Point) -> Callable[[Point], list[Any]]:
    """As `_convert_values`, for one log density, whose gradient must be usable too."""
    _require_not_random([graph])
    found = run_in_pymc(model, [graph, *singular_parts([graph])], start)
    # The first value is the density itself, which may be −∞ at a start that a search can mend.
    meets_infinity = not all(np.isfinite(part).all() for part in found[1:])
    # Another value of a discrete variable may well give one, as an indicator of 0 does to a rate.
    meets_infinity |= bool(model.discrete_value_vars)
    inputs = _inputs(model, start)
    try:
        finite_slopes = meets_infinity or is_piecewise(inputs, [graph])
        function = to_jax(inputs, [graph], model.check_bounds, finite_slopes)
        jax.eval_shape(jax.grad(lambda position: function(position)[0], allow_int=True), start)
    except Exception as error:
        raise _backend_refusal(error) from error
    return function


def _require_not_random(graphs: list[Any]) -> None:
    if random_generators(graphs):
        raise ValueError(
            "It draws random numbers as it runs, as pm.Minibatch and pm.Simulator do, so the "
            "model has no one log density. Give it all the data, and a likelihood."
        )


def _backend_refusal(error: Exception) -> NotImplementedError:
    return NotImplementedError(
        f"PyMC's JAX backend cannot compute or differentiate it. {error}\nWrite that part with "
        "other operations, wrap a JAX function with pytensor.wrap_jax, or use pm.sample."
    )


def _initial_point(model: Any, initvals: Any) -> Point:
    """PyMC's own initial point, in unconstrained space, with `initvals` in place of its values."""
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
    outside = [name for name, x in point.items() if not np.isfinite(x).all()]
    if outside:
        raise ValueError(
            f"The initial point is not finite for {outside}. Give values inside the support with "
            "initvals={...}, and check the data for NaN."
        )
    return point


def _blame_a_prior(model: Any) -> None:
    """Raise an error that names the prior whose bad index or broadcast allows no initial point.

    The priors are evaluated where every value is 1. If none fails there, this returns.
    """
    try:
        shapes = model.eval_rv_shapes()
    except Exception:  # the caller has the first error to raise
        return
    point = {value.name: np.ones(shapes[value.name], value.dtype) for value in model.value_vars}
    blaming(
        model.free_RVs, lambda some: run_in_pymc(model, without_dims([model.logp(some)]), point)
    )
