"""`sampler="tempered"` at its defaults, on posteriors whose modes' weights are known.

TV is the total variation in those weights. BlackJAX's adaptive tempered SMC gets the same number
of gradients, rounded up to half a million, and the best of three settings for each posterior,
chosen in hindsight. Figures are medians over seeds, with their range. Runs are in float32.
"""

import math
import warnings
from functools import cache, partial

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import hmckit
from benchmarks import harness
from benchmarks.models.multimodal import TARGETS

# The ESS that each temperature keeps, and the HMC moves made there.
SMC_SETTINGS = [(0.5, 1), (0.5, 4), (0.9, 1)]
LEAPFROG_STEPS = 4


def tempered(target, seed):
    prior = {"log_prior": target.log_prior, "sample_prior": target.sample_prior}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hmckit.SamplingWarning)
        sampler = hmckit.recipe("tempered", **prior)
        result = hmckit.sample(
            seed, target.logdensity, target.start, sampler=sampler, progress=False
        )
    error = abs(float(result.log_evidence) - target.log_evidence)
    return {
        "tv": target.total_variation(result.draws),
        "evidence": error,
        "covered": bool(error < 3 * result.log_evidence_error),
        "doubtful": bool(result.doubtful),
        "findings": [finding.kind for finding in result.findings],
        "round trips": int(result.stats["num_round_trips"].sum()),
        "gradients": int(result.num_gradients),
    }


def smc_program(target, num_particles, num_moves):
    """A whole run. Each temperature takes its metric from the particles' spread and gradients, and
    its step from the last one's acceptance. Steps vary between particles, as modes' widths do.
    """

    def loglikelihood(x):
        return jnp.nan_to_num(target.logdensity(x) - target.log_prior(x), nan=-jnp.inf)

    def run(key, ess):
        def advance(carry):
            key, state, step, log_evidence, count = carry
            key, step_key, jitter_key = jax.random.split(key, 3)
            level = jax.grad(
                lambda x: target.log_prior(x) + state.tempering_param * loglikelihood(x)
            )
            slopes = abs(jax.vmap(level)(state.particles[:200])).mean(0)
            parameters = {
                "step_size": step
                * 2 ** jax.random.uniform(jitter_key, (num_particles,), minval=-1),
                "inverse_mass_matrix": (slopes + 1 / state.particles.std(0))[None] ** -2,
                "num_integration_steps": np.array([LEAPFROG_STEPS]),
            }
            state, info = blackjax.adaptive_tempered_smc(
                target.log_prior,
                loglikelihood,
                blackjax.hmc.build_kernel(),
                blackjax.hmc.init,
                parameters,
                blackjax.smc.resampling.systematic,
                ess,
                num_mcmc_steps=num_moves,
            ).step(step_key, state)
            step *= jnp.exp(1.5 * (info.update_info.acceptance_rate.mean() - 0.7))
            return key, state, step, log_evidence + info.log_likelihood_increment, count + 1

        key, prior_key = jax.random.split(key)
        particles = jax.vmap(target.sample_prior)(jax.random.split(prior_key, num_particles))
        first = key, blackjax.smc.tempered.init(particles), 2 * len(target.start) ** -0.25, 0.0, 0
        _, state, _, log_evidence, count = jax.lax.while_loop(
            lambda carry: (carry[1].tempering_param < 1) & (carry[4] < 1000), advance, first
        )
        return state.particles, state.weights, log_evidence, count

    return jax.jit(run)


def smc(target, programs, budget, ess, num_moves, seed):
    """A pilot, which is not charged for, counts the temperatures. That sets the particles."""
    cost = num_moves * LEAPFROG_STEPS + 2  # a gradient to begin the moves, and a value to reweigh
    num_particles = budget // (cost * int(programs(300, 4)(jax.random.key(0), ess)[3]))
    program = programs(num_particles, num_moves)
    particles, weights, log_evidence, count = program(jax.random.key(seed), ess)
    return {
        "tv": target.total_variation(particles, np.asarray(weights, float)),
        "evidence": abs(float(log_evidence) - target.log_evidence),
        "gradients": int(count) * cost * num_particles,
    }


def compare(name, seeds):
    """One row of the table."""
    target = TARGETS[name]()
    programs = cache(partial(smc_program, target))

    def each_seed(who, function, *key):
        runs = (harness.measure("modes", who, [name, *key, s], partial(function, s)) for s in seeds)
        return [run for run in runs if run]

    ours = each_seed("hmckit", partial(tempered, target))
    spent = int(harness.median(ours, "gradients") or 0)
    budget = 500_000 * math.ceil(spent / 500_000)
    peers = {
        setting: each_seed(
            f"blackjax smc {setting}", partial(smc, target, programs, budget, *setting), budget
        )
        for setting in SMC_SETTINGS * bool(budget)
    }
    best = min(peers, key=lambda setting: harness.median(peers[setting], "tv") or 1, default=None)
    return {
        "posterior": name,
        "gradients": f"{spent:,}",
        "TV": harness.spread(ours, "tv"),
        "SMC's TV": harness.spread(peers.get(best, []), "tv"),
        "log evidence off by": harness.spread(ours, "evidence"),
        "SMC's off by": harness.spread(peers.get(best, []), "evidence"),
        "within 3 errors": harness.count(ours, "covered"),
        "doubtful": harness.count(ours, "doubtful"),
        "round trips": harness.median(ours, "round trips"),
        "SMC's ESS and moves": best,
        "SMC's gradients": harness.median(peers.get(best, []), "gradients"),
    }


def run(full):
    with harness.precision("float32"):
        return [compare(name, harness.seeds(3)) for name in list(TARGETS)[: None if full else 1]]
