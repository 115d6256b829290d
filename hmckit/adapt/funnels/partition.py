"""Straighten the ridge of two scales that compete to explain one variance.

The data fix the sum of their variances, and either may be the small one, so the two logarithms lie
along an L. Given their ratio, though, the overall size is nearly normal.
"""

import numpy as np

from hmckit.adapt.funnels.laplace import spline_layer
from hmckit.adapt.funnels.laws import Scale
from hmckit.adapt.funnels.probe import Probe, axes
from hmckit.dynamics.maps import SplineLayer

# Two log precisions compete if their partial correlation is below this. Along an L it is −0.4 to
# −0.9, and for the scales of separate factors it is about 0.
_COMPETING = -0.2


def partition_layers(straight: Probe, scales: list[Scale]) -> tuple[SplineLayer, ...]:
    """Two layers for the pair of scales that competes most, or none if no pair competes.

    A shear makes one coordinate the log of their ratio. The other is then the overall size, and a
    spline makes it follow the ratio. `straight` is a probe under the layers for the effects.
    """
    if len(scales) < 2:
        return ()
    indices = np.array([scale.coordinate for scale in scales])
    rates = np.array([_rate(scale, straight.centre) for scale in scales])
    # Once the effects are straight, this is the Hessian of the scales' own marginal distribution.
    # Dividing by the rates puts it in terms of log precisions.
    hessian = straight.columns(indices)[:, indices] / np.outer(rates, rates)
    roots = np.sqrt(abs(hessian.diagonal()))
    correlations = np.triu(-hessian / np.outer(roots, roots), 1)
    if not correlations.min() < _COMPETING:
        return ()
    ratio, size = divmod(int(correlations.argmin()), len(scales))
    shear = _shear(straight.centre, indices[ratio], indices[size], rates[size] / rates[ratio])
    sheared = straight.through((shear,))
    ridge = spline_layer(sheared, indices[ratio], indices[[size]], least_strain=0)
    return (shear, ridge) if ridge else ()


def _rate(scale: Scale, centre: np.ndarray) -> float:
    """The slope of a scale's log precision by its coordinate, at the centre."""
    u = centre[scale.coordinate]
    return float(scale.log_precision(u + 0.5) - scale.log_precision(u - 0.5))


def _shear(centre: np.ndarray, moved: int, by: int, slope: float) -> SplineLayer:
    """A spline with no knots, under which x[moved] follows x[by] at this slope."""
    direction = axes(np.array([moved]), np.ones_like(centre))
    return SplineLayer(
        scales=np.array([by], np.int32),
        knots=np.zeros(0),
        width=np.ones(1),
        coefficients=np.array([[0, -slope * centre[by]], [0, slope]]),
        directions=direction,
        rows=direction,
        offsets=np.zeros(1),
    )
