"""Decide how long vectorised chains advance before those that have ended begin a new trajectory.

A *tick* is one step of the integrator for all chains, and a *round* is the ticks between two such
beginnings. Chains that are at the same draw have trajectories of the same length, so they all end
on the same tick and a round wastes nothing. A chain whose step was halved needs more ticks. If the
others do not wait for it, it falls out of step, and wastes a part of every later round.

So the chains do wait for a minority, but only as long as that is rare. Ticks that are not spent
waiting earn *credit*, and waiting spends it. In a funnel halvings are common, the credit runs out,
and the chains stop waiting. The fits of a caller's `vmap` count as one ensemble, since otherwise
each round would last as long as it does in the slowest fit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hmckit.dynamics.lanes import lane_mean
from hmckit.trees import select, varying_like

# A tick of waiting costs this much credit, and any other tick earns 1. So at most about a fifth of
# all ticks are spent waiting.
_COST_OF_WAITING = 4
_MOST_CREDIT = 2**30  # it is counted in 32 bits
# An accelerator stands idle while its host reads a loop's condition, so it does so less often.
_TICKS_PER_READ = 4


class _Round(NamedTuple):
    walks: Any
    credit: Array
    goes_on: Array


def play_round(
    advance: Callable[[Any], Any], walks: Any, live: Array, credit: Array
) -> tuple[Any, Array]:
    """Advance the `live` walks until half have ended, and then on while `credit` lasts.

    `advance` takes and returns the walks of all chains. Returns them, and the credit left.
    """

    @jax.jit  # so that it is traced once
    def tick(walks: Any) -> Any:
        return varying_like(jax.vmap(select)(walks.running, advance(walks), walks), walks)

    def count_live(flags: Array) -> Array:
        return lane_mean(jnp.sum(flags & live, dtype=jnp.float32))

    half = count_live(live) / 2

    def counted_tick(now: _Round) -> _Round:
        walks = tick(now.walks)
        running = count_live(walks.running)
        waits = (running > 0) & (running <= half) & (now.credit >= _COST_OF_WAITING)
        earned = jnp.minimum(now.credit + 1, _MOST_CREDIT)
        credit = jnp.where(waits, now.credit - _COST_OF_WAITING, earned)
        return varying_like(_Round(walks, credit, (running > half) | waits), walks)

    def in_batches(walks: Any) -> Any:
        """Take the ticks that are sure to be needed, without asking after each."""
        return lax.while_loop(
            lambda walks: count_live(walks.steps_left > _TICKS_PER_READ) > half,
            lambda walks: lax.fori_loop(0, _TICKS_PER_READ, lambda _, x: tick(x), walks),
            walks,
        )

    if hasattr(walks, "steps_left"):  # see `base.Loop`
        walks = lax.platform_dependent(walks, cpu=lambda walks: walks, default=in_batches)
    first = varying_like(_Round(walks, credit, jnp.bool_(True)), walks, credit)
    last = lax.while_loop(lambda now: now.goes_on, counted_tick, first)
    return last.walks, last.credit
