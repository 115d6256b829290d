"""A rough test for a neck that the step cannot enter. It fits no map, so it also runs under `jit`.

It measures how the curvature grows a little way along the likeliest scales. A hierarchical
posterior is roughly normal in its sd, so the target's width is extrapolated in a straight line.
"""

from collections.abc import Callable

import jax
import numpy as np

from hmckit.adapt.default.arrays import repeat_while
from hmckit.adapt.funnels.necks import BLOCKING, STABLE
from hmckit.adapt.funnels.scales import SURPRISING
from hmckit.base import Numeric
from hmckit.dynamics import maps, metrics
from hmckit.trees import namespace

_CANDIDATES = 3
# In sds of the draws on the narrow side: where the probes go, and where the neck is judged.
_PROBED, _JUDGED = 1.25, 3.0
_ITERATIONS = 3  # of the power method
_NUDGE = 0.1  # in sds of each direction: short enough to be local, and long enough for float32
_OFF_RIDGE = 2.0  # The density rises towards a neck. After such a fall, a probe has gone astray.
_NARROWEST = 0.01  # relative to the centre's width


def blocked_scale(
    evaluate: Callable[[Numeric], tuple[Numeric, Numeric]],
    draws: Numeric,
    metric: Numeric,
    step: Numeric,
) -> tuple[Numeric, Numeric]:
    """The coordinate of such a neck or −1, and the gradients spent. `step` is a whitened time."""
    layers, linear = metrics.split(metric)
    untreated = ~maps.scale_mask(layers, draws.shape[1]) if layers else True
    with np.errstate(all="ignore"), jax.numpy_rank_promotion("allow"):
        if layers:
            draws = maps.to_straight(layers, draws)[0]
            evaluate = maps.straightened_density(layers, evaluate)
        return _blocked_scale(evaluate, draws, linear, step, untreated)


def _blocked_scale(
    evaluate: Callable, draws: Numeric, metric: Numeric, step: Numeric, untreated: Numeric
) -> tuple[Numeric, Numeric]:
    xp, centre = namespace(draws), draws.mean(axis=0)
    (height,), (middle,) = evaluate(centre[None])
    surprises = xp.where(untreated, abs(middle) * draws.std(axis=0), 0)
    if xp is np and not surprises.max() > SURPRISING:
        return -1, 1
    # At the mean of a funnel's draws, the gradient points into its neck.
    scales = xp.argsort(-surprises)[:_CANDIDATES]
    axes = (xp.arange(centre.size) == scales[:, None]).astype(draws.dtype)
    depths = xp.maximum((draws - centre)[:, scales] * xp.sign(middle[scales]), 0)
    sds = xp.sqrt((depths**2).sum(axis=0) / (depths > 0).sum(axis=0).astype(draws.dtype))
    reach = _PROBED * sds * xp.sign(middle[scales])
    points = xp.stack([centre + 0 * axes, centre + reach[:, None] * axes])
    heights, usual, growth, count = _curvature_growth(evaluate, points, metric, axes)

    shrinkage = (1 - xp.sqrt(usual / (usual + growth))) * _JUDGED / _PROBED
    curvature = usual / xp.maximum(1 - shrinkage, _NARROWEST) ** 2
    unstable = step**2 * curvature > STABLE
    unstable |= count * (step**2 * (curvature - usual)) ** 2 > BLOCKING
    blocked = unstable & (curvature > STABLE * usual) & (heights > height - _OFF_RIDGE)
    blocked &= surprises[scales] > SURPRISING
    spent = 1 + 2 * len(scales) * (1 + _ITERATIONS)
    return xp.where(blocked.any(), scales[blocked.argmax()], -1), spent


def _curvature_growth(
    evaluate: Callable, points: Numeric, metric: Numeric, axes: Numeric
) -> tuple[Numeric, ...]:
    """Compare the whitened Hessians at pairs of points (2, k, d), by the power method.

    Each pair's scale, a row of `axes`, is held still: its own curvature makes a wall, not a neck.

    Returns the second point's height; the first's curvature along the direction that changes
    most; that change; and about how many directions change as much.
    """
    xp, (_, k, d) = namespace(points), points.shape
    nudge, zeros = _NUDGE * d**0.5, xp.zeros(k, points.dtype)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (k, d))
    normals = metric.apply_transpose(axes)
    normals = normals / xp.linalg.norm(normals, axis=1, keepdims=True)

    def across(vectors: Numeric) -> Numeric:
        return vectors - normals * (vectors * normals).sum(axis=-1, keepdims=True)

    def iterate(carry: tuple[Numeric, ...]) -> tuple[Numeric, ...]:
        n, direction, base, heights, usual, growth, total = carry
        # The first turn stays put. With one call of the density, the program is short.
        shifts = xp.where(n > 0, nudge * metric.apply(direction), 0)
        values, gradients = evaluate((points + shifts).reshape(-1, d))
        forces = metric.apply_transpose(gradients).reshape(2, k, d)
        before, after = across(base - forces) / nudge
        size = xp.linalg.norm(after - before, axis=1)
        usual, growth = ((x * direction).sum(axis=1) for x in (before, after - before))
        direction = xp.where(n > 0, (after - before) / (size[:, None] + 1e-30), direction)
        base, heights = xp.where(n > 0, base, forces), xp.where(n > 0, heights, values[k:])
        return n + 1, direction, base, heights, usual, growth, xp.where(n > 1, total, d * size**2)

    first = np.int32(0), across(xp.asarray(signs / d**0.5, points.dtype)), 0 * points, *[zeros] * 4
    *_, heights, usual, growth, total = repeat_while(lambda c: c[0] <= _ITERATIONS, iterate, first)
    # The metric has made the usual curvature about 1, though at the centre it may be far less.
    return heights, xp.maximum(usual, 1), xp.maximum(growth, 0), total / (growth**2 + 1e-30)
