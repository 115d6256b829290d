"""Figure 3 of the microcanonical paper: without bounces, even 500 chains do not converge.

The chains start from N(0, I) and take leapfrog steps of 0.5 on a 50-dimensional Gaussian. The
paper does not say over which draws it takes b₂, so three readings are given. With 500 exact draws
b₂ is √(2/500) = 0.063, so its 0.02 cannot come from the last step alone.
"""

import jax
import jax.numpy as jnp
import numpy as np

import hmckit
from benchmarks.papers.chains import over_seeds
from hmckit.diagnostics import init_moments, second_moment_errors, update_moments

NUM_CHAINS = 500


def run(full):
    num_steps, num_seeds = (10_000, 4) if full else (1_000, 2)
    target = hmckit.targets.ill_conditioned_gaussian(50, spacing="linear", seed=None)
    kernel = hmckit.mchmc(
        target.logdensity,
        integrator=hmckit.integrators.leapfrog,
        hamiltonian=hmckit.hamiltonians.variable_mass,
    )

    def chain(key, length):
        place, first, rest = jax.random.split(key, 3)
        state = kernel.init(first, jax.random.normal(place, (target.dimension,)))

        def step(carry, key):
            state, info = kernel.step(key, carry[0], hmckit.Params(0.5, length))
            moments = update_moments(carry[1], state.position**2, info.log_weight)
            return (state, moments), info.log_weight

        def half(state, keys):
            (state, moments), weights = jax.lax.scan(
                step, (state, init_moments(state.position)), keys
            )
            return state, (moments.mean, weights[-1])

        state, (means, log_weights) = jax.lax.scan(
            half, state, jax.random.split(rest, (2, num_steps // 2))
        )
        return means, state.position**2, log_weights[-1]

    @jax.jit
    def errors(key, length):
        keys = jax.random.split(key, NUM_CHAINS)
        means, last, log_weights = jax.vmap(chain, (0, None))(keys, length)
        estimates = jnp.stack(
            [means.mean(axis=(0, 1)), means[:, 1].mean(axis=0), jax.nn.softmax(log_weights) @ last]
        )
        return second_moment_errors(estimates, target.second_moment).b2

    rows = []
    tuning_free = float(np.sqrt(target.variance.sum()))  # the paper's L = σ·√d
    for name, length, published in [("no bounces", np.inf, 0.70), ("bounces", tuning_free, 0.02)]:
        b2 = np.array([errors(jax.random.key(seed), length) for seed in range(num_seeds)])
        rows.append(
            {"dynamics": name, "steps": num_steps, "seeds": num_seeds, "published_b2": published}
            | over_seeds("b2_all_steps", b2[:, 0])
            | over_seeds("b2_second_half", b2[:, 1])
            | over_seeds("b2_last_step", b2[:, 2])
        )
    return rows
