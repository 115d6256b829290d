"""Densities whose energy error does not shrink with the step.

The causes are discontinuities, noise, and holes where the density is not finite. Tuning would
shrink the step for ever on these. `review_step` tells warm-up when to give up, and `probe` tells a
discontinuity from noise.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from hmckit.base import Numeric
from hmckit.control import LARGE_DIMENSION, one_at_a_time
from hmckit.diagnostics.checks import Check
from hmckit.diagnostics.reductions import counts
from hmckit.diagnostics.warmup import WarmupReport
from hmckit.trees import namespace

# These are steps times the size of the force, which is the whitened gradient. Tuning settles above
# 2 for a Gaussian, and above 0.3 for funnels, ridges, kinks and walls.
_STALLED = 0.01  # at so small a step, a smooth density has no error to speak of
_FALLBACK = 1.2  # a usual step that is still stable, for sampling after a stall
_UNHINDERED = 1.4  # times the fourth root of the dimension, where a Gaussian has 1.6 or more

_HOPELESS_ROUNDING = 0.25  # of a log density that is positive, and so would only round more

_NUM_LINES = 8  # between draws; one of so many is likely to cross a discontinuity that matters
_NUM_SEGMENTS = 16  # in a line, so that the trapezoid rule is accurate on each
_MARGIN = 4  # times the errors that the trapezoid rule and rounding explain
_DISCONTINUITY = 0.4  # in the log density. A staircase with such steps widens a normal by about 2%.
_NOISE = 0.003  # in a typical segment, which has no error if there is just one discontinuity

_MOSTLY = 0.5  # a wall is met by a smaller share of trajectories, and holes by a larger one
_OFTEN = 0.1  # a share of trajectories that is too large to come from a few overflows

_Evaluate: TypeAlias = Callable[[Numeric], tuple[Numeric, Numeric]]


class StepReview(NamedTuple):
    """What the gradients say about a tuned step.

    Attributes:
        stalled: A smaller step would not help. End warm-up, multiply the step by `factor`, and
            shorten trajectories to a few steps.
        factor: 1 unless stalled.
        suspect: The step is smaller than a Gaussian would need, so a `probe` is worth its cost.
    """

    stalled: Numeric
    factor: Numeric
    suspect: Numeric


@np.errstate(all="ignore")
def review_step(
    time: Numeric,
    positions: Numeric,
    forces: Numeric,
    logdensity: Numeric,
    substeps: Numeric = 1,
    dimension: int | None = None,
) -> StepReview:
    """Is the step far smaller than the density's curvature explains?

    The mean squared force measures that curvature, since it equals the mean trace of the Hessian.

    Args:
        time: The step, as leapfrog's time for one gradient in whitened coordinates.
        positions: Recent draws of all chains over the metric's marginal sds, shaped (n, d).
        forces: Their whitened gradients.
        logdensity: The log densities at the chains, in the dtype that the kernel used.
        substeps: How many times its plain cost a step took on average, because of halving.
        dimension: That of the position, if the columns are only a sample of its coordinates.
    """
    xp = namespace(time, positions, forces, logdensity)
    dimension = dimension or forces.shape[1]
    typical_force = ((forces**2).sum(axis=1).mean() * (dimension / forces.shape[1])) ** 0.5
    # Between two walls there may be no force, and the draws' spread is then what limits a step.
    narrowest = positions.std(axis=0).min()
    relative_step = time * xp.maximum(typical_force, 1 / narrowest)
    stalled = relative_step < _STALLED * substeps
    factor = xp.where(stalled, _FALLBACK / relative_step, 1)
    suspect = relative_step < _UNHINDERED * dimension**0.25 * substeps
    return StepReview(stalled | is_hopeless(logdensity), factor, suspect)


def is_hopeless(logdensity: Numeric) -> Numeric:
    """Whether some chain's log density has grown beyond what its floats can resolve."""
    rounding = logdensity.max() * namespace(logdensity).finfo(logdensity.dtype).eps
    return rounding > _HOPELESS_ROUNDING


