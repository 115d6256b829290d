"""The four models of the MCLMC authors' benchmark (reubenharry/sampler-benchmarks, at 7ad0700).

Its figure is the gradients of one chain until the worst (E[x²] − truth)² / Var[x²] over the
parameters stays under 0.01, where that error is the median over chains. The published rows are
its best self-tuned ones, and leave tuning out. Here each chain is a call of `sample` with one
chain, so that it tunes alone, and the last columns count that tuning.

E[x²] is from inference-gym's Stan runs, and for volatility from the authors. inference-gym has no
Var[x²], so that is taken from all the chains' draws. A draw of "mclmc" is many steps, of which
only the last is kept. The authors average over every step.
"""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import hmckit
from benchmarks import harness, models
from benchmarks.fields import targets
from benchmarks.fields.field import normal
from benchmarks.models.data import gym_moments

LOW_ERROR = 0.01
PUBLISHED = {
    "brownian_motion": {"NUTS": 33_462, "MAMS": 14_366, "MCLMC": 8_834},
    "sparse_german_credit": {"NUTS": 110_828, "MAMS": 63_807, "MCLMC": 32_083},
    "item_response": {"NUTS": 71_758, "MAMS": 47_414, "MCLMC": 19_020},
    "volatility": {"NUTS": 1_329_027, "MAMS": 402_531, "MCLMC": 318_704},
}
SAMPLERS = ["auto", "mclmc"]
BUDGET = 3  # A chain samples for this many times the best published figure,
MOST_NUMBERS = 12_000_000  # unless its draws would hold more numbers than this.
PILOT_DRAWS = 50


def brownian_motion():
    """inference-gym's random walk with unknown scales, and the middle third unobserved."""
    from inference_gym.internal.datasets import brownian_motion_missing_middle_observations as data

    seen = np.flatnonzero(np.isfinite(data.OBSERVED_LOC))
    observed = data.OBSERVED_LOC[seen].astype(float)

    def logdensity(p):
        steps = jnp.diff(p["locations"], prepend=0.0)
        residuals = observed - p["locations"][seen]
        return sum(
            normal(x * jnp.exp(-log_sd)) - x.size * log_sd + normal(log_sd, sd=2.0)
            for x, log_sd in [(steps, p["log_innovation"]), (residuals, p["log_noise"])]
        )

    def parameters(p):
        scales = np.exp([p["log_innovation"], p["log_noise"]])
        return np.column_stack([*scales, p["locations"]])

    mean, sd = gym_moments(
        "brownian_motion_unknown_scales_missing_middle_observations",
        "innovation_noise_scale",
        "observation_noise_scale",
        "locs",
    )
    start = {"locations": np.zeros(30), "log_innovation": 0.0, "log_noise": 0.0}
    return logdensity, start, (), parameters, mean**2 + sd**2, None


def volatility():
    field = targets.volatility()
    flat = models.load("volatility")

    def parameters(p):
        return np.column_stack([p["log_r"], np.exp(p["log_sigma"]), np.exp(p["log_nu"])])

    return field.logdensity, field.start, field.args, parameters, flat.mean, flat.sd**2


def problem(name):
    """The density, a start, the data, a map from draws to parameters, E[x²] and any Var[x²]."""
    if name in ("brownian_motion", "volatility"):
        return brownian_motion() if name == "brownian_motion" else volatility()
    model = models.load(name)
    start = np.zeros(model.dimension)
    return model.logdensity, start, model.args, model.parameters, model.second_moment, None


def worst_errors(squares, truth, variance):
    """After each draw, the median over chains of the worst error. Axes are (chain, draw, x)."""
    counts = np.arange(1, squares.shape[1] + 1)[:, None]
    errors = [((chain.cumsum(0) / counts - truth) ** 2 / variance).max(1) for chain in squares]
    return np.median(errors, axis=0)


def draws_to_low_error(errors):
    """The number of draws from which the error stays low, or None if it ends high."""
    high = np.flatnonzero(~(errors < LOW_ERROR))
    needed = int(high[-1]) + 2 if high.size else 1
    return needed if needed <= len(errors) else None


def measure(name, sampler, num_chains, num_draws):
    logdensity, start, args, parameters, truth, variance = problem(name)
    options = {"args": args, "sampler": sampler, "num_chains": 1, "progress": False}

    def fit(seed, num_draws):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hmckit.SamplingWarning)
            return hmckit.sample(seed, logdensity, start, num_draws=num_draws, **options)

    if num_draws is None:
        cost = fit(0, PILOT_DRAWS).stats["num_gradients"].mean()
        affordable = BUDGET * min(PUBLISHED[name].values()) / cost
        num_draws = int(min(affordable, MOST_NUMBERS / truth.size))
    squares, sampling, tuning, doubtful = [], [], [], 0
    for seed in range(num_chains):
        result = fit(seed, num_draws)
        squares.append(parameters(jax.tree.map(lambda x: x[0], result.draws)) ** 2)
        sampling.append(result.stats["num_gradients"][0].cumsum())
        tuning.append(result.num_gradients - sampling[-1][-1])
        doubtful += result.doubtful
    squares = np.array(squares)
    errors = worst_errors(squares, truth, squares.var((0, 1)) if variance is None else variance)
    needed = draws_to_low_error(errors)
    spent = np.mean(sampling, axis=0)
    return {
        "sampling": float(spent[needed - 1]) if needed else None,
        "tuning": float(np.mean(tuning)),
        "budget": float(spent[-1]),
        "final error": float(errors[-1]),
        "doubtful": f"{doubtful}/{num_chains}",
    }


def row(name, sampler, record):
    sampling = record["sampling"]
    total = sampling and sampling + record["tuning"]
    return {
        "model": name,
        **{f"published {who}": f"{figure:,}" for who, figure in PUBLISHED[name].items()},
        "hmckit": sampler,
        "gradients": sampling or f"over {record['budget']:,.0f}",
        "tuning": record["tuning"],
        "both": total,
        "both ÷ best published": harness.ratio(total, min(PUBLISHED[name].values())),
        "final error": record["final error"],
        "doubtful": record["doubtful"],
    }


def run(full):
    names = harness.targets(list(PUBLISHED) if full else ["brownian_motion"], PUBLISHED)
    size = harness.CHOICES.chains or (8 if full else 3), harness.CHOICES.draws
    rows = []
    for name in names:
        for sampler in SAMPLERS:
            compute = partial(measure, name, sampler, *size)
            record = harness.measure("mclmc_authors", f"hmckit-{sampler}", [name, *size], compute)
            if record:
                rows.append(row(name, sampler, record))
    return rows
