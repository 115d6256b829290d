"""A random walk seen through noise, whose two sds the data cannot tell apart; and its truth."""

import jax.numpy as jnp
import numpy as np
from scipy.special import softmax


class LocalLevel:
    """A position holds the log sds of the steps and of the noise, and then the levels."""

    def __init__(self, size):
        self.rng, self.steps = np.random.default_rng(2), np.eye(size) - np.eye(size, k=-1)
        self.y = self.rng.normal(0, 0.4, size).cumsum() + self.rng.normal(0, 0.3, size)
        values, vectors = np.linalg.eigh(np.linalg.inv(self.steps.T @ self.steps))
        self.grid = np.arange(-10, 1.5, 0.05)
        walk, noise = np.meshgrid(*[np.exp(2 * self.grid)] * 2, indexing="ij")
        variances = walk[..., None] * values + noise[..., None]
        misfit = np.sum((self.y @ vectors) ** 2 / variances + np.log(variances), axis=-1)
        self.mass = softmax((np.log(walk * noise) - walk - noise - misfit) / 2)

    def logdensity(self, x):
        residuals = jnp.stack([jnp.diff(x[2:], prepend=0), x[2:] - self.y.astype(x.dtype)])
        half_normal = jnp.sum(x[:2] - jnp.exp(2 * x[:2]) / 2)
        log_sds = x[:2, None]
        return half_normal - jnp.sum((residuals * jnp.exp(-log_sds)) ** 2 / 2 + log_sds)

    def draws(self, count, log_sds=None):
        """Exact ones, at the given scales if there are any."""
        cells = self.rng.choice(self.mass.size, count, p=self.mass.ravel())
        scales = self.grid[np.array(divmod(cells, len(self.grid))).T]
        scales = scales if log_sds is None else np.tile(log_sds, (count, 1))
        return np.array([np.r_[u, self._levels(*np.exp(-2 * u))] for u in scales])

    def _levels(self, walk, noise):
        precision = walk * self.steps.T @ self.steps + noise * np.eye(len(self.y))
        force = np.linalg.cholesky(precision) @ self.rng.standard_normal(len(self.y))
        return np.linalg.solve(precision, noise * self.y + force)
