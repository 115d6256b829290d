"""Decide from warm-up draws whether a target has funnels, and which map straightens them.

docs/methods/funnels.md walks through this search.
"""

from typing import NamedTuple

import numpy as np

from hmckit.adapt.funnels.fit import fit_layers
from hmckit.adapt.funnels.laplace import MAX_DIMENSION, spline_layer
from hmckit.adapt.funnels.partition import partition_layers
from hmckit.adapt.funnels.priors import NormalPrior, centring, gather
from hmckit.adapt.funnels.probe import Evaluate, Probe
from hmckit.adapt.funnels.scales import SURPRISING, Scale, find_scales, scales_among, surprise
from hmckit.adapt.funnels.strain import HARMFUL, hyperparameters, is_slight, severity
from hmckit.adapt.funnels.warp import unskewing
from hmckit.dynamics.maps import (
    Map,
    NormalLayer,
    SplineLayer,
    scale_mask,
    to_straight,
    to_user,
)

_HARMFUL_BEND = 2.5  # as measured, when the skew of the scale itself adds 1 or so
_REACH = 10.0  # in the log of a precision; beyond it lies under 1% of any flat neck
_ROUND_TRIP = 1e-5  # sds; far more than float64 loses in the deepest neck
_SMOOTH = 2.5  # a roughness that noise and correlations explain
_WORTH_A_REFIT = 1.5  # times less roughness in the roughest scale, since the tuning starts again
_STILL_SURPRISING = 0.5  # under a map; the skew of a count's effect stays below it


class _Bar(NamedTuple):
    """What earns a spline."""

    strain: float  # the least that its first two fits must show
    roughness: float  # the most that it may leave, as a share


_ALONE = _Bar(HARMFUL / 2, 0.5)
_IN_A_MAP = _Bar(HARMFUL / 5, 0.8)  # one more layer costs little, once there is a map to compile


class _Funnel(NamedTuple):
    prior: NormalPrior
    layer: NormalLayer | None  # a non-centred prior may need only to be centred
    place: int = 0  # among the priors of that layer

    @property
    def scale(self) -> int:
        return self.prior.leaders[0].coordinate

    @property
    def share(self) -> np.ndarray:
        if self.layer is None:
            return np.zeros(1)
        share = np.atleast_2d(self.layer.share)[self.place]
        return share[share > 0]

    def goes_with(self, other: "_Funnel") -> bool:
        """The priors of a joint layer were fitted together, each centred."""
        return self is other or (self.layer is not None and self.layer is other.layer)


@np.errstate(all="ignore")  # probes go where a density may overflow
def find_map(
    evaluate: Evaluate, draws: np.ndarray, gradients: np.ndarray, current: Map = ()
) -> Map:
    """A map that is worth a trial, or (). The draws (n, d) may be from under a `current` one."""
    probe = Probe.among(evaluate, draws, gradients)
    if current and _is_straight(probe, current):
        return ()
    surprises = surprise(probe.gradient(), draws, gradients)
    if not surprises.max() > SURPRISING:
        return ()
    try:
        found = _straighten(probe, find_scales(probe, surprises))
    except np.linalg.LinAlgError:  # some probes were not finite
        return ()
    worthy = found and _inverts(found, probe) and _is_better(probe, found, current)
    return found if worthy else ()


def _straighten(probe: Probe, scales: list[Scale]) -> Map:
    """Layers for the normal priors, splines for what they leave, and a warp of all their scales."""
    funnels = _normal_layers(probe, scales)
    straight = probe.through(_assemble(probe, scales, funnels))
    severities = [_severity_of(probe, straight, funnel) for funnel in funnels]
    worthy = [funnel for funnel, x in zip(funnels, severities, strict=True) if not is_slight(x)]
    kept = [funnel for funnel in funnels if any(map(funnel.goes_with, worthy))]
    layers = _assemble(probe, scales, kept)
    strained = hyperparameters(probe.through(layers))
    # A scale may have seemed too unlikely to be tried. Its own law fits better than a spline.
    if missed := scales_among(probe, sorted(set(strained) - {x.coordinate for x in scales})):
        return _straighten(probe, sorted(scales + missed, key=lambda scale: scale.coordinate))
    splines = _spline_layers(probe, layers, strained)
    if not splines and max(severities, default=0) < 1:
        return ()
    splines = splines or _mild_spline(probe, layers, scales)
    leaders = [funnel.prior.leaders[0] for funnel in kept if not funnel.prior.is_local]
    reaches = {scale.coordinate: _REACH / abs(scale.powers).max() for scale in leaders}
    splines += partition_layers(probe.through(layers + splines), leaders)
    reaches |= {int(x.scales[0]): np.ptp(x.knots) for x in splines if x.knots.size}
    layers += splines
    return (*layers, unskewing(probe.through(layers), reaches)) if reaches else layers


