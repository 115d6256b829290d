"""Straighten the ridge of two scales that compete to explain one variance.

The data fix the sum of their variances, and either may be the small one, so the two logarithms lie
along an L. Given their ratio, though, the overall size is nearly normal.
"""

import numpy as np

from hmckit.adapt.funnels.laplace import spline_layer
from hmckit.adapt.funnels.probe import Probe, axes
from hmckit.adapt.funnels.scales import Scale
from hmckit.dynamics.maps import SplineLayer

_COMPETING = -0.3  # a correlation of two log precisions; that of an even L is about −0.5
_ACROSS = np.array([-0.5, 0.5])


def partition_layers(straight: Probe, scales: list[Scale]) -> tuple[SplineLayer, ...]:
    """For the pair that competes most: one becomes the ratio, and the other follows it."""
    if len(scales) < 2:
        return ()
    logs = np.array([x.log_precision(straight.draws[:, x.coordinate]) for x in scales])
    correlations = np.corrcoef(logs)
    if not correlations.min() < _COMPETING:
        return ()
    ratio, size = (scales[i] for i in divmod(int(correlations.argmin()), len(scales)))
    shear = _shear(straight.centre, ratio, size)
    moving = np.array([size.coordinate])
    ridge = spline_layer(straight.through((shear,)), ratio.coordinate, moving, least_strain=0)
    return (shear, ridge) if ridge else ()


def _shear(centre: np.ndarray, ratio: Scale, size: Scale) -> SplineLayer:
    """A spline with no knots, under which `size` multiplies both precisions alike."""
    rates = [np.diff(x.log_precision(centre[x.coordinate] + _ACROSS)) for x in (size, ratio)]
    slope = (rates[0] / rates[1]).item()
    direction = axes(np.array([ratio.coordinate]), np.ones_like(centre))
    return SplineLayer(
        scales=np.array([size.coordinate], np.int32),
        knots=np.zeros(0),
        width=np.ones(1),
        coefficients=np.array([[0, -slope * centre[size.coordinate]], [0, slope]]),
        directions=direction,
        rows=direction,
        offsets=np.zeros(1),
    )
