"""The step size of an unadjusted kernel, from its energy error."""

from collections.abc import Hashable
from typing import NamedTuple

from hmckit.adapt.pooling import like_logdensity, pooled
from hmckit.base import Adaptation, Info, Numeric, Params, State
from hmckit.trees import namespace

_ORDER = 6  # one step's squared energy error grows as ε⁶
_FAILURE_RATE = 0.03  # the share of steps that may leave the support


class EnergyAverage(NamedTuple):
    steps: Numeric
    weight: Numeric
    log_step: Numeric  # what the energy errors alone ask for
    log_ceiling: Numeric  # what the failed steps allow


def energy_variance(target: float = 5e-4, *, axis_name: Hashable | None = None) -> Adaptation:
    """Tune `step_size` so that E[ΔE²]/d meets a target (Robnik et al., Section 2.6.1).

    Each error predicts the right step by the ε⁶ law. Old predictions, and those from far away,
    count for less. A step that diverges lowers a ceiling, which sound steps raise again, so a
    region of NaN neither inflates the step nor drives it to zero.

    This does not bound the bias of the worst coordinate, as `hmckit.sample` also does.

    Args:
        target: The squared energy error of one step, per dimension.
        axis_name: The named axis of chains to pool over.
    """
    if not target > 0:
        raise ValueError(f"target must be a positive energy variance, not {target!r}.")

    def init(params: Params, state: State) -> EnergyAverage:
        step_size = like_logdensity(params.step_size, state)
        xp = namespace(step_size)
        zero = xp.zeros_like(step_size)
        return EnergyAverage(zero, zero, xp.log(step_size), zero + xp.inf)

    def update(
        tuning: EnergyAverage, params: Params, state: State, info: Info
    ) -> tuple[Params, EnergyAverage]:
        xp = namespace(tuning, info)
        failed = pooled(like_logdensity(info.diverged, state), axis_name)
        squared = pooled(xp.where(info.diverged == 1, 0, info.energy_error**2), axis_name)
        ratio = squared / (state.momentum.shape[-1] * target) + 1e-8
        log_used = xp.log(like_logdensity(params.step_size, state))

        trust = (1 - failed) * xp.exp(-0.5 * (xp.log(ratio) / (1.5 * _ORDER)) ** 2)
        kept = tuning.weight * (1 - 5 / (tuning.steps + 25)) + 1e-3
        predicted = ratio * xp.exp(_ORDER * xp.clip(tuning.log_step - log_used, -5, 5))
        log_step = tuning.log_step - xp.log((kept + trust * predicted) / (kept + trust)) / _ORDER
        log_step = xp.minimum(log_step, log_used + 2)  # a flat density has no error at all

        ceiling = xp.where(failed > 0, xp.minimum(tuning.log_ceiling, log_used), tuning.log_ceiling)
        ceiling = ceiling + 0.3 * (_FAILURE_RATE - failed)
        tuning = EnergyAverage(tuning.steps + 1, kept + trust, log_step, ceiling)
        return final(tuning, params), tuning

    def final(tuning: EnergyAverage, params: Params) -> Params:
        xp = namespace(tuning)
        return params._replace(step_size=xp.exp(xp.minimum(tuning.log_step, tuning.log_ceiling)))

    return Adaptation(init, update, final)
