"""Prove indices in range by interval arithmetic, in NumPy.

Each entry of an array gets a lower and an upper bound, which are equal for data. A loop's body is
read once, with bounds that hold in every iteration. Where no rule applies, the dtype's limits do.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.tracing import replay
from hmckit.tracing.indices.sites import Site, index_operands, indexed_axes
from hmckit.tracing.program import Program, Step
from hmckit.tracing.rules import is_indexing

Bounds = tuple[np.ndarray, np.ndarray]


def unproven(program: Program, constants: Sequence[Any], inputs: Sequence[Any]) -> dict[int, Site]:
    """The sites that may go out of range, by their number among all sites."""
    sites: list[tuple[replay.Path, list[_Value]]] = []

    def apply(path: replay.Path, values: list[Any]) -> list[_Value]:
        step, operands = path[-1], list(map(_Value.of, values))
        if (
            step.primitive.name == "convert_element_type"
            and operands[0].dtype == step.avals[0].dtype
        ):
            return operands
        if is_indexing(step.primitive):
            sites.append((path, operands))
        if step.kind in replay.CONTROL_FLOW:
            bodies, rest = replay.split(step, operands)
            runs = [partial(replay.walk, *body, apply=apply, path=path) for body in bodies]
            _read_bodies(step, runs, rest)
        return [
            _Value(aval, partial(_bounds, step, operands, i), step.primitive.name, operands)
            for i, aval in enumerate(step.avals)
        ]

    replay.walk(program, list(map(_Value.of, constants)), list(map(_Value, inputs)), apply)
    with np.errstate(all="ignore"):
        return {
            number: Site(path, indexed_axes(path[-1], operands))
            for number, (path, operands) in enumerate(sites)
            if not _in_range(path[-1], operands)
        }


class _Value:
    """An array whose bounds are worked out only if some index needs them."""

    def __init__(
        self,
        like: Any,
        find: Callable[[], Bounds | None] = lambda: None,
        made_by: str = "",
        operands: Sequence["_Value"] = (),
    ):
        self.shape = getattr(like, "shape", ())
        self.dtype: Any = getattr(like, "dtype", None)
        self.find, self.made_by, self.operands = find, made_by, operands

    @classmethod
    def of(cls, x: Any) -> "_Value":
        if isinstance(x, _Value):
            return x
        is_array = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
        if isinstance(x, np.ndarray | np.generic) or (is_array and x.is_fully_addressable):
            return cls(x, lambda: (np.asarray(x, float),) * 2)
        return cls(x)

    @cached_property
    def bounds(self) -> Bounds:
        least, most = (0.0, 1.0) if self.dtype == bool else (-np.inf, np.inf)
        if jnp.issubdtype(self.dtype, jnp.integer):
            least, most = float(jnp.iinfo(self.dtype).min), float(jnp.iinfo(self.dtype).max)
        found = self.find() if 0 not in self.shape else None
        if found is None or not (least <= found[0].min() and found[1].max() <= most):  # it wraps
            found = np.array(least), np.array(most)
        return np.broadcast_to(found[0], self.shape), np.broadcast_to(found[1], self.shape)

    @property
    def is_exact(self) -> bool:
        return np.array_equal(*self.bounds)


def _in_range(step: Step, operands: Sequence[_Value]) -> bool:
    try:
        bounds = [x.bounds for x in index_operands(step, operands)]
    except RecursionError:  # an index at the end of a long unrolled loop
        return False
    if not bounds:
        return True
    low, high = (x[0] if x[0].ndim else np.stack(x) for x in zip(*bounds, strict=True))
    last = np.array([axis.size - axis.width for axis in indexed_axes(step, operands)])
    return bool((low >= 0).all() and (high <= last).all())


def _read_bodies(step: Step, bodies: list[Any], operands: list[_Value]) -> None:
    if step.kind == "scan":
        _read_scan(bodies[0], operands, **step.params)
    elif step.kind == "while":
        test, both = step.params["cond_nconsts"], sum(step.params.values())
        carry = list(map(_Value, operands[both:]))
        bodies[0](operands[:test] + carry)
        bodies[1](operands[test:both] + carry)
    else:
        for body in bodies:
            body(operands[1:] if step.kind == "cond" else operands)


def _read_scan(
    body: Any, operands: list[_Value], num_shared: int, num_carried: int, length: int, **_: Any
) -> None:
    def item(stack: _Value) -> _Value:
        like = jax.ShapeDtypeStruct(stack.shape[1:], stack.dtype)
        return _Value(like, lambda: _extremes(stack, 0) if length else None)

    def counter(first: _Value, stride: _Value) -> Bounds | None:
        if stride.operands or stride in carry or not stride.is_exact:
            return None
        travel = (length - 1) * stride.bounds[0]
        return first.bounds[0] + np.minimum(travel, 0), first.bounds[1] + np.maximum(travel, 0)

    firsts = operands[num_shared:][:num_carried]
    carry, items = list(map(_Value, firsts)), map(item, operands[num_shared + num_carried :])
    outputs = map(_Value.of, body([*operands[:num_shared], *carry, *items]))
    for first, before, after in zip(firsts, carry, outputs, strict=False):
        if after.made_by == "add" and after.operands[0] is before:
            before.find = partial(counter, first, after.operands[1])


def _extremes(x: _Value, axis: Any = None) -> Bounds:
    return x.bounds[0].min(axis), x.bounds[1].max(axis)


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    return np.expand_dims(x, [i for i in range(len(shape)) if i not in broadcast_dimensions])


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


# These never fall when an entry of an operand rises, so they map bounds to bounds.
_INCREASING: dict[str, Callable[..., np.ndarray]] = {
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
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}
_LOGICAL: dict[str, Callable[..., np.ndarray]] = {"and": np.minimum, "or": np.maximum}


def _bounds(step: Step, operands: list[_Value], output: int) -> Bounds | None:
    name, params, aval = step.primitive.name, step.params, step.avals[output]
    if name == "iota":
        count = np.arange(aval.shape[params["dimension"]], dtype=float)
        return (_broadcast(count, aval.shape, [params["dimension"]]),) * 2
    if name == "sort":
        return _extremes(operands[output])
    if len(step.avals) > 1 or not operands or any(0 in x.shape for x in operands):
        return None
    x = operands[0]
    if name in _INCREASING:
        low, high = (_INCREASING[name](*(x.bounds[i] for x in operands), **params) for i in (0, 1))
        return low, high
    if name == "dynamic_slice":
        cut = tuple(i for i, size in enumerate(x.shape) if size != aval.shape[i])
        return x.bounds[0].min(cut, keepdims=True), x.bounds[1].max(cut, keepdims=True)
    if name == "gather":  # out of range, it may give a fill value
        return _extremes(x) if _in_range(step, operands) else None
    if name in ("argmin", "argmax"):
        return np.array(0.0), np.array(x.shape[params["axes"][0]] - 1.0)
    if name == "convert_element_type" and jnp.issubdtype(aval.dtype, jnp.integer):
        return np.trunc(x.bounds[0]), np.trunc(x.bounds[1])
    if any(x.dtype.kind not in "biu" for x in operands if isinstance(x.dtype, np.dtype)):
        return None
    return _arithmetic(name, *operands)


def _arithmetic(name: str, *operands: _Value) -> Bounds | None:
    if name in _MONOTONE or (name in _LOGICAL and operands[0].dtype == bool):
        return _corners((_MONOTONE | _LOGICAL)[name], operands)
    if name == "select_n" and len(operands) == 3:
        return _select(*operands)
    if name in ("eq", "ne") and all(x.is_exact for x in operands):
        return _corners(np.equal if name == "eq" else np.not_equal, operands)
    if name == "div" and operands[1].bounds[0].min() > 0:
        return _corners(lambda a, b: np.trunc(a / b), operands)
    if name == "rem" and operands[1].bounds[0].min() > 0:
        (low, high), most = operands[0].bounds, operands[1].bounds[1] - 1
        return np.clip(low, -most, 0), np.clip(high, 0, most)
    return None


def _corners(function: Callable[..., np.ndarray], operands: Sequence[_Value]) -> Bounds:
    ends = (x.bounds[:1] if x.is_exact else x.bounds for x in operands)
    values = [np.asarray(function(*corner), float) for corner in itertools.product(*ends)]
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _select(which: _Value, if_false: _Value, if_true: _Value) -> Bounds:
    (surely, maybe), (low, high) = which.bounds, if_false.bounds
    if not maybe.any():
        return low, high
    true_low, true_high = if_true.bounds
    # JAX wraps a negative index as `where(i < 0, i + size, i)`, and each side sees only part of i.
    if which.made_by == "lt" and if_true.made_by == "add":
        (i, limit), (same, size) = which.operands, if_true.operands
        if i is same is if_false:
            low = np.maximum(low, limit.bounds[0])
            true_high = np.minimum(true_high, limit.bounds[1] - 1 + size.bounds[1])
    return (
        np.minimum(np.where(surely, np.inf, low), np.where(maybe, true_low, np.inf)),
        np.maximum(np.where(surely, -np.inf, high), np.where(maybe, true_high, -np.inf)),
    )
