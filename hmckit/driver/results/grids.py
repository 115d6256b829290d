"""Read from a result's params which leaves were treated as grids."""

import math

import jax

from hmckit.base import PyTree
from hmckit.diagnostics.checks import Names
from hmckit.dynamics.maps import bases, grid_layers, is_identity
from hmckit.dynamics.metrics import split
from hmckit.parts import metric_of


def grid_names(params: PyTree, position: Names) -> tuple[str, ...]:
    """Under `jit` a layer that was dropped is still in the params, but then it names no leaf."""
    starts = set()
    for layer in grid_layers(split(metric_of(params)).map):
        if is_identity(jax.device_get((layer,))):
            continue
        start = 0
        for piece in layer.pieces:
            if bases.is_grid(piece):
                starts.add(start)
            start += math.prod(bases.shape_of(piece))

    names = []
    start = 0
    for name, shape in position.leaves:
        if start in starts and 0 not in shape:
            names.append(name)
        start += math.prod(shape)
    return tuple(names)
