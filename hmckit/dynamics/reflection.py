"""Box bounds, and the drift that reflects off them, as in Neal's talk on billiards."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import all_leaves

from hmckit.base import Metric, Numeric, PyTree
from hmckit.dynamics.flows import dot
from hmckit.dynamics.metrics import Diagonal, Identity
from hmckit.dynamics.system import Point, System
from hmckit.trees import flatten, leaf_name, namespace, varying_like

Bounds: TypeAlias = tuple[PyTree, PyTree]


def require_pair(bounds: Any) -> None:
    """Check the form of `bounds`, and their order if that needs no position."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (lower, upper), such as (0, None), not {bounds!r}.")
    if all(np.isscalar(bound) for bound in bounds):
        flat_bounds((bounds[0], bounds[1]), np.zeros(()))


def flat_bounds(bounds: Bounds, position: PyTree) -> tuple[Numeric, Numeric]:
    """Lower and upper vectors to match the flattened position, checked to be in order."""
    try:
        lower = _spread(bounds[0], position, -np.inf)
        upper = _spread(bounds[1], position, np.inf)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "bounds do not fit the position. Each must be None, a number, or a pytree like "
            f"the position whose leaves broadcast to its leaves. {error}"
        ) from None
    message = "bounds need lower < upper, but at {name} they are {small} and {large}."
    _require_ordered(lower, upper, message, strictly=True)
    return flatten(lower), flatten(upper)


def require_inside(bounds: Bounds, position: PyTree) -> None:
    """Check a start against the bounds. Values that are traced pass unchecked."""
    flat_bounds(bounds, position)
    lower = _spread(bounds[0], position, -np.inf)
    upper = _spread(bounds[1], position, np.inf)
    message = "The start is outside the bounds: {name} is %s. Start between them."
    too_low = message % "{large}, below the lower bound {small}"
    too_high = message % "{small}, above the upper bound {large}"
    _require_ordered(lower, position, too_low, strictly=False)
    _require_ordered(position, upper, too_high, strictly=False)


def _spread(bound: PyTree, position: PyTree, default: float) -> PyTree:
    """Broadcast one bound over the position's pytree. `default` stands for an open side."""
    if bound is None or all_leaves([bound]) or all_leaves([position]):
        filled = jax.tree.map(lambda b: default if b is None else b, bound, is_leaf=_is_none)
        xp = namespace(filled)
        return jax.tree.map(
            lambda x: xp.broadcast_to(xp.asarray(filled, x.dtype), x.shape), position
        )
    if isinstance(bound, dict) and isinstance(position, dict):
        bound = dict.fromkeys(position) | bound  # a missing key becomes None
    # Go down one level in both, by taking the bound's children as leaves.
    return jax.tree.map(
        lambda b, x: _spread(b, x, default), bound, position, is_leaf=lambda b: b is not bound
    )


def _is_none(value: Any) -> bool:
    return value is None


def _require_ordered(small: PyTree, large: PyTree, message: str, *, strictly: bool) -> None:
    """Raise at the first entry that is out of order, with its name and values in the message."""
    for (path, a), b in zip(jax.tree.leaves_with_path(small), jax.tree.leaves(large), strict=True):
        if isinstance(a, jax.core.Tracer) or isinstance(b, jax.core.Tracer):
            continue
        a = np.asarray(a)
        b = np.asarray(b)
        ordered = a < b if strictly else a <= b
        if not ordered.all():
            index = np.argwhere(~ordered)[0].tolist()
            name = leaf_name(path) + (str(index) if index else "")
            raise ValueError(message.format(name=name, small=a[*index], large=b[*index]))


def reflecting_drift(
    lower: Numeric, upper: Numeric, system: System, point: Point, time: Array
) -> Point:
    """x ← x + t·S·p, with the momentum mirrored in each wall that the path meets."""
    lower = jnp.asarray(lower)
    upper = jnp.asarray(upper)
    travel = _fold if isinstance(system.metric, Identity | Diagonal) else _ricochet
    position, momentum = travel(lower, upper, system.metric, point, time)
    return system.move(point._replace(momentum=momentum), jnp.clip(position, lower, upper))


def _fold(
    lower: Array, upper: Array, metric: Metric, point: Point, time: Array
) -> tuple[Array, Array]:
    """The drift under a diagonal metric, where each coordinate bounces by itself.

    The straight path is folded back into the box, which takes any number of bounces at once.
    """
    free = point.position + time * metric.apply(point.momentum)
    wall = jnp.clip(free, lower, upper)  # the first one met, or `free` itself if there is none
    width = upper - lower
    beyond = jnp.fmod(abs(free - wall), 2 * width)  # the motion repeats after two widths
    odd = beyond <= width  # whether the number of bounces is odd
    depth = jnp.where(odd, beyond, 2 * width - beyond)  # the distance from that wall at the end
    momentum = jnp.where((free != wall) & odd, -point.momentum, point.momentum)
    return wall - jnp.sign(free - wall) * depth, momentum


class _Flight(NamedTuple):
    """A drift under way, between two walls."""

    position: Array
    momentum: Array
    time_left: Array
    num_legs: Array


def _ricochet(
    lower: Array, upper: Array, metric: Metric, point: Point, time: Array
) -> tuple[Array, Array]:
    """The drift under any metric, wall by wall. When whitened, wall i has the normal Sᵀeᵢ."""
    d = point.position.size
    max_bounces = 100 + 10 * d  # only a step that is far too long meets each wall this often

    def to_next_wall(flight: _Flight) -> _Flight:
        x = flight.position
        p = flight.momentum
        velocity = jnp.sign(time) * metric.apply(p)
        gaps = jnp.where(velocity > 0, upper - x, x - lower)
        times = jnp.where(velocity == 0, jnp.inf, jnp.maximum(gaps, 0) / abs(velocity))
        normal = metric.apply_transpose(jax.nn.one_hot(times.argmin(), d, dtype=x.dtype))
        mirrored = p - 2 * dot(normal, p) / dot(normal, normal) * normal
        spent = jnp.minimum(times.min(), flight.time_left)
        return _Flight(
            position=x + spent * velocity,
            momentum=jnp.where(spent < flight.time_left, mirrored, p),
            time_left=flight.time_left - spent,
            num_legs=flight.num_legs + 1,
        )

    def goes_on(flight: _Flight) -> Array:
        return (flight.time_left > 0) & (flight.num_legs <= max_bounces)

    start = _Flight(point.position, point.momentum, abs(time), jnp.int32(0))
    end = lax.while_loop(goes_on, to_next_wall, varying_like(start, start))
    # At the cap the trajectory diverges. The way back has as many bounces, so that is exact.
    return end.position, jnp.where(end.time_left > 0, jnp.nan, end.momentum)
