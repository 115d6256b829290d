"""A tail that falls as a power, found from the density itself.

Chains seldom go far into such a tail, so their draws look light-tailed and give too small an sd:
by a fifth, for a Student-t with 2.5 degrees of freedom. No statistic of the draws shows that.
"""

from collections.abc import Callable

import numpy as np

from hmckit.base import Numeric
from hmckit.control import as_numpy_would
from hmckit.diagnostics.checks import Check, Names
from hmckit.diagnostics.warmup import WarmupReport
from hmckit.trees import namespace

_SUSPECT = 1.5  # the kurtosis of a coordinate over that of its gradient, which is 1 for a normal
_DISTANCES = np.array([[10, 20], [-10, -20]])  # in sds, on either side
_NEGLIGIBLE = 12.0  # a log density that has fallen so far within 10 sds leaves no variance beyond
_UNSEEN = 0.05  # a share of the variance that is worth a finding


def suspect(deviations: Numeric, gradients: Numeric) -> Numeric:
    """The coordinate whose force grows least on its excursions, or −1. Rows are centred draws."""
    xp = namespace(deviations)

    def kurtosis(rows: Numeric) -> Numeric:
        squares = rows**2
        return ((squares / squares.sum(axis=0)) ** 2).sum(axis=0)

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
    """The tail index k along one coordinate from a draw, or 0; and the gradients that were spent.

    Where the density falls as x^(−1 − 1/k), the inverse of the force grows as x/(1 + 1/k). The
    marginal's tail is at least as heavy as the one along this line.
    """
    xp = namespace(position, coordinate)
    axis = xp.arange(position.size) == coordinate
    shifts = sd * _DISTANCES.astype(position.dtype)
    values, gradients = evaluate(position[None] + shifts.reshape(-1, 1) * axis[None])
    forces = -xp.where(axis[None], gradients, 0).sum(axis=1).reshape(shifts.shape)
    slope = (xp.diff(1 / forces, axis=1) / xp.diff(shifts, axis=1))[:, 0]
    holds_variance = (values[::2] > logdensity - _NEGLIGIBLE) & (forces * shifts > 0).all(axis=1)
    slope = xp.where(holds_variance & (slope > 0), xp.minimum(slope, 0.5), 0).max()
    return slope / (1 - slope), shifts.size


def unseen_tail(warmup: WarmupReport, ess: Numeric, position: Names, kept: Names) -> Check:
    """Beyond the furthest of n independent draws lies about n^(2k − 1) of the variance."""
    xp = namespace(warmup, ess)
    k = warmup.tail_index
    sizes = [int(np.prod(shape)) for _, shape in position.leaves]
    is_kept = np.repeat([leaf in kept.leaves for leaf in position.leaves], sizes)
    failed = (k > 0) & xp.asarray(is_kept)[warmup.tail_at] & (ess ** (2 * k - 1) > _UNSEEN)
    message = (
        "The sd of {name} is unreliable, and probably too small. Its density has a heavy tail, "
        "with a tail index (Pareto k) of {k:.2f}, and the chains seldom go far into it: from 0.5 "
        "on there is no finite sd. The median and the quantiles hold, so report those."
    )
    return Check("sd", failed, message, {"k": k}, warmup.tail_at, position)
