"""Find the posterior's modes by annealing from the prior, and fit a normal to each.

A *hill* is the set of points from which a straight line to one summit crosses no valley.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hmckit.adapt.hill_climbing import Points, Steepest, climb
from hmckit.importance.normals import normal_logpdf, power, robust_scale, unit
from hmckit.importance.particles import Particles, Swarm
from hmckit.importance.weights import effective_size, log_mean_exp

MAX_LEVELS = 1000  # of the annealing; a pilot that needs more is reported as unfinished
MAX_MODES = 32  # that the particles reached; so is a pilot that finds more
PROBES = 64  # batches spent looking for modes with small basins
_MAX_PROBED_MODES = 4  # further modes that those batches may add
_FIRST_POWERS = np.geomspace(1, 1e-60, 600)  # to try after 0; the likelihood may have any scale
_RELATIVE_RISES = np.geomspace(100, 0.01, 50)  # to try later, as multiples of the present power
_NOISE = 2.0  # of the rough log evidence; see `annealing_slack`
_CROWDING = 6.0  # its bias at each level, in dimensions per particle, with a margin
_DEPTH_PER_DIMENSION = 3  # with `_DEPTH`, how far below the typical set a hill may still matter
_DEPTH = 10  # in log density
_PREFERENCE = 7.0  # log odds for resampled particles on a hill, as they follow the posterior
_NEGLIGIBLE = 12  # a mode whose log mass is this far below the heaviest's is dropped
_HILL_MIXES = 4  # rounds of moves that spread copies of a few particles over their hill
_POINTS_PER_DIMENSION = 4  # that a normal needs for its fit
_MOST_SHRINKAGE = 300  # probes are draws of the prior, pulled up to this many times nearer a point
_CLIMB_STEPS = 60  # from each probe that is kept
_LINE = (0.2, 0.5, 0.8)  # the places between a point and a summit at which a valley is looked for
_VALLEY = 1  # the dip in log density that counts as one
_RIDGE = 1e-6  # keeps a fit's matrices invertible


class Mode(NamedTuple):
    """A normal fitted to one hill of the posterior, and the metric and step that move on it."""

    log_mass: float
    mean: np.ndarray
    factor: np.ndarray
    metric: np.ndarray
    step_size: float


class Pilot:
    """The search. `anneal` comes first, and then `find_modes`.

    Half of the particles are resampled, as in sequential Monte Carlo. The rest are *explorers*,
    which stay in a mode even while tempering makes it look unimportant.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        evaluate: Callable[[np.ndarray], Particles],
        prior: Particles,
    ) -> None:
        self.rng = rng
        self.evaluate = evaluate
        self.size, self.dimension = prior.position.shape
        self.num_resampled = self.size // 2
        self.is_resampled = np.arange(self.size) < self.num_resampled
        metric = np.diag(robust_scale(prior.position))
        steps = np.full(self.size, self.dimension**-0.25)  # as leapfrog's best step scales
        self.swarm = Swarm(rng, evaluate, prior, metric, steps)
        self.num_levels = 0
        self.finished = True

    @property
    def resampled_loglikelihoods(self) -> np.ndarray:
        """Those of the particles that follow the present tempered posterior."""
        return self.swarm.particles.loglikelihood[: self.num_resampled]

    def anneal(self) -> float:
        """Raise the likelihood's power β from 0 to 1, and return a rough log evidence."""
        beta = 0.0
        log_evidence = 0.0
        while self.num_levels < MAX_LEVELS:
            self.num_levels += 1
            rise = _next_rise(beta, self.resampled_loglikelihoods)
            beta = 1.0 if rise >= 1 - beta else beta + rise
            log_weights = rise * self.resampled_loglikelihoods
            log_evidence += log_mean_exp(log_weights)
            # An explorer is replaced only if the likelihood is 0 where it stands.
            particles = self.swarm.particles
            stays = ~self.is_resampled & np.isfinite(particles.loglikelihood)
            index = np.where(stays, np.arange(self.size), self._resample(log_weights))
            self.swarm.particles = particles.take(index)
            self.swarm.mix(beta, self.num_resampled)
            if beta == 1:
                return log_evidence
        self.finished = False
        return log_evidence

    def annealing_slack(self) -> float:
        """How far above the truth `anneal`'s estimate may be.

        Particles that move by a metric fitted to themselves crowd inward. On regressions and
        mixtures with 15 to 80 dimensions, each level gained up to 4.5 dimensions per particle.
        """
        return _NOISE + self.num_levels * _CROWDING * self.dimension / self.num_resampled

    def find_modes(self, draw_prior: Callable[[], np.ndarray]) -> list[Mode]:
        """Fit the hills that the particles reached, then look for others. Heaviest first."""
        annealed = self.swarm.particles
        lowest_typical = annealed.logdensity()[self.is_resampled].min()
        floor = lowest_typical - _DEPTH_PER_DIMENSION * self.dimension - _DEPTH
        log_preference = np.where(self.is_resampled, _PREFERENCE, 0.0)
        is_high = annealed.logdensity() > floor
        modes, left = self._explore(annealed, is_high, log_preference, MAX_MODES)
        self.finished &= not left.any()

        peaks = self._climb(self._suspects(modes, draw_prior), modes[0].metric)
        is_new = peaks.logdensity() > floor
        for mode in modes:
            summit = self.evaluate(np.tile(mode.mean, (self.size, 1)))
            is_new &= ~self._on_hill(peaks, summit)
        further, _ = self._explore(peaks, is_new, np.zeros(self.size), _MAX_PROBED_MODES)

        modes = sorted(modes + further, key=lambda mode: -mode.log_mass)
        return [mode for mode in modes if mode.log_mass >= modes[0].log_mass - _NEGLIGIBLE]

    def _explore(
        self, pool: Particles, left: np.ndarray, log_preference: np.ndarray, limit: int
    ) -> tuple[list[Mode], np.ndarray]:
        """Sample the hill of the highest particle left, set aside all on that hill, and repeat.

        Returns at most `limit` modes, and which particles of the pool are still left.
        """
        modes = list[Mode]()
        while left.any() and len(modes) < limit:
            top = np.argmax(np.where(left, pool.logdensity(), -np.inf))
            summit = pool.take(top)
            members = left & self._on_hill(pool, summit)
            members[top] = True
            left = left & ~members
            index = self._resample(np.where(members, log_preference, -np.inf))
            steps = np.full(self.size, np.median(self.swarm.steps[index]))
            swarm = Swarm(self.rng, self.evaluate, pool.take(index), self.swarm.metric, steps)
            for _ in range(_HILL_MIXES):
                swarm.mix(1.0, self.size)
            hill = swarm.particles
            stayed = self._on_hill(hill, summit)
            if stayed.sum() > _POINTS_PER_DIMENSION * self.dimension:
                hill = hill.take(stayed)
            modes.append(_fit(swarm, hill))
        return modes, left

    def _suspects(self, modes: list[Mode], draw_prior: Callable[[], np.ndarray]) -> np.ndarray:
        """Probe at many scales, and keep the points whose gradients aim least at a known mode."""
        suspects = []
        for i in range(PROBES):
            x = draw_prior()
            # Odd batches gather about the prior's centre, and even ones about each mode in turn.
            anchor = np.median(x, axis=0) if i % 2 else modes[i // 2 % len(modes)].mean
            shrinkage = _MOST_SHRINKAGE ** (self.rng.random((self.size, 1)) ** 2)
            probes = self.evaluate(anchor + (x - anchor) / shrinkage)
            best_cosine = np.full(self.size, -1.0)
            for mode in modes:
                to_mode = unit((mode.mean - probes.position) @ np.linalg.inv(mode.factor).T)
                uphill = unit(probes.gradient() @ mode.factor)
                best_cosine = np.maximum(best_cosine, (to_mode * uphill).sum(1))
            order = np.argsort(np.where(np.isfinite(probes.logdensity()), best_cosine, np.inf))
            suspects.append(probes.position[order[: self.size // PROBES]])
        return np.concatenate(suspects)

    def _climb(self, starts: np.ndarray, metric: np.ndarray) -> Particles:
        """The highest points found above these starts. The first step is one unit of the metric."""

        def evaluate(position: np.ndarray) -> Points:
            particles = self.evaluate(position)
            return Points(particles.position, particles.logdensity(), particles.gradient())

        rule = Steepest(metric, lengths=np.ones(self.size))
        peaks = climb(evaluate, evaluate(starts), rule, _CLIMB_STEPS).best
        return self.evaluate(peaks.position)

    def _resample(self, log_weights: np.ndarray) -> np.ndarray:
        """An index for each particle, drawn in proportion to the weights."""
        weights = np.exp(log_weights - log_weights.max())
        return self.rng.choice(weights.size, self.size, p=weights / weights.sum())

    def _on_hill(self, particles: Particles, summit: Particles) -> np.ndarray:
        """Whether the line from each particle to the summit crosses no valley."""
        floor = np.minimum(particles.logdensity(), summit.logdensity()) - _VALLEY
        line = (t * particles.position + (1 - t) * summit.position for t in _LINE)
        return np.all([self.evaluate(x).logdensity() >= floor for x in line], axis=0)


def _next_rise(beta: float, loglikelihoods: np.ndarray) -> float:
    """The largest rise in β that keeps half of the particles' effective size, or else the least."""
    rises = beta * _RELATIVE_RISES if beta else _FIRST_POWERS
    rises = np.minimum(rises, 1 - beta)
    sizes = effective_size(rises[:, None] * loglikelihoods)
    keeps_half = sizes >= np.isfinite(loglikelihoods).sum() / 2
    return rises[np.argmax(keeps_half)] if keeps_half.any() else rises[-1]


def _fit(swarm: Swarm, hill: Particles) -> Mode:
    """A normal for a hill's particles: from their moments, or from their gradients too.

    The second is exact on a normal but blind to hard edges, so the likelier of the two is taken.
    """
    x, gradients = swarm.whitened(hill, 1.0)
    count, dimension = x.shape
    ridge = _RIDGE * np.eye(dimension)
    mean = np.zeros(dimension)
    factor = power(x.T @ x / count + ridge, 0.5)
    fitted = normal_logpdf(x, mean, factor)

    # This covariance is the geometric mean of the positions' and the inverse of the gradients'.
    centred = gradients - gradients.mean(0)
    gradient_covariance = centred.T @ centred / count + ridge
    matched = factor @ power(factor @ gradient_covariance @ factor, -0.5) @ factor
    matched_mean = matched @ gradients.mean(0)
    matched_factor = power(matched, 0.5)
    matched_fitted = normal_logpdf(x, matched_mean, matched_factor)

    # The moments are judged on their own sample, which flatters them by about this much.
    overfit = dimension * (dimension + 3) / count
    if matched_fitted.mean() > fitted.mean() - overfit:
        mean = matched_mean
        factor = matched_factor
        fitted = matched_fitted
    metric = swarm.metric
    return Mode(
        log_mass=np.median(hill.logdensity() - fitted) + np.linalg.slogdet(metric).logabsdet,
        mean=hill.position.mean(0) + metric @ mean,
        factor=metric @ factor,
        metric=metric,
        step_size=swarm.steps[0],
    )
