"""Densities whose energy error does not shrink with the step: jumps, noise and holes.

Tuning would shrink the step for ever on these. `review_step` tells warm-up when to give up, and
`probe` tells a jump from noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hmckit.base import Numeric
from hmckit.diagnostics.checks import Check
from hmckit.diagnostics.reductions import counts
from hmckit.diagnostics.warmup import WarmupReport
from hmckit.trees import namespace

# Steps, in units of 1/|force|. Tuning settles above 2 for a Gaussian, and above 0.3 for funnels,
# ridges, kinks and walls. At the first of these, a smooth density has no error to speak of, and
# the second is still stable.
_STALLED = 0.01
_FALLBACK = 1.2
_UNHINDERED = 1.4  # times the fourth root of the dimension, where a Gaussian has 1.6 or more
_HOPELESS_ROUNDING = 0.25  # of a log density that is positive, and so would only round more

_LINES = 8
_SEGMENTS = 16
_MARGIN = 4  # on the errors of the trapezoid rule and of rounding
_JUMP = 0.4  # in the log density. Steps of this size in a staircase widen a normal by about 2%.
_NOISE = 0.003  # a typical segment's error, where a density with one jump has none
_MOSTLY, _OFTEN = 0.5, 0.1  # shares of trajectories that meet a value which is not finite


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
    time: Numeric, positions: Numeric, forces: Numeric, logdensity: Numeric, substeps: Numeric = 1
) -> StepReview:
    """Is the step far smaller than the curvature explains? The mean squared force is its trace.

    Args:
        time: The step, as leapfrog's time for one gradient in whitened coordinates.
        positions: Recent draws of all chains over the metric's marginal sds, shaped (n, d).
        forces: Their whitened gradients.
        logdensity: The log densities at the chains, in the dtype that the kernel used.
        substeps: How many times its plain cost a step took on average, because of halving.
    """
    xp = namespace(time, positions, forces, logdensity)
    # Between two walls there may be no force, and the draws' spread is then what limits a step.
    force = xp.maximum((forces**2).sum(axis=1).mean() ** 0.5, 1 / positions.std(axis=0).min())
    stalled = time * force < _STALLED * substeps
    factor = xp.where(stalled, _FALLBACK / (time * force), 1)
    suspect = time * force < _UNHINDERED * forces.shape[1] ** 0.25 * substeps
    return StepReview(stalled | is_hopeless(logdensity), factor, suspect)


def is_hopeless(logdensity: Numeric) -> Numeric:
    """Whether some chain's log density has grown beyond what its floats can resolve."""
    return logdensity.max() * namespace(logdensity).finfo(logdensity.dtype).eps > _HOPELESS_ROUNDING


@np.errstate(all="ignore")
def probe(
    evaluate: Callable[[Numeric], tuple[Numeric, Numeric]], positions: Numeric
) -> tuple[Numeric, Numeric, int]:
    """Compare the log density with the integral of its gradient, on lines between some draws.

    Args:
        evaluate: From flat points shaped (n, d) to their log densities and gradients.
        positions: Two or more flat draws.

    Returns:
        The largest jump, the error in a typical segment, and the gradients that were spent.
    """
    xp = namespace(positions)
    count, d = positions.shape
    ends = positions[np.arange(_LINES + 1) * max(count // _LINES, 1) % count]
    steps = xp.diff(ends, axis=0)[:, None] / _SEGMENTS
    points = ends[:-1, None] + steps * np.arange(_SEGMENTS + 1, dtype=ends.dtype)[None, :, None]
    values, gradients = evaluate(points.reshape(-1, d))
    values = values.reshape(_LINES, -1)
    gradients = gradients.reshape(points.shape)

    rises = ((gradients[:, 1:] + gradients[:, :-1]) / 2 * xp.diff(points, axis=1)).sum(axis=2)
    errors = xp.diff(values, axis=1) - rises
    bends = abs(xp.diff((gradients * steps).sum(axis=2), 2, axis=1)).max(axis=1)
    explained = _MARGIN * (bends + xp.finfo(ends.dtype).eps * abs(values).max(axis=1))
    # A gradient that is merely wrong gives errors which change smoothly along the line.
    jumps = abs(xp.diff(errors, 2, axis=1)).max(axis=1) / 2
    typical = xp.sort(abs(errors), axis=1)[:, _SEGMENTS // 2]
    jump, noise = (xp.where(x > explained, x, 0).max() for x in (jumps, typical))
    return jump, noise, values.size


def not_finite(stats: dict[str, Numeric], warmup: WarmupReport) -> list[Check]:
    """Did trajectories meet +inf, or did most of them meet −inf or NaN?"""
    xp = namespace(stats, warmup)
    errors = stats["energy_error"]
    at_infinity = (errors == -np.inf) | (stats["logdensity"] == np.inf)
    infinite, lost = counts(at_infinity, ~xp.isfinite(errors))
    message = (
        "The log density is +inf in a region that the chains reach: {count} trajectories ended "
        "there, and were rejected. No density can be. If the region is meant to be excluded, the "
        "sign is wrong: return -inf. Otherwise look for a division by zero, or a scale of zero."
    )
    # An unstable trajectory may overflow either way, so a few among many prove nothing.
    above = Check("not_finite", infinite > _OFTEN * lost, message, {"count": infinite})
    message = (
        "The log density is not finite around the chains: {share:.0%} of trajectories met -inf or "
        "NaN. Declare any bounds with constraints=. If the density tests an equality, such as a "
        "sum to zero, rounding may fail it: remove the test, or use float64."
    )
    share = lost / errors.size
    failed = share > xp.where(warmup.stalled, _OFTEN, _MOSTLY)
    return [above, Check("not_finite", failed, message, {"share": share}).unless(above)]


def rough(warmup: WarmupReport) -> list[Check]:
    """Noise, or else a jump. A wrong gradient stalls warm-up too, and has a finding of its own."""
    jumps = warmup.jump > _JUMP
    failed = jumps | (warmup.stalled & (warmup.wrong_gradient < 0))
    message = (
        "The log density's value is too noisy for the accept test: it does not follow its own "
        "gradient, and a smaller step does not help. The usual cause is arithmetic in low "
        "precision, such as TF32 or bfloat16 in a matrix product, or large terms that cancel. Use "
        "precision='highest' or float64, centre the data, and tighten any solver's tolerance."
    )
    noise = Check("noise", failed & (warmup.noise > _NOISE), message)
    message = (
        "The log density has a jump, which the gradient cannot see: the energy error does not "
        "shrink with the step, and the chains may seldom cross it. Look for a where, floor, sign "
        "or comparison that depends on a parameter. Smooth it, sum over the cases, or declare a "
        "bound with constraints=."
    )
    return [noise, Check("jump", failed, message).unless(noise)]
