"""Models whose evidence is known exactly."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

from hmckit import evidence


class Case(NamedTuple):
    loglikelihood: Any
    log_prior: Any
    sample_prior: Any
    log_evidence: float
    first_share: float | None = None  # the posterior mass of the mode with negative coordinates

    def estimate(self, key, **options):
        prior = {"log_prior": self.log_prior, "sample_prior": self.sample_prior}
        return evidence(key, self.loglikelihood, **{**prior, **options})


def normal_prior(d, scale, dtype):
    return (
        lambda x: norm.logpdf(x / scale).sum() - d * float(np.log(scale)),
        lambda key: scale * jax.random.normal(key, (d,), dtype),
    )


def regression(d, n=100, noise=0.5, scale=2.0, decades=0, correlation=0.0, shift=0.0, dtype=float):
    """Linear regression with known noise. The columns' scales span `decades` powers of ten."""
    rng = np.random.default_rng(d)
    x = (1 - correlation) ** 0.5 * rng.normal(size=(n, d)) + correlation**0.5 * rng.normal(
        size=(n, 1)
    )
    x = (x * np.logspace(-decades / 2, decades / 2, d)).astype(dtype)
    y = (x @ rng.normal(size=d) + noise * rng.normal(size=n)).astype(dtype)
    stacked = np.vstack([x.astype(float) / noise, np.eye(d) / scale])
    response = np.concatenate([y.astype(float) / noise, np.zeros(d)])
    q, r = np.linalg.qr(stacked)
    residual = response - q @ (q.T @ response)
    constant = -n * float(np.log(noise * np.sqrt(2 * np.pi))) + shift
    exact = constant - residual @ residual / 2 - np.log(scale * abs(np.diag(r))).sum()

    def loglikelihood(beta):
        return constant - 0.5 * jnp.sum(((y - x @ beta) / noise) ** 2)

    return Case(loglikelihood, *normal_prior(d, scale, dtype), exact)


def mixture(d, share=0.25, widths=(0.8, 1.0), centres=(-3.0, 2.5), scale=4.0):
    """A likelihood with two separated modes of unequal mass and width."""
    parts = list(zip(np.log([share, 1 - share]), centres, widths, strict=True))
    masses = [s + d * stats.norm.logpdf(c, 0, np.hypot(w, scale)) for s, c, w in parts]

    def loglikelihood(x):
        return jnp.logaddexp(*(s + norm.logpdf(x, c, w).sum() for s, c, w in parts))

    prior = normal_prior(d, scale, float)
    return Case(loglikelihood, *prior, np.logaddexp(*masses), special.softmax(masses)[0])


def box(d, centre=0.8, width=0.2):
    """A normal likelihood, cut by a uniform prior on (−1, 1) in each coordinate."""
    inside = stats.norm.cdf(1, centre, width) - stats.norm.cdf(-1, centre, width)
    return Case(
        lambda x: norm.logpdf(x, centre, width).sum(),
        lambda x: jnp.where((abs(x) <= 1).all(), -d * np.log(2), -jnp.inf),
        lambda key: jax.random.uniform(key, (d,), minval=-1, maxval=1),
        d * np.log(inside / 2),
    )


def unknown_noise(d, n=30, scale=10.0, shape=2.0):
    """Regression with a normal-inverse-gamma prior, sampled on the log variance."""
    rng = np.random.default_rng(d)
    x = rng.normal(size=(n, d))
    y = x @ rng.normal(size=d) + rng.normal(size=n)

    def loglikelihood(p):
        return norm.logpdf(y, x @ p["beta"], jnp.exp(p["v"] / 2)).sum()

    def log_prior(p):
        log_gamma = -shape * p["v"] - jnp.exp(-p["v"]) - special.gammaln(shape)
        return log_gamma + norm.logpdf(p["beta"], 0, scale * jnp.exp(p["v"] / 2)).sum()

    def sample_prior(key):
        first, second = jax.random.split(key)
        v = -jnp.log(jax.random.exponential(first, (int(shape),)).sum())
        return {"v": v, "beta": scale * jnp.exp(v / 2) * jax.random.normal(second, (d,))}

    marginal = stats.multivariate_t(shape=(np.eye(n) + scale**2 * x @ x.T) / shape, df=2 * shape)
    return Case(loglikelihood, log_prior, sample_prior, marginal.logpdf(y))


def funnel(d, noise=1.0):
    """A centred hierarchy: v ~ N(0, 9), x ~ N(0, e^v), and one noisy look at each x."""
    y = 1.2 * np.random.default_rng(d).normal(size=d - 1)
    v = np.linspace(-20, 20, 4001)
    given_v = stats.norm.logpdf(y[:, None], 0, np.sqrt(np.exp(v) + noise**2)).sum(0)

    def sample_prior(key):
        z = jax.random.normal(key, (d,))
        return jnp.append(3 * z[0], jnp.exp(1.5 * z[0]) * z[1:])

    return Case(
        lambda x: norm.logpdf(y, x[1:], noise).sum(),
        lambda x: norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum(),
        sample_prior,
        special.logsumexp(given_v + stats.norm.logpdf(v, 0, 3), b=v[1] - v[0]),
    )
