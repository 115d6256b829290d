"""Find the coordinates that act as scales, and the law by which each sets a precision.

Moving a scale leaves the likelihood of a centred model alone, so differences of gradients show
the prior exactly. A non-centred scale shows itself by switching the data off as it vanishes.
"""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from hmckit.adapt.funnels.probe import Probe
from hmckit.base import Numeric
from hmckit.dynamics.maps import links
from hmckit.trees import namespace

SHIFTS = np.array([-3.0, -1.5, 0.0, 1.5, 3.0])  # of a candidate, at which the law is measured
MANY_LOCAL = 4  # so many scales with one child each suggest that every child has its own

# A scale's surprise is half the sum of the sds of the log curvatures that it sets. This is about
# that of the mildest harmful funnel, less a margin for noise.
SURPRISING = 0.2
_BATCH = 12  # candidates tried before giving up, and again after each find
_MOST_FACTORS = 3  # of a local scale's prior; it moves the gradients of the others, and its child
_FADING = 0.8  # a scale's effect fades on one side; that of a location stays at 1
# Shifts that take even the root of a variance below a tenth of its value at 3, and to nothing.
_FADED = 8.0
_VANISHED = 40.0
_ROUNDING = 1e-5  # relative; what float32 can make of an exact zero
_TRIES = 5  # coordinates tried as a child, as the other factors of a scale also respond to it
_NONLINEAR = 0.02  # a log rate moves curvature as a scale does, but its children are not normal
_MISFIT = 0.3  # in the logarithm of a precision's increments
# Powers of exp(u), sigmoid(u), 1 − sigmoid(u) and softplus(u): an sd or a variance, or its inverse.
_LAWS = np.kron([[-2], [-1], [1], [2]], [[1, 0, 0], [0, 1, 0], [-1, 1, 0], [0, 0, 1]]).astype(float)


class Scale(NamedTuple):
    """A coordinate u that sets one factor of a prior's `Precision`."""

    coordinate: int
    powers: np.ndarray
    child: int  # one that it surely acts on
    standardised: np.ndarray | None  # if it is non-centred: the coordinates that it multiplies

    def log_precision(self, u: Numeric) -> np.ndarray:
        return links(np.asarray(u))[0] @ self.powers


def surprise(middle: Numeric, draws: Numeric, gradients: Numeric) -> Numeric:
    """How far `middle`, the gradient at the mean of some draws, is from a Gaussian's, in sds.

    For a Gaussian, that is the mean of their gradients, which is 0 once they have mixed.
    """
    unexpected = namespace(middle).minimum(abs(middle), abs(middle - gradients.mean(axis=0)))
    return unexpected * draws.std(axis=0)


def find_scales(probe: Probe, surprises: np.ndarray) -> list[Scale]:
    """Try the likeliest coordinates, for as long as that turns up scales."""
    probe = probe.off_centre()
    here = probe.gradient()
    patience = _BATCH
    found: dict[int, Scale] = {}
    children: set[int] = set()
    kin: dict[int, list[Scale]] = {}  # scales with one child, by its distance from them
    # Strong correlations inflate a surprise, so suspects are ranked in conditional sds.
    order = np.argsort(-surprises * probe.step / probe.width)
    for index in order[surprises[order] > SURPRISING].tolist():
        if not patience:
            break
        if index in children or index in found:
            continue
        sweep = _sweep(probe, index, here)
        patience -= 1
        if scale := _identify(probe, index, sweep):
            new = [scale]
            patience = _BATCH
            if _is_local(scale, sweep):
                alike = kin.setdefault(scale.child - index, [])
                alike.append(scale)
                new = _whole_array(probe, here, alike) if len(alike) == MANY_LOCAL else new
                children |= {each.child for each in new}
            found |= {each.coordinate: each for each in new}
    return [found[index] for index in sorted(found)]


def scales_among(probe: Probe, indices: list[int]) -> list[Scale]:
    """Those of some coordinates that are scales."""
    probe = probe.off_centre()
    tried = (_identify(probe, index, _sweep(probe, index, probe.gradient())) for index in indices)
    return [scale for scale in tried if scale]


def _sweep(probe: Probe, index: int, here: np.ndarray) -> np.ndarray:
    """The gradients of the other coordinates at each of SHIFTS."""
    sweep = np.insert(probe.along(index, SHIFTS[SHIFTS != 0]), 2, here, axis=0)
    sweep[:, index] = 0
    return sweep


def _is_local(scale: Scale, sweep: np.ndarray) -> bool:
    if scale.standardised is not None:
        return len(scale.standardised) == 1
    return bool(np.count_nonzero(sweep[0] != sweep[-1]) <= _MOST_FACTORS)


