"""The No-U-Turn sampler.

The tree is never built. Its leaves are numbered in the order made, and like the digits of
a binary counter, a stack holds one finished subtree for each 1 in the next leaf's number.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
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
from hmckit.dynamics.noise import normals_and_uniforms, uniforms
from hmckit.dynamics.system import Point, System
from hmckit.kernels.build import Draw, Outcome, build_kernel
from hmckit.trees import select, varying_like
from hmckit.validate import require_count


class _Pick(NamedTuple):
    """A point drawn from a stretch of the trajectory, and that stretch's total weight."""

    point: Point
    log_weight: Array


class _Span(NamedTuple):
    """What the U-turn test needs of a stretch: its momenta at the ends, and their sum."""

    first: Array
    last: Array
    total: Array


class _Tree(NamedTuple):
    """What changes only when the trajectory has doubled."""

    tail: Point  # the end that is not growing
    step_size: Array  # negative when growing backward
    pick: _Pick


class _Walk(NamedTuple):
    head: Point
    tree: _Tree
    subtree: _Pick
    spans: _Span  # stacked, one for each level
    start_kinetic: Array
    start_logdensity: Array
    key: Array
    num_steps: Array
    total_acceptance: Array
    error: Array
    turned: Array
    running: Array
    tries: halving.Halving | None


def _join(left: _Span, right: _Span) -> tuple[_Span, Array]:
    """The span of two neighbours, and whether it turns back: whole, or across the seam."""
    whole = _Span(left.first, right.last, left.total + right.total)
    into_right = _Span(left.first, right.first, left.total + right.first)
    into_left = _Span(left.last, right.last, left.last + right.total)
    progress = dots(*((s.total, end) for s in (whole, into_right, into_left) for end in s[:2]))
    return whole, functools.reduce(jnp.minimum, progress) <= 0


def _carry(spans: _Span, leaf: Array, momentum: Array) -> tuple[Array, _Span, Array]:
    """Join a new leaf to each subtree that it completes. Returns (level, span, turned)."""

    def completes_another(carry: tuple[Array, _Span, Array]) -> Array:
        level, _, turned = carry
        return ((leaf >> level) & 1 == 1) & ~turned

    def join_next(carry: tuple[Array, _Span, Array]) -> tuple[Array, _Span, Array]:
        level, span, _ = carry
        left = _Span(*(lax.dynamic_index_in_dim(x, level, keepdims=False) for x in spans))
        return level + 1, *_join(left, span)

    alone = (jnp.uint32(0), _Span(momentum, momentum, momentum), jnp.bool_(False))
    return lax.while_loop(completes_another, join_next, varying_like(alone, momentum))


def _double(
    head: Point, tree: _Tree, span: _Span, subtree: _Pick, noise: Array
) -> tuple[Point, _Tree, _Span]:
    """Take a finished subtree into the tree, favouring its pick, and choose the next side."""
    taken = noise[1] < jnp.exp(subtree.log_weight - tree.pick.log_weight)
    point = select(taken, subtree.point, tree.pick.point)
    pick = _Pick(point, jnp.logaddexp(tree.pick.log_weight, subtree.log_weight))
    onward, back = (head, tree.tail, tree.step_size), (tree.tail, head, -tree.step_size)
    head, tail, step_size = select(noise[2] < 0.5, back, onward)
    return head, _Tree(tail, step_size, pick), _Span(tail.momentum, head.momentum, span.total)


