"""Fixed-distance HMC, Table 1: the least ESS over coordinates, per gradient of the sampling.

Each chain tunes itself, with the identity metric, and keeps 1,000 draws. A figure is the mean over
chains ± its 95% interval. The published NUTS is the multinomial one. `--full` runs the paper's 50
chains on every target.

As in the authors' experiment, the Wishart matrix is the precision. Their ESS takes it for the
covariance, and so do the rows marked "misscored", which start from N(0, I). The other synthetic
targets start from exact draws, and the regressions from normals with the posterior's moments.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np

import hmckit
from benchmarks import harness
from benchmarks.models.classics import logistic
from benchmarks.models.data import data_path
from hmckit import adapt, targets

PILOT, BURN_IN, NUM_DRAWS, NUM_CHAINS = 500, 200, 1000, 50
# The mean and its 95% interval, for HMC, NUTS and FDHMC.
PUBLISHED = {
    ("wishart", 10): [(0.0174, 0.0026), (0.0308, 0.0005), (0.0252, 0.0036)],
    ("wishart", 30): [(0.0006, 0.0002), (0.0012, 9.8e-5), (0.0031, 0.0025)],
    ("wishart", 100): [(0.0002, 0.0001), (0.0002, 2.39e-5), (0.0591, 0.0123)],
    ("wishart", 300): [(0.0069, 0.0031), (0.0015, 6.78e-6), (0.0629, 0.0069)],
    ("funnel", 5): [(0.0084, 0.0023), (0.0011, 0.0002), (0.0080, 0.0026)],
    ("funnel", 10): [(0.0027, 0.0009), (0.0005, 0.0001), (0.0030, 0.0012)],
    ("funnel", 50): [(0.0007, 0.0005), (8.18e-5, 2.32e-5), (0.0008, 0.0003)],
    ("funnel", 100): [(0.0009, 0.0005), (9.11e-5, 3.87e-5), (0.0045, 0.0078)],
    ("australian", 15): [(0.0132, 0.0010), (0.0276, 0.0008), (0.0241, 0.0077)],
    ("spect", 23): [(0.0122, 0.0008), (0.0254, 0.0006), (0.0259, 0.0013)],
    ("german", 25): [(0.0003, 0.0001), (0.0241, 0.0007), (0.0252, 0.0016)],
}
PUBLISHED |= {("wishart, misscored", d): PUBLISHED["wishart", d] for d in (10, 30, 100, 300)}
# The targets, and the gradients after which a sampler starts no further chain beyond its second.
SIZES = {
    "quick": ([("spect", 23)], 1e5),
    "full": (list(PUBLISHED), math.inf),
}
# The file, its rows and its label's column. The authors' SPECT is the training set alone.
DATA = {
    "australian": ("uci/australian.dat", 100, -1),
    "spect": ("uci/SPECT.train", 80, 0),
    "german": ("uci/german.data-numeric", 1000, -1),
}


class Problem(NamedTuple):
    logdensity: Callable
    starts: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    axes: np.ndarray  # draws @ axes.T are the coordinates that are scored


@cache
def problem(name, d):
    rng = np.random.default_rng(0)
    if name.startswith("wishart"):
        # Every sampler here commutes with rotations, and a gradient is cheap in the eigenbasis.
        axes, roots, _ = np.linalg.svd(rng.normal(size=(d, d)))
        noise = rng.normal(size=(NUM_CHAINS, d))
        starts, variances = (noise / roots, roots**-2) if name == "wishart" else (noise, roots**2)
        logdensity = targets.gaussian(0, roots**-2).logdensity
        return Problem(logdensity, starts, np.zeros(d), axes**2 @ variances, axes)
    if name == "funnel":
        target = targets.funnel(d, scale=1, slope=3)
        starts = rng.normal(size=(NUM_CHAINS, d))
        starts[:, 1:] *= np.exp(1.5 * starts[:, :1])
        return Problem(target.logdensity, starts, target.mean, target.variance, np.eye(d))
    logdensity = partial(logistic, signed_design=np.float32(signed_design(*DATA[name])))
    compute = partial(reference_moments, logdensity, d)
    mean, sd = np.array(harness.measure("fixed_distance", "hmckit", ["reference", name], compute))
    return Problem(logdensity, mean + sd * rng.normal(size=(NUM_CHAINS, d)), mean, sd**2, np.eye(d))


@harness.precision("float32")
def reference_moments(logdensity, d):
    """Mean and sd from 50,000 draws of NUTS, on seeds that the table does not use."""
    chain, seeds = compiled_chain(logdensity, "NUTS"), range(NUM_CHAINS, 2 * NUM_CHAINS)
    draws = np.concatenate([chain(seed, np.zeros(d))[1][0][BURN_IN:] for seed in seeds])
    return draws.mean(axis=0, dtype=float), draws.std(axis=0, dtype=float)


def signed_design(file, num_rows, label):
    table = np.loadtxt(data_path(file).read_text().replace(",", " ").splitlines()[:num_rows])
    predictors, labels = np.delete(table, label, axis=1), table[:, [label]]
    standard = (predictors - predictors.mean(0)) / predictors.std(0)
    return np.where(labels == labels.max(), 1, -1) * np.column_stack([standard, np.ones(num_rows)])


def step_tuner(acceptance, start=0, steps=BURN_IN):
    return adapt.during(adapt.dual_averaging(acceptance), start, start + steps)


DISTANCE_TUNER = adapt.chain(
    step_tuner(0.65, steps=PILOT), adapt.fixed_distance(PILOT), step_tuner(0.65, start=PILOT)
)
# The kernel, its tuner and the draws that it discards.
SAMPLERS = {
    "HMC": (partial(hmckit.hmc, jitter=0), step_tuner(0.65), BURN_IN),
    "NUTS": (hmckit.nuts, step_tuner(0.8), BURN_IN),
    "FDHMC": (partial(hmckit.fdhmc, end_kicks=False), DISTANCE_TUNER, PILOT + BURN_IN),
    "end kicks": (hmckit.fdhmc, DISTANCE_TUNER, PILOT + BURN_IN),
}


def least_ess(draws, mean, variance):
    """Hoffman and Gelman's estimator, which sums correlations about the true moments to 0.05."""
    n = len(draws)
    spectrum = np.fft.rfft((draws - mean) / np.sqrt(variance), 2 * n, axis=0)
    products = np.fft.irfft(abs(spectrum) ** 2, axis=0)[1:n]
    correlations = products / np.arange(n - 1, 0, -1)[:, None]
    counted = np.logical_and.accumulate(correlations >= 0.05)
    return n / (1 + 2 * (products * counted).sum(axis=0).max() / n)


