"""A batch of particles, and the HMC that moves them, in NumPy.

The pilot only shapes the start of the final run, so these moves need not be exact. In NumPy,
float64 copes with any scaling of a float32 model, and nothing more has to be compiled.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hmckit.control import choose
from hmckit.importance.normals import TINY, power

_MAX_MOVES = 8  # between two fits of the metric
_ENOUGH_TRAVEL = 2  # the mean squared distance between independent draws of a standard normal
_TARGET_ACCEPTANCE = 0.7  # about the best for HMC
_LONGEST_STEP = 1.0  # in standard deviations; leapfrog is unstable from 2
_STEP_JITTER = (0.2, 1.4)  # each move scales the step at random, to suit narrow and wide places
_KICKS = (1, 1, 0.5)  # of three leapfrog steps, after the opening half kick
_USUAL_GRADIENTS = 0.8  # the share of the gradients that are taken to be typical
_LARGEST_GRADIENT = 2  # others are cut to this multiple of the largest typical one
_RIDGE = 0.01  # added to the whitened variances, in case resampling has left few distinct points


class Particles(NamedTuple):
    """A batch of flat positions, and the model's values there."""

    position: np.ndarray
    loglikelihood: np.ndarray
    likelihood_gradient: np.ndarray
    log_prior: np.ndarray
    prior_gradient: np.ndarray

    def take(self, index: np.ndarray | np.integer) -> "Particles":
        return Particles(*(x[index] for x in self))

    def logdensity(self, beta: float = 1.0) -> np.ndarray:
        """With the likelihood raised to the power β."""
        return self.log_prior + beta * self.loglikelihood

    def gradient(self, beta: float = 1.0) -> np.ndarray:
        """That of `logdensity`."""
        return self.prior_gradient + beta * self.likelihood_gradient


class Swarm:
    """Particles that move together, with the metric that they share and a step for each.

    The metric is a square root of their covariance. Whitened coordinates have the identity.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        evaluate: Callable[[np.ndarray], Particles],
        particles: Particles,
        metric: np.ndarray,
        steps: np.ndarray,
    ) -> None:
        self.rng = rng
        self.evaluate = evaluate
        self.particles = particles
        self.metric = metric
        self.steps = steps

    def mix(self, beta: float, num_shared: int) -> None:
        """Fit the metric to the first `num_shared` particles, and move all about one deviation.

        Those particles also share a step. Each of the others tunes its own.
        """
        self._refit(beta, num_shared)
        travelled = 0.0
        for _ in range(_MAX_MOVES):
            acceptance, squared_distance = self._move(beta)
            acceptance[:num_shared] = acceptance[:num_shared].mean()
            tuned = self.steps * np.exp(acceptance - _TARGET_ACCEPTANCE)
            self.steps = np.minimum(tuned, _LONGEST_STEP)
            travelled += squared_distance[:num_shared].mean()
            if travelled > _ENOUGH_TRAVEL:
                break

    def whitened(self, particles: Particles, beta: float) -> tuple[np.ndarray, np.ndarray]:
        """Their centred positions and their gradients, in whitened coordinates."""
        centred = particles.position - particles.position.mean(0)
        return centred @ np.linalg.inv(self.metric).T, particles.gradient(beta) @ self.metric

    def _refit(self, beta: float, count: int) -> None:
        x, gradients = self.whitened(self.particles.take(np.arange(count)), beta)
        # A few particles on a cliff must not set the scale for all.
        sizes = np.linalg.norm(gradients, axis=1, keepdims=True) + TINY
        largest = _LARGEST_GRADIENT * np.quantile(sizes, _USUAL_GRADIENTS)
        gradients *= np.minimum(1, largest / sizes)
        # Gradients give the width of each mode, and positions the width between hard edges.
        covariance = x.T @ x / count + _RIDGE * np.eye(x.shape[1])
        precision = (power(covariance, -1) + gradients.T @ gradients / count) / 2
        self.metric = self.metric @ power(precision, -0.5)

    def _move(self, beta: float) -> tuple[np.ndarray, np.ndarray]:
        """One transition of HMC. Returns each acceptance, and the mean squared whitened move."""
        old = self.particles
        size = len(old.position)
        step = (self.steps * self.rng.uniform(*_STEP_JITTER, size))[:, None]
        first_momentum = self.rng.standard_normal(old.position.shape)
        momentum = first_momentum + step / 2 * (old.gradient(beta) @ self.metric)
        shift = np.zeros_like(first_momentum)
        for kick in _KICKS:
            shift += step * momentum
            new = self.evaluate(old.position + shift @ self.metric.T)
            momentum += kick * step * (new.gradient(beta) @ self.metric)
        kinetic_loss = (first_momentum**2 - momentum**2).sum(1) / 2
        log_ratio = new.logdensity(beta) - old.logdensity(beta) + kinetic_loss
        acceptance = np.nan_to_num(np.exp(np.minimum(log_ratio, 0)))
        accepted = self.rng.random(size) < acceptance
        self.particles = choose(accepted, new, old)
        return acceptance, np.where(accepted, (shift**2).mean(1), 0)
