"""Interval arithmetic on a program's integers, in NumPy.

Each entry of an array gets a lower and an upper bound, which are equal for data. Where no rule
applies, the dtype's limits do.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.tracing.indices.sites import index_operands, indexed_axes
from hmckit.tracing.program import Step

Bounds = tuple[np.ndarray, np.ndarray]  # the least and the most that each entry can be


class Value:
    """An array whose bounds are worked out only if some index needs them.

    Args:
        like: Anything with the array's shape and dtype.
        find: Works out the bounds, or returns None if none are known.
        made_by: The name of the primitive that made the array, if one did.
        operands: That primitive's operands.
        is_data: Whether the array owes nothing to the function's inputs, or to a `while` loop.
    """

    def __init__(
        self,
        like: Any,
        find: Callable[[], Bounds | None] = lambda: None,
        made_by: str = "",
        operands: Sequence["Value"] = (),
        is_data: bool = False,
    ):
        self.shape = getattr(like, "shape", ())
        self.dtype: Any = getattr(like, "dtype", None)
        self.find = find
        self.made_by = made_by
        self.operands = operands
        self.is_data = is_data

    @classmethod
    def of(cls, x: Any) -> "Value":
        """A constant, which is known unless it is being traced."""
        if isinstance(x, Value):
            return x
        is_array = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
        is_known = isinstance(x, np.ndarray | np.generic) or (is_array and x.is_fully_addressable)
        if is_known and isinstance(x.dtype, np.dtype):
            return cls(x, lambda: _exactly(np.asarray(x).real.astype(float)), is_data=True)
        return cls(x, is_data=True)

    @classmethod
    def outputs(cls, step: Step, operands: list["Value"]) -> list["Value"]:
        """What a step makes of its operands."""
        is_data = step.kind != "while" and all(x.is_data for x in operands)
        return [
            cls(aval, partial(_bounds, step, operands, i), step.primitive.name, operands, is_data)
            for i, aval in enumerate(step.avals)
        ]

    @cached_property
    def bounds(self) -> Bounds:
        """The least and the most that each entry can be."""
        least, most = _limits(self.dtype)
        try:
            found = self.find() if 0 not in self.shape else None
        except RecursionError:  # at the end of a long unrolled loop
            found = None
        widest = np.array(least), np.array(most)
        low, high = found or widest
        if not (least <= low.min() and high.max() <= most):  # an overflow may wrap to any value
            low, high = widest
        return np.broadcast_to(low, self.shape), np.broadcast_to(high, self.shape)

    @property
    def low(self) -> np.ndarray:
        """The least that each entry can be."""
        return self.bounds[0]

    @property
    def high(self) -> np.ndarray:
        """The most that each entry can be."""
        return self.bounds[1]

    @property
    def is_exact(self) -> bool:
        """Whether every entry is known."""
        return np.array_equal(*self.bounds)


def may_overrun(step: Step, operands: Sequence[Value]) -> np.ndarray:
    """For each of a site's sets of indices, whether one may be out of range."""
    indices = index_operands(step, operands)
    if not indices:
        return np.array(False)
    if indices[0].shape:  # one array, with a column for each axis
        low, high = indices[0].bounds
    else:  # a scalar for each axis
        low = np.stack([index.low for index in indices])
        high = np.stack([index.high for index in indices])
    last = np.array([axis.size - axis.width for axis in indexed_axes(step, operands)])
    return np.asarray(((low < 0) | (high > last)).any(-1))


def extremes(x: Value, axis: Any = None) -> Bounds:
    """Bounds that hold all along an axis, or for the whole array."""
    return x.low.min(axis), x.high.max(axis)


def _exactly(values: np.ndarray) -> Bounds:
    return values, values


def _limits(dtype: Any) -> tuple[float, float]:
    """The least and the most that a dtype can hold."""
    if dtype == np.dtype(bool):
        return 0.0, 1.0
    if jnp.issubdtype(dtype, jnp.integer):
        return float(jnp.iinfo(dtype).min), float(jnp.iinfo(dtype).max)
    return -np.inf, np.inf


def _reshape(x: np.ndarray, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return x.transpose(dimensions or range(x.ndim)).reshape(new_sizes)


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    return np.expand_dims(x, [i for i in range(len(shape)) if i not in broadcast_dimensions])


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


# These primitives only move entries about, so they can be applied to bounds as they are to values.
MOVES: dict[str, Callable[..., np.ndarray]] = {
    **dict.fromkeys(["copy", "device_put", "stage", "stop_gradient", "pvary"], lambda x, **_: x),
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "reshape": _reshape,
    "transpose": lambda x, permutation: x.transpose(permutation),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
}
# The rest are monotone in each operand, so they are at their extremes where every operand is at one
# of its bounds. The arithmetic is applied only to integers, whose results are not rounded.
_MONOTONE: dict[str, Callable[..., np.ndarray]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "sign": np.sign,
    "min": np.minimum,
    "max": np.maximum,
    "clamp": lambda low, x, high: np.clip(x, low, high),
}
_COMPARISONS: dict[str, Callable[..., np.ndarray]] = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}
_LOGICAL: dict[str, Callable[..., np.ndarray]] = {
    "and": np.minimum,
    "or": np.maximum,
    "not": np.logical_not,
}


