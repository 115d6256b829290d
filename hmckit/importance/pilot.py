"""Find the posterior's modes by annealing from the prior, and fit a normal to each.

This only shapes the start of the final run, so it need not be exact. It runs in NumPy, where
float64 copes with any scaling and nothing has to be compiled.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hmckit.importance.weights import effective_size, log_mean_exp

MAX_LEVELS = 1000
MAX_MODES = 32
MAX_MOVES = 8
PROBES = 64  # batches spent looking for modes with small basins
_NOISE, _CROWDING = 2.0, 6.0  # see `annealing_slack`


class Particles(NamedTuple):
    """A batch of flat positions, and the model's values there."""

    position: np.ndarray
    loglikelihood: np.ndarray
    likelihood_gradient: np.ndarray
    log_prior: np.ndarray
    prior_gradient: np.ndarray

    def take(self, index: np.ndarray | np.integer) -> "Particles":
        return Particles(*(x[index] for x in self))

    def update(self, where: np.ndarray, new: "Particles") -> "Particles":
        return Particles(*(np.where(where, a.T, b.T).T for a, b in zip(new, self, strict=True)))

    def logdensity(self, beta: float = 1.0) -> np.ndarray:
        return self.log_prior + beta * self.loglikelihood

    def gradient(self, beta: float = 1.0) -> np.ndarray:
        return self.prior_gradient + beta * self.likelihood_gradient


class Mode(NamedTuple):
    """A normal fitted to one hill of the posterior, and the metric and step that move on it."""

    log_mass: float
    mean: np.ndarray
    factor: np.ndarray
    metric: np.ndarray
    step_size: float


