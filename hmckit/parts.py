"""Read any kernel's params and info: a built-in one's, a composed one's, or a user's own.

A kernel made by `compose` has *parts*. Its params are a tuple with one `Params` for each part.
"""

from collections import namedtuple
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.base import Info, Numeric, Params, PyTree, Traits
from hmckit.trees import leaf_name, namespace


class ComposedInfo(Info):
    """The `Info` of a whole draw, with the attribute `parts`: the info of each part."""

    parts: tuple[Any, ...] = ()

    @classmethod
    def of(cls, whole: Info, parts: tuple[Any, ...]) -> "ComposedInfo":
        info = cls(*whole)
        info.parts = parts
        return info

    def _replace(self, /, **changes: Any) -> "ComposedInfo":
        return self.of(Info(*self)._replace(**changes), self.parts)


jax.tree_util.register_pytree_node(
    ComposedInfo,
    lambda info: ((Info(*info), info.parts), None),
    lambda _, children: ComposedInfo.of(*children),
)


class Signed(NamedTuple):
    """The `extra` of a kernel whose caches are renewed when something else moves its chain.

    Attributes:
        extra: The kernel's own.
        checksum: Of the state that the kernel's last step left. A state that no longer has this
            checksum has been moved by something else.
    """

    extra: PyTree
    checksum: Numeric

    @property
    def renews_itself(self) -> bool:
        return True


def is_part(node: Any) -> bool:
    """Whether this node of a tree of params or traits belongs to a single kernel."""
    return isinstance(node, Params | Traits)


def parts_of(params: PyTree) -> list[Params]:
    """Each `Params`, in order. Params of a kernel's own type have none."""
    if type(params) is tuple:
        return [part for inner in params for part in parts_of(inner)]
    return [params] if isinstance(params, Params) else []


def is_standard(params: PyTree) -> bool:
    """Whether these are a `Params`, or nested tuples that hold only `Params`."""
    if type(params) is tuple:
        return all(is_standard(inner) for inner in params)
    return isinstance(params, Params)


def map_parts(function: Callable[[Params], Params], params: PyTree) -> PyTree:
    """Apply the function to each `Params`. Params of a kernel's own type stay as they are."""
    if type(params) is tuple:
        return tuple(map_parts(function, inner) for inner in params)
    return function(params) if isinstance(params, Params) else params


def metric_of(params: PyTree) -> Any:
    """The metric of the first part, or None."""
    parts = parts_of(params)
    return parts[0].metric if parts else None


def with_metric(params: PyTree, metric: Any) -> PyTree:
    """The params, with this metric in every part."""
    return map_parts(lambda part: part._replace(metric=metric), params)


def in_dtype(params: PyTree, dtype: np.dtype) -> PyTree:
    """The params as arrays, for a kernel whose position has this dtype.

    In params of a kernel's own type, only floats that have no dtype of their own are cast.
    """
    xp = namespace(params)

    def convert_real(x: Numeric) -> Numeric:
        return xp.asarray(x, dtype)[()]

    def convert_in_metric(x: Numeric) -> Numeric:
        is_index_or_mask = not jnp.issubdtype(jnp.result_type(x), jnp.inexact)
        return xp.asarray(x, jnp.result_type(x) if is_index_or_mask else dtype)[()]

    def convert(x: Any) -> Any:
        if isinstance(x, Params):
            metric = jax.tree.map(convert_in_metric, x.metric)
            return Params(convert_real(x.step_size), convert_real(x.length), metric)
        is_weak_float = type(x) is float or (getattr(x, "weak_type", False) and x.dtype.kind == "f")
        return xp.asarray(x, dtype if is_weak_float else jnp.result_type(x))[()]

    return jax.tree.map(convert, params, is_leaf=is_part)


def infos_of(info: Any) -> list[Any]:
    """The info of each part, in the order of `parts_of`."""
    if isinstance(info, ComposedInfo):
        return [own for inner in info.parts for own in infos_of(inner)]
    return [info]


def standard_info(info: Any) -> Info:
    """The eight fields that every kernel has, with defaults for those that it left out."""
    return Info(**{name: getattr(info, name) for name in Info._fields if hasattr(info, name)})


def full_info(info: Any, dtype: np.dtype) -> Any:
    """The info as a transform reads it: with every field of `Info`, and each of them an array.

    A field that the kernel left out takes its default, and further fields are kept. The real
    numbers among the standard fields get `dtype`, which is the position's. A None stays None.
    """
    xp = namespace(info)
    arrays: dict[str, Numeric] = {}
    for name, value in standard_info(info)._asdict().items():
        default = Info._field_defaults[name]
        if value is None:
            arrays[name] = None
        elif isinstance(default, float):
            arrays[name] = xp.asarray(value, dtype)
        elif isinstance(value, int):
            arrays[name] = xp.asarray(value, bool if isinstance(default, bool) else np.int32)
        else:
            arrays[name] = xp.asarray(value)
    return _with_fields(info, arrays)


def further_fields(info: Any) -> dict[str, Numeric]:
    """The arrays of an info that `Info` does not have, by name."""
    if isinstance(info, ComposedInfo):
        parts = infos_of(info)
        acceptances = [standard_info(part).acceptance for part in parts]
        fields = {"part_acceptance": jnp.stack(acceptances)}
        for i, part in enumerate(parts):
            for name, value in further_fields(part).items():
                unique_name = f"{name}[{i}]" if name in fields else name
                fields[unique_name] = value
        return fields
    leaves = jax.tree.leaves_with_path(info)
    return {leaf_name(path): x for path, x in leaves if leaf_name(path) not in Info._fields}


def with_more_gradients(info: Any, count: Numeric) -> Any:
    """The info, with `count` added to its `num_gradients`."""
    if not (hasattr(info, "_replace") and hasattr(info, "acceptance")):
        raise TypeError(
            f"The kernel's step returned a {type(info).__name__} as its info. Return a "
            "hmckit.Info, or a named tuple with the field acceptance, by which the step is tuned."
        )
    return _with_fields(info, {"num_gradients": standard_info(info).num_gradients + count})


def _with_fields(info: Any, fields: dict[str, Any]) -> Any:
    """Set these fields. An info that lacks some becomes a new named tuple, with them at its end."""
    if not hasattr(info, "_fields"):
        merged = further_fields(info) | fields
    elif set(fields) <= set(info._fields):
        return info._replace(**fields)
    else:
        merged = info._asdict() | fields
    return _named_tuple(tuple(merged))(*merged.values())


@cache
def _named_tuple(fields: tuple[str, ...]) -> Any:
    """One class for each list of fields, since JAX compares pytrees by their classes."""
    return namedtuple("Info", fields, rename=True)
