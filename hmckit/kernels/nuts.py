"""The No-U-Turn sampler.

The trajectory doubles until it turns back, so its points form a binary tree. That tree is never
built. The points are numbered in the order made, from 0 for the start, and each is noted on a
stack, in the row given by the count of 1s in its binary number. A subtree's later points have more
1s than its first, so the first one's note is still there when the subtree is complete.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.base import Kernel, LogDensity, Traits
from hmckit.dynamics import halving
from hmckit.dynamics.accept import DIVERGENCE, describe, mark_infinite
from hmckit.dynamics.flows import canonical, dots
from hmckit.dynamics.integrators import (
    Integrator,
    coefficients,
    gradients_per_step,
    integrate,
    leapfrog,
)
from hmckit.dynamics.lanes import computed_once, write_row
from hmckit.dynamics.noise import normals_and_uniforms, uniforms
from hmckit.dynamics.system import Point, System
from hmckit.kernels.build import Departure, Outcome, build_kernel
from hmckit.trees import select, varying_like
from hmckit.validate import require_count

_NO_TURN = np.uint32(2**31)  # larger than any subtree
_DEEPEST = 30  # with more doublings, the count of steps would overflow 32 bits


class _Pick(NamedTuple):
    """A point drawn from a stretch of the trajectory, and that stretch's total weight."""

    point: Point
    log_weight: Array


class _Note(NamedTuple):
    """What the U-turn test needs of a point that begins a subtree."""

    momentum: Array
    previous: Array  # the momentum of the point before
    total: Array  # of the momenta of all points so far


class _Tree(NamedTuple):
    """What changes only when the trajectory has doubled."""

    tail: Point  # the end that is not growing
    step_size: Array  # negative when growing backward
    pick: _Pick


class _Walk(NamedTuple):
    """A trajectory under way."""

    head: Point  # the end that is growing
    tree: _Tree
    subtree: _Pick  # from the points made since the last doubling
    stack: Array  # a `_Note` in each row
    number: Array  # of the next point. Vectorised chains that share it index the stack as one.
    total: Array  # of the momenta of all points
    previous: Any  # the head's momentum, kept only with halving, whose tries move the head
    start_kinetic: Array
    start_logdensity: Array
    key: Array
    num_steps: Array
    total_acceptance: Array
    error: Array  # the head's energy error
    turned: Array
    running: Array
    tries: Any  # a `Halving`, or None


