"""Hierarchical posteriors whose effects are not independent normals, written as users write them.

In each, a position holds the hyperparameters and then the effects. `simulate(rng)` makes data, and
`by_hand` non-centres the model for the run of NUTS that gives its reference.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import betaln, gammaln
from scipy.special import expit

from benchmarks.models import hierarchical_references as truth
from benchmarks.models.posterior import Posterior
from benchmarks.models.posteriordb import half_normal, normal
from benchmarks.models.references import stored

REFERENCE_DRAWS = 10_000  # of each of four chains


@dataclass(frozen=True)
class Applied:
    """A model, for any data of one shape.

    Attributes:
        by_hand: `by_hand(z, *data)` gives a position, and the log determinant of that change.
        scales: For each hierarchical scale, the p for which exp(p·coordinate) acts as an sd.
    """

    name: str
    dimension: int
    simulate: Callable
    logdensity: Callable
    by_hand: Callable
    scales: dict[int, float]

    def posterior(self, data_seed=0):
        args = self.simulate(np.random.default_rng(data_seed))
        scales, powers = list(self.scales), np.array(list(self.scales.values()))

        def constrain(draws):
            parameters = draws.copy()
            parameters[..., scales] = np.exp(powers * draws[..., scales])
            return parameters

        def non_centred(z, *args):
            x, log_determinant = self.by_hand(z, *args)
            return self.logdensity(x, *args) + log_determinant

        def describe():
            form = Posterior(self.name, self.dimension, non_centred, args, None, None)
            z = truth.nuts(form, REFERENCE_DRAWS, acceptance=0.95)
            x = jnp.vectorize(lambda z: self.by_hand(z, *args)[0], signature="(d)->(d)")(z)
            return truth.describe(constrain(np.array(x)), np.zeros(len(x)))

        reference = stored(self.name, args, describe)
        parts = self.name, self.dimension, self.logdensity, args, constrain, reference
        return Posterior(*parts, scales=tuple(scales))


def poisson(counts, log_rates):
    return jnp.sum(counts * log_rates - jnp.exp(log_rates))


def binomial(successes, trials, logits):
    return jnp.sum(successes * log_sigmoid(logits) + (trials - successes) * log_sigmoid(-logits))


def beta(logit, a, b):
    """The density of a beta variable's logit."""
    return jnp.sum(a * log_sigmoid(logit) + b * log_sigmoid(-logit) - betaln(a, b))


def log_gamma(x, shape, log_rate):
    """The density of a gamma variable's logarithm."""
    return jnp.sum(shape * (x + log_rate) - jnp.exp(x + log_rate) - gammaln(shape))


def rescaled(z, first, mean, log_sd):
    """z with the coordinates from `first` on stretched and shifted, and the log determinant."""
    effects = mean + jnp.exp(log_sd) * z[first:]
    return z.at[first:].set(effects), jnp.sum(log_sd + 0 * effects)


def grid_laplacian(side):
    """Of the graph in which each cell of a square touches up to four others."""
    steps = np.diff(np.eye(side), axis=0)
    return np.kron(steps.T @ steps, np.eye(side)) + np.kron(np.eye(side), steps.T @ steps)


def meta_analysis(studies=16):
    """Student-t effects with 4 degrees of freedom. x holds μ and log τ."""

    def simulate(rng):
        errors = rng.uniform(0.15, 0.6, studies)
        return rng.normal(0.3 + 0.15 * rng.standard_t(4, studies), errors), errors

    def logdensity(x, y, errors):
        standard = (x[2:] - x[0]) * jnp.exp(-x[1])
        effects = -jnp.sum(2.5 * jnp.log1p(standard**2 / 4) + x[1])
        return (
            normal(x[0], 0.0) + half_normal(x[1], 0.5) + effects + normal((y - x[2:]) / errors, 0.0)
        )

    def by_hand(z, *_):
        return rescaled(z, 2, z[0], z[1])

    return Applied("meta_analysis", 2 + studies, simulate, logdensity, by_hand, {1: 1})


