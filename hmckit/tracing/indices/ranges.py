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

Bounds = tuple[np.ndarray, np.ndarray]


class Value:
    """An array whose bounds are worked out only if some index needs them."""

    def __init__(
        self,
        like: Any,
        find: Callable[[], Bounds | None] = lambda: None,
        made_by: str = "",
        operands: Sequence["Value"] = (),
        is_data: bool = False,  # whether it owes nothing to the position, or to a `while` loop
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
            return cls(x, lambda: (np.asarray(x).real.astype(float),) * 2, is_data=True)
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
        least, most = (0.0, 1.0) if self.dtype == bool else (-np.inf, np.inf)
        if jnp.issubdtype(self.dtype, jnp.integer):
            least = float(jnp.iinfo(self.dtype).min)
            most = float(jnp.iinfo(self.dtype).max)
        try:
            found = self.find() if 0 not in self.shape else None
        except RecursionError:  # at the end of a long unrolled loop
            found = None
        if found is None or not (least <= found[0].min() and found[1].max() <= most):  # it wraps
            found = np.array(least), np.array(most)
        return np.broadcast_to(found[0], self.shape), np.broadcast_to(found[1], self.shape)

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
    bounds = [x.bounds for x in index_operands(step, operands)]
    if not bounds:
        return np.array(False)
    low, high = (x[0] if x[0].ndim else np.stack(x) for x in zip(*bounds, strict=True))
    last = np.array([axis.size - axis.width for axis in indexed_axes(step, operands)])
    return np.asarray(((low < 0) | (high > last)).any(-1))


def extremes(x: Value, axis: Any = None) -> Bounds:
    """Bounds that hold all along an axis, or for the whole array."""
    return x.bounds[0].min(axis), x.bounds[1].max(axis)


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    return np.expand_dims(x, [i for i in range(len(shape)) if i not in broadcast_dimensions])


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


# These only move entries about.
MOVES: dict[str, Callable[..., np.ndarray]] = {
    **dict.fromkeys(["copy", "device_put", "stage", "stop_gradient", "pvary"], lambda x, **_: x),
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
}
# These are monotone in each operand, so their extremes lie at corners. They are for integers.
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
    name = step.primitive.name
    params = step.params
    aval = step.avals[output]
    if name == "iota":
        count = np.arange(aval.shape[params["dimension"]], dtype=float)
        return (_broadcast(count, aval.shape, [params["dimension"]]),) * 2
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
        low, high = (MOVES[name](*(x.bounds[i] for x in operands), **params) for i in (0, 1))
        return low, high
    if name == "dynamic_slice":
        cut = tuple(i for i, size in enumerate(x.shape) if size != aval.shape[i])
        return x.bounds[0].min(cut, keepdims=True), x.bounds[1].max(cut, keepdims=True)
    if name == "gather":  # out of range, it may give a fill value
        return None if may_overrun(step, operands).any() else extremes(x)
    if name in ("argmin", "argmax"):
        return np.array(0.0), np.array(x.shape[params["axes"][0]] - 1.0)
    if name == "convert_element_type" and jnp.issubdtype(aval.dtype, jnp.integer):
        return np.trunc(x.bounds[0]), np.trunc(x.bounds[1])
    if name == "convert_element_type" and jnp.issubdtype(aval.dtype, jnp.floating):
        return x.bounds
    if name in _COMPARISONS:
        return _corners(_COMPARISONS[name], operands)
    if any(getattr(x.dtype, "kind", "") not in ("b", "i", "u") for x in operands):
        return None
    return _arithmetic(name, params, *operands)


def _arithmetic(name: str, params: dict[str, Any], *operands: Value) -> Bounds | None:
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
    if name == "div" and operands[1].bounds[0].min() > 0:
        return _corners(lambda a, b: np.trunc(a / b), operands)
    if name == "rem" and operands[1].bounds[0].min() > 0:
        low, high = operands[0].bounds
        most = operands[1].bounds[1] - 1
        return np.clip(low, -most, 0), np.clip(high, 0, most)
    return None


def _corners(function: Callable[..., np.ndarray], operands: Sequence[Value]) -> Bounds:
    ends = (x.bounds[:1] if x.is_exact else x.bounds for x in operands)
    values = [np.asarray(function(*corner), float) for corner in itertools.product(*ends)]
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _select(which: Value, if_false: Value, if_true: Value) -> Bounds:
    surely, maybe = which.bounds
    low, high = if_false.bounds
    if not maybe.any():
        return low, high
    true_low, true_high = if_true.bounds
    # `jnp.mod` adds the divisor to a negative remainder.
    made_by = which.made_by, if_false.made_by, if_true.made_by
    if made_by == ("and", "rem", "add") and if_true.operands == [if_false, if_false.operands[1]]:
        least, most = if_false.operands[1].bounds
        return np.where(least > 0, 0, -np.inf), np.where(least > 0, most - 1, np.inf)
    # JAX wraps a negative index as `where(i < 0, i + size, i)`, and each side sees only part of i.
    if which.made_by == "lt" and if_true.made_by == "add":
        i, limit = which.operands
        same, size = if_true.operands
        if i is same is if_false:
            low = np.maximum(low, limit.bounds[0])
            true_high = np.minimum(true_high, limit.bounds[1] - 1 + size.bounds[1])
    return (
        np.minimum(np.where(surely, np.inf, low), np.where(maybe, true_low, np.inf)),
        np.maximum(np.where(surely, -np.inf, high), np.where(maybe, true_high, -np.inf)),
    )
