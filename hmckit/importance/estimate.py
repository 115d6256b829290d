"""The evidence of a model in one call: a pilot, trials of settings, and an independent run."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from hmckit.base import LogDensity, Numeric, PyTree, SamplingWarning
from hmckit.diagnostics.checks import is_traced
from hmckit.dynamics.noise import as_key
from hmckit.importance.pilot import Mode, Pilot
from hmckit.importance.prior import PriorConstant, prior_constant
from hmckit.importance.runner import Launch, TrajectoryRunner
from hmckit.importance.trajectories import Draw, Settings
from hmckit.importance.trials import TARGET_ERROR, candidates, choose_settings
from hmckit.importance.weights import effective_size, log_mean_exp, pareto_k, standard_error
from hmckit.tracing import no_mesh, plain_settings
from hmckit.validate import require_count

_FEWEST_TRAJECTORIES = 100  # with fewer, the weights' tail cannot be judged
_CONSTANT_ERROR = TARGET_ERROR / 3  # wanted in the prior's constant; it adds 5% to the whole error
_SURE = 6  # standard errors that chance does not explain
_VAGUE_CONSTANT = 0.2  # beyond this the bridge rests on a few draws, and so does its error
_ENOUGH_DRAWS = 400  # an effective size that gives a standard error of 0.05
_ENOUGH_SHARE = 0.25  # of a small run, which cannot reach that
_HEAVY_TAIL = 0.7  # the Pareto k beyond which a mean converges too slowly (Vehtari et al., 2024)
_LARGE_WEIGHT = 5  # times the mean weight
_COARSE_LIKELIHOOD = 0.05  # a rounding error this large is over three times the target error
_COARSE_POSITION = 0.3  # in standard deviations; a mode then spans only some twenty floats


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

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> import hmckit
        >>> from jax.scipy.stats import norm
        >>> estimate = hmckit.evidence(
        ...     0,
        ...     lambda x: norm.logpdf(1.0, x, 0.5),
        ...     log_prior=norm.logpdf,
        ...     sample_prior=jax.random.normal,
        ... )
        >>> weights = np.exp(estimate.log_weights - estimate.log_evidence)
        >>> print(np.average(estimate.draws, weights=weights).round(1))  # the posterior mean
        0.8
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

    Returns:
        An `importance.Evidence`, with `log_evidence`, its `standard_error`, and weighted draws from
        the posterior.

    Raises:
        TypeError: If an argument is of the wrong kind, or the call is inside `jit` or `vmap`.
        ValueError: If `num_trajectories` is too small.
        IndexError: If the model indexes an array out of range.

    Examples:
        >>> import jax
        >>> import hmckit
        >>> from jax.scipy.stats import norm
        >>> estimate = hmckit.evidence(
        ...     0,
        ...     lambda x: norm.logpdf(1.0, x, 0.5),
        ...     log_prior=norm.logpdf,
        ...     sample_prior=jax.random.normal,
        ... )
        >>> round(estimate.log_evidence, 1)  # exactly, −1.431
        -1.4

    References:
        Neal, "New Monte Carlo Methods Based on Hamiltonian Dynamics" (slides), Part III.
    """
    if num_trajectories is not None:
        require_count("num_trajectories", num_trajectories, minimum=_FEWEST_TRAJECTORIES)
    if not isinstance(normalised_prior, bool | np.bool_):
        raise TypeError(f"normalised_prior must be True or False, not {normalised_prior!r}.")
    with plain_settings():
        # Inside `jit` even a new array is traced, though the key may be a plain number.
        if is_traced(key, jax.device_put(0)):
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
        wanted_error = math.inf if normalised_prior else _CONSTANT_ERROR
        measured = prior_constant(runner.rng, runner.evaluate, runner.draw_prior, wanted_error)
        constant = PriorConstant(0.0, 0.0, measured.mismatch) if normalised_prior else measured
        prior = runner.evaluate(runner.draw_prior())
        pilot = Pilot(runner.rng, runner.evaluate, prior)
        rough = pilot.anneal()
        # Trajectories work with the log likelihood less this, so that their sums keep precision.
        offset = runner.dtype.type(np.median(pilot.resampled_loglikelihoods))
        modes = pilot.find_modes(runner.draw_prior)

    def constant_for(start: Launch) -> PriorConstant:
        """The prior's constant cancels from the weights of trajectories that start at its draws."""
        return constant._replace(value=0.0, error=0.0) if start.from_prior else constant

    def run(start: Launch, settings: Settings, size: int) -> Draw:
        draws = runner.run(start, settings, offset, size)
        shift = float(offset) - constant_for(start).value
        return draws._replace(log_weight=draws.log_weight.astype(float) + shift)

    start, settings, size = choose_settings(run, candidates(modes, prior))
    draws = run(start, settings, num_trajectories or size)
    log_weights = draws.log_weight
    rounding = float(np.spacing(abs(offset))) / 2
    result = Evidence(
        log_evidence=log_mean_exp(log_weights),
        standard_error=math.hypot(standard_error(log_weights), rounding, constant_for(start).error),
        draws=runner.problem.layout.unflatten(draws.position),
        log_weights=log_weights,
        effective_size=float(effective_size(log_weights)),
        pareto_k=pareto_k(log_weights),
        settings=settings,
        start="prior" if start.from_prior else "fitted",
        num_gradients=runner.num_gradients,
    )
    doubts = [
        *_doubts_of_coverage(result, pilot, rough),
        *_doubts_of_prior(measured, constant, constant_for(start).error),
        *_doubts_of_numbers(runner, modes, rounding),
    ]
    return result, doubts


