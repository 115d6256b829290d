"""Checks on where the chains ended: stuck, run away, or beyond the precision of their floats.

They read the sampler's own first and last states, so they work whatever was kept of the draws.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hmckit.base import Numeric
from hmckit.diagnostics.checks import Check, Names
from hmckit.diagnostics.limits import LONG_CHAIN
from hmckit.trees import namespace

_RAN_AWAY = 1e5  # times the size of the start: a coordinate so far out may have run away
_HIGH_DENSITY = 1e5  # a log density above this may be growing without bound
_LEAST_POWER = 0.25  # a log density is still growing if it rises as this power of the distance
_NEAR_OVERFLOW = 0.06  # a coordinate this near, in proportion, to the log of the largest float
_FAR_IN_LOGS = 20  # times the size of the start, so that a start near that value is not blamed
_OVERFLOWING_DENSITY = 0.9  # of that log: a log Jacobian so large is about to overflow

_COARSE_POSITION = 0.1  # the widest spacing of floats to allow, in posterior sds
_COARSE_DENSITY = 0.2  # the widest spacing of the log density, which is the accept test's error
_STEEP = 3  # a gradient is seldom larger than this over the posterior's width
_NUM_WITNESSES = 16  # chains that are read for a coordinate's typical size; more would add little

_LOW_ACCEPTANCE = 0.1  # a chain that accepts less is stuck
_STUCK_SHARE = 0.01  # of many chains: so few do not move an estimate
_MANY_PROPOSALS = 100  # in all chains: enough to judge their overall acceptance


class Endpoints(NamedTuple):
    """The chains' first and last states, in a few numbers. Indices are flat coordinates.

    Attributes:
        still: For each chain, whether most coordinates ended where sampling began.
        frozen: Whether some coordinate did so in all of two or more chains.
        stillest_at: The coordinate that did so in most chains.
        lost_at: A coordinate that ended at NaN or infinity in some chain, or −1.
        ran_away: Whether some coordinate ended very far from the start.
        furthest_at: That coordinate.
        outward_slope: For each chain, its gradient times its displacement from the start.
        steepest_at: The coordinate that adds most to that.
        coarseness: The largest spacing of floats, in posterior sds.
        coarsest_at: Its coordinate.
        coarsest_value: The size of that coordinate.
    """

    still: Numeric
    frozen: Numeric
    stillest_at: Numeric
    lost_at: Numeric
    ran_away: Numeric
    furthest_at: Numeric
    outward_slope: Numeric
    steepest_at: Numeric
    coarseness: Numeric
    coarsest_at: Numeric
    coarsest_value: Numeric


@np.errstate(all="ignore")  # the states of a failed run may overflow
def examine(
    origins: Numeric, first: Numeric, last: Numeric, gradient: Numeric, variances: Numeric
) -> Endpoints:
    """Reduce flat, unconstrained NumPy or JAX states, on the host or device that holds them.

    Args:
        origins: The user's starts, shaped (1 or chains, d).
        first: Where sampling began, shaped (chains, d).
        last: Where it ended.
        gradient: The gradient there.
        variances: The metric's marginal ones: a number, or shaped (d,) or (chains, d).
    """
    xp = namespace(origins, first, last, gradient, variances)
    num_chains, dimension = last.shape
    unmoved = first == last
    num_chains_unmoved = unmoved.sum(axis=0)
    is_lost = ~xp.isfinite(last).all(axis=0)
    distance = _relative_distance(origins, last)
    outward = gradient * (last - origins[:1])
    coarseness, size = _coarseness(last, gradient, variances)
    coarsest_at = coarseness.argmax()
    return Endpoints(
        still=2 * unmoved.sum(axis=1) > dimension,
        frozen=num_chains_unmoved.max() >= max(num_chains, 2),
        stillest_at=num_chains_unmoved.argmax(),
        lost_at=xp.where(is_lost.any(), is_lost.argmax(), -1),
        ran_away=(distance > _RAN_AWAY).any(),
        furthest_at=distance.argmax(),
        outward_slope=outward.sum(axis=1),
        steepest_at=outward.sum(axis=0).argmax(),
        coarseness=coarseness[coarsest_at],
        coarsest_at=coarsest_at,
        coarsest_value=size[coarsest_at],
    )


def _relative_distance(origins: Numeric, last: Numeric) -> Numeric:
    """How far out each coordinate ended in any chain, over the size of its start."""
    xp = namespace(origins, last)
    extent = abs(last).max(axis=0)
    distance = extent / (1 + abs(origins).max(axis=0))
    # A positive parameter runs away in its logarithm, which stops where its exponential overflows.
    overflow = _log_of_largest(last.dtype)
    at_overflow = (abs(extent - overflow) < _NEAR_OVERFLOW * overflow) & (distance > _FAR_IN_LOGS)
    return xp.where(at_overflow, np.inf, distance)


def _coarseness(last: Numeric, gradient: Numeric, variances: Numeric) -> tuple[Numeric, Numeric]:
    """For each coordinate, the spacing of its floats in posterior sds, and its typical size."""
    xp = namespace(last, gradient, variances)
    stride = math.ceil(len(last) / _NUM_WITNESSES)
    ascending = xp.sort(abs(xp.stack([last[::stride], gradient[::stride]])), axis=1)
    size, slope = ascending[:, (ascending.shape[1] - 1) // 2]  # the medians over chains
    size = size.astype(last.dtype)
    marginal_sd = xp.atleast_2d(variances).max(axis=0) ** 0.5
    # The gradient shows a narrow direction that the marginal sd does not. Either may be NaN.
    inverse_width = xp.fmax(1 / marginal_sd, slope / _STEEP)
    # A position that is not finite has a check of its own, and must not hide a coarse one.
    return xp.fmax(_spacing(size) * inverse_width, 0), size


def unbounded(ends: Endpoints, logdensity: Numeric, unmixed: Numeric, names: Names) -> list[Check]:
    """Does the log density grow without bound, or a coordinate drift without limit?

    A proper posterior may have a huge log density, or lie far from its start, but its chains then
    agree. So these checks fail only for a run that is `unmixed`, or about to overflow.
    """
    last = logdensity[:, -1]
    num_chains = len(last)
    still_rises = ends.outward_slope[:num_chains] > _LEAST_POWER * last
    growing = (last > _HIGH_DENSITY) & still_rises
    message = (
        "The log density grows without bound along {name}: it has reached {value:.3g}, and still "
        "rises. Is its sign wrong? hmckit takes the log density, not its negative (a loss or an "
        "energy)."
    )
    failed = (2 * growing.sum() > num_chains) & unmixed
    grows = Check("unbounded", failed, message, {"value": last.max()}, ends.steepest_at, names)

    message = (
        "{name} drifts without limit, so the density probably does not bound it: the "
        "posterior is improper or not identified in that direction. Give it a proper prior."
    )
    overflowing = last.max() > _OVERFLOWING_DENSITY * _log_of_largest(ends.coarsest_value.dtype)
    failed = ends.ran_away & (unmixed | overflowing)
    drifts = Check("unbounded", failed, message, {}, ends.furthest_at, names)
    return [grows, drifts.unless(grows)]


def lost(ends: Endpoints, names: Names) -> Check:
    """Did a chain end at a position that is not finite? `keep` may have hidden that."""
    message = (
        "{name} is NaN or infinite where some chain ended. The kernel must reject a move to such "
        "a point. Check its accept test, and that its params are finite."
    )
    return Check("not_finite", ends.lost_at >= 0, message, {}, ends.lost_at, names)


def imprecise(
    ends: Endpoints, logdensity: Numeric, names: Names, energy_target: Numeric = 1.0
) -> list[Check]:
    """Are the floats coarse beside a coordinate's scale, or too coarse for the accept test?

    An unadjusted kernel only tunes its step by the energy error, whose mean square it keeps at
    `energy_target`. In millions of dimensions, that error is far above any rounding.
    """
    value = ends.coarsest_value
    dtype = value.dtype.name
    or_widen = ", or use float64: jax.config.update('jax_enable_x64', True)"
    if dtype == "float64":
        or_widen = ""
    message = (
        f"{dtype} has too little precision for {{name}}: at a size of {{value:.6g}} its values are "
        "{spacing:.2g} apart, which is not small beside the posterior's width. Centre and "
        f"rescale it{or_widen}."
    )
    numbers = {"value": value, "spacing": _spacing(value)}
    failed = ends.coarseness > _COARSE_POSITION
    position = Check("precision", failed, message, numbers, ends.coarsest_at, names)

    message = (
        f"{dtype} has too little precision for a log density of size {{value:.3g}}, whose "
        f"rounding upsets the accept test. Subtract a constant from each of its terms{or_widen}."
    )
    size = abs(logdensity[:, -1]).min()
    coarsest = _COARSE_DENSITY * namespace(energy_target).maximum(energy_target, 1) ** 0.5
    density = Check("precision", _spacing(size) > coarsest, message, {"value": size})
    return [position, density.unless(position)]


def stuck(ends: Endpoints, acceptance: Numeric, names: Names) -> Check:
    """Did more than a few chains, or any coordinate, fail to move?"""
    num_chains, num_draws = acceptance.shape
    if num_draws >= LONG_CHAIN:
        # A chain is allowed one acceptance fewer than the limit, for chance.
        rejecting = acceptance.mean(axis=1) < _LOW_ACCEPTANCE - 1 / num_draws
        chains = ends.still[:num_chains] | rejecting | ends.frozen
    else:  # one short chain may reject every move by chance, but many together do not
        all_rejecting = (acceptance.mean() < _LOW_ACCEPTANCE) & (acceptance.size >= _MANY_PROPOSALS)
        chains = all_rejecting & (acceptance.mean(axis=1) < _LOW_ACCEPTANCE)
    failed = chains.sum() > int(_STUCK_SHARE * num_chains)
    message = (
        "Chains {chains} are stuck: {name} hardly moves. The step is too large for that region, or "
        "too small for the floats to register. Rescale, or start elsewhere."
    )
    return Check("stuck", failed, message, {"chains": chains}, ends.stillest_at, names)


def _log_of_largest(dtype: np.dtype) -> float:
    return math.log(jnp.finfo(dtype).max)


def _spacing(size: Numeric) -> Numeric:
    """The distance from a float of this size to the next."""
    return namespace(size).nextafter(size, size.dtype.type(np.inf)) - size
