"""The step size of an adjusted kernel, from its acceptance."""

from collections.abc import Hashable
from typing import NamedTuple

from hmckit.adapt.limits import bounded
from hmckit.adapt.pooling import like_logdensity, pooled
from hmckit.adapt.units import Change
from hmckit.base import Adaptation, Info, Numeric, Params, State
from hmckit.trees import namespace, select
from hmckit.validate import require_fraction

# Hoffman and Gelman's t₀, which damps the first updates.
_DELAY = 10
# Their κ. Step t enters the average with the weight t^(−κ), so that early ones are forgotten.
_FORGETTING = 0.75


class DualAverage(NamedTuple):
    """The memory of `dual_averaging`."""

    steps: Numeric
    shortfall: Numeric  # the sum over steps of the target less the acceptance
    centre: Numeric  # log ε₀, toward which the log step is shrunk
    average: Numeric  # of the log steps

    @property
    def tunes(self) -> str:
        return "step_size"

    def converted(self, change: Change) -> "DualAverage":
        centre = change.shift(self.centre)
        average = change.shift(self.average)
        afresh = DualAverage(0 * self.steps, 0 * self.shortfall, average, average)
        return select(change.rough, afresh, self._replace(centre=centre, average=average))


def dual_averaging(
    target: float = 0.8, *, shrinkage: float = 0.15, axis_name: Hashable | None = None
) -> Adaptation:
    """Tune `step_size` toward a mean acceptance (Hoffman and Gelman, 2014, Section 3.2).

    After t steps with acceptances aᵢ, log ε = log ε₀ − √t·Σ(target − aᵢ) / (γ·(t + 10)).
    The final step is a weighted average of these, which forgets the early ones.

    Args:
        target: The mean acceptance to aim at.
        shrinkage: γ. The usual 0.05 makes the step swing so widely that its average
            accepts far more often than the target.
        axis_name: The named axis of chains to pool over.

    Returns:
        An `Adaptation`.

    Raises:
        ValueError: If `target` is not between 0 and 1.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.hmc(lambda x: -0.5 * jnp.sum((x / 10) ** 2))  # a normal with sd 10
        >>> state = kernel.init(key, jnp.ones(3))
        >>> transform = hmckit.adapt.dual_averaging(target=0.8)
        >>> _, params, _ = hmckit.warmup(key, kernel, state, hmckit.Params(1, 30), transform, 1000)
        >>> bool(5 < params.step_size < 20)  # about one sd
        True
    """
    require_fraction("target", target)

    def init(params: Params, state: State) -> DualAverage:
        step_size = like_logdensity(params.step_size, state)
        xp = namespace(step_size)
        zero = xp.zeros_like(step_size)
        log_step = bounded(xp.log(step_size))
        return DualAverage(zero, zero, log_step, log_step)

    def update(
        tuning: DualAverage, params: Params, state: State, info: Info
    ) -> tuple[Params, DualAverage]:
        xp = namespace(tuning, info)
        steps = tuning.steps + 1
        shortfall = tuning.shortfall + target - pooled(bounded(info.acceptance, 1), axis_name)
        log_step = tuning.centre - xp.sqrt(steps) * shortfall / (shrinkage * (steps + _DELAY))
        log_step = bounded(log_step)
        average = tuning.average + steps**-_FORGETTING * (log_step - tuning.average)
        params = params._replace(step_size=xp.exp(log_step))
        return params, DualAverage(steps, shortfall, tuning.centre, average)

    def final(tuning: DualAverage, params: Params) -> Params:
        return params._replace(step_size=namespace(tuning).exp(tuning.average))

    return Adaptation(init, update, final)
