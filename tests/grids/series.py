"""A noisy autoregression of 300 sites with an unknown level and scale, and its exact posterior."""

import jax.numpy as jnp
import numpy as np

import hmckit

SIZE = 300
CORRELATION = 0.95
NOISE = 1.0
START = {"field": np.zeros(SIZE), "level": 0.0, "log_scale": 0.0}

_LAGS = abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))
_COVARIANCE = CORRELATION**_LAGS / (1 - CORRELATION**2)  # of the field, at a scale of 1


def simulated(seed):
    rng = np.random.default_rng(seed)
    field = 1 + 0.2 * np.linalg.cholesky(_COVARIANCE) @ rng.standard_normal(SIZE)
    return field + NOISE * rng.standard_normal(SIZE)


def logdensity(position, data):
    log_scale = position["log_scale"]
    centred = position["field"] - position["level"]
    innovations = centred[1:] - CORRELATION * centred[:-1]
    squares = (1 - CORRELATION**2) * centred[0] ** 2 + jnp.sum(innovations**2)
    of_field = -0.5 * squares * jnp.exp(-2 * log_scale) - SIZE * log_scale
    of_data = -0.5 * jnp.sum((data - position["field"]) ** 2) / NOISE**2
    return of_field + of_data - 0.5 * (position["level"] ** 2 + (log_scale + 1) ** 2)


def exact_moments(data):
    """The mean and variance of each entry. Given the scale, all else is Gaussian."""
    log_scales = np.linspace(-4, 1, 101)
    values, vectors = np.linalg.eigh(_COVARIANCE)
    signal = np.exp(2 * log_scales)[:, None] * values
    total = signal + NOISE**2
    y = data @ vectors
    ones = vectors.sum(axis=0)

    level_variance = 1 / (1 + (ones**2 / total).sum(axis=1))
    level = level_variance * (ones * y / total).sum(axis=1)
    misfit = (y**2 / total + np.log(total)).sum(axis=1) - level**2 / level_variance
    log_weights = -0.5 * (misfit - np.log(level_variance) + (log_scales + 1) ** 2)
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()

    gain = signal / total
    along_level = ((1 - gain) * ones) @ vectors.T
    field = (gain * y) @ vectors.T + level[:, None] * along_level
    field_variance = gain * NOISE**2 @ vectors.T**2 + level_variance[:, None] * along_level**2

    def mixed(means, variances):
        mean = weights @ means
        return mean, weights @ (variances + means**2) - mean**2

    return {
        "field": mixed(field, field_variance),
        "level": mixed(level, level_variance),
        "log_scale": mixed(log_scales, 0),
    }


def worst_error(draws, data):
    """Over the means and variances of all entries, in Monte Carlo standard errors."""
    errors = []
    for name, (mean, variance) in exact_moments(data).items():
        values = np.asarray(draws[name], float)
        for found, truth in [(values, mean), ((values - mean) ** 2, variance)]:
            error = abs(found.mean(axis=(0, 1)) - truth) / hmckit.diagnostics.mcse(found)
            errors.append(np.max(error))
    return max(errors)


def least_ess(draws):
    return min(np.min(hmckit.diagnostics.ess(np.asarray(x), "mean")) for x in draws.values())
