"""A tail that falls as a power, found from the density itself.

Chains seldom go far into such a tail, so their draws look light-tailed and give too small an sd:
by a fifth, for a Student-t with 2.5 degrees of freedom. No statistic of the draws shows that.
"""

from collections.abc import Callable

import numpy as np

from hmckit.base import Numeric
from hmckit.control import LARGE_DIMENSION, as_numpy_would, one_at_a_time
from hmckit.diagnostics.checks import Check, Names
from hmckit.diagnostics.warmup import WarmupReport
from hmckit.trees import namespace

_SUSPECT = 1.5  # the kurtosis of a coordinate over that of its gradient, which is 1 for a normal
_DISTANCES = np.array([[10, 20], [-10, -20]])  # in sds: a near and a far point on either side
_NEGLIGIBLE = 12.0  # a log density that has fallen so far within 10 sds leaves no variance beyond
_MOST_SLOPE = 0.5  # it gives a tail index of 1, which is a Cauchy's
_UNSEEN = 0.05  # a share of the variance that is worth a finding


def suspect(deviations: Numeric, gradients: Numeric) -> Numeric:
    """The coordinate that is likeliest to have a heavy tail, or −1 if none is likely to.

    In a heavy tail, the gradient does not grow as a chain goes further out. So the draws have a
    higher kurtosis than their gradients have. The rows of `deviations` are centred draws.
    """
    xp = namespace(deviations)

    def kurtosis(rows: Numeric) -> Numeric:
        """The kurtosis over the number of rows, which cancels in the ratio."""
        squares = rows**2
        return ((squares / squares.sum(axis=0)) ** 2).sum(axis=0)

    # A coordinate that stood still, or has no gradient, gives NaN and is no suspect.
    ratio = xp.nan_to_num(kurtosis(deviations) / kurtosis(gradients))
    return xp.where(ratio.max() > _SUSPECT, ratio.argmax(), -1)


@as_numpy_would()
def probe(
    evaluate: Callable[[Numeric], tuple[Numeric, Numeric]],
    position: Numeric,
    logdensity: Numeric,
    sd: Numeric,
    coordinate: Numeric,
) -> tuple[Numeric, int]:
    """Measure the tail index k on a line from a draw, along one coordinate.

    The force is minus the gradient of the log density. Where the density falls as x^(−1 − 1/k), the
    inverse of the force grows with x at a slope of k/(1 + k). The marginal's tail is at least as
    heavy as the one along this line.

    Args:
        evaluate: From flat points shaped (n, d) to their log densities and gradients.
        position: The flat draw.
        logdensity: Its log density.
        sd: The coordinate's marginal sd.
        coordinate: Its flat index.

    Returns:
        The index of the heavier tail, or 0 if neither is heavy, and the gradients spent.
    """
    xp = namespace(position, coordinate)
    axis = xp.arange(position.size) == coordinate
    shifts = sd * _DISTANCES.astype(position.dtype)  # shaped (side, near or far)

    def values_and_forces(shifts: Numeric) -> tuple[Numeric, Numeric]:
        values, gradients = evaluate(position[None] + shifts.reshape(-1, 1) * axis[None])
        return values, -xp.where(axis[None], gradients, 0).sum(axis=1)

    if position.size > LARGE_DIMENSION:
        each = xp.asarray(shifts).ravel()
        values, forces = one_at_a_time(xp, lambda i: values_and_forces(each[i]), shifts.size)
    else:
        values, forces = values_and_forces(shifts)
    forces = forces.reshape(shifts.shape)
    slopes = (xp.diff(1 / forces, axis=1) / xp.diff(shifts, axis=1))[:, 0]

    # A side where the density is −inf or NaN has no tail, and fails these comparisons.
    near_values = values.reshape(shifts.shape)[:, 0]
    has_mass = near_values > logdensity - _NEGLIGIBLE
    pulls_inward = (forces * shifts > 0).all(axis=1)
    is_heavy = has_mass & pulls_inward & (slopes > 0)
    slope = xp.where(is_heavy, xp.minimum(slopes, _MOST_SLOPE), 0).max()
    return slope / (1 - slope), shifts.size


def unseen_tail(warmup: WarmupReport, ess: Numeric, position: Names, kept: Names) -> Check:
    """Does a tail that `probe` found hold much of a kept coordinate's variance beyond the draws?

    Beyond the furthest of n independent draws lies a share of about n^(2k − 1).
    """
    xp = namespace(warmup, ess)
    k = warmup.tail_index
    sizes = [int(np.prod(shape)) for _, shape in position.leaves]
    is_kept = np.repeat([leaf in kept.leaves for leaf in position.leaves], sizes)
    unseen_share = ess ** (2 * k - 1)
    failed = (k > 0) & xp.asarray(is_kept)[warmup.tail_at] & (unseen_share > _UNSEEN)
    message = (
        "The sd of {name} is unreliable, and probably too small. Its density has a heavy tail, "
        "with a tail index (Pareto k) of {k:.2f}, and the chains seldom go far into it: from 0.5 "
        "on there is no finite sd. The median and the quantiles hold, so report those."
    )
    return Check("sd", failed, message, {"k": k}, warmup.tail_at, position)