def _slim(point: Point) -> Point:
    """Without what a pick does not need, since it is copied at every step."""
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

    Args:
        logdensity: A function of the position, up to a constant.
        integrator: One of `hmckit.integrators`, or your own coefficients.
        max_depth: The most doublings. A trajectory that needs more sets `info.capped`.
        max_halvings: A step with too large an energy error, as in a funnel's neck, is taken
            in halves, up to this many times over. The kernel stays exact, and its info gains
            `num_halved`, `halvings`, `unresolved` and `irreversible`.
    """
    cost = gradients_per_step(integrator)
    halving.require_halvings(max_halvings)
    rows = max_depth + bool(max_halvings)  # a spare one, for writes in the middle of a step
    if require_count("max_depth", max_depth) > 30:
        raise ValueError(f"max_depth counts doublings, so it is at most 30, not {max_depth}.")

    def begin(key: Array, system: System, draw: Draw) -> _Walk:
        d, dtype = draw.point.position.size, draw.point.position.dtype
        momentum, (for_side,) = normals_and_uniforms(key, d, 1, dtype)
        point, zero = draw.point._replace(momentum=momentum), jnp.zeros((), dtype)
        step_size = jnp.where(for_side < 0.5, -system.step_size, system.step_size)
        return _Walk(
            head=point,
            tree=_Tree(point, step_size, _Pick(_slim(point), zero)),
            subtree=_Pick(_slim(point), zero - jnp.inf),
            spans=_Span(*[jnp.broadcast_to(momentum, (rows, d))] * 3),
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
        leaf, step_size = (walk.num_steps + 1).astype(jnp.uint32), walk.tree.step_size
        if not walk.tries:
            return grow(walk, leaf, integrate(integrator, canonical, system, walk.head, step_size))
        head, tries = halving.advance(
            integrator, canonical, system, walk.head, step_size, 1, walk.tries, max_halvings
        )
        # In the middle of a step there is no leaf. Number 0 joins nothing and doubles nothing.
        walk = walk._replace(head=head, tries=tries)
        grown = grow(walk, jnp.where(tries.between_spans, leaf, 0), head)
        unchanged = walk._replace(head=grown.head, tree=grown.tree, spans=grown.spans)
        return select(tries.between_spans, grown, unchanged)

    def grow(walk: _Walk, leaf: Array, head: Point) -> _Walk:
        error = energy_error(walk, head)
        noise = uniforms(walk.key, 3, error.dtype, stream=leaf)
        log_weight = jnp.logaddexp(walk.subtree.log_weight, -error)
        point = select(noise[0] < jnp.exp(-error - log_weight), _slim(head), walk.subtree.point)
        level, span, turned = _carry(walk.spans, leaf, head.momentum)

        # A turn inside the subtree stops the carry early, so that subtree is never taken.
        sound, row = error <= DIVERGENCE, level
        if walk.tries:
            sound, row = sound & ~walk.tries.broken & (leaf > 0), jnp.where(leaf, level, max_depth)
        doubled = sound & (leaf + 1 == 1 << level)
        double = functools.partial(_double, subtree=_Pick(point, log_weight), noise=noise)
        head, tree, span = lax.cond(doubled, double, lambda *same: same, head, walk.tree, span)
        store = functools.partial(lax.dynamic_update_index_in_dim, index=row, axis=0)
        return walk._replace(
            head=head,
            tree=tree,
            subtree=_Pick(point, jnp.where(doubled, -jnp.inf, log_weight)),
            spans=_Span(*map(store, walk.spans, span)),
            num_steps=walk.num_steps + 1,
            total_acceptance=walk.total_acceptance + jnp.exp(-jnp.maximum(error, 0)),
            error=error,
            turned=turned,
            running=sound & ~turned & (level < max_depth),
        )

    def finish(system: System, start: Point, walk: _Walk) -> Outcome:
        point, diverged = walk.tree.pick.point, walk.error > DIVERGENCE
        info = describe(
            acceptance=walk.total_acceptance / walk.num_steps.astype(walk.error.dtype),
            energy_error=jnp.where(diverged, walk.error, energy_error(walk, point)),
            energy=canonical.energy(point),
        )
        capped, steps = ~diverged & ~walk.turned, walk.num_steps
        info = info._replace(num_gradients=cost * steps, num_steps=steps, capped=capped)
        info = mark_infinite(info, walk.head)
        if not walk.tries:
            return Outcome(point, info)
        info = info._replace(capped=capped & ~walk.tries.broken)
        return Outcome(point, halving.describe(info, walk.tries, cost))

    kernel = build_kernel(logdensity, begin, advance, finish, uneven=True, scratch="spans")
    return kernel.with_traits(
        Traits(
            applies_metric=True,
            integrator=coefficients(integrator),
            uneven=True,
            max_halvings=max_halvings,
        )
    )
