"""Posteriors made to be awkward in the ways that users' models are."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid
from scipy.special import expit, gammaln

from benchmarks.models import references
from benchmarks.models.classics import logistic
from benchmarks.models.data import posteriordb_data
from benchmarks.models.posterior import Posterior, exp_of
from benchmarks.models.posteriordb import gp_prior, half_normal, normal

NUGGET = 1e-5  # Added to the latent process's correlations, so that float32 can factorise them.


def jeffreys_regression(x, design, y):
    """Flat priors on the coefficients and on log σ."""
    return normal(y - design @ x[:-1], x[-1])


def raw_regression(dimension, num_rows):
    """An intercept, and uncentred columns with correlation 0.98 and scales from 10⁻⁴ to 10⁴."""
    rng, p = np.random.default_rng(dimension), dimension - 2
    shared, own = rng.standard_normal((num_rows, 1)), rng.standard_normal((num_rows, p))
    columns = rng.uniform(2, 20, p) + np.sqrt(0.98) * shared + np.sqrt(0.02) * own
    y = 3 + columns @ rng.standard_normal(p) + 0.5 * rng.standard_normal(num_rows)
    design = np.column_stack([np.ones(num_rows), columns * rng.permutation(np.logspace(-4, 4, p))])

    def conjugate():  # The coefficients are Student-t, and σ² is inverse gamma.
        q, r = np.linalg.qr(design)
        inverse, freedom = np.linalg.inv(r), num_rows - p - 1
        squares = np.sum((y - q @ (q.T @ y)) ** 2)
        noise = squares / (freedom - 2)
        sigma = np.sqrt(squares / 2) * np.exp(gammaln((freedom - 1) / 2) - gammaln(freedom / 2))
        variances = np.append(noise * np.sum(inverse**2, 1), noise - sigma**2)
        return np.append(inverse @ q.T @ y, sigma), np.sqrt(variances)

    name = f"raw_regression_{dimension}"
    return Posterior(name, dimension, jeffreys_regression, (design, y), exp_of(-1), conjugate)


def _gp_factor(xp, x, squared_distances):
    """The Cholesky factor of the process's covariance, with `xp` either NumPy or jax.numpy."""
    log_rho, log_alpha = x[..., 0, None, None], x[..., 1, None, None]
    correlation = xp.exp(-0.5 * squared_distances * xp.exp(-2 * log_rho))
    nugget = NUGGET * xp.eye(len(squared_distances), dtype=x.dtype)
    return xp.exp(log_alpha) * xp.linalg.cholesky(correlation + nugget)


def poisson_gp(x, squared_distances, counts):
    """x holds log ρ, log α and the whitened values of the process."""
    f = _gp_factor(jnp, x, squared_distances) @ x[2:]
    # Measured from the saturated model's likelihood, so that float32 keeps its digits.
    excess = f - jnp.log(counts)
    likelihood = jnp.sum(counts * (excess - jnp.expm1(excess)))
    return likelihood - 0.5 * jnp.sum(x[2:] ** 2) + gp_prior(x[0], x[1])


def _poisson_gp_moments(squared_distances, counts, per_node=200, degrees=15):
    """A grid over (log ρ, log α), and at each node a Student-t around the process's mode."""
    rng, n = np.random.default_rng(0), len(counts)
    nodes, on_edge = references.grid((0.5, 2.6), (-0.5, 2.5), size=40)
    factors = _gp_factor(np, nodes, squared_distances)
    f = np.broadcast_to(np.log(counts), (len(nodes), n))
    for _ in range(30):  # Newton's method
        precision = np.eye(n) + factors.mT @ (np.exp(f)[..., None] * factors)
        pull = factors.mT @ (counts + np.exp(f) * (f - 1))[..., None]
        mode = np.linalg.solve(precision, pull)
        f = (factors @ mode)[..., 0]

    spread = np.linalg.cholesky(np.linalg.inv(precision))
    t = rng.standard_normal((len(nodes), n, per_node))
    t *= np.sqrt(degrees / rng.chisquare(degrees, (len(nodes), 1, per_node)))
    z = mode + spread @ t
    f = (factors @ z).mT
    log_target = np.sum(counts * f - np.exp(f) - 0.5 * z.mT**2, -1)
    log_target += np.asarray(gp_prior(*nodes.T))[:, None]
    log_proposal = -(degrees + n) / 2 * np.log1p(np.sum(t**2, 1) / degrees)
    log_proposal -= np.linalg.slogdet(spread)[1][:, None]

    log_weights = (log_target - log_proposal).ravel()
    references.require_covered(log_weights, np.repeat(on_edge, per_node))
    references.require_effective(log_weights, 10_000)
    values = np.hstack([np.repeat(np.exp(nodes), per_node, 0), f.reshape(-1, n)])
    return references.weighted_moments(log_weights, values)


