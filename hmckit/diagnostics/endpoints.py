"""Checks on where the chains ended: stuck, run away, or beyond the precision of their floats."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hmckit.base import Numeric
from hmckit.diagnostics.checks import Check, Names
from hmckit.trees import namespace

_RAN_AWAY = 1e5  # times the size of the start; also a log density that is far up
_NEAR_OVERFLOW = 0.06  # a logarithm this near, in proportion, to that of the largest float
_FAR_IN_LOGS = 20  # times the size of the start, so that a start near that value is not blamed
_LEAST_POWER = 0.25  # of the distance, at which a log density counts as still growing
_COARSE_POSITION = 0.1  # the spacing of floats, in posterior sds
_COARSE_DENSITY = 0.2  # the spacing of the log density, which is the accept test's error
_STEEP = 3  # a whitened gradient is seldom larger
_WITNESSES = 16  # chains that are asked about precision
_MIN_DRAWS = 20  # with fewer, a healthy chain may reject them all
_LOW_ACCEPTANCE = 0.1
_STUCK_SHARE = 0.01  # of many chains: so few do not move an estimate


class Endpoints(NamedTuple):
    """The chains' first and last states, in a few numbers. Indices are flat coordinates.

    Attributes:
        still: For each chain, whether most coordinates ended where sampling began.
        frozen: Whether some coordinate did so in all of two or more chains.
        stillest_at: The coordinate that did so in most chains.
        ran_away: Whether some coordinate ended very far from the start.
        furthest_at: That coordinate.
        outward_slope: For each chain, the gradient times the way that it has come.
        steepest_at: The coordinate that adds most to that.
        coarseness: The largest spacing of floats, in posterior sds.
        coarsest_at: Its coordinate.
        coarsest_value: The size of that coordinate.
    """

    still: Numeric
    frozen: Numeric
    stillest_at: Numeric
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
    """Reduce flat, unconstrained NumPy or JAX states, wherever they are.

    Args:
        origins: The user's starts, shaped (1 or chains, d).
        first: Where sampling began, shaped (chains, d).
        last: Where it ended.
        gradient: The gradient there.
        variances: The metric's marginal ones: a number, or shaped (d,) or (chains, d).
    """
    xp = namespace(origins, first, last, gradient, variances)
    same = first == last
    num_same = same.sum(axis=0)

    extent = abs(last).max(axis=0)
    distance = extent / (1 + abs(origins).max(axis=0))
    # A positive parameter runs away in its logarithm, and the Jacobian rises until it overflows.
    overflow = _log_of_largest(last.dtype)
    at_overflow = (abs(extent - overflow) < _NEAR_OVERFLOW * overflow) & (distance > _FAR_IN_LOGS)
    distance = xp.where(at_overflow, np.inf, distance)
    outward = gradient * (last - origins[:1])

    some = slice(None, None, math.ceil(len(last) / _WITNESSES))
    witnesses = xp.sort(abs(xp.stack([last[some], gradient[some]])), axis=1)
    size, slope = witnesses[:, (witnesses.shape[1] - 1) // 2]
    scale = xp.atleast_2d(variances).max(axis=0) ** 0.5
    # The gradient shows a narrow direction that the marginal scale does not.
    coarseness = _spacing(size.astype(last.dtype)) * xp.maximum(1 / scale, slope / _STEEP)
    coarsest = coarseness.argmax()
    return Endpoints(
        still=2 * same.sum(axis=1) > same.shape[1],
        frozen=num_same.max() >= max(len(same), 2),
        stillest_at=num_same.argmax(),
        ran_away=(distance > _RAN_AWAY).any(),
        furthest_at=distance.argmax(),
        outward_slope=outward.sum(axis=1),
        steepest_at=outward.sum(axis=0).argmax(),
        coarseness=coarseness[coarsest],
        coarsest_at=coarsest,
        coarsest_value=size[coarsest].astype(last.dtype),
    )


def unbounded(ends: Endpoints, logdensity: Numeric, unmixed: Numeric, names: Names) -> list[Check]:
    """A posterior may really lie far up, or far from its start, but then the chains agree on it."""
    last = logdensity[:, -1]
    growing = (last > _RAN_AWAY) & (ends.outward_slope[: len(last)] > _LEAST_POWER * last)
    message = (
        "The log density grows without bound along {name}: it has reached {value:.3g}, and still "
        "rises. Is its sign wrong? hmckit takes the log density, not its negative (a loss or an "
        "energy)."
    )
    failed = (2 * growing.sum() > len(last)) & unmixed
    grows = Check("unbounded", failed, message, {"value": last.max()}, ends.steepest_at, names)
    message = (
        "{name} drifts without limit, so the density probably does not bound it: the "
        "posterior is improper or not identified in that direction. Give it a proper prior."
    )
    overflowing = last.max() > 0.9 * _log_of_largest(ends.coarsest_value.dtype)
    failed = ends.ran_away & (unmixed | overflowing)
    return [grows, Check("unbounded", failed, message, {}, ends.furthest_at, names).unless(grows)]


def imprecise(ends: Endpoints, logdensity: Numeric, names: Names) -> list[Check]:
    """Are the floats coarse beside a coordinate's scale, or for the accept test?"""
    dtype = ends.coarsest_value.dtype.name
    value = ends.coarsest_value
    wider = (
        "" if dtype == "float64" else ", or use float64: jax.config.update('jax_enable_x64', True)"
    )
    message = (
        f"{dtype} has too little precision for {{name}}: at a size of {{value:.6g}} its values are "
        "{spacing:.2g} apart, which is not small beside the posterior's width. Centre and "
        f"rescale it{wider}."
    )
    numbers = {"value": value, "spacing": _spacing(value)}
    failed = ends.coarseness > _COARSE_POSITION
    position = Check("precision", failed, message, numbers, ends.coarsest_at, names)
    message = (
        f"{dtype} has too little precision for a log density of size {{value:.3g}}, whose "
        f"rounding upsets the accept test. Subtract a constant from each of its terms{wider}."
    )
    size = abs(logdensity[:, -1]).min()
    density = Check("precision", _spacing(size) > _COARSE_DENSITY, message, {"value": size})
    return [position, density.unless(position)]


def stuck(ends: Endpoints, acceptance: Numeric, names: Names) -> Check:
    """Did more than a few chains, or any coordinate, fail to move?"""
    num_chains, num_draws = acceptance.shape
    rejecting = acceptance.mean(axis=1) < _LOW_ACCEPTANCE - 1 / num_draws
    chains = ends.still[:num_chains] | rejecting | ends.frozen
    failed = (chains.sum() > int(_STUCK_SHARE * num_chains)) & (num_draws >= _MIN_DRAWS)
    message = (
        "Chains {chains} are stuck: {name} hardly moves. The step is too large for that region, or "
        "too small for the floats to register. Rescale, or start elsewhere."
    )
    return Check("stuck", failed, message, {"chains": chains}, ends.stillest_at, names)


def _log_of_largest(dtype: np.dtype) -> float:
    return math.log(jnp.finfo(dtype).max)


def _spacing(size: Numeric) -> Numeric:
    """From a float of this size to the next."""
    return namespace(size).nextafter(size, size.dtype.type(np.inf)) - size