def _normal_layers(probe: Probe, scales: list[Scale]) -> list[_Funnel]:
    """They are fitted where every prior is centred. The outermost comes first."""
    centred = probe.through(centring(scales, probe.centre))
    priors = gather(centred, scales) if scales else []
    # No direction's curvature varies more than the precision does.
    priors = [p for p in priors if not is_slight(severity(p.log_precisions(probe), len(p.support)))]
    priors.sort(key=lambda prior: -prior.log_precisions(probe).std(axis=0).mean())
    fitted = fit_layers(centred, priors, [scale.coordinate for scale in scales]) if priors else []
    funnels = [
        _Funnel(prior, layer, place)
        for own, layer in fitted
        for place, prior in enumerate(own)
        if all(np.isfinite(x).all() for x in layer[1:])
    ]
    covered = {funnel.scale for funnel in funnels}
    bare = (_Funnel(p, None) for p in priors)
    return funnels + [x for x in bare if x.prior.non_centred and x.scale not in covered]


def _assemble(probe: Probe, scales: list[Scale], funnels: list[_Funnel]) -> Map:
    children = {int(i) for x in funnels if x.prior.non_centred for i in x.prior.support}
    layers = {id(funnel.layer): funnel.layer for funnel in funnels if funnel.layer}
    return (*centring(scales, probe.centre, children), *layers.values())


def _spline_layers(
    probe: Probe, layers: Map, strained: list[int], bar: _Bar = _ALONE
) -> tuple[SplineLayer, ...]:
    """One for each hyperparameter that `layers` leave strained, while each clears the bar."""
    d = probe.centre.size
    found = []
    if d > MAX_DIMENSION or not strained:
        return ()
    probe = probe.through(layers)
    held = np.isin(np.arange(d), strained) | (scale_mask(layers, d) if layers else False)
    for scale in () if held.all() else strained:
        layer = spline_layer(probe, scale, np.flatnonzero(~held), bar.strain)
        if layer is None:
            break
        before = probe
        probe = probe.through((layer,))
        if not _roughness(probe)[scale] < bar.roughness * _roughness(before)[scale]:
            break
        found.append(layer)
    return tuple(found)


def _mild_spline(probe: Probe, layers: Map, scales: list[Scale]) -> tuple[SplineLayer, ...]:
    """A mixing weight or an autoregression may set a single curvature, which shows no strain.

    It and its child are then the two most surprising coordinates.
    """
    straight = probe.through(layers)
    surprises = surprise(straight.gradient(), straight.draws, straight.gradients)
    surprises[[scale.coordinate for scale in scales]] = 0
    suspects = [int(i) for i in np.argsort(-surprises)[:2] if surprises[i] > _STILL_SURPRISING]
    return next(filter(None, (_spline_layers(probe, layers, [i], _IN_A_MAP) for i in suspects)), ())


def _severity_of(probe: Probe, straight: Probe, funnel: _Funnel) -> float:
    """Above 1 if a prior's curvature varies harmfully, or a non-centred one's ridge bends."""
    prior = funnel.prior
    log_curvatures = funnel.prior.log_curvatures(probe, funnel.share)
    if not prior.non_centred:
        return severity(log_curvatures)
    bend = 0 if prior.is_local else _curable_bend(probe, straight, funnel.scale)
    return max(severity(log_curvatures - prior.log_precisions(probe)), bend)


def _curable_bend(probe: Probe, straight: Probe, scale: int) -> float:
    """Above 1 for a harmful bend. 0 if the map leaves one, as with a GP's length scale."""
    bent, left = (_bend(where, scale) for where in (probe, straight))
    worst = int(surprise(straight.gradient(), straight.draws, straight.gradients).argmax())
    cured = left < bent / 2 and (worst == scale or _bend(straight, worst) < _HARMFUL_BEND)
    return cured * bent / _HARMFUL_BEND


def _bend(probe: Probe, scale: int) -> float:
    """Var(u) times the variance of what is not linear in ∂ log p/∂u."""
    (row,) = probe.columns(np.array([scale]))
    return float(probe.width[scale] ** 2 * np.var(probe.gradients[:, scale] + probe.draws @ row))


def _roughness(probe: Probe) -> np.ndarray:
    """Var(u)·Var(∂ log p/∂u) for each coordinate u: 1 for independent normals, and else more."""
    return probe.draws.var(axis=0) * probe.gradients.var(axis=0)


def _is_straight(probe: Probe, layers: Map) -> bool:
    straight = probe.through(layers)
    scales = scale_mask(layers, probe.centre.size)
    return _roughness(straight)[scales].max() < _SMOOTH and not hyperparameters(straight)


def _is_better(probe: Probe, new: Map, current: Map) -> bool:
    scales = scale_mask(new + current, probe.centre.size)
    after, before = (_roughness(probe.through(layers))[scales].max() for layers in (new, current))
    return not current or _WORTH_A_REFIT * after < before


def _inverts(layers: Map, probe: Probe) -> bool:
    """A layer that moved its own scales would have a wrong Jacobian, and this would show it."""
    back = to_user(layers, to_straight(layers, probe.draws)[0])[0]
    return bool((abs(back - probe.draws) < _ROUND_TRIP * probe.width).all())
