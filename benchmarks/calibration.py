"""Simulation-based calibration (Talts et al., 2018) of eight groups, all fits in one `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import hmckit
from benchmarks.models.posterior import Posterior
from benchmarks.models.posteriordb import half_normal, normal
from benchmarks.scoring import score

ERRORS = np.array([15, 10, 16, 11, 9, 11, 10, 18], np.float32)
SCHOOLS = np.array([28, 8, -3, 7, -1, 1, 18, 12], np.float32)  # the data that a pilot sees
PRIOR_SD = 5.0  # of the mean μ, and of the half-normal scale τ
NUM_RANKED, NUM_BINS = 39, 10


def simulate(count):
    """Rows of μ, τ and the effects, from the prior; and data for each."""
    rng = np.random.default_rng(0)
    mu, tau = rng.normal(0, PRIOR_SD, (2, count, 1))
    effects = rng.normal(mu, abs(tau), (count, ERRORS.size))
    return np.hstack([mu, abs(tau), effects]), rng.normal(effects, ERRORS).astype(np.float32)


def exact_moments(y):
    """Given τ, all else is normal. So one grid gives every mean and sd."""
    tau = np.arange(0.01, 8 * PRIOR_SD, 0.02)[:, None]
    weights, kept = 1 / (tau**2 + ERRORS**2), tau**2 / (tau**2 + ERRORS**2)
    variance = 1 / (weights.sum(1, keepdims=True) + PRIOR_SD**-2)
    mu = variance * (weights * y).sum(1, keepdims=True)
    twice = (np.log(weights) - weights * y**2).sum(1, keepdims=True) - (tau / PRIOR_SD) ** 2
    mass = special.softmax((twice + np.log(variance) + mu**2 / variance)[:, 0] / 2)
    means = np.hstack([mu, tau, mu + kept * (y - mu)])
    variances = np.hstack([variance, 0 * tau, kept * ERRORS**2 + (1 - kept) ** 2 * variance])
    return mass @ means, np.sqrt(mass @ (variances + (means - mass @ means) ** 2))


def calibration(centred, count, num_draws, with_pilot=False):
    def effects(x):
        return x[2:] if centred else x[0] + jnp.exp(x[1]) * x[2:]

    def logdensity(x, y):
        prior = normal(x[0] / PRIOR_SD, 0.0) + half_normal(x[1], PRIOR_SD)
        prior += normal(x[2:] - x[0], x[1]) if centred else normal(x[2:], 0.0)
        return prior + normal((y - effects(x)) / ERRORS, 0.0)

    def parameters(x):
        return jnp.hstack([x[0], jnp.exp(x[1]), effects(x)])

    def fit(key, y):
        options = {"args": (y,), "num_draws": num_draws, "warm_start": pilot}
        result = hmckit.sample(key, logdensity, jnp.zeros(10), **options)
        return jax.vmap(jax.vmap(parameters))(result.draws), result.doubtful

    pilot = None
    if with_pilot:
        options = {"args": (SCHOOLS,), "progress": False}
        pilot = hmckit.sample(0, logdensity, jnp.zeros(10), **options).params
    truths, ys = simulate(count)
    keys = jax.random.split(jax.random.key(0), count)
    draws, flagged = jax.device_get(jax.jit(jax.vmap(fit))(keys, ys))
    exact = (Posterior("", 10, None, (), np.asarray, lambda y=y: exact_moments(y)) for y in ys)
    right = np.array([score(*pair, 1)["right"] for pair in zip(exact, draws, strict=True)])
    row = {
        "form": ("centred" if centred else "non-centred") + ", with a pilot" * with_pilot,
        "accurate": f"{right.sum()}/{count}",
        "accurate but flagged": int((right & flagged).sum()),
        "inaccurate and quiet": int((~right & ~flagged).sum()),
    }
    pooled = draws.reshape(count, -1, 10)
    thinned = pooled[:, :: pooled.shape[1] // NUM_RANKED][:, :NUM_RANKED]
    ranks = (thinned < truths[:, None]).sum(axis=1) * NUM_BINS // (NUM_RANKED + 1)
    for name, own in zip(["μ", "τ", "θ₁"], ranks.T, strict=False):
        row[f"p of χ², {name}"] = stats.chisquare(np.bincount(own, minlength=NUM_BINS)).pvalue
    return row
