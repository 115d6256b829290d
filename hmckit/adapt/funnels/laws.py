"""Test whether one coordinate u is a scale, and measure the law by which it sets a precision.

The test begins with a *sweep*: the gradient of the log density at five values of u. It then relies
on how a child's gradient depends on u in the two ways of writing a hierarchy. With L the log
likelihood, and φ(u) = 1/sd(u)² up to a constant:

    centred:      ∂ log p/∂θ = −φ(u)·(θ − μ) + L′(θ)
    non-centred:  ∂ log p/∂z = −z + sd(u)·L′(μ + sd(u)·z)

In either form, the term with u dies away on one side, so the gradient settles there. A location,
by contrast, changes gradients at the same rate everywhere.

- In a centred model, L′ does not depend on u. So the difference of two gradients at different u is
  the prior's term alone, which is linear in θ and grows as φ does.
- In a non-centred one, a child's gradient tends to exactly −z as the sd vanishes.
"""

from typing import NamedTuple

import numpy as np

from hmckit.adapt.funnels.probe import Probe
from hmckit.base import Numeric
from hmckit.dynamics.maps import links

# The shifts of u in a sweep. They span a factor of 400 in exp(u), which tells the links apart.
SHIFTS = np.array([-3.0, -1.5, 0.0, 1.5, 3.0])
LOWEST = 0  # the row of a sweep that has the lowest u
MIDDLE = 2  # the row that has no shift
HIGHEST = 4  # the row that has the highest u
# A shift that takes any sd to nothing. The slowest to fall is the root of a variance, to e⁻²⁰.
VANISHED = 40.0
# The relative error that float32 can leave in a quantity that is exactly zero.
ROUNDING = 1e-5
# The error allowed in the logarithm of a precision's growth, for a law to fit.
MISFIT = 0.3

# Gradients settle on one side if their change over the outer step is below this share of that over
# the inner one. The share is 1 for a location, and 0.47 for the root of a variance exp(u).
_SETTLING = 0.8
# A shift that takes even the root of a variance below a tenth of its value at the sweep's end.
_FADED = 8.0
# The most of the data's pull that may be left at that shift. It is three times that tenth.
_PULL_LEFT = 0.3
# So many coordinates are tried as a child, since other scales of the same prior also respond.
_CHILDREN_TRIED = 5
# A coordinate is not tried as a child if it responds less than this share of the strongest.
_LEAST_RESPONSE = 0.01
# A child is moved by so many of its sds, to see whether its gradient is linear.
_CHILD_REACH = 3
# The most that a child's gradient may bend, relative to its slope. The log of a rate changes
# curvatures as a scale does, but its children are not normal, and so they bend more.
_NONLINEAR = 0.02
# 1/sigmoid(u) is 1 + exp(−u), so two laws can fit equally well. This penalty prefers plain exp.
_PENALTY_FOR_OTHER_LINKS = MISFIT / 30

# The laws to choose from, as the powers in log φ = powers·links(u). Each makes one of exp(u),
# sigmoid(u), 1 − sigmoid(u) and softplus(u) an sd, a variance, a precision, or the root of one.
_EXPONENTS = [[-2], [-1], [1], [2]]
_LINKS = [[1, 0, 0], [0, 1, 0], [-1, 1, 0], [0, 0, 1]]
_LAWS = np.kron(_EXPONENTS, _LINKS).astype(float)


class Scale(NamedTuple):
    """A coordinate u that sets one factor of a prior's `Precision`.

    Attributes:
        coordinate: The index of u.
        powers: Its law, as one row of `Precision.powers`.
        child: The index of one coordinate that it surely acts on.
        standardised: The indices of the z that it multiplies, or None if it is centred.
    """

    coordinate: int
    powers: np.ndarray
    child: int
    standardised: np.ndarray | None

    def log_precision(self, u: Numeric) -> np.ndarray:
        """log φ at these values of u, up to a constant."""
        logs, _ = links(np.asarray(u))
        return logs @ self.powers


def sweep_of(probe: Probe, index: int, here: np.ndarray) -> np.ndarray:
    """The gradients of the other coordinates, with a row for each of SHIFTS of this one.

    `here` is the gradient at the probe's centre, which is known already.
    """
    shifted = probe.along(index, SHIFTS[SHIFTS != 0])
    sweep = np.insert(shifted, MIDDLE, here, axis=0)
    sweep[:, index] = 0
    return sweep


def identify(probe: Probe, index: int, sweep: np.ndarray) -> Scale | None:
    """The scale that this coordinate is, if it is one.

    On each side where the gradients settle, it is tried as a non-centred scale whose sd vanishes
    there, and then as a centred one whose precision does.
    """
    changes = np.linalg.norm(np.diff(sweep, axis=0) * probe.step, axis=1)
    far_below, near_below, near_above, far_above = changes
    for side, outer, inner in ((-1, far_below, near_below), (1, far_above, near_above)):
        if outer < _SETTLING * inner:
            scale = _non_centred(probe, index, side, sweep) or _centred(probe, index, side, sweep)
            if scale:
                return scale
    return None


def _end_of_sweep(side: int) -> int:
    return HIGHEST if side > 0 else LOWEST


