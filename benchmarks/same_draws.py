"""Check that a change to the code changes no draw.

Before the change:  python -m benchmarks.same_draws record FOLDER
After it:           python -m benchmarks.same_draws compare FOLDER

Names of cases may follow the folder. Draws repeat only on one machine, under one version of JAX.
"""

import argparse
import hashlib
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import hmckit
from hmckit import adapt

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def skewed(x):
    """Correlated log-gamma variables of different scales."""
    z = (x - 0.8 * jnp.roll(x, 1).at[0].set(0)) / np.logspace(-1, 1, x.size)
    return jnp.sum(4 * z - jnp.exp(z))


def centred_schools(position):
    theta = position["theta"]
    tau = position["tau"]
    prior = -0.5 * (position["mu"] / 5) ** 2 - jnp.log1p((tau / 5) ** 2)
    effects = jnp.sum(-0.5 * ((theta - position["mu"]) / tau) ** 2 - jnp.log(tau))
    return prior + effects - 0.5 * jnp.sum(((EFFECTS - theta) / ERRORS) ** 2)


def two_modes(x):
    return jnp.logaddexp(-0.5 * jnp.sum((x - 6) ** 2), -0.5 * jnp.sum((x + 6) ** 2) - 1)


def labelled(position):
    return -0.5 * jnp.sum((position["x"] - position["k"]) ** 2)


def draw_label(key, position):
    logits = -0.5 * ((position["x"][None] - jnp.arange(2.0)[:, None]) ** 2).sum(axis=1)
    return {"k": jax.random.categorical(key, logits)}


def langevin(logdensity):
    """A kernel as a user would write it."""

    def init(key, position):
        return hmckit.State(position, *jax.value_and_grad(logdensity)(position))

    def step(key, state, params):
        noise_key, accept_key = jax.random.split(key)
        noise = jax.random.normal(noise_key, state.position.shape, state.position.dtype)
        half_kicked = noise + params.step_size / 2 * state.gradient
        proposal = init(key, state.position + params.step_size * half_kicked)
        momentum = half_kicked + params.step_size / 2 * proposal.gradient
        gain = proposal.logdensity - state.logdensity
        log_ratio = gain + (noise @ noise - momentum @ momentum) / 2
        return hmckit.accept(accept_key, log_ratio, proposal, state)

    return hmckit.Kernel(init, step)


def hmc_and_walk(logdensity):
    return hmckit.compose(hmckit.hmc(logdensity), hmckit.random_walk(logdensity))


def fit(logdensity=skewed, start=None, key=0, **options):
    start = np.zeros(5) if start is None else start
    result = hmckit.sample(key, logdensity, start, num_draws=60, progress=False, **options)
    return result.draws, result.num_gradients, result.params


def under_jit(**options):
    return jax.jit(lambda key: fit(key=key, **options))(0)


def own_adaptation():
    return hmckit.Sampler(hmckit.hmc, adapt.chain(adapt.dual_averaging(), adapt.fisher_metric()))


def funnel():
    start = {"mu": 0.0, "tau": 1.0, "theta": np.zeros(8)}
    return fit(centred_schools, start, constraints={"tau": hmckit.constraints.positive})


def importance():
    def log_prior(x):
        return jnp.sum(jax.scipy.stats.norm.logpdf(x, scale=3))

    def sample_prior(key):
        return 3 * jax.random.normal(key, (2,))

    def log_likelihood(x):
        return -2 * jnp.sum((x - 1) ** 2)

    found = hmckit.evidence(0, log_likelihood, log_prior=log_prior, sample_prior=sample_prior)
    return found.log_evidence


CASES = {
    "auto": fit,
    "auto_large": lambda: fit(start=np.zeros(100)),
    "auto_many_chains": lambda: fit(start=np.zeros(70), num_chains=32),
    "auto_fixed_budget": lambda: fit(num_warmup=90),
    "auto_far_start": lambda: fit(start=np.array([8.0, 0, 0, 0, 0])),
    "auto_params": lambda: fit(params=fit()[2], key=1),
    "auto_warm_start": lambda: fit(warm_start=fit()[2], key=1),
    "auto_jit": under_jit,
    "funnel": funnel,
    "nuts": lambda: fit(sampler="nuts"),
    "fdhmc": lambda: fit(sampler="fdhmc"),
    "mclmc": lambda: fit(sampler="mclmc"),
    "mclmc_jit": lambda: under_jit(sampler="mclmc"),
    "mchmc": lambda: fit(sampler="mchmc"),
    "billiard": lambda: fit(sampler="billiard"),
    "adaptive_step": lambda: fit(sampler="adaptive_step_hmc"),
    "bounds": lambda: fit(sampler=hmckit.recipe("hmc", bounds=(-0.5, None))),
    "own_kernel": lambda: fit(sampler=hmckit.recipe(langevin)),
    "composed": lambda: fit(sampler=hmckit.recipe(hmc_and_walk)),
    "own_adaptation": lambda: fit(sampler=own_adaptation(), num_warmup=100),
    "own_adaptation_jit": lambda: under_jit(sampler=own_adaptation(), num_warmup=100),
    "gibbs": lambda: fit(
        labelled, {"k": 0, "x": np.zeros(2)}, sampler=hmckit.recipe("auto", gibbs=[draw_label])
    ),
    "tune": lambda: hmckit.tune(0, skewed, np.zeros((4, 5)), "hmc")[1],
    "tempered": lambda: fit(two_modes, np.zeros(2), sampler="tempered"),
    "importance": importance,
}


def digest(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hmckit.SamplingWarning)
        leaves = jax.tree.leaves(CASES[name]())
    return hashlib.sha256(b"".join(np.asarray(x, float).tobytes() for x in leaves)).hexdigest()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)

    changed = []
    for name in options.cases or CASES:
        path = options.folder / name
        if options.action == "record":
            path.write_text(digest(name))
            print(f"{name}: recorded", flush=True)
        elif path.read_text() == digest(name):
            print(f"{name}: the same", flush=True)
        else:
            print(f"{name}: CHANGED", flush=True)
            changed.append(name)
    sys.exit(f"The draws changed: {', '.join(changed)}." if changed else 0)


if __name__ == "__main__":
    main()
