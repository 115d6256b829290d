"""Box bounds, and the drift that reflects off them, as in Neal's talk on billiards."""

from typing import Any, TypeAlias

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
    _require_ordered(lower, upper, True, "bounds need lower < upper, but at {} they are {} and {}.")
    return flatten(lower), flatten(upper)


def require_inside(bounds: Bounds, position: PyTree) -> None:
    """Check a start against the bounds. Values that are traced pass unchecked."""
    flat_bounds(bounds, position)
    lower = _spread(bounds[0], position, -np.inf)
    upper = _spread(bounds[1], position, np.inf)
    advice = "The start is outside the bounds: {0} is %s. Start between them."
    _require_ordered(lower, position, False, advice % "{2}, below the lower bound {1}")
    _require_ordered(position, upper, False, advice % "{1}, above the upper bound {2}")


def _spread(bound: PyTree, position: PyTree, default: float) -> PyTree:
    """Broadcast one bound over the position's pytree."""
    if bound is None or all_leaves([bound]) or all_leaves([position]):
        filled = jax.tree.map(lambda b: default if b is None else b, bound, is_leaf=_is_none)
        xp = namespace(filled)
        return jax.tree.map(
            lambda x: xp.broadcast_to(xp.asarray(filled, x.dtype), x.shape), position
        )
    if isinstance(bound, dict) and isinstance(position, dict):
        bound = dict.fromkeys(position) | bound
    return jax.tree.map(
        lambda b, x: _spread(b, x, default), bound, position, is_leaf=lambda b: b is not bound
    )


def _is_none(value: Any) -> bool:
    return value is None


def _require_ordered(small: PyTree, large: PyTree, strictly: bool, message: str) -> None:
    for (path, a), b in zip(jax.tree.leaves_with_path(small), jax.tree.leaves(large), strict=True):
        if isinstance(a, jax.core.Tracer) or isinstance(b, jax.core.Tracer):
            continue
        a = np.asarray(a)
        b = np.asarray(b)
        for index in np.argwhere(~(a < b if strictly else a <= b)).tolist():
            name = leaf_name(path) + (str(index) if index else "")
            raise ValueError(message.format(name, a[*index], b[*index]))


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
    """Coordinates bounce independently, so any number of bounces has a closed form."""
    free = point.position + time * metric.apply(point.momentum)
    wall = jnp.clip(free, lower, upper)
    width = upper - lower
    beyond = jnp.fmod(abs(free - wall), 2 * width)
    odd = beyond <= width
    depth = jnp.where(odd, beyond, 2 * width - beyond)
    momentum = jnp.where((free != wall) & odd, -point.momentum, point.momentum)
    return wall - jnp.sign(free - wall) * depth, momentum


def _ricochet(
    lower: Array, upper: Array, metric: Metric, point: Point, time: Array
) -> tuple[Array, Array]:
    """Wall by wall. In whitened coordinates, wall i has the normal Sᵀeᵢ."""
    d = point.position.size
    max_bounces = 100 + 10 * d

    def to_next_wall(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, p, left, count = carry
        velocity = jnp.sign(time) * metric.apply(p)
        gaps = jnp.where(velocity > 0, upper - x, x - lower)
        times = jnp.where(velocity == 0, jnp.inf, jnp.maximum(gaps, 0) / abs(velocity))
        normal = metric.apply_transpose(jax.nn.one_hot(times.argmin(), d, dtype=x.dtype))
        mirrored = p - 2 * dot(normal, p) / dot(normal, normal) * normal
        spent = jnp.minimum(times.min(), left)
        return x + spent * velocity, jnp.where(spent < left, mirrored, p), left - spent, count + 1

    start: tuple[Array, ...] = (point.position, point.momentum, abs(time), jnp.int32(0))
    x, p, left, _ = lax.while_loop(
        lambda c: (c[2] > 0) & (c[3] <= max_bounces), to_next_wall, varying_like(start, start)
    )
    # At the cap the trajectory diverges. The way back has as many bounces, so that is exact.
    return x, jnp.where(left > 0, jnp.nan, p)
