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

_ORDER = 6  # one step's squared energy error grows as ε⁶
_FAILURE_RATE = 0.03  # the share of steps that may leave the support
_CEILING_GAIN = 0.3  # one failed step lowers the ceiling by a quarter
_TRUST_WIDTH = 1.5  # in log ε: the law holds only near the step that was taken
_LARGEST_RISE = 2  # in log ε; a flat density has no error at all, and would ask for any step
_STRIDE = 0.4  # the log of a climbing step's growth: a hundredfold in a dozen steps
_CLIMBERS = 0.2  # the share of pooled chains that must be climbing
_FAR_BELOW = 0.01  # of the target: a first error so small only says that the step is much too short
_OUTRUN = 1  # in log ε: a climb this far beyond the average shows that the average is out of date
_LARGEST_ERROR = 1e6  # a cold chain's errors can overflow when squared


class EnergyAverage(NamedTuple):
    steps: Numeric
    weight: Numeric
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
    zero = namespace(log_step).zeros_like(log_step)
    return EnergyAverage(zero, zero, log_step, zero + LOG_LIMIT)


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
        failed = pooled(like_logdensity(info.diverged, state), axis_name)
        error = bounded(info.energy_error, _LARGEST_ERROR)
        squared = pooled(xp.where(info.diverged == 1, 0, error**2), axis_name)
        ratio = squared / (state.momentum.shape[-1] * target) + 1e-8
        log_used = bounded(xp.log(like_logdensity(params.step_size, state)))

        trust = (1 - failed) * xp.exp(-0.5 * (xp.log(ratio) / (_TRUST_WIDTH * _ORDER)) ** 2)
        # The memory starts at five steps, and grows to a fifth of the steps so far.
        kept = tuning.weight * (1 - 5 / (tuning.steps + 25)) + 1e-3
        predicted = ratio * xp.exp(_ORDER * xp.clip(tuning.log_step - log_used, -5, 5))
        log_step = tuning.log_step - xp.log((kept + trust * predicted) / (kept + trust)) / _ORDER
        log_step = xp.minimum(log_step, log_used + _LARGEST_RISE)

        ceiling = xp.where(failed > 0, xp.minimum(tuning.log_ceiling, log_used), tuning.log_ceiling)
        ceiling = ceiling + _CEILING_GAIN * (_FAILURE_RATE - failed)
        updated = EnergyAverage(tuning.steps + 1, kept + trust, bounded(log_step), bounded(ceiling))
        tuned = final(updated, params)
        if info.energy is None:  # the caller gave averages over many steps
            return tuned, updated

        climbers = pooled(like_logdensity(is_climbing(params, state, info), state), axis_name)
        climbing = climbers > _CLIMBERS
        longer = xp.maximum(xp.exp(bounded(log_used + _STRIDE)), tuned.step_size)
        # The average is slow to forget a short step, so it begins only once the step is found.
        searching = (tuning.weight == 0) & (ratio < _FAR_BELOW)
        updated = updated._replace(weight=xp.where(searching, 0, updated.weight))
        outrun = climbing & (log_used > tuning.log_step + _OUTRUN)
        updated = select(outrun, _afresh(log_used), updated)
        return tuned._replace(step_size=xp.where(climbing, longer, tuned.step_size)), updated

    def final(tuning: EnergyAverage, params: Params) -> Params:
        xp = namespace(tuning)
        return params._replace(step_size=xp.exp(xp.minimum(tuning.log_step, tuning.log_ceiling)))

    return Adaptation(init, update, final)
