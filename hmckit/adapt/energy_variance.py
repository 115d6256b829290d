"""The step size of an unadjusted kernel, from its energy error."""

from collections.abc import Hashable
from typing import NamedTuple

from hmckit.adapt.climbing import is_climbing
from hmckit.adapt.limits import LOG_LIMIT, bounded
from hmckit.adapt.pooling import like_logdensity, pooled
from hmckit.adapt.units import Change
from hmckit.base import Adaptation, Info, Numeric, Params, State
from hmckit.parts import full_info
from hmckit.trees import namespace, select

# One step's squared energy error grows as ε⁶.
_ORDER = 6
# That law holds only near the step that was taken. So a prediction counts for less the further it
# lies from that step, by a normal weight with this sd in log ε.
_TRUST_WIDTH = 1.5
# The law is never extrapolated further than this in log ε, so that its powers stay finite.
_LONGEST_REACH = 5
# The most that log ε may rise above the step just taken. A flat density has no error at all, and
# would otherwise ask for an infinite step.
_LARGEST_RISE = 2
# Errors are clipped to this size, since a cold chain's could overflow when squared.
_LARGEST_ERROR = 1e6
# The average remembers about so many steps at first.
_FIRST_MEMORY = 5
# It remembers one more step for every so many that are taken.
_STEPS_PER_MEMORY = 5
# The past always keeps this much weight, so that a step with no trust does not give 0/0.
_LEAST_WEIGHT = 1e-3

# The share of steps that may diverge, for example by leaving the support.
_FAILURE_RATE = 0.03
# The ceiling's gain, in log ε. One failed step lowers the ceiling by a quarter.
_CEILING_GAIN = 0.3

# The step grows while more than this share of the pooled chains are climbing.
_CLIMBERS = 0.2
# It then grows by this much in log ε at each step: a hundredfold in a dozen steps.
_STRIDE = 0.4
# If a climbing step is this far above the average in log ε, the average is out of date.
_OUTRUN = 1
# A first error below this share of the target says only that the step is much too short.
_FAR_BELOW = 0.01


class EnergyAverage(NamedTuple):
    """The memory of `energy_variance`."""

    steps: Numeric
    weight: Numeric  # of the predictions that are remembered
    log_step: Numeric  # what the energy errors alone ask for
    log_ceiling: Numeric  # what the failed steps allow

    @property
    def tunes(self) -> str:
        return "step_size"

    def converted(self, change: Change) -> "EnergyAverage":
        log_step = change.shift(self.log_step)
        ceiling = change.shift(self.log_ceiling)
        afresh = _afresh(namespace(self).minimum(log_step, ceiling))
        return select(change.rough, afresh, self._replace(log_step=log_step, log_ceiling=ceiling))


def _afresh(log_step: Numeric) -> EnergyAverage:
    """A memory of nothing but this step, with no ceiling."""
    zero = namespace(log_step).zeros_like(log_step)
    return EnergyAverage(steps=zero, weight=zero, log_step=log_step, log_ceiling=zero + LOG_LIMIT)


