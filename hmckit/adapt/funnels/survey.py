"""Decide from warm-up draws whether a target has funnels, and which map straightens them.

docs/methods/funnels.md walks through this search.
"""

from typing import NamedTuple

import numpy as np

from hmckit.adapt.funnels import necks
from hmckit.adapt.funnels.fit import fit_layers
from hmckit.adapt.funnels.laplace import MAX_DIMENSION, spline_layer
from hmckit.adapt.funnels.necks import Neck
from hmckit.adapt.funnels.priors import Prior, centring, gather
from hmckit.adapt.funnels.scales import SURPRISING, Scale, find_scales, surprise
from hmckit.adapt.funnels.site import Evaluate, Site
from hmckit.adapt.funnels.strain import HARMFUL, hyperparameters
from hmckit.dynamics.maps import (
    DenseLayer,
    Map,
    SparseLayer,
    SplineLayer,
    scale_mask,
    to_straight,
    to_user,
)

_HARMFUL_SD = 0.6  # of one log curvature: it then spans a factor of 10, and no step size suits it
_HARMFUL_BEND = 2.5  # as measured, when the skew of the scale itself adds 1 or so
_SLIGHT = 0.15  # of a harmful funnel's severity: not worth a layer, even in a map that is needed
_ROUND_TRIP = 1e-5  # sds; far more than float64 loses in the deepest neck
_SMOOTH = 2.5  # a roughness that noise and correlations explain
_WORTH_A_REFIT = 1.5  # times less roughness in the roughest scale, since the tuning starts again


class Survey(NamedTuple):
    """What the probes found."""

    map: Map = ()  # if one is worth its cost, and better than the current one
    necks: tuple[Neck, ...] = ()  # of every funnel, in the user's coordinates


class _Funnel(NamedTuple):
    prior: Prior
    layer: DenseLayer | SparseLayer | None  # a non-centred prior may need only to be centred

    @property
    def scale(self) -> int:
        return self.prior.leaders[0].coordinate

    @property
    def share(self) -> np.ndarray:
        return np.zeros(1) if self.layer is None else self.layer.share[self.layer.share > 0]


@np.errstate(all="ignore")  # probes go where a density may overflow
def survey(
    evaluate: Evaluate, draws: np.ndarray, gradients: np.ndarray, current: Map = ()
) -> Survey:
    """Probe a density around its draws (n, d), which may have been made under a `current` map."""
    site = Site.among(evaluate, draws, gradients)
    if current and _is_straight(site, current):
        return Survey()
    surprises = surprise(site.gradient(), draws, gradients)
    if not surprises.max() > SURPRISING:
        return Survey()
    try:
        found = _straighten(site, find_scales(site, surprises))
    except np.linalg.LinAlgError:  # some probes were not finite
        return Survey()
    worthy = found.map and _inverts(found.map, site) and _is_better(site, found.map, current)
    return found if worthy else Survey(necks=found.necks)


def _straighten(site: Site, scales: list[Scale]) -> Survey:
    """Layers for the normal priors, splines for what they leave, and a warp of all their scales."""
    funnels = _normal_layers(site, scales)
    straight = site.through(_assemble(site, scales, funnels))
    severities = [_severity_of(site, straight, funnel) for funnel in funnels]
    kept = [
        funnel for funnel, severity in zip(funnels, severities, strict=True) if severity > _SLIGHT
    ]
    layers = _assemble(site, scales, kept)
    splines = _spline_layers(site, layers)
    if not splines and max(severities, default=0) < 1:
        return Survey()
    straight = site.through(layers + splines)
    shared = [funnel for funnel in kept if not funnel.prior.is_local]
    reaches = {funnel.scale: necks.reach_of(funnel.prior) for funnel in shared}
    reaches |= {int(layer.scales[0]): np.ptp(layer.knots) for layer in splines}
    marginals = [necks.measure_marginal(straight, *pair) for pair in reaches.items()]
    pairs = zip(shared, marginals, strict=False)
    found = (necks.neck_of(site, funnel.prior, funnel.share, law) for funnel, law in pairs)
    warps = (necks.unskewing(marginals),) if marginals else ()
    return Survey(layers + splines + warps, tuple(found))


