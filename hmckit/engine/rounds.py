"""How long vectorised chains advance their trajectories before those that have ended draw again.

Chains at the same draw have trajectories of the same length, so a round wastes nothing on them.
One that falls behind wastes a part of every later round. So chains wait for a rare halved
trajectory, but only while that has cost little. In a funnel they soon stop waiting. The fits of
a caller's `vmap` count as one ensemble, or each round would last as long as in the slowest fit.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hmckit.dynamics.lanes import lane_mean
from hmckit.trees import select, varying_like

_PATIENCE = 4  # each tick spent waiting for a minority must be earned by this many others
_TICKS_PER_READ = 4  # an accelerator stands idle while its host reads a loop's flag


def play_round(
    advance: Callable[[Any], Any], walks: Any, live: Array, credit: Array
) -> tuple[Any, Array]:
    """Advance the `live` walks until most have ended, and on while `credit` lasts.

    `advance` takes and returns the walks of all chains. Returns them, and the credit left.
    """

    @jax.jit  # so that it is traced once
    def tick(walks: Any) -> Any:
        return varying_like(jax.vmap(select)(walks.running, advance(walks), walks), walks)

    def share(flags: Array) -> Array:
        return lane_mean(jnp.sum(flags & live, dtype=jnp.float32))

    half = share(live) / 2

    def counted_tick(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        walks, credit, _ = carry
        walks = tick(walks)
        running = share(walks.running)
        waits = (running > 0) & (running <= half) & (credit >= _PATIENCE)
        credit = jnp.where(waits, credit - _PATIENCE, jnp.minimum(credit + 1, 2**30))
        return varying_like((walks, credit, (running > half) | waits), walks)

    def in_batches(walks: Any) -> Any:
        """Take the ticks that are sure to be needed without asking after each."""
        return lax.while_loop(
            lambda walks: share(walks.steps_left > _TICKS_PER_READ) > half,
            lambda walks: lax.fori_loop(0, _TICKS_PER_READ, lambda _, x: tick(x), walks),
            walks,
        )

    if hasattr(walks, "steps_left"):
        walks = lax.platform_dependent(walks, cpu=lambda walks: walks, default=in_batches)
    first = varying_like((walks, credit, jnp.bool_(True)), walks, credit)
    return lax.while_loop(lambda carry: carry[2], counted_tick, first)[:2]
