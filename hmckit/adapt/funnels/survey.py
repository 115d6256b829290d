"""Decide from warm-up draws whether a target has funnels, and which map straightens them."""

from typing import NamedTuple

import numpy as np

from hmckit.adapt.funnels import necks
from hmckit.adapt.funnels.fit import fit_layers
from hmckit.adapt.funnels.laplace import MAX_DIMENSION, spline_layer
from hmckit.adapt.funnels.necks import MISSED_MASS, Marginal, Neck
from hmckit.adapt.funnels.priors import Prior, centring, gather
from hmckit.adapt.funnels.scales import SURPRISING, Scale, find_scales, surprise
from hmckit.adapt.funnels.site import Evaluate, Site
from hmckit.adapt.funnels.strain import hyperparameters, strains
from hmckit.dynamics.maps import (
    DenseLayer,
    Map,
    SparseLayer,
    SplineLayer,
    scale_mask,
    to_straight,
    to_user,
)

# A funnel's swing is the largest sd of the log curvature along any direction. Its strain is the
# sum of those variances over 2: its scale moves about 1 + strain times slower than if straightened.
_HARMFUL_STRAIN = 1.0
_HARMFUL_SWING = 0.6  # the curvature spans a factor of 10, so no one step size suits it
_HARMFUL_BEND = 2.5  # as measured, when the skew of the scale itself adds 1 or so
_SLIGHT = 0.15  # of a harmful funnel's severity: not worth a layer, even in a map that is needed
_USUAL_STEP = 0.7  # in whitened time; a neck that it cannot enter is harmful too
_WORTH_PROBING = 0.7  # the bound on severity, from the scales alone, below which nothing is fitted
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
    def share(self) -> np.ndarray:
        if self.layer is None:
            return np.zeros(len(self.prior.support))
        return self.layer.share[self.layer.share > 0]

    @property
    def leaders(self) -> list[int]:
        return [scale.coordinate for scale in self.prior.leaders]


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


def _is_straight(site: Site, layers: Map) -> bool:
    straight, scales = site.through(layers), scale_mask(layers, site.centre.size)
    return _roughness(straight, scales).max() < _SMOOTH and not hyperparameters(straight)


def _is_better(site: Site, new: Map, current: Map) -> bool:
    scales = scale_mask(new + current, site.centre.size)
    after, before = (_roughness(site.through(layers), scales).max() for layers in (new, current))
    return not current or _WORTH_A_REFIT * after < before


def _splines(site: Site, layers: Map) -> tuple[SplineLayer, ...]:
    """A layer for each hyperparameter that `layers` leave strained, while they halve its strain."""
    d, found = site.centre.size, []
    if d > MAX_DIMENSION or not (strained := hyperparameters(site := site.through(layers))):
        return ()
    held = np.isin(np.arange(d), strained) | (scale_mask(layers, d) if layers else False)
    for scale in () if held.all() else strained:
        layer = spline_layer(site, scale, np.flatnonzero(~held))
        if layer is None:
            break
        before, site = site, site.through((layer,))
        if not strains(site)[scale] < strains(before)[scale] / 2:
            break
        found.append(layer)
    return tuple(found)


def _inverts(layers: Map, site: Site) -> bool:
    """A layer that moved its own scales would have a wrong Jacobian, and this would show it."""
    back = to_user(layers, to_straight(layers, site.draws)[0])[0]
    return bool((abs(back - site.draws) < _ROUND_TRIP * site.width).all())