def energy_variance(target: float = 5e-4, *, axis_name: Hashable | None = None) -> Adaptation:
    """Tune `step_size` so that E[ΔE²]/d meets a target (Robnik et al., Section 2.6.1).

    Each error predicts the right step by the ε⁶ law. Old predictions, and those from far away,
    count for less. A step that diverges lowers a ceiling, which sound steps raise again, so a
    region of NaN neither inflates the step nor drives it to zero.

    At the target, a step gains only about d in log density, so a cold start could take thousands.
    While the chain heads straight uphill, each step is therefore longer than the last.

    This does not bound the bias of the worst coordinate, as `hmckit.sample` also does.

    Args:
        target: The squared energy error of one step, per dimension.
        axis_name: The named axis of chains to pool over.

    Returns:
        An `Adaptation`.

    Raises:
        ValueError: If `target` is not positive.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.mclmc(lambda x: -0.5 * jnp.sum((x / 10) ** 2))
        >>> state = kernel.init(key, jnp.ones(3))
        >>> transform = hmckit.adapt.energy_variance()
        >>> _, params, _ = hmckit.warmup(key, kernel, state, hmckit.Params(1, 17), transform, 1000)
        >>> bool(3 < params.step_size < 20)
        True
    """
    if not target > 0:
        raise ValueError(f"target must be a positive energy variance, not {target!r}.")

    def init(params: Params, state: State) -> EnergyAverage:
        step_size = like_logdensity(params.step_size, state)
        return _afresh(bounded(namespace(step_size).log(step_size)))

    def update(
        tuning: EnergyAverage, params: Params, state: State, info: Info
    ) -> tuple[Params, EnergyAverage]:
        info = full_info(info, state.logdensity.dtype)
        xp = namespace(tuning, info)
        diverged = like_logdensity(info.diverged, state)
        failed = pooled(diverged, axis_name)
        error = bounded(info.energy_error, _LARGEST_ERROR)
        squared = pooled(xp.where(diverged == 1, 0, error**2), axis_name)
        ratio = squared / (state.momentum.shape[-1] * target) + 1e-8
        log_used = bounded(xp.log(like_logdensity(params.step_size, state)))

        updated = _with_step(tuning, log_used, ratio, failed)
        tuned = final(updated, params)
        if info.energy is None:  # the caller gave averages over many steps
            return tuned, updated

        climbers = pooled(like_logdensity(is_climbing(params, state, info), state), axis_name)
        are_climbing = climbers > _CLIMBERS
        longer = xp.maximum(xp.exp(bounded(log_used + _STRIDE)), tuned.step_size)
        step_size = xp.where(are_climbing, longer, tuned.step_size)
        # The average is slow to forget a short step. So it gains no weight until the errors first
        # come near the target, and it begins again if a climb leaves it far behind.
        is_searching = (tuning.weight == 0) & (ratio < _FAR_BELOW)
        updated = updated._replace(weight=xp.where(is_searching, 0, updated.weight))
        is_outrun = are_climbing & (log_used > tuning.log_step + _OUTRUN)
        updated = select(is_outrun, _afresh(log_used), updated)
        return tuned._replace(step_size=step_size), updated

    def final(tuning: EnergyAverage, params: Params) -> Params:
        xp = namespace(tuning)
        return params._replace(step_size=xp.exp(xp.minimum(tuning.log_step, tuning.log_ceiling)))

    return Adaptation(init, update, final)


def _with_step(
    tuning: EnergyAverage, log_used: Numeric, ratio: Numeric, failed: Numeric
) -> EnergyAverage:
    """The memory after one more step.

    Args:
        tuning: The memory so far.
        log_used: The logarithm of the step size that was used.
        ratio: The squared energy error, over its target.
        failed: The share of the pooled chains that diverged.
    """
    xp = namespace(tuning, log_used, ratio, failed)
    # This error asks for a step that is log(ratio)/6 below the one that was used.
    distance_in_sds = xp.log(ratio) / (_TRUST_WIDTH * _ORDER)
    trust = (1 - failed) * xp.exp(-0.5 * distance_in_sds**2)
    # This is 1 over the memory, which is _FIRST_MEMORY + steps/_STEPS_PER_MEMORY steps long.
    forgotten = _STEPS_PER_MEMORY / (tuning.steps + _FIRST_MEMORY * _STEPS_PER_MEMORY)
    old_weight = tuning.weight * (1 - forgotten) + _LEAST_WEIGHT
    weight = old_weight + trust

    # At the remembered step, the past errors have a ratio of 1. Average that with the ratio that
    # this error predicts there, and move to the step that brings the average back to 1.
    reach = xp.clip(tuning.log_step - log_used, -_LONGEST_REACH, _LONGEST_REACH)
    predicted = ratio * xp.exp(_ORDER * reach)
    mean_ratio = (old_weight + trust * predicted) / weight
    log_step = tuning.log_step - xp.log(mean_ratio) / _ORDER
    log_step = xp.minimum(log_step, log_used + _LARGEST_RISE)

    # A failure brings the ceiling down to the step that failed. The ceiling then drifts so that
    # the share of failures settles at _FAILURE_RATE.
    ceiling = xp.where(failed > 0, xp.minimum(tuning.log_ceiling, log_used), tuning.log_ceiling)
    ceiling = ceiling + _CEILING_GAIN * (_FAILURE_RATE - failed)
    return EnergyAverage(tuning.steps + 1, weight, bounded(log_step), bounded(ceiling))
