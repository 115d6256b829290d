"""Many chains at fixed `Params`, compiled once for any tuning and any number of draws."""

import math

import jax
import numpy as np

import hmckit

CHUNK = 100


def chain_runner(kernel, keep):
    """`(seed, starts, params, num_draws) -> (kept, infos)`, each shaped (chain, draw, ...).

    `keep(position)` is what is stored. `num_draws` is rounded up to whole chunks.
    """
    init = jax.jit(jax.vmap(kernel.init))

    def chunk(key, number, state, params):
        key = jax.random.fold_in(key, number)
        state, (positions, infos) = hmckit.run(key, kernel, state, params, CHUNK)
        return state, (jax.vmap(keep)(positions), infos)

    chunks = jax.jit(jax.vmap(chunk, (0, None, 0, None)))

    def run(seed, starts, params, num_draws):
        first, keys = jax.random.split(jax.random.key(seed), (2, len(starts)))
        states, parts = init(first, starts), []
        for number in range(math.ceil(num_draws / CHUNK)):
            states, part = chunks(keys, number, states, params)
            parts.append(part)
        return jax.tree.map(lambda *x: np.concatenate(x, axis=1), *parts)

    return run


def over_seeds(name, values):
    """Two columns of a row: the mean over seeds, and the standard deviation."""
    return {name: float(np.mean(values)), f"{name}_sd": float(np.std(values, ddof=1))}


def step_size_for(acceptance, run, starts, params_at):
    """The step size with this mean acceptance, by bisection. `params_at(step_size)` is used."""
    low, high = 0.02, 20.0
    for _ in range(9):
        middle = math.sqrt(low * high)
        accepted = run(0, starts, params_at(middle), CHUNK)[1].acceptance.mean()
        low, high = (middle, high) if accepted > acceptance else (low, middle)
    return math.sqrt(low * high)
