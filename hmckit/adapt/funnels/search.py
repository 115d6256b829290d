"""Decide from warm-up draws whether a target has funnels, and which map straightens them.

docs/methods/funnels.md walks through this search. Three measures guide it. *Surprise*
(`scales.py`) says that a coordinate may be a scale. *Strain* (`strain.py`) says how much it slows
mixing. *Roughness*, defined below, says how far a map has cured it.
"""

from typing import NamedTuple

import numpy as np

from hmckit.adapt.funnels.fit import fit_layers
from hmckit.adapt.funnels.laplace import MAX_DIMENSION, spline_layer
from hmckit.adapt.funnels.laws import Scale
from hmckit.adapt.funnels.partition import partition_layers
from hmckit.adapt.funnels.priors import NormalPrior, centring, gather
from hmckit.adapt.funnels.probe import Evaluate, Probe
from hmckit.adapt.funnels.scales import SURPRISING, find_scales, scales_among, surprise
from hmckit.adapt.funnels.strain import HARMFUL, hyperparameters, is_slight, severity
from hmckit.adapt.funnels.warp import unskewing
from hmckit.dynamics.maps import Map, NormalLayer, SplineLayer, scale_mask, to_straight, to_user

# A `_bend` above this does harm. The skew of a scale itself accounts for about 1 of it.
_HARMFUL_BEND = 2.5
# A warp looks this far along the log of a precision. Beyond lies under 1% of any flat neck.
_REACH = 10.0
# The error allowed, in sds, in a trip through a map and back. It is far more than float64 loses
# in the deepest neck.
_ROUND_TRIP = 1e-5
# A roughness below this is explained by noise and correlations.
_SMOOTH = 2.5
# A new map restarts the tuning, so it must make the roughest scale this many times smoother.
_WORTH_A_REFIT = 1.5
# Under a map, a coordinate with this surprise is tried for a spline. The skew of an effect on
# counts stays below it.
_STILL_SURPRISING = 0.5


class _SplineTest(NamedTuple):
    """What a spline layer must show to be kept."""

    least_strain: float  # in its first two fits
    roughness_left: float  # the most that it may leave of its scale's roughness, as a share


# For a spline that may be the only reason to have a map.
_STRICT = _SplineTest(HARMFUL / 2, 0.5)
# For one more layer, which costs little once there is a map to compile.
_LENIENT = _SplineTest(HARMFUL / 5, 0.8)


class _Funnel(NamedTuple):
    """A normal prior, and the layer that was fitted to it."""

    prior: NormalPrior
    layer: NormalLayer | None  # None for a non-centred prior that can only be centred
    place: int = 0  # among the priors of that layer, of which a joint layer has two

    @property
    def scale(self) -> int:
        return self.prior.leaders[0].coordinate

    @property
    def share(self) -> np.ndarray:
        """The prior's share of the curvature, along each direction where it has any."""
        if self.layer is None:
            return np.zeros(1)
        share = np.atleast_2d(self.layer.share)[self.place]
        return share[share > 0]

    def goes_with(self, other: "_Funnel") -> bool:
        """Whether to keep one is to keep both, as the two priors of a joint layer must be."""
        return self is other or (self.layer is not None and self.layer is other.layer)


@np.errstate(all="ignore")  # probes go where a density may overflow
def find_map(
    evaluate: Evaluate, draws: np.ndarray, gradients: np.ndarray, current: Map = ()
) -> Map:
    """A map that is worth a trial, or () if there is none.

    The draws (n, d) and their gradients are in the user's coordinates. If the chains are under a
    `current` map already, a new one must be clearly better.
    """
    probe = Probe.among(evaluate, draws, gradients)
    if current and _is_straight(probe, current):
        return ()
    surprises = _surprises(probe)
    if not surprises.max() > SURPRISING:
        return ()
    try:
        found = _straighten(probe, find_scales(probe, surprises))
    except np.linalg.LinAlgError:  # some probes were not finite
        return ()
    if found and _inverts(found, probe) and _is_better(probe, found, current):
        return found
    return ()


