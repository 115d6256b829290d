"""Choose the start and the settings of the final run, by trying a few on one batch each."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hmckit.dynamics.metrics import Dense
from hmckit.importance.normals import robust_scale
from hmckit.importance.particles import Particles
from hmckit.importance.pilot import Mode
from hmckit.importance.runner import BATCH, MAX_LENGTHS, Launch
from hmckit.importance.trajectories import Draw, Settings
from hmckit.importance.weights import effective_size, log_mean_exp, standard_error

TARGET_ERROR = 0.015  # of the log evidence, unless the user sets the size of the final run
MAX_GRADIENTS = 10_000_000  # of that run
_FEWEST_BATCHES = 4  # of that run, so that its own error is well estimated
_BY_MASS = 0.8  # the share of starts that go to the modes by their rough masses
_EVENLY = 0.2  # the rest are spread evenly, in case those masses are wrong
_LIGHT_MODE = 1e-3  # a mode with less than this of the heaviest's mass does not limit the step
_MOST_STEP_CUT = 8  # other modes can make the step this many times shorter than the heaviest's
_ENERGY_SDS = 3  # cooling covers this many standard deviations of the log energy, as a margin
_FASTEST_COOLING = 0.2  # per unit of time; faster cooling outruns the oscillations
_COOLING_BY_DIMENSION = 0.5  # the rate is at most this over √d, as the energy's spread narrows
_MOST_STEPS = 150  # of a trajectory at the usual rate, which bounds a trial's cost
_WEAK_LIKELIHOOD = 100  # the prior is tried as a start if it needs a temperature below this
_IMPOSSIBLE = -1e30  # stands in for a log likelihood of −inf, in quantiles
_EVEN_ENOUGH = 0.4  # a trial whose effective size is this share of its draws ends the trials
_SURE = 2  # standard errors by which a trial's estimate may fall short of the others'
_USEFUL_LENGTHS = (0.005, 0.995)  # the quantiles of the weight between which lengths are kept
_LENGTH_MARGIN = 0.25  # of that range is added at each end


def candidates(modes: list[Mode], prior: Particles) -> Iterator[tuple[Launch, Settings]]:
    """Settings worth a trial, the likeliest to do well first. The heaviest mode comes first."""
    masses = np.exp(np.array([mode.log_mass for mode in modes]) - modes[0].log_mass)
    fitted = _fitted_start(modes, masses)
    metric = modes[0].metric
    step = _shared_step(modes, masses)

    yield fitted, _settings(metric, temperature=3.0, step=step, slowness=1)
    yield fitted, _settings(metric, temperature=1.5, step=step, slowness=1)
    # The prior is the best start if the likelihood is weak. Its width then limits the step.
    heat = 1 + float(robust_scale(np.nan_to_num(prior.loglikelihood, neginf=_IMPOSSIBLE)))
    if heat < _WEAK_LIKELIHOOD:
        stiffness = np.linalg.norm(metric / robust_scale(prior.position)[:, None])
        prior_step = min(step, 0.5 / (math.sqrt(heat) * stiffness))
        from_prior = fitted._replace(from_prior=True)
        yield from_prior, _settings(metric, temperature=heat, step=prior_step, slowness=2)
    yield fitted, _settings(metric, temperature=3.0, step=step / 2, slowness=3)
    yield fitted, _settings(metric, temperature=10.0, step=step / 2, slowness=3)


def _fitted_start(modes: list[Mode], masses: np.ndarray) -> Launch:
    shares = _BY_MASS * masses / masses.sum() + _EVENLY / len(modes)
    factors = np.array([mode.factor for mode in modes])
    return Launch(
        log_shares=np.log(shares),
        means=np.array([mode.mean for mode in modes]),
        factors=factors,
        inverses=np.linalg.inv(factors),
        log_determinants=np.linalg.slogdet(factors).logabsdet,
    )


def _shared_step(modes: list[Mode], masses: np.ndarray) -> float:
    """A step, under the heaviest mode's metric, that is stable in every mode that matters."""
    metrics = np.array([mode.metric for mode in modes])
    steps = np.array([mode.step_size for mode in modes])
    relative = np.linalg.solve(metrics[0][None], metrics)
    narrowest_widths = np.linalg.svd(relative, compute_uv=False)[:, -1]
    shortest = (steps * narrowest_widths)[masses > _LIGHT_MODE].min()
    # The pilot's steps were tuned at temperature 1, and hot trajectories need shorter ones.
    return max(shortest, steps[0] / _MOST_STEP_CUT) / 2


