"""The No-U-Turn sampler.

The tree is never built. Its leaves are numbered in the order made, and like the digits of
a binary counter, a stack holds one finished subtree for each 1 in the next leaf's number.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hmckit.base import Kernel, LogDensity
from hmckit.dynamics.accept import DIVERGENCE, describe
from hmckit.dynamics.flows import canonical
from hmckit.dynamics.integrators import Integrator, gradients_per_step, integrate, leapfrog
from hmckit.dynamics.noise import normals_and_uniforms, uniforms
from hmckit.dynamics.system import Point, System
from hmckit.kernels.build import Draw, Outcome, build_kernel
from hmckit.trees import select, varying_like
from hmckit.validate import require_count


class _Pick(NamedTuple):
    """A point drawn from a stretch of the trajectory, and that stretch's total weight."""

    point: Point
    log_weight: Array


class _Walk(NamedTuple):
    head: Point  # the end that is growing
    tail: Point
    step_size: Array  # negative when growing backward
    tree: _Pick
    subtree: _Pick
    spans: Array  # for each level, a subtree's first momentum, last momentum and their sum
    start_kinetic: Array
    start_logdensity: Array
    key: Array
    # The next leaf's uniforms. Drawn where they are used, XLA copies the generator into each
    # use, and in some dimensions compiling then takes minutes.
    noise: Array
    num_steps: Array
    total_acceptance: Array
    error: Array
    turned: Array
    running: Array


def _join(left: Array, right: Array) -> tuple[Array, Array]:
    """The span of two neighbours, and whether it turns back: whole, or across the seam."""
    (left_first, left_last, left_sum), (right_first, right_last, right_sum) = left, right
    total, into_right, into_left = (
        left_sum + right_sum,
        left_sum + right_first,
        left_last + right_sum,
    )
    sums = jnp.stack([total, total, into_right, into_right, into_left, into_left])
    ends = jnp.stack([left_first, right_last, left_first, right_first, left_last, right_last])
    turned = (sums * ends).sum(axis=1).min() <= 0
    return jnp.stack([left_first, right_last, total]), turned


def _carry(spans: Array, leaf: Array, momentum: Array) -> tuple[Array, Array, Array]:
    """Join a new leaf to each subtree that it completes. Returns (level, span, turned)."""

    def completes_another(carry: tuple[Array, Array, Array]) -> Array:
        level, _, turned = carry
        return ((leaf >> level) & 1 == 1) & ~turned

    def join_next(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        level, span, _ = carry
        return level + 1, *_join(spans[level], span)

    alone = (jnp.int32(0), jnp.stack([momentum] * 3), jnp.bool_(False))
    return lax.while_loop(completes_another, join_next, varying_like(alone, momentum))


def _double(walk: _Walk, span: Array, for_pick: Array, for_side: Array) -> tuple[_Walk, Array]:
    """Take a finished subtree into the tree, favouring its pick, and choose the next side."""
    tree, subtree = walk.tree, walk.subtree
    point = select(
        for_pick < jnp.exp(subtree.log_weight - tree.log_weight), subtree.point, tree.point
    )
    switch = for_side < 0.5
    walk = walk._replace(
        head=select(switch, walk.tail, walk.head),
        tail=select(switch, walk.head, walk.tail),
        step_size=jnp.where(switch, -walk.step_size, walk.step_size),
        tree=_Pick(point, jnp.logaddexp(tree.log_weight, subtree.log_weight)),
        subtree=subtree._replace(log_weight=jnp.full_like(subtree.log_weight, -jnp.inf)),
    )
    return walk, jnp.stack([walk.tail.momentum, walk.head.momentum, span[2]])


def nuts(
    logdensity: LogDensity, *, integrator: Integrator = leapfrog, max_depth: int = 10
) -> Kernel:
    """HMC that doubles its trajectory until it turns back (Hoffman and Gelman, 2014).

    This is the multinomial form (Betancourt, 2017). Choose it where no one trajectory length
    suits the whole target. It ignores `params.length`, and `info.acceptance` is the mean
    over the trajectory.

    Args:
        logdensity: A function of the position, up to a constant.
        integrator: One of `hmckit.integrators`, or your own coefficients.
        max_depth: The most doublings. A trajectory that needs more sets `info.capped`.
    """
    cost = gradients_per_step(integrator)
    if require_count("max_depth", max_depth) > 30:
        raise ValueError(f"max_depth counts doublings, so it is at most 30, not {max_depth}.")

    def begin(key: Array, system: System, draw: Draw) -> _Walk:
        d, dtype = draw.point.position.size, draw.point.position.dtype
        momentum, (for_side,) = normals_and_uniforms(key, d, 1, dtype)
        point, zero = draw.point._replace(momentum=momentum), jnp.zeros((), dtype)
        return _Walk(
            head=point,
            tail=point,
            step_size=jnp.where(for_side < 0.5, -system.step_size, system.step_size),
            tree=_Pick(point, zero),
            subtree=_Pick(point, zero - jnp.inf),
            spans=jnp.broadcast_to(momentum, (max_depth + 1, 3, d)),
            start_kinetic=canonical.kinetic(point),
            start_logdensity=point.logdensity,
            key=key,
            noise=uniforms(key, 3, dtype, stream=1),
            num_steps=jnp.int32(0),
            total_acceptance=zero,
            error=zero,
            turned=jnp.bool_(False),
            running=jnp.bool_(True),
        )

    def energy_error(walk: _Walk, point: Point) -> Array:
        gained = canonical.kinetic(point) - walk.start_kinetic
        error = gained - (point.logdensity - walk.start_logdensity)
        return jnp.where(jnp.isfinite(error), error, jnp.inf)

    def advance(system: System, walk: _Walk) -> _Walk:
        leaf, spans = walk.num_steps + 1, walk.spans
        head = integrate(integrator, canonical, system, walk.head, walk.step_size)
        error = energy_error(walk, head)
        for_leaf, for_pick, for_side = walk.noise
        log_weight = jnp.logaddexp(walk.subtree.log_weight, -error)
        point = select(for_leaf < jnp.exp(-error - log_weight), head, walk.subtree.point)
        level, span, turned = _carry(spans, leaf, head.momentum)
        sound = error <= DIVERGENCE
        walk = walk._replace(
            head=head,
            subtree=_Pick(point, log_weight),
            noise=uniforms(walk.key, 3, error.dtype, stream=leaf + 1),
            num_steps=leaf,
            total_acceptance=walk.total_acceptance + jnp.exp(-jnp.maximum(error, 0)),
            error=error,
            turned=turned,
            running=sound & ~turned & (level < max_depth),
        )
        # A turn inside the subtree stops the carry early, so that subtree is never taken.
        doubled = sound & (leaf + 1 == 1 << level)
        walk, span = select(doubled, _double(walk, span, for_pick, for_side), (walk, span))
        return walk._replace(spans=lax.dynamic_update_index_in_dim(spans, span, level, 0))

    def finish(system: System, start: Point, walk: _Walk) -> Outcome:
        point, diverged = walk.tree.point, walk.error > DIVERGENCE
        info = describe(
            acceptance=walk.total_acceptance / walk.num_steps.astype(walk.error.dtype),
            energy_error=jnp.where(diverged, walk.error, energy_error(walk, point)),
            energy=canonical.energy(point),
        )
        capped = ~diverged & ~walk.turned
        steps = walk.num_steps
        return Outcome(
            point, info._replace(num_gradients=cost * steps, num_steps=steps, capped=capped)
        )

    return build_kernel(logdensity, begin, advance, finish, uneven=True)
