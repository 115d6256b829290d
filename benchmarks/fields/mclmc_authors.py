"""The four models of the MCLMC authors' benchmark (reubenharry/sampler-benchmarks, at 7ad0700).

Its figure is the gradients of one chain until the worst (E[x²] − truth)² / Var[x²] over the
parameters stays under 0.01, where that error is the median over chains. The published rows are
its best self-tuned ones, and leave tuning out. Here each chain is a call of `sample` with one
chain, so that it tunes alone, and the last columns count that tuning.

The Brownian motion's moments are exact, and those of volatility are the authors'. For the other two
E[x²] is from inference-gym's Stan runs, which give no Var[x²], so that is taken from all our
draws. A draw of "mclmc" is many steps, of which only the last is kept, where the authors use all.
"""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import hmckit
from benchmarks import harness, models
from benchmarks.fields import targets
from benchmarks.fields.field import normal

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
NUM_LOCATIONS = 30
LOG_SCALE_SD = 2.0  # Of the Brownian motion's priors.


def brownian_truth(seen, observed):
    """E[x²] and Var[x²], by quadrature over the two scales, given which the locations are normal.

    inference-gym's own moments are too far from these to serve: exact draws would score 0.05.
    """
    times = np.arange(1, NUM_LOCATIONS + 1)
    walk = np.minimum.outer(times, times)
    eigenvalues, vectors = np.linalg.eigh(walk[np.ix_(seen, seen)])
    data = observed @ vectors
    covariances = walk[:, seen] @ vectors
    log_scales = np.mgrid[-12:2:0.1, -12:2:0.1].reshape(2, -1).T
    powers = np.exp(2 * log_scales)
    innovation, noise = np.hsplit(powers, 2)
    totals = innovation * eigenvalues + noise
    costs = np.hstack([data**2 / totals + np.log(totals), (log_scales / LOG_SCALE_SD) ** 2])
    weights = special.softmax(-0.5 * costs.sum(1))
    means = innovation * (data / totals) @ covariances.T
    variances = innovation * times - innovation**2 / totals @ covariances.T**2
    second = weights @ np.hstack([powers, means**2 + variances])
    fourth = weights @ np.hstack(
        [powers**2, means**4 + 6 * means**2 * variances + 3 * variances**2]
    )
    return second, fourth - second**2


def brownian_motion():
    """inference-gym's random walk with unknown scales, and the middle third unobserved."""
    from inference_gym.internal.datasets import brownian_motion_missing_middle_observations as data

    seen = np.flatnonzero(np.isfinite(data.OBSERVED_LOC))
    observed = data.OBSERVED_LOC[seen].astype(float)

    def logdensity(p):
        steps = jnp.diff(p["locations"], prepend=0.0)
        residuals = observed - p["locations"][seen]
        return sum(
            normal(x * jnp.exp(-log_sd)) - x.size * log_sd + normal(log_sd, sd=LOG_SCALE_SD)
            for x, log_sd in [(steps, p["log_innovation"]), (residuals, p["log_noise"])]
        )

    def parameters(p):
        scales = np.exp([p["log_innovation"], p["log_noise"]])
        return np.column_stack([*scales, p["locations"]])

    start = {"locations": np.zeros(NUM_LOCATIONS), "log_innovation": 0.0, "log_noise": 0.0}
    return logdensity, start, (), parameters, *brownian_truth(seen, observed)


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
    """The worst error after each draw of one chain, whose squares are shaped (draw, parameter)."""
    means = squares.cumsum(0) / np.arange(1, len(squares) + 1)[:, None]
    return ((means - truth) ** 2 / variance).max(1)


def median_curve(errors, spent):
    """Counts of gradients that every chain reached, and the chains' median error at each.

    Chains that tune alone differ in the cost of a draw, so they are aligned by their gradients.
    """
    counts = np.unique(np.concatenate(spent))
    counts = counts[(counts >= max(x[0] for x in spent)) & (counts <= min(x[-1] for x in spent))]
    latest = [
        e[np.searchsorted(x, counts, "right") - 1] for e, x in zip(errors, spent, strict=True)
    ]
    return counts, np.median(latest, axis=0)


def gradients_to_low_error(counts, errors):
    """The count from which the error stays low, or None if it ends high."""
    high = np.flatnonzero(~(errors < LOW_ERROR))
    first = high[-1] + 1 if high.size else 0
    return float(counts[first]) if first < len(counts) else None


def measure(name, sampler, num_chains, num_draws):
    logdensity, start, args, parameters, truth, variance = problem(name)
    options = {"args": args, "sampler": sampler, "num_chains": 1, "progress": False}

    def fit(seed, num_draws):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hmckit.SamplingWarning)
            return hmckit.sample(seed, logdensity, start, num_draws=num_draws, **options)

    def affordable_draws(seed):
        """The same key gives the same tuning, so a short pilot tells the cost of a draw."""
        cost = fit(seed, PILOT_DRAWS).stats["num_gradients"].mean()
        return int(min(BUDGET * min(PUBLISHED[name].values()) / cost, MOST_NUMBERS / truth.size))

    results = [fit(seed, num_draws or affordable_draws(seed)) for seed in range(num_chains)]
    squares = [parameters(jax.tree.map(lambda x: x[0], one.draws)) ** 2 for one in results]
    spent = [one.stats["num_gradients"][0].cumsum() for one in results]
    variance = np.vstack(squares).var(0) if variance is None else variance
    counts, errors = median_curve([worst_errors(x, truth, variance) for x in squares], spent)
    return {
        "sampling": gradients_to_low_error(counts, errors),
        "tuning": np.mean([one.num_gradients for one in results]) - np.mean([x[-1] for x in spent]),
        "budget": float(counts[-1]),
        "final error": float(errors[-1]),
        "doubtful": f"{sum(one.doubtful for one in results)}/{num_chains}",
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