def _doubts_of_coverage(result: Evidence, pilot: Pilot, rough: float) -> Iterator[str]:
    """Signs that the trajectories missed some of the posterior. `rough` is the pilot's estimate."""
    enough = min(_ENOUGH_DRAWS, _ENOUGH_SHARE * result.log_weights.size)
    # Among nearly equal weights the shape of the tail is noise.
    has_large_weight = result.log_weights.max() > result.log_evidence + math.log(_LARGE_WEIGHT)
    has_heavy_tail = result.pareto_k > _HEAVY_TAIL and has_large_weight
    if result.effective_size < enough or has_heavy_tail:
        yield (
            f"The weights are too uneven to trust (effective size {result.effective_size:.0f}, "
            f"Pareto k {result.pareto_k:.2f}), so the estimate is probably low. Raise "
            "num_trajectories, or make the posterior more nearly normal: take logs of scales and "
            "non-centre hierarchies."
        )
    if rough - result.log_evidence > pilot.annealing_slack():
        yield (
            f"The pilot's own rough estimate, {rough:.1f}, is well above the result, which may "
            "have missed part of the posterior. Compare several keys, and reparameterise the model."
        )
    if not pilot.finished:
        yield (
            "The pilot could not cover the whole posterior, which has too many modes or bends. "
            "Remove its symmetries, for example by ordering a mixture's components."
        )


def _doubts_of_prior(measured: PriorConstant, used: PriorConstant, error: float) -> Iterator[str]:
    """`error` is what the constant adds to the evidence's error."""
    if abs(measured.mismatch) > _SURE:
        yield (
            "sample_prior's draws do not follow log_prior. Check that the two have the same scales "
            "and bounds, and that log_prior is -inf outside them."
        )
    if abs(measured.value - used.value) > _SURE * measured.error:
        yield (
            f"normalised_prior is set, but log_prior's constant seems to be {measured.value:.3f} ± "
            f"{measured.error:.3f}. Subtract it, or leave normalised_prior out."
        )
    if error > _VAGUE_CONSTANT:
        yield (
            f"log_prior's constant is known only to ±{error:.2f}. Normalise it and set "
            "normalised_prior=True, or non-centre the prior."
        )


def _doubts_of_numbers(
    runner: TrajectoryRunner, modes: list[Mode], rounding: float
) -> Iterator[str]:
    """`rounding` is that of the log likelihood."""

    def rounding_in_sds(mode: Mode) -> float:
        spacing = abs(mode.mean) * np.finfo(runner.dtype).eps
        return (spacing @ abs(np.linalg.inv(mode.factor)).T).max()

    if runner.undefined:
        yield (
            "loglikelihood is NaN or +inf at some of the prior's draws, which were given no "
            "weight. Return -inf there if that is what you mean."
        )
    has_coarse_positions = any(rounding_in_sds(mode) > _COARSE_POSITION for mode in modes)
    if rounding > _COARSE_LIKELIHOOD or has_coarse_positions:
        yield (
            f"{runner.dtype} is too coarse for the size of the log likelihood or of the positions. "
            "Use float64, or remove the constant and centre the parameters."
        )
