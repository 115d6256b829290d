"""Many small arrays as a few. Each argument or result of a program costs about 10 µs a call."""

import math
from typing import Any, NamedTuple

import jax

from hmckit.base import Numeric, PyTree
from hmckit.trees import namespace


class Bundle(NamedTuple):
    """How the leaves of a pytree, each with a leading axis of chains, share one array by dtype."""

    structure: Any
    places: tuple[tuple[int, slice, tuple[int, ...]], ...]  # array, columns and one chain's shape

    @classmethod
    def of(cls, tree: PyTree) -> "Bundle":
        leaves, structure = jax.tree.flatten(tree)
        dtypes = list(dict.fromkeys(x.dtype for x in leaves))
        places = []
        widths = [0] * len(dtypes)
        for leaf in leaves:
            i = dtypes.index(leaf.dtype)
            size = math.prod(leaf.shape[1:])
            places.append((i, slice(widths[i], widths[i] + size), leaf.shape[1:]))
            widths[i] += size
        return cls(structure, tuple(places))

    def pack(self, tree: PyTree) -> list[Numeric]:
        leaves = jax.tree.leaves(tree)
        parts: dict[int, list[Numeric]] = {}
        for leaf, (i, columns, _) in zip(leaves, self.places, strict=True):
            parts.setdefault(i, []).append(leaf.reshape(len(leaf), columns.stop - columns.start))
        xp = namespace(leaves)
        return [xp.concatenate(part, axis=1) for part in parts.values()]

    def unpack(self, arrays: list[Numeric]) -> PyTree:
        count = len(arrays[0])
        leaves = [arrays[i][:, columns].reshape(count, *shape) for i, columns, shape in self.places]
        return jax.tree.unflatten(self.structure, leaves)


class Unbundled:
    """For states that stay on the device, where packing would only copy them."""

    def pack(self, tree: PyTree) -> PyTree:
        return tree

    unpack = pack
