"""What the warm-up records of a large position, in place of a history of its draws.

The reviews need two things. The metric needs the variance of every coordinate and of its gradient,
and running moments give those. The other rules need whole paths, but only of enough coordinates to
stand for the rest, so a *sketch* holds the recent draws of the *watched* ones (`Setup.watched`).

Both are recorded in the coordinates that the metric has. So unlike a history, they cannot be
carried over to another reparameterisation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.base import Numeric, PyTree
from hmckit.control import as_numpy_would
from hmckit.dynamics import maps, metrics
from hmckit.engine.plan import Block, Plan
from hmckit.engine.ring import STANDARD, Columns, Ring
from hmckit.engine.setup import Setup
from hmckit.engine.state import Chains
from hmckit.parts import parts_of
from hmckit.trees import varying_like

Advance: TypeAlias = Callable[[Plan, Chains, Ring], tuple[Chains, Ring]]
# Called after each draw as `record(draw, before, after, ring)`, with the draw's number and the
# chains on either side of it. It returns the ring's new `summary`.
Record: TypeAlias = Callable[[Array, Chains, Chains, Ring], PyTree]


class Sketch(NamedTuple):
    """The watched coordinates of recent draws, in rows as `Ring.statistics` has them.

    A metric that is not diagonal mixes in coordinates that are not watched, so it is applied
    before they are dropped: `gradient` then holds Sᵀ times the gradient, and `travel` holds S
    times the travel. See `is_diagonal`.

    Attributes:
        position: Reparameterised, as `logdensity` and `gradient` are.
        travel: As in `Ring.motions`.
        own_position: Without the reparameterisation, as `own_gradient` is.
        power: The squared length of the whole whitened gradient.
    """

    position: Numeric
    logdensity: Numeric
    gradient: Numeric
    travel: Numeric
    own_position: Numeric
    own_gradient: Numeric
    power: Numeric


class Running(NamedTuple):
    """The running mean of some vectors, and the sum of their squared deviations from it."""

    mean: Numeric
    squares: Numeric

    def with_value(self, value: Array, count: Array) -> "Running":
        """Welford's update, for value number `count`. The first erases all that came before."""
        is_first = count == 1
        deviation = jnp.where(is_first, 0, value - self.mean)
        mean = jnp.where(is_first, value, self.mean + deviation / count)
        squares = jnp.where(is_first, 0, self.squares + (1 - 1 / count) * deviation**2)
        return Running(mean, squares)


class Digest(NamedTuple):
    """A warm-up's `Ring.summary`. Each leaf has a leading axis of chains.

    Attributes:
        sketch: The watched coordinates of the recent draws.
        count: The draws since the last refit, which are those in `position` and `gradient`.
        position: The moments of every free coordinate.
        gradient: Those of the gradient, in the form that the sketch has it.
        earlier: The flat position of the first of those draws.
    """

    sketch: Sketch
    count: Numeric
    position: Running
    gradient: Running
    earlier: Numeric