def _settings(metric: np.ndarray, temperature: float, step: float, slowness: float) -> Settings:
    """Cool from `temperature` to below 1, `slowness` times more slowly than usual.

    In a quadratic well the energy falls by a factor e in a time 1/rate. Its log has a standard
    deviation of about √(2/d) between the start and the posterior, which the lengths allow for.
    """
    dimension = len(metric)
    log_fall = math.log(temperature) + _ENERGY_SDS * math.sqrt(2 / dimension)
    rate = min(_FASTEST_COOLING, _COOLING_BY_DIMENSION / math.sqrt(dimension)) / slowness
    longest = min(math.ceil(log_fall / (rate * step)), int(_MOST_STEPS * slowness))
    return Settings(
        temperature=temperature,
        step_size=float(step),
        cooling=math.exp(-log_fall / longest),
        min_steps=0,
        max_steps=longest,
        # A uniform angle up to this has a variance that shares energy as fast as cooling takes it.
        rotation=min(1.0, math.sqrt(3 * log_fall / longest)),
        metric=Dense(metric),
    )


class _Trial(NamedTuple):
    start: Launch
    settings: Settings
    draws: Draw

    def estimate(self, errors: float) -> float:
        """The log evidence, plus so many standard errors. An error counts as at most 1."""
        log_weights = self.draws.log_weight
        return log_mean_exp(log_weights) + errors * min(standard_error(log_weights), 1)


def choose_settings(
    run: Callable[[Launch, Settings, int], Draw], choices: Iterator[tuple[Launch, Settings]]
) -> tuple[Launch, Settings, int]:
    """Try choices until one gives even weights. Return the best, and the size to run."""
    trials = []
    for start, settings in choices:
        draws = run(start, settings, BATCH)
        trials.append(_Trial(start, settings, draws))
        if effective_size(draws.log_weight) > _EVEN_ENOUGH * BATCH:
            break
    lower_bound = max(trial.estimate(-_SURE) for trial in trials)

    def merit(trial: _Trial) -> tuple[bool, float]:
        # Weights can look even because they miss part of the posterior: then their mean is low.
        is_complete = trial.estimate(_SURE) >= lower_bound
        efficiency = effective_size(trial.draws.log_weight) / math.sqrt(trial.settings.max_steps)
        return is_complete, efficiency

    best = max(trials, key=merit)
    settings = _with_useful_lengths(best.settings, best.draws)
    wanted_batches = (standard_error(best.draws.log_weight) / TARGET_ERROR) ** 2
    gradients_each = 2 * settings.max_steps - settings.min_steps
    affordable_batches = MAX_GRADIENTS / BATCH / gradients_each
    num_batches = max(_FEWEST_BATCHES, min(wanted_batches, affordable_batches))
    return best.start, settings, BATCH * math.ceil(num_batches)


def _with_useful_lengths(settings: Settings, draws: Draw) -> Settings:
    """Keep the lengths that carried the weight, with a margin that can also extend them."""
    if not np.isfinite(draws.log_weight).any():
        return settings
    weights = np.exp(draws.log_weight - draws.log_weight.max())
    low, high = np.quantile(
        draws.num_steps, _USEFUL_LENGTHS, weights=weights, method="inverted_cdf"
    )
    margin = _LENGTH_MARGIN * max(high - low, settings.max_steps / 2)
    longest = min(math.ceil(high + margin), MAX_LENGTHS - 1)
    return settings._replace(min_steps=max(0, int(low - margin)), max_steps=longest)
