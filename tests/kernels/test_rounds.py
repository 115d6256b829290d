"""Vectorised chains wait for a rare slow trajectory, but not for frequent ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hmckit.engine.rounds import play_round


class Countdown(NamedTuple):
    steps_left: jax.Array
    running: jax.Array


def ticks_for(costs, num_fits):
    """The ticks in which chains make draws that cost so many, shaped (chain, draw)."""
    ticks, (num_chains, num_draws) = [], costs.shape

    def advance(walks):
        jax.debug.callback(lambda: ticks.append(1))
        return Countdown(walks.steps_left - 1, walks.steps_left > 1)

    @jax.jit
    def play(walks, live, credit):
        by_fit = jax.tree.map(lambda x: x.reshape(num_fits, -1), (walks, live))
        walks, credit = jax.vmap(lambda *own: play_round(advance, *own, credit))(*by_fit)
        return jax.tree.map(jnp.ravel, walks), credit[0]

    done, left, credit = np.zeros(num_chains, int), costs[:, 0], jnp.int32(num_draws)
    while (live := done < num_draws).any():
        walks, credit = play(Countdown(left, left > 0), live, credit)
        done = done + (live & ~np.asarray(walks.running))
        following = costs[np.arange(num_chains), np.minimum(done, num_draws - 1)]
        left = np.where(walks.running, walks.steps_left, following)
    jax.effects_barrier()
    return len(ticks)


@pytest.mark.parametrize(
    ("num_chains", "rate", "slowdown", "allowed", "num_fits"),
    [(4, 0, 1, 1, 1), (4, 0.01, 3, 1.1, 1), (64, 0.03, 20, 1.5, 1), (64, 0.03, 20, 1.5, 16)],
)
def test_a_block_costs_little_more_than_its_slowest_chain(
    num_chains, rate, slowdown, allowed, num_fits
):
    rng = np.random.default_rng(0)
    halved = rng.random((num_chains, 100)) < rate
    costs = rng.integers(2, 7, 100) * np.where(halved, slowdown, 1)
    slowest = costs.sum(axis=1).max()
    assert slowest <= ticks_for(costs, num_fits) <= allowed * slowest
    assert num_chains < 64 or costs.max(axis=0).sum() > 4 * slowest  # the cost of always waiting