def _non_centred(probe: Probe, index: int, side: int, sweep: np.ndarray) -> Scale | None:
    """The non-centred scale whose sd vanishes on this side, if the coordinate is one."""
    children = _left_standard_normal(probe, index, side, sweep)
    if not children.size:
        return None
    # At z = 0 the effects stay at μ whatever u is. A child's gradient is then sd(u)·L′(μ), which
    # is the sd times a constant. The child that is pulled hardest shows it most clearly.
    zeroed = probe.moved(children, -probe.centre[children])
    pulls = zeroed.along(index, SHIFTS)[:, children]
    strongest = abs(pulls[MIDDLE]).argmax()
    child = children[strongest]
    pull = pulls[:, strongest]

    # A growing noise also switches the data off, but is no scale of z. The data's curvature tells
    # them apart. Under a scale it grows as the square of the pull, and under a noise as the pull.
    wider = MIDDLE - side
    rows = [MIDDLE, wider]
    step = probe.step[child]
    after_a_step = zeroed.moved(child, step).along(index, SHIFTS[rows])[:, child]
    curvature_here, curvature_wider = (pull[rows] - after_a_step) / step - 1  # less the prior's 1
    exponent = np.log(curvature_wider / curvature_here) / np.log(pull[wider] / pull[MIDDLE])
    is_noise = abs(exponent - 1) < MISFIT

    variance_powers = _best_law(probe.centre[index], pull**2)
    if variance_powers is None or is_noise:
        return None
    return Scale(index, -variance_powers, int(child), children)


def _left_standard_normal(probe: Probe, index: int, side: int, sweep: np.ndarray) -> np.ndarray:
    """The coordinates that feel the data now, but whose gradient becomes −x far out on this side.

    A standard normal has the gradient −x. So gradient + x is the pull of the data.
    """
    x = probe.centre
    rounding = ROUNDING * abs(x)
    is_child = abs(sweep[MIDDLE] + x) > rounding
    is_child[index] = False
    pull_at_end = abs(sweep[_end_of_sweep(side)] + x)
    # Some densities, such as an ODE's, are very slow far out. So the last shift is tried only if
    # the pull on some coordinate has faded at the first.
    for shift, most_pull in ((_FADED, _PULL_LEFT * pull_at_end), (VANISHED, 0.0)):
        if is_child.any():
            (far,) = probe.along(index, np.array([side * shift]))
            is_child &= abs(far + x) < most_pull + rounding
    return np.flatnonzero(is_child)


def _centred(probe: Probe, index: int, side: int, sweep: np.ndarray) -> Scale | None:
    """The centred scale whose precision vanishes on this side, if the coordinate is one."""
    neck = _end_of_sweep(-side)
    for child in _likely_children(probe, sweep, neck):
        if not _has_normal_prior(probe, index, child, sweep, neck):
            continue
        # The child's curvature is φ(u) times a constant, plus the data's, which u does not change.
        moved = probe.moved(child, _CHILD_REACH * probe.width[child])
        curvatures = sweep[:, child] - moved.along(index, SHIFTS)[:, child]
        powers = _best_law(probe.centre[index], curvatures)
        if powers is None:
            continue
        scale = Scale(index, powers, child, None)
        # A precision with an upper bound makes no neck. An autoregression's (1 − ρ)² is like that.
        # The bounded laws have log φ ≤ 0, and all the others are far above 1 at one extreme.
        is_unbounded = scale.log_precision([-VANISHED, VANISHED]).max() > 1
        return scale if is_unbounded else None
    return None


def _likely_children(probe: Probe, sweep: np.ndarray, neck: int) -> list[int]:
    """A few coordinates whose gradients respond to the neck, spread from strongest to weakest."""
    response = abs(sweep[neck] - sweep[MIDDLE]) * probe.step
    num_responding = np.count_nonzero(response > _LEAST_RESPONSE * response.max())
    ranked = np.argsort(-response)[:num_responding]
    stride = max(1, len(ranked) // _CHILDREN_TRIED)
    return ranked[::stride][:_CHILDREN_TRIED].tolist()


def _has_normal_prior(probe: Probe, index: int, child: int, sweep: np.ndarray, neck: int) -> bool:
    """Whether the part of the child's gradient that depends on u falls linearly with the child."""
    rows = [neck, MIDDLE]
    reach = _CHILD_REACH * probe.width[child]
    above = probe.moved(child, reach).along(index, SHIFTS[rows])[:, child]
    below = probe.moved(child, -reach).along(index, SHIFTS[rows])[:, child]
    gradients = np.array([below, sweep[rows, child], above])
    prior_term = gradients[:, 0] - gradients[:, 1]  # the likelihood cancels
    (bend,) = np.diff(prior_term, 2)
    fall = prior_term[0] - prior_term[-1]
    return bool(abs(bend) < _NONLINEAR * fall)


def _best_law(u: float, measured: np.ndarray) -> np.ndarray | None:
    """The powers for which `measured` is b·exp(powers·links) + c at u + SHIFTS, if any fit.

    Differences between neighbouring values remove c. Their ratios to a law's own differences then
    all equal b, so a law's misfit is the range of the logs of those ratios.
    """
    shifted_logs, _ = links(u + SHIFTS)
    central_logs, _ = links(np.array(u))
    predicted = np.exp((shifted_logs - central_logs) @ _LAWS.T)  # a column for each law
    log_ratios = np.log(np.diff(measured)[:, None] / np.diff(predicted, axis=0))
    misfit = np.nan_to_num(np.ptp(log_ratios, axis=0), nan=np.inf)
    has_other_link = _LAWS[:, 1:].any(axis=1)
    misfit += np.where(has_other_link, _PENALTY_FOR_OTHER_LINKS, 0)
    return _LAWS[misfit.argmin()] if misfit.min() < MISFIT else None