def compiled_chain(logdensity, sampler):
    """`(seed, start) -> (params, (positions, gradients, acceptances))`, with the tuning steps."""
    make_kernel, tuner, discarded = SAMPLERS[sampler]
    kernel = make_kernel(logdensity)

    @jax.jit
    def chain(seed, start):
        def step(carry, key):
            state, params, tuning = carry
            state, info = kernel.step(key, state, params)
            params, tuning = tuner.update(tuning, params, state, info)
            return (state, params, tuning), (state.position, info.num_gradients, info.acceptance)

        keys = jax.random.split(jax.random.key(seed), 1 + discarded + NUM_DRAWS)
        state, params = kernel.init(keys[0], start), hmckit.Params(*np.float32([0.1, 2.0]))
        carry, history = jax.lax.scan(step, (state, params, tuner.init(params, state)), keys[1:])
        return carry[1], history

    return chain


@harness.precision("float32")
def chains(target, sampler, budget):
    """A record of each chain."""
    chain, records, spent = compiled_chain(target.logdensity, sampler), [], 0
    for seed, start in enumerate(target.starts):
        params, history = jax.device_get(chain(seed, start))
        draws, gradients, acceptance = (values[-NUM_DRAWS:] for values in history)
        draws = draws @ target.axes.T
        records.append(
            {
                "ess": least_ess(draws, target.mean, target.variance),
                "gradients": int(gradients.sum()),
                "acceptance": acceptance.mean(),
                "step_size": params.step_size,
                "length": params.length,
            }
        )
        spent += int(history[1].sum())
        if seed and spent > budget:
            break
    return records


def summary(records):
    from scipy.stats import sem, t

    rates = [record["ess"] / record["gradients"] for record in records]
    return f"{np.mean(rates):.2g} ± {t.ppf(0.975, len(rates) - 1) * sem(rates):.1g}"


def table_1(size):
    names, budget = SIZES[size]
    rows = []
    for name, d in names:
        row, counts = {"target": name, "d": d}, []
        published = dict(zip(SAMPLERS, PUBLISHED[name, d], strict=False))
        for sampler in SAMPLERS:
            compute = partial(chains, problem(name, d), sampler, budget)
            records = harness.measure("fixed_distance", "hmckit", [size, name, d, sampler], compute)
            if sampler in published:
                row[f"{sampler}, published"] = "{:g} ± {:g}".format(*published[sampler])
            row[sampler] = summary(records)
            counts.append(str(len(records)))
        rows.append(row | {"chains": ", ".join(counts)})
    return rows


def run(full):
    return table_1("full" if full else "quick")
