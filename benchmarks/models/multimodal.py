"""Posteriors with distant modes, whose weights and evidence are known exactly or by quadrature."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import hmckit


class Multimodal(NamedTuple):
    """`labels` maps draws (n, d) to (groups, n) modes, whose true shares are `weights`."""

    logdensity: Callable
    log_prior: Callable
    sample_prior: Callable
    start: np.ndarray
    labels: Callable
    weights: np.ndarray
    log_evidence: float

    def total_variation(self, draws, draw_weights=None):
        """Between the modes' shares of these draws and the truth; the mean over any groups."""
        labels = np.atleast_2d(self.labels(np.asarray(draws, float).reshape(-1, len(self.start))))
        weights = np.atleast_2d(self.weights)
        shares = np.array([np.bincount(row, draw_weights, weights.shape[1]) for row in labels])
        return float(abs(shares / shares[0].sum() - weights).sum(axis=1).mean() / 2)


def normal_prior(dimension, scale):
    return (
        lambda x: jax.scipy.stats.norm.logpdf(x, 0, scale).sum(),
        lambda key: scale * jax.random.normal(key, (dimension,)),
    )


def normal_mixture(centres, covariances, shares, scale):
    """A mixture of normals as the likelihood, with these posterior shares under a normal prior."""
    d = centres.shape[1]
    log_prior, sample_prior = normal_prior(d, scale)
    overlaps = [
        stats.multivariate_normal.logpdf(m, cov=c + scale**2 * np.eye(d))
        for m, c in zip(centres, covariances, strict=True)
    ]
    inverses = np.linalg.inv(np.linalg.cholesky(covariances))
    heights = np.log(shares) - overlaps + np.linalg.slogdet(inverses)[1] - d / 2 * np.log(2 * np.pi)

    def terms(x, xp):
        z = (inverses * (x[..., None, :] - centres)[..., None, :]).sum(-1)
        return heights - 0.5 * xp.sum(z**2, axis=-1)

    def logdensity(x):
        return log_prior(x) + jax.nn.logsumexp(terms(x, jnp))

    def labels(x):
        return terms(x, np).argmax(-1)

    return Multimodal(logdensity, log_prior, sample_prior, np.zeros(d), labels, shares, 0.0)


def unequal_widths(dimension=12, widths=(0.4, 0.7, 1.0), correlated=False, seed=0):
    """The narrowest mode holds half of the mass."""
    rng = np.random.default_rng(seed)
    centres = 2.5 * rng.standard_normal((3, dimension))
    shapes = np.tile(np.eye(dimension), (3, 1, 1))
    if correlated:
        turns = stats.ortho_group.rvs(dimension, 3, rng)
        shapes = turns * np.geomspace(0.1, 2, dimension) @ turns.mT
    covariances = np.square(widths)[:, None, None] * shapes
    return normal_mixture(centres, covariances, np.array([0.5, 0.3, 0.2]), 4.0)


def plane(side=6, seed=0):
    """A jittered grid of modes, with sds from 0.03 to 0.15 and uneven weights."""
    rng = np.random.default_rng(seed)
    grid = np.array(list(itertools.product(3 * (np.arange(side) - (side - 1) / 2), repeat=2)))
    centres = grid + rng.uniform(-0.7, 0.7, grid.shape)
    covariances = rng.uniform(0.03, 0.15, (side**2, 1, 1)) ** 2 * np.eye(2)
    return normal_mixture(centres, covariances, rng.dirichlet(np.full(side**2, 3.0)), 6.0)


def wells(count=10):
    """Independent tilted double wells, and as many normals: 2^count modes, scored well by well."""
    tilts = np.linspace(-0.5, 0.5, count)
    log_prior, sample_prior = normal_prior(2 * count, 2.0)

    def logdensity(x):
        u, v = x[:count], x[count:]
        return log_prior(x) + jnp.sum(tilts * u - 2 * (u**2 - 2.5) ** 2 - v**2 / 2)

    u, width = np.linspace(-5, 5, 20_000, retstep=True)
    mass = np.exp(tilts[:, None] * u - 2 * (u**2 - 2.5) ** 2) * stats.norm.pdf(u, 0, 2) * width
    weights = np.stack([mass[:, u < 0].sum(1), mass[:, u > 0].sum(1)], 1) / mass.sum(1)[:, None]
    log_evidence = np.log(mass.sum(1)).sum() - count / 2 * np.log(5)

    def labels(x):
        return (x[:, :count].T > 0).astype(int)

    start = np.zeros(2 * count)
    return Multimodal(logdensity, log_prior, sample_prior, start, labels, weights, log_evidence)