def latent_gp():
    """A non-centred Gaussian process under the Poisson counts of posteriordb's gp_pois_regr."""
    data = posteriordb_data("gp_pois_regr")
    args = (np.subtract.outer(data["x"], data["x"]) ** 2, data["k"])

    def constrain(draws):
        f = (_gp_factor(np, draws, args[0]) @ draws[..., 2:, None])[..., 0]
        return np.concatenate([np.exp(draws[..., :2]), f], -1)

    reference = references.stored("latent_gp", args, partial(_poisson_gp_moments, *args))
    return Posterior("latent_gp", 13, poisson_gp, args, constrain, reference)


def normal_mixture(x, y):
    """x holds μ₁, log(μ₂ − μ₁), the two log scales and the logit of the first weight."""
    mu = jnp.stack([x[0], x[0] + jnp.exp(x[1])])
    log_sigma, log_weights = x[2:4], log_sigmoid(jnp.stack([x[4], -x[4]]))
    first, second = (
        log_weights[k] - log_sigma[k] - 0.5 * ((y - mu[k]) * jnp.exp(-log_sigma[k])) ** 2
        for k in range(2)
    )
    # μ ~ N(0, 2), log σ ~ N(0, 0.5), and the weight is Beta(5, 5).
    prior = jnp.sum(5 * log_weights - mu**2 / 8 - 2 * log_sigma**2) + x[1]
    return jnp.sum(jnp.logaddexp(first, second)) + prior


def mixture():
    """Two overlapping normal components. Their means are ordered, so labels cannot switch."""
    rng = np.random.default_rng(0)
    args = (np.concatenate([rng.normal(-1.3, 0.7, 120), rng.normal(1.2, 1.0, 180)]),)

    def constrain(x):
        mu = np.stack([x[..., 0], x[..., 0] + np.exp(x[..., 1])], -1)
        return np.concatenate([mu, np.exp(x[..., 2:4]), expit(x[..., 4:])], -1)

    def moments():
        start = np.array([-1.0, 1, 0, 0, 0])
        return references.importance_moments(normal_mixture, args, constrain, start, 200_000, 3)

    reference = references.stored("mixture", args, moments)
    return Posterior("mixture", 5, normal_mixture, args, constrain, reference)


def varying_intercepts(x, group, predictor, y):
    """x holds the groups' intercepts, their mean, the slope, log τ and log σ."""
    intercepts, (mu, slope, log_tau, log_sigma) = x[:-4], x[-4:]
    likelihood = normal(y - intercepts[group] - slope * predictor, log_sigma)
    prior = half_normal(log_tau, 2) + half_normal(log_sigma, 2) - (mu**2 + slope**2) / 200
    return likelihood + normal(intercepts - mu, log_tau) + prior


def _varying_intercepts_moments(group, predictor, y):
    """Given (τ, σ) the posterior is normal, which leaves a sum over a plane."""
    num_groups = group.max() + 1
    nodes, on_edge = references.grid((-1.8, 0.6), (-0.3, 0.3), size=40)
    tau, sigma = np.exp(nodes.T)[..., None, None]
    design = np.column_stack([np.eye(num_groups)[group], np.zeros(len(y)), predictor])
    offsets = np.column_stack([np.eye(num_groups), -np.ones(num_groups), np.zeros(num_groups)])
    prior = np.diag([0.0] * num_groups + [0.01, 0.01])
    covariance = np.linalg.inv(design.T @ design / sigma**2 + offsets.T @ offsets / tau**2 + prior)
    means = np.hstack([covariance @ (design.T @ y) / sigma[:, 0] ** 2, nodes])

    peaks = jnp.vectorize(lambda x: varying_intercepts(x, group, predictor, y), signature="(d)->()")
    log_weights = np.asarray(peaks(means)) + 0.5 * np.linalg.slogdet(covariance)[1]
    references.require_covered(log_weights, on_edge)
    variances = np.hstack([np.diagonal(covariance, 0, 1, 2), np.zeros_like(nodes)])
    return references.weighted_moments(log_weights, exp_of([-2, -1])(means), variances)


def hierarchical():
    """A centred varying-intercept regression on 80 groups, many with only a row or two."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(80, dtype=np.int32), rng.geometric(1 / 7, 80))
    predictor = rng.normal(2, 1, group.size)
    y = rng.normal(1.5, 0.6, 80)[group] - 0.7 * predictor + rng.standard_normal(group.size)
    args = (group, predictor, y)
    reference = references.stored("hierarchical", args, partial(_varying_intercepts_moments, *args))
    return Posterior("hierarchical", 84, varying_intercepts, args, exp_of([-2, -1]), reference)


def tall_logistic():
    """A logistic regression on 100,000 rows: an intercept and 19 correlated predictors."""
    rng, n, d = np.random.default_rng(0), 100_000, 20
    design = np.sqrt(0.5) * (rng.standard_normal((n, 1)) + rng.standard_normal((n, d)))
    design[:, 0] = 1
    signs = np.where(rng.random(n) < expit(design @ rng.normal(0, 0.3, d)), 1.0, -1.0)
    args = (signs[:, None] * design,)
    moments = partial(references.importance_moments, logistic, args, np.asarray, np.zeros(d), 1000)
    reference = references.stored("tall_logistic", args, moments)
    return Posterior("tall_logistic", d, logistic, args, np.asarray, reference)
