"""Measure how fast the chains mix, and whether longer trajectories would make that faster.

A *feature* is a coordinate, or its distance from its mean. Its *decorrelation* is 1 minus the
correlation between successive draws: 1 for independent draws, and near 0 for a slow random walk.
"""

import math
from typing import NamedTuple

from hmckit.base import Metric, Numeric
from hmckit.engine.warmup.window import Window
from hmckit.trees import namespace

# The slowest feature is found by a soft minimum of at least this power, since with a few dozen
# draws the hard minimum is mostly noise.
_SOFTNESS = 4
_LEAST_DECORRELATION = 1e-3
# About their own mean, n draws of a random walk seem to have a decorrelation of 3/n, give or take
# as much. So one above this over n is no random walk.
_RANDOM_WALK = 6


class Mixing(NamedTuple):
    """How the features move.

    Attributes:
        decorrelation: That of the slowest features.
        slope: Its elasticity, d log(decorrelation) / d log(length). It is 2 in free flight, and 0
            once a longer trajectory is of no use.
        mean_decorrelation: That of the average coordinate.
    """

    decorrelation: Numeric
    slope: Numeric
    mean_decorrelation: Numeric


def measure_mixing(window: Window, metric: Metric, num_fresh: Numeric) -> Mixing:
    """From the last `num_fresh` transitions of a window, which were made under `metric`."""
    xp = namespace(window.rows)
    position = window.rows.position
    tiny = xp.finfo(position.dtype).tiny
    mean = window.pooled_mean

    def decorrelation_of(feature: Numeric, variance: Numeric) -> Numeric:
        return mean(xp.diff(feature, axis=1) ** 2, num_fresh) / (2 * variance + tiny)

    # A slow coordinate shows its whole width only between chains, so it is taken about their common
    # mean. A coordinate with separate modes differs between chains too, but each chain then mixes
    # too well by itself to be a random walk. Such a one is taken about each chain's own mean.
    about_own = window.centred(position)
    shifted = position - position[0, -1]
    about_common = shifted - mean(shifted)
    within = mean(about_own**2)
    share_between = 1 - within / (mean(about_common**2) + tiny)
    has_modes = decorrelation_of(about_own, within) * share_between > _RANDOM_WALK / window.size
    deviation = xp.where(has_modes, about_own, about_common)

    # The velocity at a trajectory's end says how the step would change if it went on a little.
    velocity = metric.apply(window.rows.travel[:, 1:])
    decorrelations = []
    rates = []
    for feature, derivative in ((deviation, 1), (abs(deviation), xp.sign(deviation[:, 1:]))):
        variance = mean((feature - mean(feature)) ** 2)
        decorrelations.append(decorrelation_of(feature, variance))
        rate = mean(xp.diff(feature, axis=1) * derivative * velocity, num_fresh)
        rates.append(xp.where(variance > 0, rate / (variance + tiny), 0))
    each = xp.clip(xp.nan_to_num(xp.concatenate(decorrelations)), _LEAST_DECORRELATION / 10, 2)
    rate = xp.nan_to_num(xp.concatenate(rates))

    # With the power log(n), one feature that is e times slower weighs as much as n others.
    weight = (each.min() / each) ** max(_SOFTNESS, math.log(each.size))
    total = (weight * each).sum()
    of_coordinates = each[: position.shape[2]]
    return Mixing(
        decorrelation=total / weight.sum(),
        slope=(weight * rate).sum() / total,
        mean_decorrelation=xp.maximum(of_coordinates.mean(), _LEAST_DECORRELATION),
    )
