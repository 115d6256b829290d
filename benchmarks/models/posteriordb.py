"""Eight posteriors of posteriordb (Magnusson et al., 2024), with Stan's reference draws."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import log_sigmoid, sigmoid, softplus
from jax.scipy.linalg import solve_triangular
from scipy.special import expit

from benchmarks.models.data import posteriordb_data, posteriordb_moments
from benchmarks.models.posterior import Posterior, exp_of

# Runge–Kutta steps between two yearly counts. The populations cycle in about ten years.
STEPS_PER_YEAR = 4


def normal(residuals, log_scale):
    """The log density of independent N(0, scale) residuals, up to a constant."""
    return -0.5 * jnp.sum((residuals * jnp.exp(-log_scale)) ** 2) - residuals.size * log_scale


def half_cauchy(log_value, scale):
    """The log density of the logarithm of a half-Cauchy variable."""
    return log_value - softplus(2 * (log_value - float(np.log(scale))))


def half_normal(log_value, scale):
    """The log density of the logarithm of a half-normal variable."""
    return log_value - 0.5 * (jnp.exp(log_value) / scale) ** 2


def flat_regression(x, design, y):
    return normal(y - design @ x[:-1], x[-1]) + x[-1]


def cauchy_regression(x, design, y):
    return normal(y - design @ x[:-1], x[-1]) + half_cauchy(x[-1], 2.5)


def normal_regression(x, design, y):
    prior = half_normal(x[-1], 10) - 0.5 * jnp.sum((x[:-1] / 10) ** 2)
    return normal(y - design @ x[:-1], x[-1]) + prior


def arma11(x, y):
    mu, phi, theta, log_sigma = x

    def step(error, innovation):
        error = innovation - theta * error
        return error, error

    innovations = y - mu - phi * jnp.concatenate([mu[None], y[:-1]])
    _, errors = lax.scan(step, jnp.zeros_like(innovations[0]), innovations)
    prior = half_cauchy(log_sigma, 2.5) - 0.5 * (mu / 10) ** 2 - (phi**2 + theta**2) / 8
    return normal(errors, log_sigma) + prior


def gp_prior(log_rho, log_alpha):
    """ρ ~ Gamma(25, rate 4) and α ~ half-N(2)."""
    return 25 * log_rho - 4 * jnp.exp(log_rho) + half_normal(log_alpha, 2)


def gp_regression(x, squared_distances, y):
    log_rho, log_alpha, log_sigma = x
    signal = jnp.exp(2 * log_alpha - 0.5 * squared_distances * jnp.exp(-2 * log_rho))
    factor = jnp.linalg.cholesky(signal + jnp.exp(log_sigma) * jnp.eye(y.size, dtype=x.dtype))
    white = solve_triangular(factor, y, lower=True)
    likelihood = -0.5 * jnp.sum(white**2) - jnp.sum(jnp.log(jnp.diagonal(factor)))
    return likelihood + gp_prior(log_rho, log_alpha) + half_normal(log_sigma, 1)


def hidden_markov(x, y):
    """x holds the logits of moving to state 1 from each state, log μ₁ and log(μ₂ − μ₁)."""
    to_first, to_second = sigmoid(x[:2]), sigmoid(-x[:2])
    mu = jnp.cumsum(jnp.exp(x[2:]))
    log_emissions = -0.5 * (y[:, None] - mu) ** 2
    peaks = lax.stop_gradient(jnp.max(log_emissions, axis=1, keepdims=True))

    def forward(predicted, emission):
        first, second = predicted[0] * emission[0], predicted[1] * emission[1]
        total = first + second
        return tuple((first * p[0] + second * p[1]) / total for p in (to_first, to_second)), total

    one = jnp.ones_like(log_emissions[0, 0])
    _, totals = lax.scan(forward, (one, one), tuple(jnp.exp(log_emissions - peaks).T))
    prior = -0.5 * ((mu[0] - 3) ** 2 + (mu[1] - 10) ** 2)
    jacobian = jnp.sum(log_sigmoid(x[:2]) + log_sigmoid(-x[:2]) + x[2:])
    return jnp.sum(jnp.log(totals)) + jnp.sum(peaks) + prior + jacobian


def lotka_volterra(x, log_counts):
    """x holds the logarithms of the four rates, the first populations and the two noises."""
    theta, log_start, log_sigma = jnp.exp(x[:4]), x[4:6], x[6:]
    growth, coupling = jnp.stack([theta[0], -theta[2]]), jnp.stack([-theta[1], theta[3]])
    h = 1 / STEPS_PER_YEAR

    def rate(z):  # Of the populations' logarithms, which keeps the populations positive.
        return growth + coupling * jnp.exp(z[::-1])

    def runge_kutta(z, _):
        k1 = rate(z)
        k2 = rate(z + h / 2 * k1)
        k3 = rate(z + h / 2 * k2)
        k4 = rate(z + h * k3)
        return z + h / 6 * (k1 + 2 * (k2 + k3) + k4), z

    num_steps = STEPS_PER_YEAR * (len(log_counts) - 1) + 1
    path = lax.scan(runge_kutta, log_start, length=num_steps)[1][::STEPS_PER_YEAR]
    white = (log_counts - path) * jnp.exp(-log_sigma)[None]
    likelihood = -0.5 * jnp.sum(white**2) - len(log_counts) * jnp.sum(log_sigma)

    values = jnp.concatenate([theta, x[4:]])
    centres = jnp.array([1, 0.05, 1, 0.05, np.log(10), np.log(10), -1, -1], x.dtype)
    scales = jnp.array([0.5, 0.05, 0.5, 0.05, 1, 1, 1, 1], x.dtype)
    return likelihood - 0.5 * jnp.sum(((values - centres) / scales) ** 2) + jnp.sum(x[:4])


def _posterior(name, dimension, logdensity, args, constrain):
    reference = partial(posteriordb_moments, name)
    return Posterior(name.split("-")[0], dimension, logdensity, args, constrain, reference)


def _regression(name, logdensity, columns, y):
    design = np.column_stack(np.broadcast_arrays(*columns))
    return _posterior(name, len(columns) + 1, logdensity, (design, y), exp_of(-1))


def earnings():
    data = posteriordb_data("earnings")
    columns = [1.0, data["height"], data["male"], data["height"] * data["male"]]
    y = np.log(data["earn"])
    return _regression("earnings-logearn_interaction", flat_regression, columns, y)


def kidiq():
    data = posteriordb_data("kidiq")
    columns = [1.0, data["mom_hs"], data["mom_iq"]]
    return _regression("kidiq-kidscore_momhsiq", cauchy_regression, columns, data["kid_score"])


def mesquite():
    data = posteriordb_data("mesquite")
    area, shape = data["diam1"] * data["diam2"], data["diam1"] / data["diam2"]
    sizes = [area * data["canopy_height"], area, shape, data["total_height"], data["density"]]
    columns, y = [1.0, *np.log(sizes), data["group"]], np.log(data["weight"])
    return _regression("mesquite-logmesquite_logvas", flat_regression, columns, y)


def sblri():
    data = posteriordb_data("sblri")
    return _regression("sblri-blr", normal_regression, data["X"].T, data["y"])


def arma():
    return _posterior("arma-arma11", 4, arma11, (posteriordb_data("arma")["y"],), exp_of(-1))


def gp_regr():
    data = posteriordb_data("gp_pois_regr")
    args = (np.subtract.outer(data["x"], data["x"]) ** 2, data["y"])
    reference = partial(posteriordb_moments, "gp_pois_regr-gp_regr")
    return Posterior("gp_regr", 3, gp_regression, args, np.exp, reference)


def hmm():
    def constrain(draws):
        rows = expit(draws[..., [0, 0, 1, 1]] * [1, -1, 1, -1])
        return np.concatenate([rows, np.cumsum(np.exp(draws[..., 2:]), -1)], -1)

    args = (posteriordb_data("hmm_example")["y"],)
    reference = partial(posteriordb_moments, "hmm_example-hmm_example")
    return Posterior("hmm", 4, hidden_markov, args, constrain, reference)


def lynx_hare():
    data = posteriordb_data("hudson_lynx_hare")
    args = (np.log(np.vstack([data["y_init"], data["y"]])),)
    reference = partial(posteriordb_moments, "hudson_lynx_hare-lotka_volterra")
    return Posterior("lynx_hare", 8, lotka_volterra, args, np.exp, reference)