def _first_turn(stack: Array, top: Array, number: Array, note: _Note, tail: Array) -> Array:
    """Test each subtree that a new point completes, whose `note` is in row `top`.

    `tail` is the momentum at the other end. Returns the size of the least subtree that turns back.
    """
    momentum = note.momentum
    total = note.total

    def test(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        level, least = carry
        row = top - level - 1
        # These are the notes of the first points of the subtree's two halves.
        left = _Note(*lax.dynamic_index_in_dim(stack, row, keepdims=False))
        right = _Note(*lax.dynamic_index_in_dim(stack, row + 1, keepdims=False))
        # Row 0 stands for the whole tree, which may have grown at either end.
        first = jnp.where(row == 0, tail, left.momentum)
        before = left.total - left.momentum
        # Three stretches are tested: the whole, and each half with the nearest point of the other.
        # A stretch turns back if the sum of its momenta opposes the momentum at either of its ends.
        whole = total - before
        left_and_next = right.total - before
        right_and_previous = total - right.total + right.momentum + right.previous
        progress = dots(
            (whole, first),
            (whole, momentum),
            (left_and_next, first),
            (left_and_next, right.momentum),
            (right_and_previous, right.previous),
            (right_and_previous, momentum),
        )
        turns = functools.reduce(jnp.minimum, progress) <= 0
        size = 2 << level
        return level + 1, jnp.minimum(least, jnp.where(turns, size, _NO_TURN))

    def completes_subtree(carry: tuple[Array, Array]) -> Array:
        """A point completes one subtree for each 1 that its binary number ends with."""
        level, _ = carry
        return (number >> level) & 1 == 1

    start = (jnp.zeros_like(number), varying_like(jnp.asarray(_NO_TURN), momentum))
    _, least = lax.while_loop(completes_subtree, test, start)
    return least


def _double(
    head: Point, tree: _Tree, subtree: _Pick, taken: Array, flips: Array
) -> tuple[Point, _Tree]:
    """Add a finished subtree to the tree, with its pick if `taken`. Change ends if `flips`."""
    point = select(taken, subtree.point, tree.pick.point)
    pick = _Pick(point, jnp.logaddexp(tree.pick.log_weight, subtree.log_weight))
    onward = (head, tree.tail, tree.step_size)
    back = (tree.tail, head, -tree.step_size)
    head, tail, step_size = select(flips, back, onward)
    return head, _Tree(tail, step_size, pick)


def _slim(point: Point) -> Point:
    """The point without the fields that a pick does not need, as it is copied at each step."""
    return point._replace(force=None, work=None)  # type: ignore[arg-type]


def nuts(
    logdensity: LogDensity,
    *,
    integrator: Integrator = leapfrog,
    max_depth: int = 10,
    max_halvings: int = 0,
) -> Kernel:
    """HMC that doubles its trajectory until it turns back (Hoffman and Gelman, 2014).

    This is the multinomial form (Betancourt, 2017). Choose it where no one trajectory length
    suits the whole target. It ignores `params.length`, and `info.acceptance` is the mean
    over the trajectory.

    The doubling stops once ρ·p ≤ 0 for the momentum p at either end of the trajectory or of one of
    its subtrees, where ρ is the sum of the momenta along it. The draw is one of the trajectory's
    points, which are weighted by exp(−H).

    Args:
        logdensity: A function of the position, up to a constant.
        integrator: One of `hmckit.integrators`, or your own coefficients.
        max_depth: The most doublings. A trajectory that needs more sets `info.capped`.
        max_halvings: A step with too large an energy error, as in a funnel's neck, is taken
            in halves, up to this many times over. The kernel stays exact, and its info gains
            `num_halved`, `halvings`, `unresolved` and `irreversible`.

    Returns:
        A `Kernel`, whose `step` takes a `Params`.

    Raises:
        TypeError: If `logdensity` is not a function, or an option is of the wrong kind.
        ValueError: If an option is out of range.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.nuts(lambda x: -0.5 * jnp.sum(x**2))
        >>> state = kernel.init(key, jnp.ones(3))
        >>> _, (draws, infos) = hmckit.run(key, kernel, state, hmckit.Params(step_size=0.7), 1000)
        >>> round(float(draws.std()))
        1

    References:
        Hoffman and Gelman (2014), on the No-U-Turn sampler, and Betancourt (2017).
    """
    cost = gradients_per_step(integrator)
    halving.require_halvings(max_halvings)
    if require_count("max_depth", max_depth) > _DEEPEST:
        raise ValueError(
            f"max_depth counts doublings, so it is at most {_DEEPEST}, not {max_depth}."
        )

    def begin(key: Array, system: System, draw: Departure) -> _Walk:
        d = draw.point.position.size
        dtype = draw.point.position.dtype
        momentum, (for_side,) = normals_and_uniforms(key, d, 1, dtype)
        point = draw.point._replace(momentum=momentum)
        zero = jnp.zeros((), dtype)
        step_size = jnp.where(for_side < 0.5, -system.step_size, system.step_size)
        return _Walk(
            head=point,
            tree=_Tree(point, step_size, _Pick(_slim(point), zero)),
            subtree=_Pick(_slim(point), zero - jnp.inf),
            stack=jnp.zeros((max_depth + 1, 3, d), dtype),
            number=jnp.uint32(1),
            total=momentum,
            previous=momentum if max_halvings else None,
            start_kinetic=canonical.kinetic(point),
            start_logdensity=point.logdensity,
            key=key,
            num_steps=jnp.int32(0),
            total_acceptance=zero,
            error=zero,
            turned=jnp.bool_(False),
            running=jnp.bool_(True),
            tries=halving.begin(point) if max_halvings else None,
        )

    def energy_error(walk: _Walk, point: Point) -> Array:
        gained = canonical.kinetic(point) - walk.start_kinetic
        error = gained - (point.logdensity - walk.start_logdensity)
        return jnp.where(jnp.isfinite(error), error, jnp.inf)

    def advance(system: System, walk: _Walk) -> _Walk:
        head = integrate(integrator, canonical, system, walk.head, walk.tree.step_size)
        return grow(walk, head, walk.head.momentum, walk.number)

    def advance_halving(system: System, walk: _Walk) -> _Walk:
        step_size = walk.tree.step_size
        head, tries = halving.advance(
            integrator, canonical, system, walk.head, step_size, 1, walk.tries, max_halvings
        )
        # Until a step is over and has passed its check, there is no new point, and nothing to test.
        has_new_point = tries.between_spans
        number = jnp.where(has_new_point & ~tries.broken, walk.number, 0)
        grown = grow(walk, head, walk.previous, number)
        grown = grown._replace(
            previous=grown.head.momentum,
            running=grown.running & ~tries.broken,
            tries=tries._replace(point=grown.head),
        )
        unchanged = walk._replace(head=head, tree=grown.tree, stack=grown.stack, tries=tries)
        return select(has_new_point, grown, unchanged)

    def grow(walk: _Walk, head: Point, previous: Array, number: Array) -> _Walk:
        """Add the point `head` to the trajectory. With a `number` of 0, no subtree is tested."""
        error = energy_error(walk, head)
        total = walk.total + head.momentum
        noise = uniforms(walk.key, 3, error.dtype, stream=walk.number)
        log_weight = jnp.logaddexp(walk.subtree.log_weight, -error)
        note = _Note(head.momentum, previous, total)
        bits = [(walk.number >> bit) & 1 for bit in range(max_depth)]
        row = functools.reduce(jnp.add, bits)
        stack = write_row(walk.stack, jnp.stack(note), row)
        turn = _first_turn(stack, row, number, note, walk.tree.tail.momentum)

        # A subtree is taken into the tree unless it turned back by itself.
        sound = error <= DIVERGENCE
        complete = (number > 0) & (number & (number + 1) == 0)  # the number is all 1s in binary
        doubled = sound & complete & (turn > number)
        # Within a subtree, a point is picked in proportion to its weight. Between the tree and a
        # new subtree, the choice favours the new one, which lies further from the start.
        picked = noise[0] < jnp.exp(-error - log_weight)
        favoured = noise[1] < jnp.exp(log_weight - walk.tree.pick.log_weight)
        flips = noise[2] < 0.5
        doubled, picked, favoured, flips = computed_once(doubled, picked, favoured, flips)
        subtree = _Pick(select(picked, _slim(head), walk.subtree.point), log_weight)
        double = functools.partial(_double, subtree=subtree, taken=favoured, flips=flips)
        head, tree = lax.cond(doubled, double, lambda *same: same, head, walk.tree)
        return walk._replace(
            head=head,
            tree=tree,
            subtree=_Pick(subtree.point, jnp.where(doubled, -jnp.inf, log_weight)),
            stack=stack,
            number=walk.number + 1,
            total=total,
            num_steps=walk.num_steps + 1,
            total_acceptance=walk.total_acceptance + jnp.exp(-jnp.maximum(error, 0)),
            error=error,
            turned=turn < _NO_TURN,
            running=sound & (turn == _NO_TURN) & (number + 1 < 2**max_depth),
        )

    def finish(system: System, start: Point, walk: _Walk) -> Outcome:
        point = walk.tree.pick.point
        diverged = walk.error > DIVERGENCE
        info = describe(
            acceptance=walk.total_acceptance / walk.num_steps.astype(walk.error.dtype),
            energy_error=jnp.where(diverged, walk.error, energy_error(walk, point)),
            energy=canonical.energy(point),
        )
        capped = ~diverged & ~walk.turned
        steps = walk.num_steps
        info = info._replace(num_gradients=cost * steps, num_steps=steps, capped=capped)
        info = mark_infinite(info, walk.head)
        if not walk.tries:
            return Outcome(point, info)
        info = info._replace(capped=capped & ~walk.tries.broken)
        return Outcome(point, halving.describe(info, walk.tries, cost))

    kernel = build_kernel(
        logdensity,
        begin,
        advance_halving if max_halvings else advance,
        finish,
        uneven=True,
        scratch=("stack", "number", "total", "subtree"),
    )
    return kernel.with_traits(
        Traits(
            applies_metric=True,
            integrator=coefficients(integrator),
            uneven=True,
            max_halvings=max_halvings,
        )
    )