def label_switching(means=(-4.0, -1.0, 2.0, 5.0), size=80, seed=0):
    """The means of a mixture's components, in any of their orders."""
    rng, k = np.random.default_rng(seed), len(means)
    y = np.resize(means, size) + 0.6 * rng.standard_normal(size)
    log_prior, sample_prior = normal_prior(k, 5.0)

    def logdensity(x):
        each = jax.scipy.stats.norm.logpdf(y[:, None], x, 0.6) - np.log(k)
        return log_prior(x) + jax.nn.logsumexp(each, axis=1).sum()

    # One order's integral, on a grid that reaches five sds either side of its peak.
    offsets, width = np.linspace(-0.75, 0.75, 13, retstep=True)
    grid = y.reshape(-1, k).mean(0) + np.array(list(itertools.product(offsets, repeat=k)))
    values = np.asarray(jax.jit(jax.vmap(logdensity))(grid), float)
    orders = np.array(list(itertools.permutations(range(k))))
    log_evidence = special.logsumexp(values) + k * np.log(width) + np.log(len(orders))

    def labels(x):
        return (x.argsort(1)[:, None] == orders).all(-1).argmax(1)

    weights = np.full(len(orders), 1 / len(orders))
    return Multimodal(
        logdensity, log_prior, sample_prior, np.zeros(k), labels, weights, log_evidence
    )


def aliases(size=40, noise=0.5, seed=0):
    """A sinusoid seen at nearly whole times, so that frequencies n ± 0.31 all fit it."""
    rng = np.random.default_rng(seed)
    t = np.arange(size) - size / 2 + 0.012 * rng.standard_normal(size)
    y = np.sin(2 * np.pi * 1.31 * t + 1) + noise * rng.standard_normal(size)

    def log_prior(x):
        box = jnp.where((x[0] > 0) & (x[0] < 4), -np.log(4), -jnp.inf)
        return box + jax.scipy.stats.norm.logpdf(x[1:]).sum()

    def sample_prior(key):
        first, second = jax.random.split(key)
        return jnp.append(4 * jax.random.uniform(first), jax.random.normal(second, (2,)))

    def logdensity(x):
        phase = 2 * np.pi * x[0] * t
        mean = x[1] * jnp.sin(phase) + x[2] * jnp.cos(phase)
        return log_prior(x) + jax.scipy.stats.norm.logpdf(y, mean, noise).sum()

    # The amplitudes integrate out exactly.
    f, width = np.linspace(0, 4, 40_000, retstep=True)
    phase = 2 * np.pi * f[:, None] * t
    design = np.stack([np.sin(phase), np.cos(phase)], axis=1) / noise
    precision, shift = np.eye(2) + design @ design.mT, design @ y / noise
    fit = (shift * np.linalg.solve(precision, shift[..., None])[..., 0]).sum(1)
    values = (fit - np.linalg.slogdet(precision)[1]) / 2 + stats.norm.logpdf(y, 0, noise).sum()

    def labels(x):
        return (2 * x[:, 0]).astype(int).clip(0, 7)

    weights = np.bincount(labels(f[:, None]), special.softmax(values))
    log_evidence = special.logsumexp(values) + np.log(width / 4)
    start = np.array([2.0, 0, 0])
    return Multimodal(logdensity, log_prior, sample_prior, start, labels, weights, log_evidence)


def paper(target, divide, share, scale=4.0):
    """One of the papers' normalised two-mode targets. It has no prior, so a normal stands in."""

    def labels(x):
        return (x[:, 0] > divide).astype(int)

    prior, start = normal_prior(target.dimension, scale), np.zeros(target.dimension)
    return Multimodal(target.logdensity, *prior, start, labels, np.array([1 - share, share]), 0.0)


TARGETS = {
    "unequal widths, d = 12": unequal_widths,
    "unequal and correlated, d = 20": lambda: unequal_widths(20, (0.6, 0.8, 1.0), True, seed=1),
    "36 modes in the plane": plane,
    "ten double wells, d = 20": wells,
    "label switching, 24 modes": label_switching,
    "aliased frequency": aliases,
    "two modes, d = 50": lambda: paper(hmckit.targets.bimodal(), 4.0, 0.2),
    "two modes, d = 200": lambda: paper(hmckit.targets.symmetric_bimodal(), 0.0, 0.5),
    "a needle, d = 12": lambda: unequal_widths(widths=(0.1, 0.7, 1.0)),
}
