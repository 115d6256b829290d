"""Read any kernel's params and info: a built-in one's, a composed one's, or a user's own.

A composed kernel's params are a tuple with one `Params` for each of its *parts*.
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
    """The `extra` of a kernel whose caches are renewed when something else moves its chain."""

    extra: PyTree
    checksum: Numeric  # of the state that its last step left

    @property
    def renews_itself(self) -> bool:
        return True


def is_part(node: Any) -> bool:
    return isinstance(node, Params | Traits)


def parts_of(params: PyTree) -> list[Params]:
    """Each `Params`, in order. Params of a kernel's own type have none."""
    if type(params) is tuple:
        return [part for inner in params for part in parts_of(inner)]
    return [params] if isinstance(params, Params) else []


def is_standard(params: PyTree) -> bool:
    """Whether they are a `Params`, or tuples of nothing else."""
    return all(map(is_standard, params)) if type(params) is tuple else isinstance(params, Params)


def map_parts(function: Callable[[Params], Params], params: PyTree) -> PyTree:
    if type(params) is tuple:
        return tuple(map_parts(function, inner) for inner in params)
    return function(params) if isinstance(params, Params) else params


def metric_of(params: PyTree) -> Any:
    """That of the first part."""
    return next((part.metric for part in parts_of(params)), None)


def with_metric(params: PyTree, metric: Any) -> PyTree:
    return map_parts(lambda part: part._replace(metric=metric), params)


def in_dtype(params: PyTree, dtype: np.dtype) -> PyTree:
    """Arrays for a kernel whose position has this dtype. Params of its own type keep theirs."""
    xp = namespace(params)

    def standard(x: Numeric) -> Numeric:
        is_index = np.ndim(x) > 0 and x.dtype.kind in "ib"
        return x if is_index else xp.asarray(x, dtype)[()]

    def convert(x: Any) -> Any:
        if isinstance(x, Params):
            return jax.tree.map(standard, x)
        weak = type(x) is float or (getattr(x, "weak_type", False) and x.dtype.kind == "f")
        return xp.asarray(x, dtype if weak else jnp.result_type(x))[()]

    return jax.tree.map(convert, params, is_leaf=is_part)


def infos_of(info: Any) -> list[Any]:
    """The info of each part, in the order of `parts_of`."""
    if isinstance(info, ComposedInfo):
        return [own for inner in info.parts for own in infos_of(inner)]
    return [info]


def standard_info(info: Any) -> Info:
    """The eight fields that every kernel has, with defaults for those that it left out."""
    return Info(**{name: getattr(info, name) for name in Info._fields if hasattr(info, name)})


def further_fields(info: Any) -> dict[str, Numeric]:
    """The arrays of an info that `Info` does not have, by name."""
    if isinstance(info, ComposedInfo):
        parts = infos_of(info)
        fields = {"part_acceptance": jnp.stack([standard_info(x).acceptance for x in parts])}
        for i, part in enumerate(parts):
            for name, value in further_fields(part).items():
                fields[f"{name}[{i}]" if name in fields else name] = value
        return fields
    leaves = jax.tree.leaves_with_path(info)
    return {leaf_name(path): x for path, x in leaves if leaf_name(path) not in Info._fields}


def with_more_gradients(info: Any, count: Numeric) -> Any:
    """The info, having also paid for `count` gradients."""
    if not (hasattr(info, "_replace") and hasattr(info, "acceptance")):
        raise TypeError(
            f"The kernel's step returned a {type(info).__name__} as its info. Return a "
            "hmckit.Info, or a named tuple with the field acceptance, by which the step is tuned."
        )
    if not hasattr(info, "num_gradients"):
        info = _named_tuple((*info._fields, "num_gradients"))(*info, Info().num_gradients)
    return info._replace(num_gradients=info.num_gradients + count)


@cache
def _named_tuple(fields: tuple[str, ...]) -> Any:
    return namedtuple("Info", fields)
