"""Whether a learned layer does enough to pay for its transforms."""

import numpy as np

from hmckit.dynamics.maps import bases
from hmckit.dynamics.maps.grid_layer import NODE_DISTANCE, GridLayer

# The transforms make a cheap gradient take a few times as long. So the layer must spare as many
# times the steps: in crossing a grid's widest mode, or in crossing a scalar.
_WORTHWHILE = 3


def is_worthwhile(layer: GridLayer) -> bool:
    """For a layer of NumPy arrays."""
    of_pieces = zip(layer.pieces, bases.cut(layer.pieces, layer.log_sd), strict=True)
    spreads = [_spread(piece, log_sds) for piece, log_sds in of_pieces if bases.is_grid(piece)]
    widest = np.exp(max(*spreads, layer.coarse.log_factors.max(initial=0)))
    return max(widest, _widening_of_scalars(layer)) > _WORTHWHILE


def _spread(piece: tuple[bases.Basis, ...], log_sds: np.ndarray) -> float:
    """The range of the log sds over the frequencies. A diagonal metric sees to the other axes."""
    kinds = [basis.kind for basis in piece if not isinstance(basis, bases.Stretch)]
    return float(np.median(np.ptp(log_sds, axis=tuple(np.flatnonzero(kinds)))))


def _widening_of_scalars(layer: GridLayer) -> float:
    """The most that a scalar's sd, given the modes, is wider with the layer than without it.

    Without it, the modes add their Fisher information to the scalar's curvature.
    """
    above, below = np.split(np.stack([layer.log_sd_changes, layer.shifts]), 2, axis=1)
    of_log_sd, of_mean = (above - below) / (2 * NODE_DISTANCE)
    information = (2 * of_log_sd**2 + of_mean**2).sum(axis=1)
    return float(np.sqrt(1 + information.max(initial=0)))