def gp_counts(size=20):
    """Counts on a Matérn 3/2 process. x holds its mean, log amplitude and log length scale."""

    def factor(log_amplitude, log_length, times):
        r = 3**0.5 * jnp.abs(times[:, None] - times) * jnp.exp(-log_length)
        correlation = (1 + r) * jnp.exp(-r) + 1e-4 * jnp.eye(size)
        return jnp.exp(log_amplitude) * jnp.linalg.cholesky(correlation)

    def simulate(rng):
        times = np.arange(size) / 2 + np.random.default_rng(0).uniform(0, 0.4, size)
        r = 3**0.5 * abs(times[:, None] - times) / 2
        f = np.linalg.cholesky((1 + r) * np.exp(-r)) @ rng.standard_normal(size)
        return times, 1.0 * rng.poisson(np.exp(1.5 + 0.5 * f))

    def logdensity(x, times, counts):
        root = factor(x[1], x[2], times)
        process = normal(solve_triangular(root, x[3:], lower=True), 0.0)
        prior = normal(x[0] / 2, 0.0) + half_normal(x[1], 1) + normal((x[2] - 0.7) / 0.5, 0.0)
        return prior + process - jnp.log(jnp.diag(root)).sum() + poisson(counts, x[0] + x[3:])

    def by_hand(z, times, _):
        root = factor(z[1], z[2], times)
        return z.at[3:].set(root @ z[3:]), jnp.log(jnp.diag(root)).sum()

    return Applied("gp_counts", 3 + size, simulate, logdensity, by_hand, {1: 1})


def correlated_slopes(groups=12, rows=6):
    """x holds two means, two log sds, the correlation's atanh, and the log sd of the noise."""

    def simulate(rng):
        effects = rng.multivariate_normal([1, 0.5], [[0.49, 0.1], [0.1, 0.09]], groups)
        t = np.tile(np.linspace(-1, 1.5, rows), (groups, 1))
        return t, rng.normal(effects[:, :1] + effects[:, 1:] * t, 1)

    def logdensity(x, t, y):
        (a, b), rho, log_rest = x[6:].reshape(2, -1), jnp.tanh(x[4]), -jnp.log(jnp.cosh(x[4]))
        expected = x[1] + rho * jnp.exp(x[3] - x[2]) * (a - x[0])
        effects = normal(a - x[0], x[2]) + normal(b - expected, x[3] + log_rest)
        prior = normal(x[:2] / 5, 0.0) + half_normal(x[jnp.array([2, 3, 5])], 1).sum()
        return (
            prior + 4 * log_rest + effects + normal(y - a[:, None] - b[:, None] * t, x[5])
        )  # LKJ(2)

    def by_hand(z, *_):
        (a, b), rho, rest = z[6:].reshape(2, -1), jnp.tanh(z[4]), 1 / jnp.cosh(z[4])
        effects = z[0] + jnp.exp(z[2]) * a, z[1] + jnp.exp(z[3]) * (rho * a + rest * b)
        return jnp.concatenate([z[:6], *effects]), groups * (z[2] + z[3] + jnp.log(rest))

    scales = {2: 1, 3: 1, 5: 1}
    return Applied("correlated_slopes", 6 + 2 * groups, simulate, logdensity, by_hand, scales)


def disease_map(side=5):
    """BYM2, which is written non-centred. x holds the intercept, log σ and the mixing logit."""
    size, laplacian = side**2, grid_laplacian(side)
    scaling = np.exp(np.log(np.diag(np.linalg.pinv(laplacian))).mean())
    precision = scaling * laplacian + 4 / size  # which keeps the sum near zero

    def simulate(rng):
        spatial = np.linalg.solve(np.linalg.cholesky(precision).T, rng.standard_normal(size))
        risks = 0.5 * (0.7**0.5 * spatial + 0.3**0.5 * rng.standard_normal(size))
        expected = rng.uniform(10, 60, size)
        return precision, np.log(expected), 1.0 * rng.poisson(expected * np.exp(risks))

    def logdensity(x, precision, offsets, counts):
        spatial, own = x[3:].reshape(2, -1)
        mixed = jnp.sqrt(sigmoid(x[2])) * spatial + jnp.sqrt(sigmoid(-x[2])) * own
        prior = normal(x[0], 0.0) + half_normal(x[1], 1) + beta(x[2], 0.5, 0.5)
        effects = normal(own, 0.0) - spatial @ precision @ spatial / 2
        return prior + effects + poisson(counts, offsets + x[0] + jnp.exp(x[1]) * mixed)

    return Applied(
        "disease_map", 3 + 2 * size, simulate, logdensity, lambda z, *_: (z, 0.0), {1: 1}
    )