def _straighten(probe: Probe, scales: list[Scale]) -> Map:
    """Layers for the normal priors, splines for what those leave, and layers for the scales."""
    funnels = _normal_funnels(probe, scales)
    straight = probe.through(_assemble(probe, scales, funnels))
    severities = [_severity_of(probe, straight, funnel) for funnel in funnels]
    worthy = [funnel for funnel, x in zip(funnels, severities, strict=True) if not is_slight(x)]
    kept = [funnel for funnel in funnels if any(map(funnel.goes_with, worthy))]
    layers = _assemble(probe, scales, kept)

    # A coordinate that still has a strain may be a scale that seemed too unlikely to be tried.
    # Its own law would fit better than a spline, so the fit then begins again with it.
    strained = hyperparameters(probe.through(layers))
    untried = set(strained) - {scale.coordinate for scale in scales}
    missed = scales_among(probe, sorted(untried))
    if missed:
        return _straighten(probe, sorted(scales + missed, key=lambda scale: scale.coordinate))

    splines = _spline_layers(probe, layers, strained, _STRICT)
    if not splines:
        if max(severities, default=0) < 1:  # nothing does enough harm to pay for a map
            return ()
        splines = _mild_spline(probe, layers, scales)
    global_scales = [funnel.prior.leaders[0] for funnel in kept if not funnel.prior.is_local]
    splines += partition_layers(probe.through(layers + splines), global_scales)
    return _with_warp(probe, layers, splines, global_scales)


def _with_warp(
    probe: Probe, layers: Map, splines: tuple[SplineLayer, ...], global_scales: list[Scale]
) -> Map:
    """The whole map, ending with a warp of the global scales and of the splines' scales."""
    reaches = {scale.coordinate: _REACH / abs(scale.powers).max() for scale in global_scales}
    for spline in splines:
        if spline.knots.size:
            reaches[int(spline.scales[0])] = np.ptp(spline.knots)
    layers += splines
    if not reaches:
        return layers
    return (*layers, unskewing(probe.through(layers), reaches))


def _normal_funnels(probe: Probe, scales: list[Scale]) -> list[_Funnel]:
    """Fit a layer to each prior, in coordinates where all are centred. The outermost is first."""
    centred = probe.through(centring(scales, probe.centre))
    priors = gather(centred, scales) if scales else []

    def may_harm(prior: NormalPrior) -> bool:
        """No direction's curvature varies more than φ does, so this bounds the severity."""
        return not is_slight(severity(prior.log_precisions(probe), len(prior.support)))

    priors = list(filter(may_harm, priors))
    if not priors:
        return []
    priors.sort(key=lambda prior: -prior.log_precisions(probe).std(axis=0).mean())
    funnels = []
    for fitted in fit_layers(centred, priors, [scale.coordinate for scale in scales]):
        if _is_finite(fitted.layer):
            funnels += [_Funnel(prior, fitted.layer, i) for i, prior in enumerate(fitted.priors)]

    # A non-centred prior that got no layer may still gain by being centred.
    covered = {funnel.scale for funnel in funnels}
    bare = [_Funnel(prior, None) for prior in priors if prior.non_centred]
    return funnels + [funnel for funnel in bare if funnel.scale not in covered]


def _is_finite(layer: NormalLayer) -> bool:
    """Whether the arrays that came from probes are all finite."""
    arrays = (x for name, x in layer._asdict().items() if name != "precision")
    return all(np.isfinite(x).all() for x in arrays)


def _assemble(probe: Probe, scales: list[Scale], funnels: list[_Funnel]) -> Map:
    """The map for some funnels: the centring that they need, and then each of their layers once."""
    to_centre: set[int] = set()
    for funnel in funnels:
        if funnel.prior.non_centred:
            to_centre.update(funnel.prior.support.tolist())
    layers = {id(funnel.layer): funnel.layer for funnel in funnels if funnel.layer}
    return (*centring(scales, probe.centre, to_centre), *layers.values())


def _spline_layers(
    probe: Probe, layers: Map, strained: list[int], test: _SplineTest
) -> tuple[SplineLayer, ...]:
    """A spline for each of the `strained` hyperparameters in turn, until one fails the test."""
    d = probe.centre.size
    if d > MAX_DIMENSION or not strained:
        return ()
    probe = probe.through(layers)
    # A spline moves every coordinate but the hyperparameters and the scales of other layers.
    is_held = np.isin(np.arange(d), strained)
    if layers:
        is_held |= scale_mask(layers, d)
    if is_held.all():
        return ()
    found = []
    for scale in strained:
        layer = spline_layer(probe, scale, np.flatnonzero(~is_held), test.least_strain)
        if layer is None:
            break
        roughness_before = _roughness(probe)[scale]
        probe = probe.through((layer,))
        if not _roughness(probe)[scale] < test.roughness_left * roughness_before:
            break
        found.append(layer)
    return tuple(found)


