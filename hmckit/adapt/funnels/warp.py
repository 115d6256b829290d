"""Take the skew out of each scale's marginal distribution.

Once straightened, a scale is nearly independent of its children. So the density along one line is
its marginal, and no chain need have been there.
"""

import numpy as np

from hmckit.adapt.funnels.probe import Probe
from hmckit.dynamics.maps import Warp

# The gradient is probed at so many nodes along a scale.
_NODES = 16
# It is interpolated at so many points, and summed over them to give the log density.
_POINTS = 128
# The nodes span at least so many of the draws' sds on each side.
_LEAST_REACH = 4
# The shares of a normal below −2.5, −2, ... 2.5 sds. A scale's quantiles are found at these.
_NORMAL_SHARES = np.array([6, 23, 67, 159, 309, 500, 691, 841, 933, 977, 994]) / 1000
_ONE_SD_BELOW = 3  # the place in that list of the share at −1 sd
_ONE_SD_ABOVE = 7  # the place of the share at +1 sd
# The bends to choose from. Under the strongest, the slopes of the two sides differ 9 times.
_BENDS = np.linspace(-0.8, 0.8, 17)
# The widths of the knee to choose from, in sds. A sharper knee would itself be hard to cross.
_WIDTHS = np.array([1.0, 2.0])


def unskewing(straight: Probe, reaches: dict[int, float]) -> Warp:
    """The warp under which some scales' quantiles are most like a normal's.

    `reaches` says, for each, how far from the centre it may have some mass.
    """
    fits = [_best_warp(_quantiles(straight, index, reach)) for index, reach in reaches.items()]
    knee, width, bend = np.array(fits).T
    return Warp(np.array(list(reaches), np.int32), knee, width, bend)


def _quantiles(straight: Probe, index: int, reach: float) -> np.ndarray:
    """A scale's quantiles at _NORMAL_SHARES, from the density along its line through the centre.

    The grid is even in arcsinh, so it is finest where the draws are. The log density is found by
    integrating its slope, which few nodes interpolate well.
    """
    width = straight.width[index]
    edge = np.arcsinh(max(reach / width, _LEAST_REACH))
    nodes = width * np.sinh(np.linspace(-edge, edge, _NODES))
    points = width * np.sinh(np.linspace(-edge, edge, _POINTS))
    values, gradients = straight.evaluate(straight.line(index, nodes))
    is_finite = np.isfinite(values + gradients[:, index])
    if is_finite.sum() < 2:
        raise np.linalg.LinAlgError("The density is not finite along a scale.")
    slopes = np.interp(points, nodes[is_finite], gradients[is_finite, index])
    gaps = np.gradient(points)
    rises = slopes * gaps
    is_in_support = np.interp(points, nodes, is_finite) > 0.5
    log_density = np.where(is_in_support, np.cumsum(rises) - rises / 2, -np.inf)
    mass = np.exp(log_density - log_density.max()) * gaps
    shares_below = (mass.cumsum() - mass / 2) / mass.sum()
    return np.interp(_NORMAL_SHARES, shares_below, straight.centre[index] + points)


def _best_warp(quantiles: np.ndarray) -> np.ndarray:
    """The knee, width and bend, of those on a grid, that space the quantiles most evenly.

    A normal's are evenly spaced. So each warp is scored by the correlation of its unbent quantiles
    with a straight line, up to a constant factor.
    """
    sd = (quantiles[_ONE_SD_ABOVE] - quantiles[_ONE_SD_BELOW]) / 2
    knees = quantiles[2:-2]  # from −1.5 to 1.5 sds
    choices = np.reshape(np.meshgrid(knees, _WIDTHS * sd, _BENDS), (3, -1))
    knee, width, bend = choices
    unbent = Warp(None, knee, width, bend).unbent(quantiles[:, None])
    scores = np.linspace(-1, 1, len(quantiles)) @ unbent / unbent.std(axis=0)
    return choices[:, scores.argmax()]
