"""Gather scales into priors: normal distributions whose precision is a product of scales' factors.

Such a prior is the term −½·φ·(x − x*)ᵀQ(x − x*) of the log density. Deep in its neck, φ is so large
that the term drowns all else. So the gradient there, less that at the centre and divided by φ − 1,
is the term's own gradient, even in float32. Differences of that give the matrix Q.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hmckit.adapt.funnels.laws import Scale
from hmckit.adapt.funnels.probe import Probe, axes
from hmckit.adapt.funnels.scales import MANY_LOCAL
from hmckit.dynamics.maps import NO_FLOOR, Precision, SparseLayer

# A prior is probed where log φ is this much higher. Beside e¹⁸, float32 loses every other term.
_DEPTH = 18.0
# The shifts of a scale that are tried to reach that depth. The last is taken if none does.
_DESCENT = np.arange(1.0, 41.0)
# A gradient that grows by less than this share of φ's growth belongs to another term. A
# correlation's cross term, which grows as the root of φ, stays 20 times below it.
_KEEPS_UP = 3e-3
# A response below this share of the largest is rounding in float32.
_ROUNDING = 1e-7
# Deep in a neck, another scale of the same prior feels at least this share of the scale's force.
_PARTNER = 0.05
# A gradient that bends by this share of its change over one sd is not a normal effect's.
_NONLINEAR = 0.01
# A child is moved by so many of its sds to measure its curvature.
_CHILD_REACH = 3


@dataclass(frozen=True)
class NormalPrior:
    """The term −½·φ·(x − x*)ᵀQ(x − x*) of a log density, where φ is 1 at the probe's centre.

    Attributes:
        factors: The scales whose product is φ. There is one list, or for a local prior, one for
            each coordinate of `support`. The first of a list is its *leader*, which is moved to
            reach the neck.
        support: The coordinates in Q: the children and their parents.
        neck: A probe where φ is huge.
        gain: φ − 1 there, for each of the d coordinates.
    """

    factors: list[list[Scale]]
    support: np.ndarray
    neck: Probe
    gain: np.ndarray

    @property
    def is_local(self) -> bool:
        """Whether each child has a scale of its own."""
        return len(self.factors) > 1

    @property
    def leaders(self) -> list[Scale]:
        return [factors[0] for factors in self.factors]

    @property
    def non_centred(self) -> bool:
        """Whether the user wrote it non-centred. It is always fitted in centred coordinates."""
        return self.leaders[0].standardised is not None

    def log_precisions(self, probe: Probe) -> np.ndarray:
        """The logarithm of φ at each of the probe's draws."""
        logs, _ = precision_of(self.factors, probe.centre).log_and_slopes(probe.draws)
        return logs

    def log_curvatures(self, probe: Probe, share: np.ndarray) -> np.ndarray:
        """The log of the target's curvature at each draw, along directions with these shares."""
        return np.log(1 - share + share * np.exp(self.log_precisions(probe)))

    def force(self, gradient: np.ndarray) -> np.ndarray:
        """The term's part of `gradient`, which is the gradient at the centre."""
        return (self.neck.gradient() - gradient) / self.gain

    def columns(self, indices: np.ndarray, hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows of Q, from the same rows of the Hessian at the centre, and which of them are linear.

        A coordinate such as a correlation is in the term too, but its gradient is not linear in
        it. It is no normal effect, and a layer must leave it where it is.
        """
        width = self.neck.width
        before, after = self.neck.either_side(axes(indices, width))
        bend = abs(before + after - 2 * self.neck.gradient())
        slope = abs(before - after)
        is_linear = (bend < _NONLINEAR * slope)[np.arange(len(indices)), indices]
        hessian_in_neck = (before - after) / (2 * width[indices, None])
        found = (hessian_in_neck - hessian) / self.gain
        rows = np.zeros_like(hessian)
        rows[:, self.support] = found[:, self.support]
        return rows, is_linear


def without(prior: NormalPrior, held: np.ndarray) -> NormalPrior:
    """A prior that is not local, with some coordinates taken out of its support."""
    return replace(prior, support=np.setdiff1d(prior.support, held))


def precision_of(factors: list[list[Scale]], centre: np.ndarray) -> Precision:
    """The product of each list of factors, relative to its value at the centre."""
    longest = max(map(len, factors))
    scales = np.zeros((len(factors), longest), np.int32)
    powers = np.zeros((len(factors), longest, 3))
    for row, own in enumerate(factors):
        # A short list is filled out with its leader, to the power 0.
        scales[row] = own[0].coordinate
        for column, scale in enumerate(own):
            scales[row, column] = scale.coordinate
            powers[row, column] = scale.powers
    absolute = Precision(scales, powers, np.full(scales.shape, NO_FLOOR), 0.0)
    log_at_centre, _ = absolute.log_and_slopes(centre)
    return absolute._replace(offset=log_at_centre)


def centring(
    scales: list[Scale], centre: np.ndarray, only: set[int] | None = None
) -> tuple[SparseLayer, ...]:
    """The map that undoes non-centring, for all children or `only` some.

    A layer with a share of 1 and no pull multiplies by φ^(−½). So with the powers negated, it
    divides a centred effect by its sd, which gives the user's z.
    """
    factors: dict[int, list[Scale]] = {}
    for scale in scales:
        if scale.standardised is None:
            continue
        for child in scale.standardised.tolist():
            if only is None or child in only:
                factors.setdefault(child, []).append(scale._replace(powers=-scale.powers))
    if not factors:
        return ()
    children = np.array(sorted(factors), np.int32)
    count = len(children)
    precision = precision_of([factors[child] for child in children.tolist()], centre)
    has_equal_rows = all((field == field[:1]).all() for field in precision)
    if has_equal_rows:  # then one φ serves all the children, at far less cost
        precision = Precision._make(field[:1] for field in precision)
    layer = SparseLayer(
        precision,
        share=np.ones(count),
        children=children,
        neighbours=np.zeros((count, 0), np.int32),
        weights=np.zeros((2, count, 0)),
        offsets=np.zeros((2, count)),
    )
    return (layer,)


class _Neck(NamedTuple):
    """What is seen deep in the neck of one scale."""

    scale: Scale
    shift: float  # of the scale, to get there
    gain: float  # φ − 1 there
    support: np.ndarray  # the coordinates, other than scales, whose gradients grow as φ does
    partners: list[int]  # the scales that are factors of the same φ, itself among them


class _Term(NamedTuple):
    """A prior with a single φ, before local ones are put together."""

    factors: list[Scale]
    support: np.ndarray
    shift: float
    gain: float


def gather(probe: Probe, scales: list[Scale]) -> list[NormalPrior]:
    """The priors of some centred scales. Many that have a single child each make one prior."""
    terms = _terms(probe, scales)
    local = [term for term in terms if len(term.support) == 1]
    local.sort(key=lambda term: term.support[0])
    has_distinct_children = len({term.support[0] for term in local}) == len(local)
    if len(local) < MANY_LOCAL or not has_distinct_children:
        return [_prior(probe, [term]) for term in terms]
    others = [_prior(probe, [term]) for term in terms if len(term.support) > 1]
    return [_prior(probe, local), *others]


def _terms(probe: Probe, scales: list[Scale]) -> list[_Term]:
    """Give each child to the scale with the fewest children, of those that share its φ.

    In a horseshoe, each local scale thus leads its own child's term, with the global scale as a
    further factor. No child is then left for the global scale, so it leads no term.
    """
    by_index = {scale.coordinate: scale for scale in scales}
    aside = probe.off_centre()
    indices = np.array(list(by_index))
    necks = [_descend(aside, scale, indices) for scale in scales]
    # For each scale that has yet to have its turn, the children that others have taken from it.
    taken: dict[int, list[int]] = {index: [] for index in by_index}
    terms = []
    for neck in sorted(necks, key=lambda neck: len(neck.support)):
        support = np.setdiff1d(neck.support, taken.pop(neck.scale.coordinate))
        partners = [index for index in neck.partners if index in taken]
        for index in partners:
            taken[index] += support.tolist()
        if support.size and neck.gain > 1:
            factors = [neck.scale, *(by_index[index] for index in partners)]
            terms.append(_Term(factors, support, neck.shift, neck.gain))
    return terms


def _prior(probe: Probe, terms: list[_Term]) -> NormalPrior:
    """The prior of one term, or of many terms that have one child each."""
    support = np.concatenate([term.support for term in terms])
    gain = np.full(probe.centre.size, terms[0].gain)
    gain[support] = [term.gain for term in terms]
    leaders = np.array([term.factors[0].coordinate for term in terms])
    neck = probe.moved(leaders, np.array([term.shift for term in terms]))
    return NormalPrior([term.factors for term in terms], support, neck, gain)


def _descend(probe: Probe, scale: Scale, all_scales: np.ndarray) -> _Neck:
    """Compare the gradients at a scale's mean, one unit toward its neck, and deep in it."""
    index = scale.coordinate
    child = scale.child
    u = probe.draws[:, index].mean()
    probe = probe.moved(index, u - probe.centre[index])
    side = np.sign(scale.log_precision(u + 1) - scale.log_precision(u))
    log_phis = scale.log_precision(u + side * _DESCENT) - scale.log_precision(u)
    depth = 1 + np.count_nonzero(log_phis[:-1] < _DEPTH)
    shifts = side * np.array([0, 1, depth])
    gradients = probe.along(index, shifts)
    at_mean, near, deep = gradients

    # The growth of φ − 1 from the near point to the deep one is measured from the child's
    # curvature, since the sd may have a floor that its law does not know of.
    moved = probe.moved(child, _CHILD_REACH * probe.width[child]).along(index, shifts)
    curvature_at_mean, curvature_near, curvature_deep = (gradients - moved)[:, child]
    growth = (curvature_deep - curvature_at_mean) / (curvature_near - curvature_at_mean)

    response = abs(deep - at_mean)
    is_in_term = response > _KEEPS_UP * growth * abs(near - at_mean)
    is_in_term[all_scales] = False
    per_step = response * probe.step
    is_in_term &= per_step > _ROUNDING * per_step[is_in_term].max(initial=0)
    is_partner = response[all_scales] > _PARTNER * response[index]
    return _Neck(
        scale,
        shift=shifts[-1],
        gain=growth * np.expm1(log_phis[0]),
        support=np.flatnonzero(is_in_term),
        partners=all_scales[is_partner].tolist(),
    )