def _normal_layers(site: Site, scales: list[Scale]) -> list[_Funnel]:
    """They are fitted where every prior is centred. The outermost comes first."""
    centred = site.through(centring(scales, site.centre))
    priors = gather(centred, scales) if scales else []
    # No direction's curvature varies more than the precision does.
    priors = [p for p in priors if _severity(p.log_precisions(site), len(p.support)) > _SLIGHT]
    priors.sort(key=lambda prior: -prior.log_precisions(site).std(axis=0).mean())
    fitted = fit_layers(centred, priors, [scale.coordinate for scale in scales]) if priors else []
    funnels = [_Funnel(*pair) for pair in fitted if all(np.isfinite(x).all() for x in pair[1][1:])]
    covered, bare = {funnel.scale for funnel in funnels}, (_Funnel(p, None) for p in priors)
    return funnels + [x for x in bare if x.prior.non_centred and x.scale not in covered]


def _assemble(site: Site, scales: list[Scale], funnels: list[_Funnel]) -> Map:
    children = {int(i) for prior, _ in funnels if prior.non_centred for i in prior.support}
    return (*centring(scales, site.centre, children), *(layer for _, layer in funnels if layer))


def _spline_layers(site: Site, layers: Map) -> tuple[SplineLayer, ...]:
    """One for each hyperparameter that `layers` leave strained, while each halves a roughness."""
    d, found = site.centre.size, []
    if d > MAX_DIMENSION or not (strained := hyperparameters(site := site.through(layers))):
        return ()
    held = np.isin(np.arange(d), strained) | (scale_mask(layers, d) if layers else False)
    for scale in () if held.all() else strained:
        layer = spline_layer(site, scale, np.flatnonzero(~held))
        if layer is None:
            break
        before, site = site, site.through((layer,))
        if not _roughness(site)[scale] < _roughness(before)[scale] / 2:
            break
        found.append(layer)
    return tuple(found)


def _severity_of(site: Site, straight: Site, funnel: _Funnel) -> float:
    """Above 1 if a prior's curvature varies harmfully, or a non-centred one's ridge bends."""
    prior, share = funnel.prior, funnel.share
    severity = _severity(necks.curvature_change(prior, share, prior.log_precisions(site)))
    if prior.non_centred and not prior.is_local:
        severity = max(severity, _curable_bend(site, straight, funnel.scale))
    return severity


def _severity(log_curvatures: np.ndarray, num_directions: int | None = None) -> float:
    """Above 1 for a harmful funnel. The argument has a row for each draw."""
    variances = log_curvatures.var(axis=0)
    strain = variances.mean() * (num_directions or len(variances)) / 2
    return float(max(strain / HARMFUL, variances.max(initial=0) / _HARMFUL_SD**2))


def _curable_bend(site: Site, straight: Site, scale: int) -> float:
    """Above 1 for a harmful bend. 0 if the map leaves one, as with a GP's length scale."""
    bent, left = (_bend(where, scale) for where in (site, straight))
    worst = int(surprise(straight.gradient(), straight.draws, straight.gradients).argmax())
    cured = left < bent / 2 and (worst == scale or _bend(straight, worst) < _HARMFUL_BEND)
    return cured * bent / _HARMFUL_BEND


def _bend(site: Site, scale: int) -> float:
    """Var(u) times the variance of what is not linear in ∂ log p/∂u."""
    (row,) = site.columns(np.array([scale]))
    return float(site.width[scale] ** 2 * np.var(site.gradients[:, scale] + site.draws @ row))


def _roughness(site: Site) -> np.ndarray:
    """Var(u)·Var(∂ log p/∂u) for each coordinate u: 1 for independent normals, and else more."""
    return site.draws.var(axis=0) * site.gradients.var(axis=0)


def _is_straight(site: Site, layers: Map) -> bool:
    straight, scales = site.through(layers), scale_mask(layers, site.centre.size)
    return _roughness(straight)[scales].max() < _SMOOTH and not hyperparameters(straight)


def _is_better(site: Site, new: Map, current: Map) -> bool:
    scales = scale_mask(new + current, site.centre.size)
    after, before = (_roughness(site.through(layers))[scales].max() for layers in (new, current))
    return not current or _WORTH_A_REFIT * after < before


def _inverts(layers: Map, site: Site) -> bool:
    """A layer that moved its own scales would have a wrong Jacobian, and this would show it."""
    back = to_user(layers, to_straight(layers, site.draws)[0])[0]
    return bool((abs(back - site.draws) < _ROUND_TRIP * site.width).all())