def _whole_array(probe: Probe, here: np.ndarray, alike: list[Scale]) -> list[Scale]:
    """Scales at one distance from their children belong to one array. Bisect for its ends."""
    model = alike[0]
    x = probe.centre
    gap = model.child - model.coordinate
    narrow = np.sign(np.diff(model.log_precision([0, 1])))

    def is_outside(index: int) -> bool:
        if not (0 <= index < x.size and 0 <= (child := index + gap) < x.size):
            return True
        if model.standardised is not None:
            far = probe.along(index, narrow * _VANISHED)[0, child]
            return not abs(far + x[child]) < _ROUNDING * abs(x[child]) <= abs(here + x)[child]
        shifts = narrow * SHIFTS[2:]
        sweep = probe.along(index, shifts[1:])
        sweep[:, index] = 0
        if not _is_local(model, sweep):  # a global scale, whose "child" is one of the local ones
            return True
        near, far = sweep[:, child] - here[child]
        expected = np.exp(model.log_precision(x[index] + shifts))
        growth = (expected[2] - expected[0]) / (expected[1] - expected[0])
        return not abs(np.log(far / near / growth)) < _MISFIT

    first, last = (end(scale.coordinate for scale in alike) for end in (min, max))
    first -= bisect_left(range(first - 1, last - abs(gap), -1), True, key=is_outside)
    last += bisect_left(range(last + 1, first + abs(gap)), True, key=is_outside)
    centred = model.standardised is None
    return [
        Scale(i, model.powers, i + gap, None if centred else np.array([i + gap]))
        for i in range(first, last + 1)
    ]


def _identify(probe: Probe, index: int, sweep: np.ndarray) -> Scale | None:
    changes = np.linalg.norm(np.diff(sweep, axis=0) * probe.step, axis=1)
    for side, outer, inner in ((-1, changes[0], changes[1]), (1, changes[3], changes[2])):
        if outer < _FADING * inner:
            scale = _non_centred(probe, index, side, sweep) or _centred(probe, index, side, sweep)
            if scale:
                return scale
    return None


def _non_centred(probe: Probe, index: int, side: int, sweep: np.ndarray) -> Scale | None:
    """Its children are the coordinates that are left with a standard normal law when it is 0."""
    x = probe.centre
    freed = abs(sweep[2] + x) > _ROUNDING * abs(x)
    freed[index] = False
    pull = abs(sweep[2 + 2 * side] + x)
    # Go far only on good evidence, as some densities (an ODE's, say) are very slow out there.
    for shift, left in ((_FADED, 0.3 * pull), (_VANISHED, 0.0)):
        if freed.any():
            (far,) = probe.along(index, np.array([side * shift]))
            freed &= abs(far + x) < left + _ROUNDING * abs(x)
    children = np.flatnonzero(freed)
    if not children.size:
        return None
    # With the children at zero the effects stay put, so their gradient is the sd times a constant.
    zeroed = probe.moved(children, -x[children])
    pulls = zeroed.along(index, SHIFTS)[:, children]
    child = children[abs(pulls[2]).argmax()]
    pull = pulls[:, abs(pulls[2]).argmax()]
    # The noise of the data can switch them off too. But its curvature grows only as its pull does.
    two = [2, 2 - side]
    step = probe.step[child]
    curvature = (
        pull[two] - zeroed.moved(child, step).along(index, SHIFTS[two])[:, child]
    ) / step - 1
    exponent = np.log(curvature[1] / curvature[0]) / np.log(pull[two[1]] / pull[2])
    powers = _law(x[index], pull**2)
    if powers is None or abs(exponent - 1) < _MISFIT:
        return None
    return Scale(index, -powers, int(child), children)


def _centred(probe: Probe, index: int, side: int, sweep: np.ndarray) -> Scale | None:
    """A child's gradient is linear in the child, with a slope that follows one of the laws."""
    narrow = 0 if side > 0 else 4
    response = abs(sweep[narrow] - sweep[2]) * probe.step
    ranked = np.argsort(-response)[: np.count_nonzero(response > 0.01 * response.max())]
    for child in ranked[:: max(1, len(ranked) // _TRIES)][:_TRIES].tolist():
        reach = 3 * probe.width[child]
        above = probe.moved(child, reach).along(index, SHIFTS[[narrow, 2]])[:, child]
        below = probe.moved(child, -reach).along(index, SHIFTS[[narrow, 2]])[:, child]
        prior = np.array([below, sweep[[narrow, 2], child], above]) @ [1, -1]
        if abs(np.diff(prior, 2)[0]) < _NONLINEAR * (prior[0] - prior[2]):
            slopes = sweep[:, child] - probe.moved(child, reach).along(index, SHIFTS)[:, child]
            if (powers := _law(probe.centre[index], slopes)) is not None:
                # A precision with a bound makes no neck. An autoregression's 1 − ρ is like that.
                scale = Scale(index, powers, child, None)
                return scale if scale.log_precision([-_VANISHED, _VANISHED]).max() > 1 else None
    return None


def _law(u: float, precisions: np.ndarray) -> np.ndarray | None:
    """The powers that give these values at u + SHIFTS, up to a factor and a constant."""
    expected = np.diff(np.exp((links(u + SHIFTS)[0] - links(np.array(u))[0]) @ _LAWS.T), axis=0)
    logs = np.log(np.diff(precisions)[:, None] / expected)
    misfit = np.nan_to_num(np.ptp(logs, axis=0), nan=np.inf)
    misfit += _MISFIT / 30 * _LAWS[:, 1:].any(axis=1)  # a tie: 1/sigmoid(u) is 1 + exp(−u)
    return _LAWS[misfit.argmin()] if misfit.min() < _MISFIT else None
