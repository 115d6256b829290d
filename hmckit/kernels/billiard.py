"""Billiard Monte Carlo (Neal, "New Monte Carlo Methods Based on Hamiltonian Dynamics").

The momentum is uniform in a ball or a cube. The position rests while the force carries the
momentum to a wall, and then moves along the wall's normal to a point of equal density. That move is
a *bounce*. Its length is found by a root search, and checked by a second search on the way back.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, nn

from hmckit.base import Kernel, LogDensity, Traits
from hmckit.dynamics.accept import describe
from hmckit.dynamics.flows import dot, norm, normalise
from hmckit.dynamics.noise import normals_and_uniforms, uniforms
from hmckit.dynamics.roots import Search, refine, start_search
from hmckit.dynamics.system import Point, System
from hmckit.kernels.build import Departure, Outcome, build_kernel
from hmckit.trees import select
from hmckit.validate import require_choice, require_count

_LONGEST_GUESS = 10  # of a bounce, in units of the target's scale, where the slope is steep
_RETURN_TOLERANCES = 8  # the way back may miss by this many, as both of its searches have errors


class _Rest(NamedTuple):
    """A stay at one position, which ends with `point.momentum` on a wall."""

    point: Point
    normal: Array  # of that wall
    time: Array  # how long the stay lasts


def _rest_in_ball(point: Point) -> _Rest:
    """Let the force carry the momentum in a straight line until it meets the unit sphere."""
    p = point.momentum
    speed = norm(point.force)
    heading = point.force / speed
    along = dot(p, heading)
    distance = jnp.sqrt(jnp.maximum(along**2 + (1 - dot(p, p)), 0)) - along
    p = normalise(p + distance * heading)
    return _Rest(point._replace(momentum=p), p, distance / speed)


def _rest_in_cube(point: Point) -> _Rest:
    """Let the force carry the momentum in a straight line until it meets a face of the cube."""
    p = point.momentum
    force = point.force
    times = (1 - jnp.sign(force) * p) / abs(force)
    normal = jnp.sign(force) * nn.one_hot(times.argmin(), p.size, dtype=p.dtype)
    p = jnp.clip(p + times.min() * force, -1, 1)
    return _Rest(point._replace(momentum=p), normal, times.min())


class _Bounce(NamedTuple):
    """A bounce being solved: out to `landing`, and then, `checking`, back again."""

    origin: _Rest
    landing: Point
    distance: Array
    search: Search
    checking: Array


def _search_from(system: System, slope: Array) -> Search:
    """Begin to search for a bounce's length, given the log density's slope along it.

    The first guess is exact for a Gaussian of scale ε. It must depend on nothing earlier in the
    trajectory, or the check would not repeat what the reversed trajectory does.
    """
    return start_search(
        system.step_size * jnp.minimum(2 * slope * system.step_size, _LONGEST_GUESS)
    )


def _start_bounce(system: System, origin: _Rest) -> _Bounce:
    search = _search_from(system, dot(origin.normal, origin.point.force))
    return _Bounce(origin, origin.point, search.x, search, jnp.bool_(False))


def _solve(system: System, bounce: _Bounce, level: Array) -> tuple[_Bounce, Array, Array]:
    """Spend one gradient on a bounce. Also return whether it is over, and whether it passed."""
    point = bounce.origin.point
    normal = bounce.origin.normal
    checking = bounce.checking
    base = jnp.where(checking, bounce.landing.position, point.position)
    heading = jnp.where(checking, -normal, normal)
    trial = system.move(point, base + bounce.search.x * system.metric.apply(heading))
    slope = dot(heading, trial.force)

    # The tolerance is in log density. It allows for the rounding of the value and of the position.
    eps = jnp.finfo(level.dtype).eps
    rounding = eps * (abs(level) + norm(point.gradient * point.position))
    tolerance = eps**0.5 + 2 * rounding
    search = refine(bounce.search, trial.logdensity - level, slope, tolerance)

    # How far the way back ends from the origin, converted to log density by the slope there.
    miss = abs(search.x - bounce.distance) * dot(normal, point.force)
    returned = checking & search.found
    landed = _Bounce(bounce.origin, trial, search.x, _search_from(system, -slope), jnp.bool_(True))
    bounce = select(search.found & ~checking, landed, bounce._replace(search=search))
    over = returned | search.capped
    passed = returned & (miss <= _RETURN_TOLERANCES * tolerance)
    return bounce, over, passed


class _Walk(NamedTuple):
    """A trajectory under way. It runs into the future, and then from its start into the past."""

    bounce: _Bounce
    level: Array  # the log density, which every bounce keeps
    left: Array  # bounces left in the current direction of time
    backward: _Rest  # where the other direction starts
    left_backward: Array
    chosen: Point  # the draw, if the trajectory ended now
    time: Array  # of all rests so far
    key: Array
    num_bounces: Array
    num_gradients: Array
    failed: Array  # whether some bounce was refused
    diverged: Array
    capped: Array
    running: Array


def billiard(
    logdensity: LogDensity, *, region: str = "ball", fixed: str = "bounces", max_bounces: int = 1024
) -> Kernel:
    """Exact bounces along a contour of the density, with no step size to tune.

    It never changes the log density, so it is **not a sampler alone**: `hmckit.compose` it
    with a kernel that does. Choose it to study the method, or to move along contours whose
    scale is unknown; per gradient, HMC mixes faster on ordinary targets.

    `params.length` is the number of bounces, or the duration. `params.step_size` is a guess
    at the whitened target's scale, which only starts the root solver: use 1. Each bounce is
    solved back again, and refused unless it returns, so the kernel is exact on any smooth
    target. A refused bounce ends that end of the trajectory, or rejects a fixed duration.

    Args:
        logdensity: A function of the position, up to a constant.
        region: The momentum is uniform in a "ball" or a "cube". The cube moves one whitened
            coordinate at each bounce.
        fixed: "bounces" splits that many bounces at random between the past and the future,
            and draws a point uniformly in time. "duration" takes the end of the trajectory.
        max_bounces: More bounces are cut short, or reject a fixed duration. That sets
            `info.capped`, as does a root that is not found.

    Returns:
        A `Kernel`, whose `step` takes a `Params`.

    Raises:
        TypeError: If `logdensity` is not a function, or an option is of the wrong kind.
        ValueError: If `region` or `fixed` is unknown, or `max_bounces` is below 1.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.billiard(lambda x: -0.5 * jnp.sum(x**2))
        >>> state = kernel.init(key, jnp.ones(3))
        >>> state, info = kernel.step(key, state, hmckit.Params(step_size=1.0, length=5))
        >>> int(info.num_steps), round(float(state.logdensity), 2)  # the density is unchanged
        (5, -1.5)

    References:
        Neal, "New Monte Carlo Methods Based on Hamiltonian Dynamics" (slides), Part II.
    """
    require_choice("region", region, ("ball", "cube"))
    require_choice("fixed", fixed, ("bounces", "duration"))
    require_count("max_bounces", max_bounces)
    rest = _rest_in_ball if region == "ball" else _rest_in_cube
    timed = fixed == "duration"

    def begin(key: Array, system: System, draw: Departure) -> _Walk:
        start = draw.point
        d = start.position.size
        dtype = start.position.dtype
        if region == "ball":  # a sphere in d + 2 dimensions projects uniformly onto the ball
            noise, u = normals_and_uniforms(key, d + 2, 1, dtype)
            p = normalise(noise)[:d]
        else:
            u = uniforms(key, d + 1, dtype)
            p = 2 * u[1:] - 1
        forward = rest(start._replace(momentum=p))
        backward = rest(start._replace(momentum=-p))

        zero = jnp.int32(0)
        no = jnp.bool_(False)
        if timed:
            left = jnp.int32(max_bounces)
            left_backward = zero
            time = forward.time
            capped = no
        else:
            wanted = jnp.round(system.length)
            total = jnp.clip(wanted, 1, max_bounces).astype(jnp.int32)
            # The number of bounces in the future is uniform from 0 to the total.
            split = u[0] * (total + 1).astype(dtype)
            left = jnp.minimum(split.astype(jnp.int32), total)
            left_backward = total - left
            time = forward.time + backward.time
            capped = wanted > max_bounces
        walk = _Walk(
            bounce=_start_bounce(system, forward),
            level=start.logdensity,
            left=left,
            backward=backward,
            left_backward=left_backward,
            chosen=start,
            time=time,
            key=key,
            num_bounces=zero,
            num_gradients=zero,
            failed=no,
            diverged=~jnp.isfinite(start.logdensity + norm(start.force)),
            capped=capped,
            running=no,
        )
        return proceed(system, walk)

    def proceed(system: System, walk: _Walk) -> _Walk:
        """Turn to the past once the future is done, and decide whether to go on."""
        turned = walk._replace(
            bounce=_start_bounce(system, walk.backward),
            left=walk.left_backward,
            left_backward=jnp.int32(0),
        )
        if not timed:
            walk = select(walk.left == 0, turned, walk)
        # With no force, as at a mode, the momentum never reaches a wall.
        more = walk.time < (system.length if timed else jnp.inf)
        return walk._replace(running=more & (walk.left > 0))

    def advance(system: System, walk: _Walk) -> _Walk:
        bounce, over, passed = _solve(system, walk.bounce, walk.level)
        walk = walk._replace(num_gradients=walk.num_gradients + 1)

        arrival = rest(bounce.landing)
        time = walk.time + arrival.time
        count = walk.num_bounces + 1
        # Replacing the choice with this probability leaves it uniform in time.
        uniform = uniforms(walk.key, 1, time.dtype, stream=count)[0]
        take = timed | (uniform * time < arrival.time)
        onward = walk._replace(
            bounce=_start_bounce(system, arrival),
            left=walk.left - 1,
            chosen=select(take, bounce.landing, walk.chosen),
            time=time,
            num_bounces=count,
        )
        refused = walk._replace(
            left=jnp.int32(0),
            failed=jnp.bool_(True),
            diverged=walk.diverged | (bounce.search.capped & bounce.search.blocked),
            capped=walk.capped | bounce.search.capped,
        )
        decided = select(passed, onward, refused)
        walk = select(over, decided, walk._replace(bounce=bounce))
        return proceed(system, walk)

    def finish(system: System, start: Point, walk: _Walk) -> Outcome:
        unfinished = timed & (walk.time < system.length)
        point = select(unfinished, start, walk.chosen)
        error = jnp.where(walk.diverged, jnp.inf, start.logdensity - point.logdensity)
        acceptance = jnp.where(unfinished, 0, 1).astype(error.dtype)
        info = describe(acceptance, error, -point.logdensity)._replace(
            num_gradients=walk.num_gradients,
            num_steps=walk.num_bounces,
            capped=walk.capped | (unfinished & ~walk.failed),
        )
        return Outcome(point._replace(momentum=jnp.zeros_like(point.momentum)), info)

    kernel = build_kernel(logdensity, begin, advance, finish, uneven=True)
    return kernel.with_traits(Traits(applies_metric=True, acceptance=1.0, uneven=True))
