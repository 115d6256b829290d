"""The layer that whitens the modes of grids, given the scalars. docs/methods/grids.md derives it.

A straightened point z reaches the user's x in three moves:

    w = L·z                                    L rescales a few directions,
    y = m + exp(s + φ·a)·(w + c + φ·t)         each mode is scaled and shifted,
    x = the sites that have the modes y.

Each scalar has two *nodes*, at `NODE_DISTANCE` on either side of its centre. The *feature* φ of a
node is a smooth function of that scalar: 1 at the node, and 0 at the centre and the other node. So
a row of a or t says what changes at one node. Both are zero in the scalars' own columns, which
gives the move a closed inverse.

In the shapes below, d is the dimension of the position, and j the number of scalars.
"""

import math
from typing import NamedTuple

import jax

from hmckit.base import Numeric
from hmckit.dynamics.maps import bases
from hmckit.dynamics.metrics import inner, matmul
from hmckit.trees import namespace

NODE_DISTANCE = 2.0  # in the scalar's standard deviations


class Rescaling(NamedTuple):
    """The symmetric matrix that multiplies some orthonormal directions by their factors."""

    directions: Numeric  # (r, n)
    log_factors: Numeric  # (r,)

    def change(self, vector: Numeric, inverse: bool = False) -> Numeric:
        """What that matrix, or its inverse, adds to a vector."""
        gains = namespace(self).expm1(-self.log_factors if inverse else self.log_factors)
        components = inner(vector, self.directions)
        return matmul(components * gains.reshape(_row_shape(components)), self.directions)


def _row_shape(x: Numeric) -> tuple[int, ...]:
    return (1,) * (x.ndim - 1) + x.shape[-1:]


class GridLayer(NamedTuple):
    """Its name and fields are part of the saved format.

    Attributes:
        pieces: The bases of the grids; see `bases.py`.
        scalars: Their indices, (j,).
        mixing: The part of L that correlates the scalars, of size j.
        stiff: The part of L that narrows the stiffest directions among the other coordinates.
        coarse_modes: The indices of the lowest modes, (k,).
        coarse: The part of L that whitens those together, of size k. It acts before `stiff`.
        mean: m, (d,).
        log_sd: s, (d,).
        log_sd_changes: a, (2·j, d). The nodes above the centres come first.
        offset: c, (d,).
        shifts: t, (2·j, d).
    """

    pieces: bases.Pieces
    scalars: Numeric
    mixing: Rescaling
    stiff: Rescaling
    coarse_modes: Numeric
    coarse: Rescaling
    mean: Numeric
    log_sd: Numeric
    log_sd_changes: Numeric
    offset: Numeric
    shifts: Numeric

    def neutral(self) -> "GridLayer":
        """A layer of the same form that moves nothing."""
        zeros = jax.tree.map(namespace(self).zeros_like, self)
        pieces = tuple(tuple(map(bases.of_sites, piece)) for piece in self.pieces)
        return zeros._replace(pieces=pieces, scalars=self.scalars, coarse_modes=self.coarse_modes)


def features(scalars: Numeric) -> tuple[Numeric, Numeric]:
    """The features φ of some whitened scalars, and the derivative of each by its own scalar.

    They are nearly quadratic between the nodes. Far away they are linear, as the logarithm of a
    width is in the neck of a funnel.
    """
    xp = namespace(scalars)
    x = scalars / NODE_DISTANCE
    root = xp.sqrt(x**2 + 1)
    at_node = math.sqrt(2) - 1
    bend = x**2 / (root + 1) / at_node  # (root − 1) / at_node, without the cancellation
    bend_slope = x / root / at_node
    values = xp.concatenate([bend + x, bend - x], axis=-1) / 2
    slopes = xp.concatenate([bend_slope + 1, bend_slope - 1], axis=-1) / (2 * NODE_DISTANCE)
    return values, slopes