def warmup_ring(setup: Setup, columns: Columns, num_chains: int, capacity: int) -> Ring:
    """The shapes of the ring that the warm-up's reviews read."""
    ring = columns.ring(num_chains, capacity, setup.width, motions=True)
    if not setup.is_large:
        return ring

    def each(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((num_chains, *shape), columns.dtype)

    rows = each(capacity + 1, len(setup.watched))
    numbers = each(capacity + 1)
    sketch = Sketch(rows, numbers, rows, rows, rows, rows, numbers)
    moments = Running(each(setup.dimension), each(setup.dimension))
    digest = Digest(sketch, each(), moments, moments, each(setup.width))
    return Ring(None, ring.statistics, summary=digest)


def is_diagonal(linear: Any) -> bool:
    """Whether a linear metric acts on each coordinate by itself."""
    if isinstance(linear, metrics.LowRank):
        return linear.stretch.size == 0
    return linear is None or isinstance(linear, metrics.Identity | metrics.Diagonal)


def advance_warm_up(
    setup: Setup, advance: Advance, plan: Plan, chains: Chains, ring: Ring, together: bool
) -> tuple[Chains, Ring]:
    """`advance(plan, chains, ring)`, which also keeps up the ring's digest if it has one."""
    if not isinstance(ring.summary, Digest):
        return advance(plan, chains, ring)

    def record(draw: Array, before: Chains, after: Chains, ring: Ring) -> Digest:
        row = lax.rem(draw, np.int32(ring.capacity))
        count = draw + 1 - plan.block.last_refit

        def of_one_chain(before: Chains, after: Chains, ring: Ring) -> Digest:
            num_steps = ring.statistics[row, STANDARD.index("num_steps")]
            return _with_draw(setup, plan, ring.summary, before, after, num_steps, row, count)

        return jax.vmap(of_one_chain)(before, after, ring)

    return draw_by_draw(advance, record, plan, chains, ring, together)


def draw_by_draw(
    advance: Advance, record: Record, plan: Plan, chains: Chains, ring: Ring, together: bool
) -> tuple[Chains, Ring]:
    """Go through a block one draw at a time, so that a draw is recorded once and not at each step.

    Unless the chains must go `together`, each goes through the whole block before the next.
    """
    block = plan.block
    num_draws = -(-block.num_steps // block.steps_per_draw)  # the budget may cut the last short

    def one_draw(i: Array, carry: tuple[Chains, Ring]) -> tuple[Chains, Ring]:
        before, ring = carry
        taken = i * block.steps_per_draw
        one: Block = block._replace(
            first_step=block.first_step + taken,
            first_draw=block.first_draw + i,
            num_steps=jnp.minimum(block.steps_per_draw, block.num_steps - taken),
        )
        after, written = advance(plan._replace(block=one), before, Ring(None, ring.statistics))
        ring = ring._replace(statistics=written.statistics)
        ring = ring._replace(summary=record(one.first_draw, before, after, ring))
        return varying_like((after, ring), carry)

    def all_draws(carry: tuple[Chains, Ring]) -> tuple[Chains, Ring]:
        return lax.fori_loop(np.int32(0), num_draws, one_draw, varying_like(carry, carry, block))

    def one_chain(place: Array, everyone: tuple[Chains, Ring]) -> tuple[Chains, Ring]:
        own = all_draws(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, place, 1), everyone))
        return jax.tree.map(
            lambda x, new: lax.dynamic_update_slice_in_dim(x, new, place, 0), everyone, own
        )

    everyone = chains, ring
    if together or len(chains.keys) == 1:
        return all_draws(everyone)
    return lax.fori_loop(0, len(chains.keys), one_chain, varying_like(everyone, everyone, block))


@as_numpy_would()
def _with_draw(
    setup: Setup,
    plan: Plan,
    digest: Digest,
    before: Chains,
    after: Chains,
    num_steps: Array,
    row: Array,
    count: Array,
) -> Digest:
    """One chain's digest with its latest draw, which is number `count` since the last refit."""
    state = after.states
    is_approach = after.metric is not None
    layers, linear = metrics.split(after.metric if is_approach else plan.metric)
    own_position = setup.free(state.position)
    own_gradient = setup.free(state.gradient)
    position, logdensity, gradient = maps.straighten(
        plan.map or layers, own_position, state.logdensity, own_gradient
    )
    force = metrics.checked(linear, position).apply_transpose(gradient)
    lead = before.params if is_approach else parts_of(before.params)[setup.spec.lead]
    momentum = state.momentum[: setup.dimension]
    if not is_diagonal(linear):
        gradient = force
        momentum = linear.apply(momentum)

    watched = setup.watched
    new_row = Sketch(
        position=position[watched],
        logdensity=logdensity,
        gradient=gradient[watched],
        travel=num_steps * lead.step_size * momentum[watched],
        own_position=own_position[watched],
        own_gradient=own_gradient[watched],
        power=(force**2).sum(),
    )
    count = count.astype(digest.count.dtype)
    return Digest(
        sketch=jax.tree.map(
            lambda rows, new: lax.dynamic_update_index_in_dim(rows, new.astype(rows.dtype), row, 0),
            digest.sketch,
            new_row,
        ),
        count=count,
        position=digest.position.with_value(position, count),
        gradient=digest.gradient.with_value(gradient, count),
        earlier=jnp.where(count == 1, state.position, digest.earlier),
    )
