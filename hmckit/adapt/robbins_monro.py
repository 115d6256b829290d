"""The step size of an adjusted kernel, by stochastic approximation. The default warm-up uses it."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np

from hmckit.adapt.limits import bounded
from hmckit.adapt.pooling import like_logdensity, pooled
from hmckit.adapt.units import Change
from hmckit.base import Adaptation, Info, Numeric, Params, State
from hmckit.trees import namespace, select
from hmckit.validate import require_fraction

# The step stays above this, even where every move is rejected, so that its logarithm is finite.
SMALLEST_STEP = 1e-12
# The default gain is this, divided by the target's distance from 0 or 1. Near either end, the
# acceptance responds less to the step, and so each update must move the step further.
_GAIN = 0.15
# This is added to that distance, so that the gain is finite for any target.
_LEAST_ROOM = 0.05
# After about so many updates the gain falls as 1/√t. A step that keeps fluctuating settles too low.
_CALMS_AFTER = 4.0
# Update t enters the mean with the weight t^(−0.75), as in dual averaging, to forget early steps.
_FORGETTING = 0.75


class StepAverage(NamedTuple):
    """The memory of `robbins_monro`: a weighted mean of the log steps that it has set."""

    num_updates: Numeric
    mean_log_step: Numeric

    @classmethod
    def afresh(cls, step_size: Numeric) -> "StepAverage":
        xp = namespace(step_size)
        return cls(xp.zeros_like(step_size), xp.log(step_size))

    @property
    def tunes(self) -> str:
        return "step_size"

    def converted(self, change: Change) -> "StepAverage":
        count = select(change.rough, 0 * self.num_updates, self.num_updates)
        return StepAverage(count, change.shift(self.mean_log_step))


def gain_for(target: Numeric) -> Numeric:
    """The default gain for a target acceptance."""
    room = namespace(target).minimum(target, 1 - target)
    return _GAIN / (_LEAST_ROOM + room)


def robbins_monro(
    target: Numeric = 0.8,
    *,
    gain: Numeric = None,
    largest: Numeric = np.inf,
    axis_name: Hashable | None = None,
) -> Adaptation:
    """Tune `step_size` toward a mean acceptance (Robbins and Monro, 1951).

    Update t adds gain·(acceptance − target) / √(1 + t/4) to log ε. The final step is
    a weighted average, which forgets the early ones. From a step that is about right, it settles
    sooner than `dual_averaging`; from one that is far out, later.

    Args:
        target: The mean acceptance to aim at.
        gain: By default, larger the nearer the target is to 0 or 1.
        largest: A limit on the step.
        axis_name: The named axis of chains to pool over.

    Returns:
        An `Adaptation`.

    Raises:
        ValueError: If `target` is not between 0 and 1.

    Examples:
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> transform = hmckit.adapt.robbins_monro(target=0.8)
        >>> state, params = hmckit.State(jnp.ones(3), jnp.zeros(())), hmckit.Params(0.5)
        >>> tuning = transform.init(params, state)
        >>> params, tuning = transform.update(tuning, params, state, hmckit.Info(acceptance=0.1))
        >>> bool(params.step_size < 0.5)  # a poor acceptance shortens the step
        True
    """
    if not isinstance(target, jax.Array):
        require_fraction("target", target)
    first_gain = gain_for(target) if gain is None else gain

    def init(params: Params, state: State) -> StepAverage:
        return StepAverage.afresh(like_logdensity(params.step_size, state))

    def update(
        tuning: StepAverage, params: Params, state: State, info: Info
    ) -> tuple[Params, StepAverage]:
        xp = namespace(tuning, info)
        count = tuning.num_updates + 1
        excess = pooled(bounded(info.acceptance, 1), axis_name) - target
        decay = (1 + tuning.num_updates / _CALMS_AFTER) ** -0.5
        change = excess * first_gain * decay
        step_size = xp.clip(params.step_size * xp.exp(change), SMALLEST_STEP, largest)
        step_size = step_size.astype(count.dtype)
        weight = count**-_FORGETTING
        mean = tuning.mean_log_step + weight * (xp.log(step_size) - tuning.mean_log_step)
        return params._replace(step_size=step_size), StepAverage(count, mean)

    def final(tuning: StepAverage, params: Params) -> Params:
        return params._replace(step_size=namespace(tuning).exp(tuning.mean_log_step))

    return Adaptation(init, update, final)
