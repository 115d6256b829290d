"""What PyMC refuses as it runs, and JAX would let pass: a bad index, or a stray broadcast."""

import re
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from hmckit.interop.translation import Point
from hmckit.validate import require_extra

T = TypeVar("T")
# Points near the start at which a float32 density is tried. If rounding spoils 3 points in 4,
# most of these are spoilt 97 times in 100.
_NUM_NEIGHBOURS = 16
# How far those points lie from the start, in unconstrained space. The chains start further out.
_NEIGHBOURHOOD = 0.5


def blaming(variables: list[Any], attempt: Callable[[list[Any]], T]) -> T:
    """Call `attempt(variables)`. If that fails, name the first variable that fails on its own."""
    try:
        return attempt(variables)
    except Exception:
        for variable in variables:
            try:
                attempt([variable])
            except Exception as error:
                kinds = (IndexError, NotImplementedError, ValueError)
                kind = next((kind for kind in kinds if isinstance(error, kind)), ValueError)
                raise kind(f"The variable {variable.name!r} is refused. {error}") from error
        raise


def run_in_pymc(model: Any, graphs: list[Any], point: Point) -> list[Any]:
    """The graphs' values as PyMC computes them. If it cannot, its error is explained.

    The list is empty if some operation is written for JAX alone.
    """
    try:
        return _evaluator(model, graphs)(point)
    except NotImplementedError:
        return []
    except Exception as error:
        message = str(error).partition("\nApply node")[0]
        arrays = _arrays_in(graphs, model, point)
        found = re.search(r"index (?P<index>-?\d+) is out of bounds.* size (?P<size>\d+)", message)
        if found:
            raise IndexError(_bad_index(int(found["index"]), int(found["size"]), arrays)) from error
        shapes = ", ".join(f"{v.name!r} has the shape {x.shape}" for v, x in arrays if v.name)
        if "Runtime broadcasting" in message:
            raise ValueError(_bad_broadcast(arrays) or f"{message} Here {shapes}.") from error
        kind = IndexError if isinstance(error, IndexError) else ValueError
        raise kind(f"PyMC cannot evaluate it: {message.strip()}\nHere {shapes}.") from error


def require_float32_suffices(model: Any, point: Point) -> None:
    """Refuse a density that tests an identity, such as a sum of zero, too finely for float32."""
    generator = np.random.default_rng(0)
    for variable in model.free_RVs:
        name = model.rvs_to_values[variable].name
        is_transformed = name != variable.name
        if point[name].dtype != np.float32 or point[name].ndim == 0 or not is_transformed:
            continue
        # A transformed variable is in its support everywhere, so its own density should be finite.
        density = _evaluator(model, [model.logp([variable])])
        steps = generator.uniform(
            -_NEIGHBOURHOOD, _NEIGHBOURHOOD, (_NUM_NEIGHBOURS, *point[name].shape)
        )
        nearby = (point[name] + steps).astype(np.float32)
        lost = sum(not np.isfinite(density(point | {name: x})[0]) for x in nearby)
        if lost > _NUM_NEIGHBOURS / 2 and np.isfinite(density(point)[0]):
            raise ValueError(
                f"The log density of {variable.name!r} is not finite around the chains' start: "
                f"PyMC gives −∞ or NaN at {lost} of {_NUM_NEIGHBOURS} points near it. Rounding in "
                'float32 does this to a ZeroSumNormal. Set pytensor.config.floatX = "float64".'
            )


def _evaluator(model: Any, graphs: list[Any]) -> Callable[[Point], list[Any]]:
    """PyMC's own function of a point, run by NumPy so that no C is compiled."""

    def in_python(function: Callable[[], T]) -> T:
        flags = require_extra("pytensor").config.change_flags(cxx="", mode="FAST_COMPILE")
        with flags, np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return function()

    options = {"inputs": model.value_vars, "on_unused_input": "ignore", "mode": "FAST_COMPILE"}
    compiled = in_python(lambda: model.compile_fn(graphs, **options))
    return lambda point: in_python(lambda: compiled(point))


def _arrays_in(graphs: list[Any], model: Any, point: Point) -> list[tuple[Any, np.ndarray]]:
    """The variables, data and constants that the graphs read, with their values."""
    pytensor = require_extra("pytensor")
    arrays = []
    for variable in pytensor.graph.graph_inputs(graphs):
        if variable in model.values_to_rvs and variable.name in point:
            arrays.append((model.values_to_rvs[variable], point[variable.name]))
        elif isinstance(variable, pytensor.tensor.sharedvar.TensorSharedVariable):
            arrays.append((variable, variable.get_value()))
        elif isinstance(variable, pytensor.tensor.TensorConstant):
            arrays.append((variable, variable.data))
    return [(variable, x) for variable, x in arrays if np.ndim(x)]


def _bad_index(index: int, size: int, arrays: list[tuple[Any, np.ndarray]]) -> str:
    """The message for an index that is out of bounds, with the arrays that it may concern."""
    # A random variable has an owner, the operation that draws it. Data and constants have none.
    holders = [(v, x) for v, x in arrays if not v.owner and (x == index).any()]
    integer_holders = [(v, x) for v, x in holders if x.dtype.kind in "iu"]
    if integer_holders:  # otherwise the model casts floats to indices
        holders = integer_holders
    sources = [repr(v.name) for v, _ in holders if v.name]
    targets = [repr(v.name) for v, x in arrays if v.owner and size in x.shape]

    text = f"Its index {index}"
    if sources:
        text += f", from {' or '.join(sources)},"
    text += f" is out of bounds for an axis of size {size}"
    if targets:
        text += f" in {' or '.join(targets)}"
    if any(x.min() == 1 and x.max() == size for _, x in holders):
        return f"{text}. The indices seem to be numbered from 1, and Python's from 0: subtract 1."
    return f"{text}. If the data have new groups, build the model again with a value for each."


def _bad_broadcast(arrays: list[tuple[Any, np.ndarray]]) -> str | None:
    """The message for a broadcast that PyMC refuses, or None if no named array explains it."""
    short = []
    for variable, value in arrays:
        # The variable's type declares the length of each axis, or None if the length may change.
        axes = zip(value.shape, variable.type.shape, strict=False)
        if variable.name and any(length == 1 and declared is None for length, declared in axes):
            short.append(f"{variable.name!r} has the shape {value.shape}")
    if not short:
        return None
    return (
        f"{' and '.join(short)}, and PyMC does not broadcast an axis that only happens to have "
        "length 1. Give it as many entries as the arrays that it meets. If the broadcast is meant, "
        "declare that length with shape=."
    )
