"""Adaptive-step HMC against plain HMC: on a funnel, and on the paper's mixture."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import hmckit
from benchmarks.papers.chains import chain_runner, over_seeds, step_size_for
from hmckit.diagnostics import ess

NECK_MASS = 0.15866  # P(v < −3)
NUM_SEEDS, CHAINS_PER_SEED = 4, 16


def run(full):
    return funnel(full) + mixture(full)


def funnel(full):
    """Each sampler's best tuning on a grid, among those that get P(v < −3) right.

    Chains start from N(0, I), spend about equally many gradients, and drop their first tenth.
    Right means within 2.5 standard errors, taken across chains. ESS is per 1,000 gradients.
    `ess_from_error` is the indicator's, from how far the chains' means are from the exact value;
    the others come from autocorrelations, which flatter a chain that never enters the neck.
    The quick run has fewer tunings, and too few draws to tell right from wrong reliably.
    """
    logdensity = hmckit.targets.funnel(10).logdensity
    by_hand = hmckit.adaptive_step_hmc(logdensity, lambda q, p: (1 + jnp.exp(-q[0])) ** -0.5)
    samplers = {  # kernel, gradients a step, step sizes, lengths
        "hmc": (hmckit.hmc(logdensity), 1, (0.05, 0.035, 0.07, 0.1, 0.15), (4.0, 2.0, 8.0)),
        "hand-written sigma": (by_hand, 1, (0.5, 0.65), (4.0, 8.0)),
        "default sigma": (hmckit.adaptive_step_hmc(logdensity), 2, (0.35, 0.45), (4.0, 8.0)),
    }
    budget = 150_000 if full else 15_000
    trials = {}
    for name, (kernel, cost, step_sizes, lengths) in samplers.items():
        runner = chain_runner(kernel, lambda q: q[0])
        grid = itertools.product(step_sizes, lengths) if full else [(step_sizes[0], lengths[0])]
        trials[name] = [_funnel_trial(runner, e, t, budget * e / (t * cost)) for e, t in grid]

    rows = []
    for measure in ("ess_of_v", "ess_of_indicator", "ess_from_error"):
        best = {
            name: max(tried, key=lambda trial: (trial["right"], trial[measure]))
            for name, tried in trials.items()
        }
        for name, trial in best.items():
            labels = {"target": "funnel", "sampler": name, "best_by": measure}
            rows.append(labels | trial | {"times_hmc": trial[measure] / best["hmc"][measure]})
    return rows


def _funnel_trial(runner, step_size, length, num_draws):
    starts = jax.random.normal(jax.random.key(0), (NUM_SEEDS * CHAINS_PER_SEED, 10))
    v, infos = runner(1, starts, hmckit.Params(step_size, length), num_draws)
    kept = slice(v.shape[1] // 10, None)
    v, thousands = v[:, kept], infos.num_gradients[:, kept].sum() / NUM_SEEDS / 1000
    in_neck = (v < -3).astype(float)
    mass, error = in_neck.mean(), in_neck.mean(axis=1).std(ddof=1) / len(v) ** 0.5
    row = {
        "step_size": step_size,
        "length": length,
        "neck_mass": float(mass),
        "neck_mass_se": float(error),
        "exact_neck_mass": NECK_MASS,
        "right": bool(abs(mass - NECK_MASS) < 2.5 * error),
        "diverged": float(infos.diverged.mean()),
    }
    for name, values in [("ess_of_v", v), ("ess_of_indicator", in_neck)]:
        groups = np.split(values, NUM_SEEDS)
        row |= over_seeds(name, [ess(group, "mean") / thousands for group in groups])
    squares = ((in_neck.mean(axis=1) - NECK_MASS) ** 2).reshape(NUM_SEEDS, -1).mean(axis=1)
    unit = CHAINS_PER_SEED * NECK_MASS * (1 - NECK_MASS) / thousands
    # Errors are averaged before they are inverted, so that one lucky seed cannot dominate.
    return (
        row
        | over_seeds("ess_from_error", unit / squares)
        | {"ess_from_error": float(unit / squares.mean())}
    )


def mixture(full):
    """Section 5 of the paper: 10⁴ draws of 5 steps, at 95% acceptance, of 1/(1 + e^(−q₁)).

    `ess` comes from each chain's autocorrelations, which mislead when it stays in one mode.
    `ess_from_error` comes from how far the chains' means are from the exact ½.
    """
    target = hmckit.targets.symmetric_bimodal()
    num_runs, num_draws = (100, 10_000) if full else (10, 1_000)
    adaptive = hmckit.adaptive_step_hmc(
        target.logdensity, lambda q, p: jnp.exp(-(p[0] ** 2) / 28), z_range=(0.7, 6), jitter=0
    )
    samplers = [
        ("hmc", hmckit.hmc(target.logdensity, jitter=0), 9.2),
        ("uniform z", adaptive, 15.0),
    ]
    starts = target.sample(jax.random.key(0), num_runs)

    def five_steps(step_size):
        return hmckit.Params(step_size, 5 * step_size)

    rows = []
    for name, kernel, published in samplers:
        runner = chain_runner(kernel, lambda q: q[0])
        step_size = step_size_for(0.95, runner, starts, five_steps)
        first, infos = runner(1, starts, five_steps(step_size), num_draws)
        observable = 1 / (1 + np.exp(-first))
        sizes = ess(observable.T[None], "mean")
        squared_error = np.mean((observable.mean(axis=1) - 0.5) ** 2)
        rows.append(
            {"target": "mixture", "sampler": name, "draws": num_draws, "seeds": num_runs}
            | {"step_size": step_size, "acceptance": float(infos.acceptance.mean())}
            | {"published_ess": published}
            | over_seeds("ess", sizes)
            | {"median_ess": float(np.median(sizes))}
            | {"ess_from_error": float(observable.var() / squared_error)}
            | over_seeds("crossings", [_crossings(chain) for chain in first])
        )
    return rows


def _crossings(chain):
    """Trips from one mode to the other. Wavering on the ridge between them does not count."""
    return np.count_nonzero(np.diff(np.sign(chain[abs(chain) > 2])))