def _straighten(site: Site, scales: list[Scale]) -> Survey:
    """Fit every funnel, and keep those that matter if any is harmful."""
    funnels = _fit(site, scales) if scales else []
    straight = site.through(_assemble(site, scales, funnels))
    found, kept, harmful = [], [], False
    marginals: list[Marginal] = []
    for funnel in funnels:
        prior, share = funnel.prior, funnel.share
        marginal = necks.measure_marginal(straight, funnel.leaders[0], necks.reach_of(prior))
        found.append(necks.neck_of(site, prior, share, marginal))
        change = necks.curvature_change(prior, share, prior.log_precisions(site))
        severity = max(_severity(change), found[-1].mass_beyond(_USUAL_STEP) / MISSED_MASS)
        if prior.non_centred and not prior.is_local:
            severity = max(severity, _curable_bend(site, straight, funnel.leaders[0]))
        before, after = (_roughness(where, funnel.leaders).mean() for where in (site, straight))
        if severity > _SLIGHT and after < max(before, _SMOOTH / 2):
            kept.append(funnel)
            marginals += [] if prior.is_local else [marginal]
            harmful |= severity > 1
    layers = _assemble(site, scales, kept)
    splines = _splines(site, layers)
    if splines:
        straight = site.through(layers + splines)
        reaches = {m.coordinate: np.ptp(m.values) / 2 for m in marginals}
        reaches |= {int(x.scales[0]): np.ptp(x.knots) for x in splines}
        marginals = [necks.measure_marginal(straight, *pair) for pair in reaches.items()]
    warps = (necks.unskewing(marginals),) if marginals else ()
    return Survey(layers + splines + warps if harmful or splines else (), tuple(found))


def _fit(site: Site, scales: list[Scale]) -> list[_Funnel]:
    """The outermost comes first."""
    outer = centring(scales, site.centre)
    centred = site.through(outer) if outer else site
    # No direction's curvature varies more than the precision does.
    bounds = [
        (_severity(p.log_precisions(site), len(p.support)), p) for p in gather(centred, scales)
    ]
    if not any(bound > (_SLIGHT if p.non_centred else _WORTH_PROBING) for bound, p in bounds):
        return []
    priors = [prior for bound, prior in bounds if bound > _SLIGHT]
    priors.sort(key=lambda prior: -prior.log_precisions(site).std(axis=0).mean())
    fitted = fit_layers(centred, priors, [scale.coordinate for scale in scales])
    funnels = [_Funnel(*pair) for pair in fitted if all(np.isfinite(x).all() for x in pair[1][1:])]
    covered = {funnel.leaders[0] for funnel in funnels}
    bare = [p for p in priors if p.non_centred and p.leaders[0].coordinate not in covered]
    return funnels + [_Funnel(prior, None) for prior in bare]


def _assemble(site: Site, scales: list[Scale], funnels: list[_Funnel]) -> Map:
    children = {int(i) for prior, _ in funnels if prior.non_centred for i in prior.support}
    layers = (layer for _, layer in funnels if layer is not None)
    return (*centring(scales, site.centre, children), *layers)


def _severity(log_curvatures: np.ndarray, num_directions: int | None = None) -> float:
    """Above 1 for a harmful funnel. The argument has a row for each draw."""
    variances = log_curvatures.var(axis=0)
    strain = variances.mean() * (num_directions or len(variances)) / 2
    return float(max(strain / _HARMFUL_STRAIN, variances.max(initial=0) / _HARMFUL_SWING**2))


def _curable_bend(site: Site, straight: Site, scale: int) -> float:
    """Above 1 for a harmful bend. 0 if the map leaves one, as with a GP's length scale."""
    bent, left = (_measured_strain(where, scale) for where in (site, straight))
    worst = int(surprise(straight.gradient(), straight.draws, straight.gradients).argmax())
    cured = left < bent / 2 and (
        worst == scale or _measured_strain(straight, worst) < _HARMFUL_BEND
    )
    return cured * bent / _HARMFUL_BEND


def _measured_strain(site: Site, scale: int) -> float:
    """Var(u) times the variance of what is not linear in ∂ log p/∂u.

    Beside any change of width, this shows a ridge that bends, as a non-centred one does.
    """
    (row,) = site.columns(np.array([scale]))
    return float(site.width[scale] ** 2 * np.var(site.gradients[:, scale] + site.draws @ row))


def _roughness(site: Site, scales: list[int] | np.ndarray) -> np.ndarray:
    """Var(u)·Var(∂ log p/∂u) for some scales: 1 for independent normals, and else more."""
    return site.draws[:, scales].var(axis=0) * site.gradients[:, scales].var(axis=0)