def _mild_spline(probe: Probe, layers: Map, scales: list[Scale]) -> tuple[SplineLayer, ...]:
    """A spline for a hyperparameter that sets a single curvature, if there is one.

    A mixing weight or an autoregression may do so, and then shows too little strain to be found.
    But under the map, it and its child are the two most surprising coordinates. Each is tried.
    """
    surprises = _surprises(probe.through(layers))
    surprises[[scale.coordinate for scale in scales]] = 0
    for index in np.argsort(-surprises)[:2].tolist():
        if surprises[index] > _STILL_SURPRISING:
            splines = _spline_layers(probe, layers, [index], _LENIENT)
            if splines:
                return splines
    return ()


def _severity_of(probe: Probe, straight: Probe, funnel: _Funnel) -> float:
    """How much harm a prior does as the user wrote it. Above 1, it alone is worth a map.

    A centred prior harms by its varying curvature. A non-centred one can do so too, if the data
    are strong. Then they also fix sd·z, so that z and the scale lie along a bent ridge.
    """
    prior = funnel.prior
    log_curvatures = prior.log_curvatures(probe, funnel.share)
    if not prior.non_centred:
        return severity(log_curvatures)
    bend = 0 if prior.is_local else _curable_bend(probe, straight, funnel.scale)
    log_curvatures_of_z = log_curvatures - prior.log_precisions(probe)
    return max(severity(log_curvatures_of_z), bend)


def _curable_bend(probe: Probe, straight: Probe, scale: int) -> float:
    """A scale's bend, as a multiple of a harmful one; or 0 if the map would not cure it.

    The map must halve the bend, and leave no harmful one in the most surprising coordinate. A
    Gaussian process fails that, since its length scale bends the ridge too.
    """
    bend = _bend(probe, scale)
    bend_left = _bend(straight, scale)
    worst = int(_surprises(straight).argmax())
    if not bend_left < bend / 2:
        return 0.0
    if worst != scale and not _bend(straight, worst) < _HARMFUL_BEND:
        return 0.0
    return bend / _HARMFUL_BEND


def _bend(probe: Probe, scale: int) -> float:
    """Var(u) times the variance of the part of ∂ log p/∂u that is not linear in the position."""
    (hessian_row,) = probe.columns(np.array([scale]))
    nonlinear_part = probe.gradients[:, scale] + probe.draws @ hessian_row
    return float(probe.width[scale] ** 2 * np.var(nonlinear_part))


def _surprises(probe: Probe) -> np.ndarray:
    return surprise(probe.gradient(), probe.draws, probe.gradients)


def _roughness(probe: Probe) -> np.ndarray:
    """Var(u)·Var(∂ log p/∂u), for each coordinate u.

    By the Cramér-Rao inequality it is at least 1, and is 1 only for an independent normal.
    """
    return probe.draws.var(axis=0) * probe.gradients.var(axis=0)


def _is_straight(probe: Probe, layers: Map) -> bool:
    """Whether a map leaves its own scales smooth, and no coordinate with a harmful strain."""
    straight = probe.through(layers)
    is_scale = scale_mask(layers, probe.centre.size)
    return _roughness(straight)[is_scale].max() < _SMOOTH and not hyperparameters(straight)


def _is_better(probe: Probe, new: Map, current: Map) -> bool:
    """Whether there is no current map, or the new one leaves the scales of both much smoother."""
    if not current:
        return True
    is_scale = scale_mask(new + current, probe.centre.size)
    under_new = _roughness(probe.through(new))[is_scale].max()
    under_current = _roughness(probe.through(current))[is_scale].max()
    return _WORTH_A_REFIT * under_new < under_current


def _inverts(layers: Map, probe: Probe) -> bool:
    """Whether the draws come back from a trip through the map.

    A layer that moved its own scales would have a wrong Jacobian, and would fail this too.
    """
    straight, _, _ = to_straight(layers, probe.draws)
    back, _, _ = to_user(layers, straight)
    return bool((abs(back - probe.draws) < _ROUND_TRIP * probe.width).all())
