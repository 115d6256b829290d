"""Take the skew out of each scale's marginal law.

Once straightened, a scale is nearly independent of its children. So the density along one line is
its marginal, and no chain need have been there.
"""

import numpy as np

from hmckit.adapt.funnels.probe import Probe
from hmckit.dynamics.maps import Warp

_NODES, _POINTS = 16, 128  # at which the gradient is probed, and between which it is integrated
# The shares of a normal below −2.5, −2, ... 2.5 sds.
_NORMAL_SHARES = np.array([6, 23, 67, 159, 309, 500, 691, 841, 933, 977, 994]) / 1000
_BENDS = np.linspace(-0.8, 0.8, 17)  # so the slopes of a warp's two sides differ 9 times at most
_WIDTHS = np.array([1.0, 2.0])  # of its knee, in sds; a sharper one is itself hard to cross


def unskewing(straight: Probe, reaches: dict[int, float]) -> Warp:
    """The warp under which some scales' quantiles are most like a normal's.

    `reaches` says, for each, how far from the centre it may have some mass.
    """
    fits = np.array([_best_bend(_quantiles(straight, *pair)) for pair in reaches.items()])
    return Warp(np.array(list(reaches), np.int32), *fits.T)


def _quantiles(straight: Probe, index: int, reach: float) -> np.ndarray:
    """From a grid that is finest where the draws are."""
    width = straight.width[index]
    edge = np.arcsinh(max(reach / width, 4))
    nodes, shifts = (width * np.sinh(np.linspace(-edge, edge, n)) for n in (_NODES, _POINTS))
    values, gradients = straight.evaluate(straight.line(index, nodes))
    finite = np.isfinite(values + gradients[:, index])
    if finite.sum() < 2:
        raise np.linalg.LinAlgError
    slopes = np.interp(shifts, nodes[finite], gradients[finite, index])
    gaps = np.gradient(shifts)
    inside = np.interp(shifts, nodes, finite) > 0.5
    values = np.where(inside, np.cumsum(slopes * gaps) - slopes * gaps / 2, -np.inf)
    mass = np.exp(values - values.max()) * gaps
    shares = (mass.cumsum() - mass / 2) / mass.sum()
    return np.interp(_NORMAL_SHARES, shares, straight.centre[index] + shifts)


def _best_bend(quantiles: np.ndarray) -> np.ndarray:
    grid = np.meshgrid(quantiles[2:-2], _WIDTHS * (quantiles[7] - quantiles[3]) / 2, _BENDS)
    choices = np.reshape(grid, (3, -1))
    straight = Warp(None, *choices).unbent(quantiles[:, None])
    likeness = np.linspace(-1, 1, len(quantiles)) @ straight / straight.std(axis=0)
    return choices[:, likeness.argmax()]
