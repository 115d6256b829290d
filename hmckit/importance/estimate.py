"""The evidence of a model in one call: a pilot, trials of settings, and an independent run."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from hmckit.base import LogDensity, Numeric, PyTree, SamplingWarning
from hmckit.dynamics.metrics import Dense
from hmckit.dynamics.noise import as_key
from hmckit.importance.pilot import Mode, Particles, Pilot, robust_scale
from hmckit.importance.prior import PriorConstant, prior_constant
from hmckit.importance.runner import BATCH, MAX_LENGTHS, Launch, TrajectoryRunner
from hmckit.importance.trajectories import Draw, Settings
from hmckit.importance.weights import effective_size, log_mean_exp, pareto_k, standard_error
from hmckit.tracing import no_mesh, plain_settings
from hmckit.validate import require_count

TARGET_ERROR = 0.015
MAX_GRADIENTS = 10_000_000  # of the final run, unless the user sets its size
_SURE = 6  # standard errors that chance does not explain
_VAGUE_CONSTANT = 0.2  # beyond this the bridge rests on a few draws, and so does its error


class Evidence(NamedTuple):
    """What `evidence` found. Arrays are NumPy's.

    Attributes:
        log_evidence: The log of the likelihood's mean under the prior.
        standard_error: Its Monte Carlo error, with those of the prior's constant and of rounding.
        draws: The position's pytree, with a leading axis: one draw from each trajectory.
        log_weights: Their log weights, in float64. The mean weight is the evidence.
        effective_size: How many equally weighted draws they are worth.
        pareto_k: The shape of the weights' tail. Above 0.7 it is too heavy.
        settings: The temperature, step, cooling, lengths and metric that the pilot chose.
        start: "prior", or "fitted" for normals fitted to the modes that the pilot found.
        num_gradients: Evaluations of the likelihood's gradient, the pilot's included.
    """

    log_evidence: float
    standard_error: float
    draws: PyTree
    log_weights: np.ndarray
    effective_size: float
    pareto_k: float
    settings: Settings
    start: str
    num_gradients: int


def evidence(
    key: Numeric,
    loglikelihood: LogDensity,
    *,
    log_prior: LogDensity,
    sample_prior: Callable[[Array], PyTree],
    args: tuple = (),
    num_trajectories: int | None = None,
    normalised_prior: bool = False,
) -> Evidence:
    """Estimate a model's log evidence (marginal likelihood) by Hamiltonian importance sampling.

    A pilot finds the modes and chooses the settings. Fresh trajectories then give the estimate,
    with one `SamplingWarning` if it is in doubt. It cannot run under `jit`.

    Args:
        key: A JAX key or an int.
        loglikelihood: Called as `loglikelihood(position, *args)`. Keep its constant terms.
        log_prior: The prior's log density, −inf outside its support.
        sample_prior: `key -> position`, one draw from the prior: any pytree of floats.
        args: Data for the likelihood. New values of the same shape compile nothing.
        num_trajectories: The size of the final run. None aims at a standard error of 0.015.
        normalised_prior: Declares that exp(log_prior) integrates to 1. Otherwise its integral is
            estimated, and that error is part of `standard_error`.

    Examples:
        >>> normal = jax.scipy.stats.norm.logpdf
        >>> estimate = hmckit.evidence(
        ...     0, lambda x: normal(1.0, x, 0.5), log_prior=normal, sample_prior=jax.random.normal
        ... )
        >>> round(estimate.log_evidence, 1)  # exactly, −1.431
        -1.4
    """
    if num_trajectories is not None:
        require_count("num_trajectories", num_trajectories, minimum=100)
    if not isinstance(normalised_prior, bool | np.bool_):
        raise TypeError(f"normalised_prior must be True or False, not {normalised_prior!r}.")
    with plain_settings():
        if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((key, jax.device_put(0)))):
            raise TypeError(
                "evidence runs from Python, so it cannot sit inside jit or vmap. Call it in a "
                "loop, which compiles once, or use hmckit.importance.all_lengths."
            )
        with no_mesh():
            runner = TrajectoryRunner(as_key(key), loglikelihood, log_prior, sample_prior, args)
            result, doubts = _estimate(runner, num_trajectories, normalised_prior)
    if doubts:
        warnings.warn("\n".join(doubts), SamplingWarning, stacklevel=2)
    return result


def _estimate(
    runner: TrajectoryRunner, num_trajectories: int | None, normalised_prior: bool
) -> tuple[Evidence, list[str]]:
    """The estimate, and any reasons to doubt it."""
    with np.errstate(all="ignore"):  # wild proposals overflow, and are rejected
        # A prior that is declared normalised is only checked, which takes few draws.
        aim = math.inf if normalised_prior else TARGET_ERROR / 3
        measured = prior_constant(runner.rng, runner.evaluate, runner.draw_prior, aim)
        constant = PriorConstant(0.0, 0.0, measured.mismatch) if normalised_prior else measured
        prior = runner.evaluate(runner.draw_prior())
        pilot = Pilot(runner.rng, runner.evaluate, prior)
        rough = pilot.anneal()
        offset = runner.dtype.type(np.median(pilot.particles.loglikelihood[: BATCH // 2]))
        modes = pilot.find_modes(runner.draw_prior)

    def run(start: Launch, settings: Settings, size: int) -> Draw:
        draws = runner.run(start, settings, offset, size)
        shift = float(offset) - (0 if start.from_prior else constant.value)
        return draws._replace(log_weight=draws.log_weight.astype(float) + shift)

    start, settings, size = _choose(run, _candidates(modes, prior))
    draws = run(start, settings, num_trajectories or size)
    log_weights = draws.log_weight
    rounding = float(np.spacing(abs(offset))) / 2
    result = Evidence(
        log_mean_exp(log_weights),
        math.hypot(
            standard_error(log_weights), rounding, 0 if start.from_prior else constant.error
        ),
        runner.problem.layout.unflatten(draws.position),
        log_weights,
        float(effective_size(log_weights)),
        pareto_k(log_weights),
        settings,
        "prior" if start.from_prior else "fitted",
        runner.num_gradients,
    )
    # Among nearly equal weights the shape of the tail is noise.
    heavy_tail = result.pareto_k > 0.7 and log_weights.max() > result.log_evidence + math.log(5)
    coarse = rounding > 0.05 or any(
        (abs(m.mean) * np.finfo(runner.dtype).eps @ abs(np.linalg.inv(m.factor)).T).max() > 0.3
        for m in modes
    )
    doubts = {
        f"The weights are too uneven to trust (effective size {result.effective_size:.0f}, Pareto "
        f"k {result.pareto_k:.2f}), so the estimate is probably low. Raise num_trajectories, or "
        "make the posterior more nearly normal: take logs of scales and non-centre hierarchies.": (
            result.effective_size < min(400, log_weights.size / 4) or heavy_tail
        ),
        f"The pilot's own rough estimate, {rough:.1f}, is well above the result, which may have "
        "missed part of the posterior. Compare several keys, and reparameterise the model.": (
            rough - result.log_evidence > pilot.annealing_slack()
        ),
        "The pilot could not map the whole posterior, which has too many modes or bends. Remove "
        "its symmetries, for example by ordering a mixture's components.": not pilot.finished,
        "sample_prior's draws do not follow log_prior. Check that the two have the same scales "
        "and bounds, and that log_prior is -inf outside them.": abs(constant.mismatch) > _SURE,
        f"normalised_prior is set, but log_prior's constant seems to be {measured.value:.3f} ± "
        f"{measured.error:.3f}. Subtract it, or leave normalised_prior out.": (
            abs(measured.value - constant.value) > _SURE * measured.error
        ),
        f"log_prior's constant is known only to ±{constant.error:.2f}. Normalise it and set "
        "normalised_prior=True, or non-centre the prior.": (
            constant.error > _VAGUE_CONSTANT and not start.from_prior
        ),
        "loglikelihood is NaN or +inf at some of the prior's draws, which were given no weight. "
        "Return -inf there if that is what you mean.": runner.undefined,
        f"{runner.dtype} is too coarse for the size of the log likelihood or of the positions. "
        "Use float64, or remove the constant and centre the parameters.": coarse,
    }
    return result, [text for text, applies in doubts.items() if applies]


def _candidates(modes: list[Mode], prior: Particles) -> Iterator[tuple[Launch, Settings]]:
    """Settings worth a trial, the likeliest to do well first."""
    log_masses, means, factors, metrics, steps = map(np.array, zip(*modes, strict=True))
    masses = np.exp(log_masses - log_masses[0])
    shares = 0.8 * masses / masses.sum() + 0.2 / len(modes)
    start = Launch(
        np.log(shares), means, factors, np.linalg.inv(factors), np.linalg.slogdet(factors)[1]
    )
    metric = metrics[0]
    d = means.shape[1]
    widths = np.linalg.svd(np.linalg.solve(metric[None], metrics), compute_uv=False)[:, -1]
    step = max((steps * widths)[masses > 1e-3].min(), steps[0] / 8) / 2

    def settings(temperature: float, step: float, slowness: float) -> Settings:
        # In a quadratic well the energy falls by e in a time 1/rate. The lengths allow for the
        # spread of the energy, at the start and in the posterior.
        fall = math.log(temperature) + 3 * math.sqrt(2 / d)
        rate = min(0.2, 0.5 / math.sqrt(d)) / slowness
        longest = min(math.ceil(fall / (rate * step)), int(150 * slowness))
        cooling = math.exp(-fall / longest)
        rotation = min(1.0, math.sqrt(3 * fall / longest))
        return Settings(temperature, float(step), cooling, 0, longest, rotation, Dense(metric))

    yield start, settings(3.0, step, 1)
    yield start, settings(1.5, step, 1)
    # The prior is the best start if the likelihood is weak. Its width then limits the step.
    heat = 1 + float(robust_scale(np.nan_to_num(prior.loglikelihood, neginf=-1e30)))
    if heat < 100:
        stiffness = np.linalg.norm(metric / robust_scale(prior.position)[:, None])
        prior_step = min(step, 0.5 / (math.sqrt(heat) * stiffness))
        yield start._replace(from_prior=True), settings(heat, prior_step, 2)
    yield start, settings(3.0, step / 2, 3)
    yield start, settings(10.0, step / 2, 3)


def _choose(
    run: Callable[[Launch, Settings, int], Draw], candidates: Iterator[tuple[Launch, Settings]]
) -> tuple[Launch, Settings, int]:
    """Try candidates until one gives even weights. Return the best, and the size to run."""
    trials = []
    for start, settings in candidates:
        draws = run(start, settings, BATCH)
        trials.append((start, settings, draws))
        if effective_size(draws.log_weight) > 0.4 * BATCH:
            break

    def bound(draws: Draw, errors: float) -> float:
        return log_mean_exp(draws.log_weight) + errors * min(standard_error(draws.log_weight), 1)

    def merit(trial: tuple[Launch, Settings, Draw]) -> tuple[bool, float]:
        # Weights can look even because they miss part of the posterior: then their mean is low.
        complete = bound(trial[2], 2) >= max(bound(draws, -2) for *_, draws in trials)
        return complete, effective_size(trial[2].log_weight) / math.sqrt(trial[1].max_steps)

    start, settings, draws = max(trials, key=merit)
    if np.isfinite(draws.log_weight).any():
        # Keep the lengths that carried the weight, with a margin that can also extend them.
        weights = np.exp(draws.log_weight - draws.log_weight.max())
        low, high = np.quantile(
            draws.num_steps, [0.005, 0.995], weights=weights, method="inverted_cdf"
        )
        margin = 0.25 * max(high - low, settings.max_steps / 2)
        longest = min(math.ceil(high + margin), MAX_LENGTHS - 1)
        settings = settings._replace(min_steps=max(0, int(low - margin)), max_steps=longest)
    wanted = (standard_error(draws.log_weight) / TARGET_ERROR) ** 2
    affordable = MAX_GRADIENTS / BATCH / (2 * settings.max_steps - settings.min_steps)
    return start, settings, BATCH * math.ceil(max(4, min(wanted, affordable)))