def _bounds(step: Step, operands: list[Value], output: int) -> Bounds | None:
    """The bounds of one of a step's outputs, or None if no rule gives any."""
    name = step.primitive.name
    params = step.params
    aval = step.avals[output]
    if name == "iota":
        count = np.arange(aval.shape[params["dimension"]], dtype=float)
        return _exactly(_broadcast(count, aval.shape, [params["dimension"]]))
    if name == "sort":
        return extremes(operands[output])
    if name in ("split", "unstack") and 0 not in operands[0].shape:
        ends = np.cumsum(params.get("sizes") or [1] * len(step.avals))
        low, high = (np.split(x, ends, params["axis"])[output] for x in operands[0].bounds)
        return low.reshape(aval.shape), high.reshape(aval.shape)
    if len(step.avals) > 1 or not operands or any(0 in x.shape for x in operands):
        return None
    x = operands[0]
    if name in MOVES:
        low = MOVES[name](*(operand.low for operand in operands), **params)
        high = MOVES[name](*(operand.high for operand in operands), **params)
        return low, high
    if name == "dynamic_slice":
        # The slice may lie anywhere along the axes that it cuts.
        cut = tuple(i for i, size in enumerate(x.shape) if size != aval.shape[i])
        return x.low.min(cut, keepdims=True), x.high.max(cut, keepdims=True)
    if name == "gather":  # out of range, it may give a fill value
        return None if may_overrun(step, operands).any() else extremes(x)
    if name in ("argmin", "argmax"):
        return np.array(0.0), np.array(x.shape[params["axes"][0]] - 1.0)
    if name == "convert_element_type" and jnp.issubdtype(aval.dtype, jnp.integer):
        return np.trunc(x.low), np.trunc(x.high)
    if name == "convert_element_type" and jnp.issubdtype(aval.dtype, jnp.floating):
        return x.bounds
    if name in _COMPARISONS:
        return _corners(_COMPARISONS[name], operands)
    if any(getattr(x.dtype, "kind", "") not in ("b", "i", "u") for x in operands):
        return None
    return _arithmetic(name, params, *operands)


def _arithmetic(name: str, params: dict[str, Any], *operands: Value) -> Bounds | None:
    """The bounds of an operation on integers or booleans."""
    if name == "cumsum" and not params["reverse"]:
        low, high = operands[0].bounds
        return low.cumsum(params["axis"]), high.cumsum(params["axis"])
    if name == "reduce_sum":
        low, high = operands[0].bounds
        return low.sum(params["axes"]), high.sum(params["axes"])
    if name in _MONOTONE or (name in _LOGICAL and operands[0].dtype == bool):
        return _corners((_MONOTONE | _LOGICAL)[name], operands)
    if name == "select_n" and len(operands) == 3:
        return _select(*operands)
    if name in ("eq", "ne") and all(x.is_exact for x in operands):
        return _corners(np.equal if name == "eq" else np.not_equal, operands)
    if name == "div" and operands[1].low.min() > 0:
        return _corners(lambda a, b: np.trunc(a / b), operands)
    if name == "rem" and operands[1].low.min() > 0:
        low, high = operands[0].bounds
        most = operands[1].high - 1  # a remainder is smaller than the divisor, and keeps its sign
        return np.clip(low, -most, 0), np.clip(high, 0, most)
    return None


def _corners(function: Callable[..., np.ndarray], operands: Sequence[Value]) -> Bounds:
    """The bounds of a monotone function, from every combination of its operands' bounds."""
    ends = ([x.low] if x.is_exact else [x.low, x.high] for x in operands)
    values = [np.asarray(function(*corner), float) for corner in itertools.product(*ends)]
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _select(which: Value, if_false: Value, if_true: Value) -> Bounds:
    """The bounds of `where(which, if_true, if_false)`."""
    surely, maybe = which.bounds  # whether each condition must be true, and whether it can be
    low, high = if_false.bounds
    if not maybe.any():
        return low, high
    true_low, true_high = if_true.bounds
    # `jnp.mod` adds the divisor to a negative remainder, which puts it between 0 and the divisor.
    made_by = which.made_by, if_false.made_by, if_true.made_by
    if made_by == ("and", "rem", "add") and if_true.operands == [if_false, if_false.operands[1]]:
        least, most = if_false.operands[1].bounds
        return np.where(least > 0, 0, -np.inf), np.where(least > 0, most - 1, np.inf)
    # JAX wraps a negative index as `where(i < 0, i + size, i)`. So the sum is taken only for the
    # negative values of i, and i itself only for the others.
    if which.made_by == "lt" and if_true.made_by == "add":
        i, limit = which.operands
        same, size = if_true.operands
        if i is same is if_false:
            low = np.maximum(low, limit.low)
            true_high = np.minimum(true_high, limit.high - 1 + size.high)
    # A side that cannot be chosen does not count.
    least = np.minimum(np.where(surely, np.inf, low), np.where(maybe, true_low, np.inf))
    most = np.maximum(np.where(surely, -np.inf, high), np.where(maybe, true_high, -np.inf))
    return least, most