def beta_binomial(groups=20):
    """x holds the logit of the mean rate, the log concentration, and each rate's logit."""

    def simulate(rng):
        trials = rng.integers(10, 50, groups)
        return 1.0 * rng.binomial(trials, rng.beta(10, 30, groups)), 1.0 * trials

    def logdensity(x, successes, trials):
        a, b = jnp.exp(x[1]) * sigmoid(x[0]), jnp.exp(x[1]) * sigmoid(-x[0])
        prior = beta(x[0], 1.0, 1.0) + normal((x[1] - 3.5) / 1.5, 0.0)
        return prior + beta(x[2:], a, b) + binomial(successes, trials, x[2:])

    def by_hand(z, *_):
        return rescaled(z, 2, z[0], -0.5 * jnp.logaddexp(z[1] - 1.7, 1.7))

    return Applied("beta_binomial", 2 + groups, simulate, logdensity, by_hand, {1: -0.5})


def gamma_poisson(units=18):
    """x holds the logs of a gamma law's shape and rate, and of each unit's rate of failures."""

    def simulate(rng):
        exposures = rng.uniform(1, 6, units)
        return 1.0 * rng.poisson(exposures * rng.gamma(10, 0.2, units)), np.log(exposures)

    def logdensity(x, counts, offsets):
        prior = normal((x[:2] - 2) / 2, 0.0)
        return prior + log_gamma(x[2:], jnp.exp(x[0]), x[1]) + poisson(counts, offsets + x[2:])

    def by_hand(z, *_):
        x, log_determinant = rescaled(z, 2, z[1], -0.5 * jnp.logaddexp(z[0], 1.8))
        return x.at[1].set(z[0] - z[1]), log_determinant

    return Applied("gamma_poisson", 2 + units, simulate, logdensity, by_hand, {0: -0.5})


def autoregressive_counts(size=30):
    """x holds the mean log rate, the log sd of an AR(1)'s steps, and its coefficient's logit."""

    def factor(logit):
        lags, stationary = np.subtract.outer(*[np.arange(size)] * 2), 1 - sigmoid(logit) ** 2
        root = jnp.tril(jnp.exp(log_sigmoid(logit) * abs(lags)))
        return root.at[:, 0].divide(jnp.sqrt(stationary))

    def simulate(rng):
        state = [0.4 * rng.standard_normal()]
        for _ in range(size - 1):
            state.append(0.8 * state[-1] + 0.25 * rng.standard_normal())
        return (1.0 * rng.poisson(np.exp(1.5 + np.array(state))),)

    def logdensity(x, counts):
        h, phi = x[3:] - x[0], sigmoid(x[2])
        process = normal(h[0], x[1] - jnp.log1p(-(phi**2)) / 2) + normal(h[1:] - phi * h[:-1], x[1])
        prior = normal(x[0] / 2, 0.0) + half_normal(x[1], 0.5) + beta(x[2], 5.0, 3.0)
        return prior + process + poisson(counts, x[3:])

    def by_hand(z, _):
        root = jnp.exp(z[1]) * factor(z[2])
        return z.at[3:].set(z[0] + root @ z[3:]), jnp.log(jnp.diag(root)).sum()

    return Applied("autoregressive_counts", 3 + size, simulate, logdensity, by_hand, {1: 1})


def lasso(columns=12, rows=60):
    """Logistic regression with Laplace coefficients. x holds the intercept and their log scale."""

    def simulate(rng):
        design = rng.standard_normal((rows, columns))
        return design, 1.0 * rng.binomial(1, expit(design @ rng.laplace(0, 0.2, columns)))

    def logdensity(x, design, y):
        effects = -jnp.sum(jnp.abs(x[2:]) * jnp.exp(-x[1]) + x[1])
        prior = normal(x[0] / 2, 0.0) + half_normal(x[1], 1)
        return prior + effects + binomial(y, 1, x[0] + design @ x[2:])

    def by_hand(z, *_):
        return rescaled(z, 2, 0.0, z[1])

    return Applied("lasso", 2 + columns, simulate, logdensity, by_hand, {1: 1})


MODELS = {
    make.__name__: make()
    for make in (
        *(meta_analysis, gp_counts, correlated_slopes, disease_map),
        *(beta_binomial, gamma_poisson, autoregressive_counts, lasso),
    )
}
