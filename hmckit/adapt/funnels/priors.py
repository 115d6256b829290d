"""Gather scales into priors: normal laws whose precision is a product of scales' factors."""

from dataclasses import dataclass, replace

import numpy as np

from hmckit.adapt.funnels.probe import Probe, axes
from hmckit.adapt.funnels.scales import MANY_LOCAL, Scale
from hmckit.dynamics.maps import NO_FLOOR, Precision, SparseLayer

# A prior is probed where the log of its precision is this much higher, and drowns all else.
_DEPTH = 18.0
_DESCENT = np.arange(1.0, 41.0)
# What grows by less than this share of the precision's growth belongs to another term. A
# correlation's cross term, which grows as the root, stays 20 times below it.
_KEEPS_UP = 3e-3
_PARTNER = 0.05  # deep in a neck, another factor of φ feels at least this share of the force
_NONLINEAR = 0.01  # of a gradient over one sd: too much for a normal effect


@dataclass(frozen=True)
class NormalPrior:
    """The term −½·φ·(x − x*)ᵀQ(x − x*) of a log density, where φ is 1 at the probe's centre."""

    factors: list[list[Scale]]  # of φ: one list, or one for each of `support`. The first leads.
    support: np.ndarray  # the coordinates in Q
    neck: Probe  # where φ is huge
    gain: np.ndarray  # (d,): φ − 1 there

    @property
    def is_local(self) -> bool:
        return len(self.factors) > 1

    @property
    def leaders(self) -> list[Scale]:
        return [factors[0] for factors in self.factors]

    @property
    def non_centred(self) -> bool:
        """In the user's coordinates. It is fitted in centred ones."""
        return self.leaders[0].standardised is not None

    def log_precisions(self, probe: Probe) -> np.ndarray:
        """The logarithm of φ at each of the probe's draws."""
        return precision_of(self.factors, probe.centre).log_and_slopes(probe.draws)[0]

    def log_curvatures(self, probe: Probe, share: np.ndarray) -> np.ndarray:
        """The same for the target's curvature, along directions where the prior has this share."""
        return np.log(1 - share + share * np.exp(self.log_precisions(probe)))

    def force(self, gradient: np.ndarray) -> np.ndarray:
        """The term's part of the gradient at the centre."""
        return (self.neck.gradient() - gradient) / self.gain

    def columns(self, indices: np.ndarray, hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows of Q, from the same rows of the Hessian; and whether each is a normal effect's.

        A correlation, say, is in the term too, but must stay where it is.
        """
        width = self.neck.width
        before, after = self.neck.either_side(axes(indices, width))
        bend = abs(before + after - 2 * self.neck.gradient())
        slope = abs(before - after)
        linear = (bend < _NONLINEAR * slope)[np.arange(len(indices)), indices]
        rows = np.zeros_like(hessian)
        found = ((before - after) / (2 * width[indices, None]) - hessian) / self.gain
        rows[:, self.support] = found[:, self.support]
        return rows, linear


def precision_of(factors: list[list[Scale]], centre: np.ndarray) -> Precision:
    """The product of each list of factors, relative to its value at the centre."""
    most = max(map(len, factors))
    scales = np.zeros((len(factors), most), np.int32)
    powers = np.zeros((len(factors), most, 3))
    for row, own in enumerate(factors):
        scales[row] = own[0].coordinate
        for column, scale in enumerate(own):
            scales[row, column] = scale.coordinate
            powers[row, column] = scale.powers
    absolute = Precision(scales, powers, np.full(scales.shape, NO_FLOOR), 0.0)
    return absolute._replace(offset=absolute.log_and_slopes(centre)[0])


def centring(
    scales: list[Scale], centre: np.ndarray, only: set[int] | None = None
) -> tuple[SparseLayer, ...]:
    """The map that undoes non-centring, for all children or `only` some."""
    factors: dict[int, list[Scale]] = {}
    for scale in scales:
        for child in () if scale.standardised is None else scale.standardised.tolist():
            if only is None or child in only:
                factors.setdefault(child, []).append(scale._replace(powers=-scale.powers))
    if not factors:
        return ()
    children = np.array(sorted(factors), np.int32)
    r = len(factors)
    precision = precision_of([factors[child] for child in children.tolist()], centre)
    if all((x == x[:1]).all() for x in precision):  # then one φ serves, at far less cost
        precision = Precision(*(x[:1] for x in precision))
    alone = np.zeros((r, 0), np.int32), np.zeros((2, r, 0)), np.zeros((2, r))
    return (SparseLayer(precision, np.ones(r), children, *alone),)


def gather(probe: Probe, scales: list[Scale]) -> list[NormalPrior]:
    """The priors of some centred scales. Those with a single child each make one prior."""
    by_index = {scale.coordinate: scale for scale in scales}
    aside = probe.off_centre()
    indices = np.array(list(by_index))
    descents = [_descend(aside, scale, indices) for scale in scales]
    claimed: dict[int, list[int]] = {index: [] for index in by_index}
    terms = []
    # A scale leads for those of its children for which it is not a factor of a smaller scale.
    for scale, shift, gain, support, partners in sorted(descents, key=lambda d: len(d[3])):
        support = np.setdiff1d(support, claimed.pop(scale.coordinate))
        partners = [index for index in partners if index in claimed]
        for index in partners:
            claimed[index] += support.tolist()
        if support.size and gain > 1:
            terms.append(([scale, *(by_index[index] for index in partners)], support, shift, gain))

    single = sorted((term for term in terms if len(term[1]) == 1), key=lambda term: term[1][0])
    if len(single) < MANY_LOCAL or len({term[1][0] for term in single}) < len(single):
        return [_prior(probe, [term]) for term in terms]
    return [_prior(probe, single), *(_prior(probe, [term]) for term in terms if len(term[1]) > 1)]


def without(prior: NormalPrior, held: np.ndarray) -> NormalPrior:
    """A prior with a single φ, less some coordinates."""
    return replace(prior, support=np.setdiff1d(prior.support, held))


def _prior(probe: Probe, terms: list[tuple[list[Scale], np.ndarray, float, float]]) -> NormalPrior:
    factors, supports, shifts, gains = map(list, zip(*terms, strict=True))
    support = np.concatenate(supports)
    gain = np.full(probe.centre.size, gains[0])
    gain[support] = gains
    leaders = np.array([own[0].coordinate for own in factors])
    return NormalPrior(factors, support, probe.moved(leaders, np.array(shifts)), gain)


def _descend(
    probe: Probe, scale: Scale, all_scales: np.ndarray
) -> tuple[Scale, float, float, np.ndarray, list[int]]:
    """Go deep into a neck. Return the shift, φ − 1 there, its effects and its other factors."""
    index = scale.coordinate
    child = scale.child
    u = probe.draws[:, index].mean()
    probe = probe.moved(index, u - probe.centre[index])
    side = np.sign(scale.log_precision(u + 1) - scale.log_precision(u))
    logs = scale.log_precision(u + side * _DESCENT) - scale.log_precision(u)
    shifts = side * np.array([0, 1, _DESCENT[:-1][logs[:-1] < _DEPTH].size + 1])
    level, near, deep = gradients = probe.along(index, shifts)
    # The gain is measured, since a scale may have a floor that its law does not know of.
    slopes = (gradients - probe.moved(child, 3 * probe.width[child]).along(index, shifts))[:, child]
    growth = (slopes[2] - slopes[0]) / (slopes[1] - slopes[0])
    response = abs(deep - level)
    acted_on = response > _KEEPS_UP * growth * abs(near - level)
    acted_on[all_scales] = False
    acted_on &= response * probe.step > 1e-7 * (response * probe.step)[acted_on].max(initial=0)
    partners = all_scales[response[all_scales] > _PARTNER * response[index]].tolist()
    return scale, shifts[2], growth * np.expm1(logs[0]), np.flatnonzero(acted_on), partners
