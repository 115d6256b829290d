"""Gradient slots spent for each gradient used, with 128 vectorised chains.

A slot is one chain's place in one batched evaluation, so 1 means that no chain ever waits.
The count covers the whole call of `sample`, warm-up included, on a skewed target in 10 dimensions.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import hmckit

SAMPLERS = ["auto", "nuts", "hmc", "fdhmc", "mclmc", "mchmc", "adaptive_step_hmc", "billiard"]


def slots_per_gradient(logdensity, start, num_chains=128, **options):
    batches = []

    def counted(x):
        # With no arguments, a callback runs once for the whole batch.
        jax.debug.callback(lambda: batches.append(1))
        return logdensity(x)

    options |= {"num_chains": num_chains, "chain_method": "vectorised", "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hmckit.SamplingWarning)
        result = hmckit.sample(0, counted, start, **options)
    jax.effects_barrier()
    return len(batches) * num_chains / result.num_gradients


def run(full):
    def skewed(x):
        return jnp.sum(2 * x - jnp.exp(x))

    # With this σ, every counted gradient is an evaluation of the log density.
    adaptive = hmckit.recipe("adaptive_step_hmc", sigma=lambda q, p: (1 + jnp.exp(q[0])) ** -0.2)
    rows = []
    for name in SAMPLERS if full else ["nuts"]:
        sampler = adaptive if name == "adaptive_step_hmc" else name
        rows.append(
            {"sampler": name, "slots": slots_per_gradient(skewed, np.zeros(10), sampler=sampler)}
        )
    return rows
