"""Whiten the lowest modes together, by their whole block of the Hessian.

A mask is diagonal in space and a prior in frequency, so no diagonal suits both. The slow directions
that it leaves are smooth bumps within its holes, which the lowest modes can represent.
"""

import math
from functools import partial

import numpy as np

from hmckit.base import Numeric
from hmckit.control import map_rows, when
from hmckit.dynamics.maps import bases
from hmckit.dynamics.maps.grid_layer import GridLayer, Rescaling
from hmckit.dynamics.maps.layers import add_at
from hmckit.grids.patterns import pattern
from hmckit.grids.refit import Density, carried_to_centre, whitened_near
from hmckit.trees import namespace

# The block is measured at so many draws, since what is soft at one draw may be stiff at the next.
NUM_DRAWS = 3
GRADIENTS_OF_A_TRIAL = 2  # see `needs_block`
# It is left alone if it changes an irregular vector by less than this share of its length. Holes
# that hide a twentieth of a well-measured field change it by that much.
_NEAR_IDENTITY = 0.2
# No direction is widened by more than this factor, which rounding in float32 could make up.
_MOST_WIDENING = 30


def lowest_modes(pieces: bases.Pieces, count: int) -> Numeric:
    """The flat indices of the modes with the lowest frequencies, in ascending order."""
    xp = namespace(pieces)

    def add_frequency(basis: bases.Basis, squares: Numeric) -> Numeric:
        if isinstance(basis, bases.Stretch):
            return squares + np.inf
        frequency = bases.half_waves(basis) / basis.size
        return squares + xp.where(basis.kind == bases.BasisKind.SITES, 0, frequency**2)

    size = sum(math.prod(bases.shape_of(piece)) for piece in pieces)
    squares = bases.along_each_axis(pieces, xp.zeros(size, np.float32), add_frequency)
    return xp.sort(xp.argsort(squares, stable=True)[:count]).astype(np.int32)


def with_coarse_block(
    density: Density, layer: GridLayer, positions: Numeric, count: int
) -> tuple[GridLayer, Numeric]:
    """The layer with so many of its lowest modes whitened together, and the gradients spent.

    `positions` are `NUM_DRAWS` flat draws.
    """
    xp = namespace(layer, positions)
    dtype = positions.dtype
    indices = lowest_modes(layer.pieces, count)
    identity = xp.eye(count, dtype=dtype)

    def fitted() -> Rescaling:
        # The root of the mean square is at least as stiff as the draws' blocks are on average, and
        # is positive even where they are not.
        rows = map_rows(partial(_products, density, layer, indices, identity), positions)
        rows = rows.reshape(-1, count) / math.sqrt(NUM_DRAWS)
        rows = xp.where(xp.isfinite(rows).all(), rows, xp.eye(*rows.shape, dtype=dtype))
        _, curvatures, directions = xp.linalg.svd(rows, full_matrices=False)
        return Rescaling(directions, -0.5 * xp.log(xp.maximum(curvatures, _MOST_WIDENING**-2)))

    is_needed = needs_block(density, layer, positions[0], indices)
    block = when(is_needed, fitted, Rescaling(identity, xp.zeros(count, dtype)))
    spent = GRADIENTS_OF_A_TRIAL + xp.where(is_needed, NUM_DRAWS * (count + 1), 0)
    return layer._replace(coarse_modes=indices, coarse=block), spent


def needs_block(density: Density, layer: GridLayer, position: Numeric, indices: Numeric) -> Numeric:
    """Whether the block of these modes is far from the identity, by one product with it."""
    xp = namespace(layer, position)
    trial = xp.sign(pattern(xp, 0, indices.size, position.dtype))[None]
    change = _products(density, layer, indices, trial, position) - trial
    return (change**2).mean() > _NEAR_IDENTITY**2


def _products(
    density: Density, layer: GridLayer, indices: Numeric, vectors: Numeric, position: Numeric
) -> Numeric:
    """The block of these modes at one flat position, times each of some vectors."""
    near = whitened_near(density, layer, carried_to_centre(layer, position), layer.log_sd)

    def product(vector: Numeric) -> Numeric:
        full = add_at(namespace(position).zeros_like(position), indices, vector)
        full = near.product(full + layer.stiff.change(full))
        return (full + layer.stiff.change(full))[indices]

    return map_rows(product, vectors)


def without_idle_block(layer: GridLayer) -> GridLayer:
    """On the host, where shapes may follow values: leave out a block that does nothing."""
    directions, log_factors = layer.coarse
    if log_factors.any():
        return layer
    empty = Rescaling(directions[:0, :0], log_factors[:0])
    return layer._replace(coarse_modes=layer.coarse_modes[:0], coarse=empty)
