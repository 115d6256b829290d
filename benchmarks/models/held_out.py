"""More posteriors like those of `applied`. No rule or threshold of hmckit was chosen on these."""

import jax.numpy as jnp
import numpy as np
from jax.nn import log_softmax, sigmoid
from jax.scipy.special import gammaln
from scipy.special import expit

from benchmarks.models.applied import Applied, beta, binomial, grid_laplacian, rescaled
from benchmarks.models.posteriordb import half_normal, normal


def dirichlet_multinomial(groups=10):
    """Shares of three kinds. x holds the mean's two log ratios and the log concentration."""

    def log_shares(ratios):
        return log_softmax(jnp.concatenate([ratios, 0 * ratios[..., :1]], -1))

    def simulate(rng):
        return (1.0 * rng.multinomial(25, rng.dirichlet([20, 12, 8], groups)),)

    def logdensity(x, counts):
        mean, shares = log_shares(x[:2]), log_shares(x[3:].reshape(groups, 2))
        alpha = jnp.exp(x[2] + mean)
        effects = jnp.sum(alpha * shares) + groups * (gammaln(alpha.sum()) - gammaln(alpha).sum())
        return mean.sum() + normal((x[2] - 3.5) / 1.5, 0.0) + effects + jnp.sum(counts * shares)

    def by_hand(z, _):
        return rescaled(z, 3, jnp.tile(z[:2], groups), -0.5 * jnp.logaddexp(z[2], 3.2))

    dimension = 3 + 2 * groups
    return Applied("dirichlet_multinomial", dimension, simulate, logdensity, by_hand, {2: -0.5})


def leroux(side=5):
    """Binomial counts on a Leroux CAR. x holds the intercept, log precision and mixing logit."""
    values, vectors = np.linalg.eigh(grid_laplacian(side))

    def simulate(rng):
        effects = vectors @ (0.5 * rng.standard_normal(side**2) / np.sqrt(0.3 + 0.7 * values))
        trials = rng.integers(15, 60, side**2)
        successes = rng.binomial(trials, expit(effects - 1))
        return values, vectors, 1.0 * successes, 1.0 * trials

    def log_sds(x, values):
        return -(x[1] + jnp.log(sigmoid(-x[2]) + sigmoid(x[2]) * values)) / 2

    def logdensity(x, values, vectors, successes, trials):
        own = log_sds(x, values)
        effects = normal(x[3:] @ vectors * jnp.exp(-own), 0.0) - own.sum()
        prior = normal(x[0] / 2, 0.0) + half_normal(-x[1] / 2, 1) + beta(x[2], 2.0, 2.0)
        return prior + effects + binomial(successes, trials, x[0] + x[3:])

    def by_hand(z, values, vectors, *_):
        x, log_determinant = rescaled(z, 3, 0.0, log_sds(z, values))
        return x.at[3:].set(vectors @ x[3:]), log_determinant

    return Applied("leroux", 3 + side**2, simulate, logdensity, by_hand, {1: -0.5})


def unequal_variances(groups=10, rows=5):
    """Each lab has its own mean and log sd. x holds the mean and log sd of either kind."""

    def simulate(rng):
        means, log_sds = rng.normal(1, 0.4, (groups, 1)), rng.normal(0, 0.25, (groups, 1))
        return (rng.normal(means, np.exp(log_sds), (groups, rows)),)

    def logdensity(x, y):
        means, log_sds = x[4:].reshape(2, groups, 1)
        prior = normal(x[:2] / 2, 0.0) + half_normal(x[2:4], 1).sum()
        effects = normal(means - x[0], x[2]) + normal(log_sds - x[1], x[3])
        return prior + effects + normal((y - means) * jnp.exp(-log_sds), 0.0) - rows * log_sds.sum()

    def by_hand(z, _):
        return rescaled(z, 4, jnp.repeat(z[:2], groups), jnp.repeat(z[2:4], groups))

    scales = {2: 1, 3: 1}
    return Applied("unequal_variances", 4 + 2 * groups, simulate, logdensity, by_hand, scales)


def robust_crossed(raters=12, items=8):
    """Student-t raters crossed with normal items. x holds the mean and three log sds."""

    def simulate(rng):
        means = 0.25 * rng.standard_t(5, (raters, 1)) + rng.normal(1, 0.4, items)
        return (rng.normal(means, 1),)

    def logdensity(x, y):
        rater, item = x[4 : 4 + raters], x[4 + raters :]
        heavy = -jnp.sum(3 * jnp.log1p((rater * jnp.exp(-x[1])) ** 2 / 5) + x[1])
        prior = normal(x[0] / 5, 0.0) + half_normal(x[1:4], 1).sum()
        return prior + heavy + normal(item, x[2]) + normal(y - x[0] - rater[:, None] - item, x[3])

    def by_hand(z, _):
        return rescaled(z, 4, 0.0, jnp.repeat(z[1:3], np.array([raters, items])))

    scales = {1: 1, 2: 1, 3: 1}
    return Applied("robust_crossed", 4 + raters + items, simulate, logdensity, by_hand, scales)


MODELS = {
    make.__name__: make()
    for make in (dirichlet_multinomial, leroux, unequal_variances, robust_crossed)
}
