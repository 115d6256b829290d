"""The argument `grids` of `recipe`, checked by itself and then against the position."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hmckit.engine.spec import NamedGrids
from hmckit.grids.plan import Grid
from hmckit.trees import Layout


def checked_grids(grids: Any) -> NamedGrids | None:
    """Each name with its shape, if one is given. None leaves the choice to an eager `sample`."""
    if grids is None:
        return None
    is_collection = isinstance(grids, Mapping | Sequence) and not isinstance(grids, str)
    if not is_collection or not all(isinstance(name, str) for name in grids):
        raise TypeError(
            "grids must be a list of the names of leaves, as in grids=['field'], or a dict from "
            f"names to shapes, as in grids={{'field': (64, 64)}}. Got {grids!r}."
        )
    shapes = grids if isinstance(grids, Mapping) else dict.fromkeys(grids)
    return tuple((name, _checked_shape(name, shapes[name])) for name in sorted(shapes))


def _checked_shape(name: str, shape: Any) -> tuple[int, ...] | None:
    if shape is None:
        return None
    sizes: Sequence[Any] = shape if isinstance(shape, Sequence) else [None]
    if not sizes or not all(isinstance(size, int | np.integer) and size > 0 for size in sizes):
        raise TypeError(f"grids[{name!r}] must be a shape, such as (64, 64), not {shape!r}.")
    return tuple(map(int, sizes))


def named_grids(named: NamedGrids, layout: Layout, sharded: Sequence[int]) -> list[Grid]:
    """The grids that these names stand for. `sharded` has the leaves that are sharded."""
    names = layout.leaf_names()
    if named and sharded:
        raise ValueError(
            f"grids cannot be used while {names[sharded[0]]} is sharded, since a transform would "
            "move the whole field between devices. Leave grids out, and give a preconditioner of "
            "your own with hmckit.constraints.bijection."
        )
    grids = []
    for name, shape in named:
        if name not in names:
            raise ValueError(
                f"grids names {name!r}, but the position has no such leaf. Choose from {names}."
            )
        leaf = names.index(name)
        own_shape = layout.shapes[leaf]
        if math.prod(own_shape) < 2:
            raise ValueError(f"grids names {name!r}, which is a single number. Leave it out.")
        if shape is not None and math.prod(shape) != math.prod(own_shape):
            raise ValueError(
                f"grids gives {name!r} the shape {shape}, but that leaf has the shape {own_shape} "
                "in unconstrained space. Give a shape with as many entries."
            )
        grids.append(Grid.of(layout, leaf, shape))
    return grids