@np.errstate(all="ignore")
def probe(evaluate: _Evaluate, positions: Numeric) -> tuple[Numeric, Numeric, int]:
    """Compare the log density with the integral of its gradient, on lines between some draws.

    A line that leaves the support has NaN errors, and is ignored. `not_finite` judges such holes.

    Args:
        evaluate: From flat points shaped (n, d) to their log densities and gradients.
        positions: Two or more flat draws.

    Returns:
        The largest discontinuity, the error in a typical segment, and the gradients spent.
    """
    xp = namespace(positions)
    on_lines = _point_by_point if positions.shape[1] > LARGE_DIMENSION else _all_at_once
    values, predicted_rises, slopes = on_lines(evaluate, positions)
    errors = xp.diff(values, axis=1) - predicted_rises

    # The trapezoid rule's own error goes with the second difference of the slope along the line.
    rule_error = abs(xp.diff(slopes, 2, axis=1)).max(axis=1)
    rounding = xp.finfo(positions.dtype).eps * abs(values).max(axis=1)
    explained = _MARGIN * (rule_error + rounding)

    def largest_unexplained(sizes: Numeric) -> Numeric:
        return xp.where(sizes > explained, sizes, 0).max()

    # A discontinuity gives an error in one segment alone. A gradient that is merely wrong gives
    # errors that change smoothly along the line, and a second difference removes those.
    discontinuities = abs(xp.diff(errors, 2, axis=1)).max(axis=1) / 2
    median_errors = xp.sort(abs(errors), axis=1)[:, _NUM_SEGMENTS // 2]
    return largest_unexplained(discontinuities), largest_unexplained(median_errors), values.size


def _all_at_once(evaluate: _Evaluate, positions: Numeric) -> tuple[Numeric, Numeric, Numeric]:
    """For each line: its points' values, each segment's rise by the trapezoid rule, and slopes."""
    xp = namespace(positions)
    count, dimension = positions.shape
    stride = max(count // _NUM_LINES, 1)
    ends = positions[np.arange(_NUM_LINES + 1) * stride % count]
    segments = xp.diff(ends, axis=0)[:, None] / _NUM_SEGMENTS
    multiples = np.arange(_NUM_SEGMENTS + 1, dtype=ends.dtype)[None, :, None]
    points = ends[:-1, None] + segments * multiples  # shaped (line, point, coordinate)
    values, gradients = evaluate(points.reshape(-1, dimension))
    values = values.reshape(_NUM_LINES, -1)
    gradients = gradients.reshape(points.shape)
    mean_gradients = (gradients[:, 1:] + gradients[:, :-1]) / 2
    predicted_rises = (mean_gradients * xp.diff(points, axis=1)).sum(axis=2)
    return values, predicted_rises, (gradients * segments).sum(axis=2)


def _point_by_point(evaluate: _Evaluate, positions: Numeric) -> tuple[Numeric, Numeric, Numeric]:
    """The same in the memory of one point, on lines between consecutive positions."""
    xp = namespace(positions)
    num_lines = min(len(positions) - 1, _NUM_LINES)

    def at_point(index: Numeric) -> Numeric:
        line, place = divmod(index, _NUM_SEGMENTS + 1)
        segment = (positions[line + 1] - positions[line]) / _NUM_SEGMENTS

        def point_at(place: Numeric) -> Numeric:
            return positions[line] + segment * xp.asarray(place, positions.dtype)

        point = point_at(place)
        (value,), (gradient,) = evaluate(point[None])
        behind = (gradient * (point - point_at(place - 1))).sum()
        ahead = (gradient * (point_at(place + 1) - point)).sum()
        return xp.stack([value, behind, ahead, (gradient * segment).sum()])

    table = one_at_a_time(xp, at_point, num_lines * (_NUM_SEGMENTS + 1))
    values, behind, ahead, slopes = table.T.reshape(-1, num_lines, _NUM_SEGMENTS + 1)
    return values, (ahead[:, :-1] + behind[:, 1:]) / 2, slopes


def not_finite(stats: dict[str, Numeric], warmup: WarmupReport) -> list[Check]:
    """Did trajectories meet +inf, did most meet −inf or NaN, or does a draw lie at such a point?"""
    xp = namespace(stats, warmup)
    errors = stats["energy_error"]
    logdensity = stats["logdensity"]
    at_infinity = (errors == -np.inf) | (logdensity == np.inf)
    is_outside = ~xp.isfinite(logdensity) & (stats["log_weight"] != -np.inf)
    num_infinite, num_lost, num_outside = counts(at_infinity, ~xp.isfinite(errors), is_outside)

    message = (
        "The log density is +inf in a region that the chains reach: {count} trajectories ended "
        "there, and were rejected. No density can be. If the region is meant to be excluded, the "
        "sign is wrong: return -inf. Otherwise look for a division by zero, or a scale of zero."
    )
    # An unstable trajectory may overflow either way, so a few among many prove nothing.
    failed = num_infinite > _OFTEN * num_lost
    infinite = Check("not_finite", failed, message, {"count": num_infinite})

    message = (
        "The log density is not finite around the chains: {share:.0%} of trajectories met -inf or "
        "NaN. Declare any bounds with constraints=. If the density tests an equality, such as a "
        "sum to zero, rounding may fail it: remove the test, or use float64."
    )
    share = num_lost / errors.size
    failed = share > xp.where(warmup.stalled, _OFTEN, _MOSTLY)
    holes = Check("not_finite", failed, message, {"share": share})

    message = (
        f"The log density is NaN or infinite at {{count}} of the {logdensity.size} draws "
        "themselves, so they are not from the posterior. A kernel or a Gibbs update moved to a "
        "point outside the support, or an update gave an integer that its dtype cannot hold."
    )
    outside = Check("not_finite", num_outside > 0, message, {"count": num_outside})
    return [infinite, holes.unless(infinite), outside.unless(infinite, holes)]


def unknown_acceptance(stats: dict[str, Numeric]) -> Check:
    """Did a kernel give NaN for its acceptance, and not report that as a divergence?"""
    acceptance = stats["acceptance"]
    count = (namespace(stats).isnan(acceptance) & ~stats["diverged"]).sum()
    message = (
        f"The kernel's acceptance is NaN in {{count}} of {acceptance.size} draws, so its accept "
        "test met a NaN, and neither tuning nor the checks can use it. Declare any bounds with "
        "constraints=, and use hmckit.accept, which rejects such a move and reports it."
    )
    return Check("not_finite", count > 0, message, {"count": count})


def rough(warmup: WarmupReport) -> list[Check]:
    """Is the density noisy, or else has it a discontinuity?

    A stalled warm-up is taken to show one or the other, unless a wrong gradient explains it.
    """
    has_right_gradient = warmup.wrong_gradient < 0
    failed = (warmup.jump > _DISCONTINUITY) | (warmup.stalled & has_right_gradient)
    message = (
        "The log density's value is too noisy for the accept test: it does not follow its own "
        "gradient, and a smaller step does not help. The usual cause is arithmetic in low "
        "precision, such as TF32 or bfloat16 in a matrix product, or large terms that cancel. Use "
        "precision='highest' or float64, centre the data, and tighten any solver's tolerance."
    )
    noise = Check("noise", failed & (warmup.noise > _NOISE), message)
    message = (
        "The log density has a jump (a discontinuity), which the gradient cannot see: the energy "
        "error does not shrink with the step, and the chains may seldom cross it. Look for a "
        "where, floor, sign or comparison that depends on a parameter. Smooth it, sum over the "
        "cases, or declare a bound with constraints=."
    )
    return [noise, Check("jump", failed, message).unless(noise)]