class Pilot:
    """The search. `anneal` comes first, and then `find_modes`."""

    def __init__(
        self,
        rng: np.random.Generator,
        evaluate: Callable[[np.ndarray], Particles],
        prior: Particles,
    ) -> None:
        self.rng = rng
        self.evaluate = evaluate
        self.particles = prior
        self.size, self.dimension = prior.position.shape
        self.metric = np.diag(robust_scale(prior.position))
        self.steps = np.full(self.size, self.dimension**-0.25)
        self.num_levels = 0
        self.finished = True

    def anneal(self) -> float:
        """Raise the likelihood's power from 0 to 1, and return a rough log evidence.

        Half of the particles are resampled, as in sequential Monte Carlo. The rest are explorers,
        which stay in a mode even while tempering makes it look unimportant.
        """
        half = self.size // 2
        beta = 0.0
        log_evidence = 0.0
        while self.num_levels < MAX_LEVELS:
            self.num_levels += 1
            values = self.particles.loglikelihood[:half]
            rises = beta * np.geomspace(100, 0.01, 50) if beta else np.geomspace(1, 1e-60, 600)
            rises = np.minimum(rises, 1 - beta)
            sizes = effective_size(rises[:, None] * values)
            rise = rises[np.argmax((sizes >= np.isfinite(values).sum() / 2) | (rises == rises[-1]))]
            beta = 1.0 if rise >= 1 - beta else beta + rise
            log_evidence += log_mean_exp(rise * values)
            index = self._resample(rise * values, self.size)
            exploring = (np.arange(self.size) >= half) & np.isfinite(self.particles.loglikelihood)
            self.particles = self.particles.take(np.where(exploring, np.arange(self.size), index))
            self._mix(beta, half)
            if beta == 1:
                return log_evidence
        self.finished = False
        return log_evidence

    def annealing_slack(self) -> float:
        """How far above the truth `anneal`'s estimate may be.

        Particles that move by a metric fitted to themselves crowd inward. On regressions and
        mixtures with 15 to 80 dimensions, each level gained up to 4.5 dimensions per particle.
        """
        return _NOISE + self.num_levels * _CROWDING * self.dimension / (self.size // 2)

    def find_modes(self, draw_prior: Callable[[], np.ndarray]) -> list[Mode]:
        """Fit the hills that the particles reached, then look for others. Heaviest first."""
        pool = self.particles
        resampled = np.arange(self.size) < self.size // 2
        floor = pool.logdensity()[resampled].min() - 3 * self.dimension - 10
        modes, left = self._explore(pool, pool.logdensity() > floor, 7.0 * resampled, MAX_MODES)
        self.finished &= not left.any()
        pool = self._climb(self._suspects(modes, draw_prior), modes[0].metric)
        left = pool.logdensity() > floor
        for mode in modes:
            left &= ~self._on_hill(pool, self.evaluate(np.tile(mode.mean, (self.size, 1))))
        modes += self._explore(pool, left, np.zeros(self.size), MAX_MODES // 8)[0]
        modes.sort(key=lambda mode: -mode.log_mass)
        return [mode for mode in modes if mode.log_mass >= modes[0].log_mass - 12]

    def _explore(
        self, pool: Particles, left: np.ndarray, log_preference: np.ndarray, limit: int
    ) -> tuple[list[Mode], np.ndarray]:
        """Sample the hill of the highest particle left, set aside all on that hill, and repeat."""
        metric = self.metric
        steps = self.steps
        modes = list[Mode]()
        while left.any() and len(modes) < limit:
            top = np.argmax(np.where(left, pool.logdensity(), -np.inf))
            summit = pool.take(top)
            members = left & (self._on_hill(pool, summit) | (np.arange(self.size) == top))
            left = left & ~members
            index = self._resample(np.where(members, log_preference, -np.inf), self.size)
            self.particles = pool.take(index)
            self.steps = np.full(self.size, np.median(steps[index]))
            for _ in range(4):
                self._mix(1.0, self.size)
            near = self._on_hill(self.particles, summit)
            hill = self.particles.take(near) if near.sum() > 4 * self.dimension else self.particles
            modes.append(self._fit(hill))
            self.metric = metric
            self.steps = steps
        return modes, left

    def _suspects(self, modes: list[Mode], draw_prior: Callable[[], np.ndarray]) -> np.ndarray:
        """Probe at many scales, and keep the points whose gradients aim least at a known mode."""
        suspects = []
        for i in range(PROBES):
            x = draw_prior()
            anchor = np.median(x, axis=0) if i % 2 else modes[i // 2 % len(modes)].mean
            probes = self.evaluate(
                anchor + (x - anchor) / 300 ** self.rng.random((self.size, 1)) ** 2
            )
            aim = np.full(self.size, -1.0)
            for mode in modes:
                way = unit((mode.mean - probes.position) @ np.linalg.inv(mode.factor).T)
                aim = np.maximum(aim, (way * unit(probes.gradient() @ mode.factor)).sum(1))
            order = np.argsort(np.where(np.isfinite(probes.logdensity()), aim, np.inf))
            suspects.append(probes.position[order[: self.size // PROBES]])
        return np.concatenate(suspects)

    def _climb(self, position: np.ndarray, metric: np.ndarray) -> Particles:
        """Steepest ascent, with a step that grows until it overshoots."""
        particles = self.evaluate(position)
        step = np.ones((self.size, 1))
        for _ in range(60):
            uphill = unit(particles.gradient() @ metric) @ metric.T
            new = self.evaluate(particles.position + step * uphill)
            higher = new.logdensity() > particles.logdensity()
            particles = particles.update(higher, new)
            step *= np.where(higher, 2, 0.3)[:, None]
        return particles

    def _resample(self, log_weights: np.ndarray, size: int) -> np.ndarray:
        weights = np.exp(log_weights - log_weights.max())
        return self.rng.choice(weights.size, size, p=weights / weights.sum())

    def _mix(self, beta: float, shared: int) -> None:
        """Refit the metric to the first `shared` particles, and move all about one deviation."""
        x, g = self._whitened(self.particles.take(np.arange(shared)), beta)
        sizes = np.linalg.norm(g, axis=1, keepdims=True) + 1e-300
        g *= np.minimum(1, 2 * np.quantile(sizes, 0.8) / sizes)  # one cliff must not set the scale
        # Gradients give the width of each mode, and positions the width between hard edges.
        spread = x.T @ x / shared + 0.01 * np.eye(self.dimension)
        self.metric = self.metric @ power((power(spread, -1) + g.T @ g / shared) / 2, -0.5)
        travelled = 0.0
        for _ in range(MAX_MOVES):
            acceptance, jump = self._move(beta)
            acceptance[:shared] = acceptance[:shared].mean()  # each explorer has its own step
            self.steps = np.minimum(self.steps * np.exp(acceptance - 0.7), 1.0)
            travelled += jump[:shared].mean()
            if travelled > 2:
                break

    def _move(self, beta: float) -> tuple[np.ndarray, np.ndarray]:
        """One transition of HMC. Returns the acceptance, and the squared jump per coordinate."""
        old = new = self.particles
        step = (self.steps * self.rng.uniform(0.2, 1.4, self.size))[:, None]
        first = self.rng.standard_normal(old.position.shape)
        momentum = first + step / 2 * (old.gradient(beta) @ self.metric)
        shift = np.zeros_like(first)
        for kick in (1, 1, 0.5):
            shift += step * momentum
            new = self.evaluate(old.position + shift @ self.metric.T)
            momentum += kick * step * (new.gradient(beta) @ self.metric)
        gain = new.logdensity(beta) - old.logdensity(beta) + (first**2 - momentum**2).sum(1) / 2
        acceptance = np.nan_to_num(np.exp(np.minimum(gain, 0)))
        accepted = self.rng.random(self.size) < acceptance
        self.particles = old.update(accepted, new)
        return acceptance, np.where(accepted, (shift**2).mean(1), 0)

    def _on_hill(self, particles: Particles, summit: Particles) -> np.ndarray:
        """Whether the line from each particle to the summit crosses no valley."""
        floor = np.minimum(particles.logdensity(), summit.logdensity()) - 1
        line = (t * particles.position + (1 - t) * summit.position for t in (0.2, 0.5, 0.8))
        return np.all([self.evaluate(x).logdensity() >= floor for x in line], axis=0)

    def _whitened(self, particles: Particles, beta: float) -> tuple[np.ndarray, np.ndarray]:
        centred = particles.position - particles.position.mean(0)
        return centred @ np.linalg.inv(self.metric).T, particles.gradient(beta) @ self.metric

    def _fit(self, hill: Particles) -> Mode:
        """Match moments, or gradients too, which is exact on a normal but blind to hard edges."""
        x, g = self._whitened(hill, 1.0)
        n, d = hill.position.shape
        ridge = 1e-6 * np.eye(d)
        centred = g - g.mean(0)
        root = power(x.T @ x / n + ridge, 0.5)
        matched = root @ power(root @ (centred.T @ centred / n + ridge) @ root, -0.5) @ root
        fits = [(np.zeros(d), root), (matched @ g.mean(0), power(matched, 0.5))]
        moments, gradients = (normal_logpdf(x, *fit) for fit in fits)
        overfit = d * (d + 3) / n  # allows for the moments being judged on their own sample
        use_gradients = gradients.mean() > moments.mean() - overfit
        (mean, factor), fitted = (fits[1], gradients) if use_gradients else (fits[0], moments)
        log_mass = np.median(hill.logdensity() - fitted) + np.linalg.slogdet(self.metric)[1]
        mean = hill.position.mean(0) + self.metric @ mean
        return Mode(log_mass, mean, self.metric @ factor, self.metric, self.steps[0])


def unit(rows: np.ndarray) -> np.ndarray:
    """Each row scaled to length 1, or left at 0."""
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)


def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """A power of a symmetric positive definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent @ vectors.T


def normal_logpdf(x: np.ndarray, mean: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The log density of each row, for the covariance factor·factorᵀ."""
    z = (x - mean) @ np.linalg.inv(factor).T
    return -0.5 * (z**2 + np.log(2 * np.pi)).sum(1) - np.linalg.slogdet(factor)[1]


def robust_scale(x: np.ndarray) -> np.ndarray:
    """Each column's standard deviation if it is normal, whatever its tails if it is not."""
    low, high = np.quantile(x, [0.16, 0.84], axis=0)
    return (high - low) / 2
