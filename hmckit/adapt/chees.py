"""A trajectory length learned by gradient ascent."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmckit.adapt.limits import LARGEST_DEVIATION, bounded
from hmckit.adapt.pooling import like_logdensity, pooled
from hmckit.adapt.units import Change
from hmckit.base import Adaptation, Info, Params, PyTree, State
from hmckit.dynamics.flows import dot
from hmckit.dynamics.maps import under_metric
from hmckit.dynamics.metrics import checked, marginal_variances
from hmckit.parts import full_info
from hmckit.trees import flatten

# The most that log length may change in one step, whatever the optimiser: a factor of √2.
_LARGEST_CHANGE = 0.35
# The change of log length in each step, while trajectories take more than `max_steps`.
_RETREAT = -0.1
# A running mean moves by 4/t at step t. That weighs step t by about t³, so that the chain's climb
# to the typical set is forgotten.
_RECENCY = 4


class _Ascent(NamedTuple):
    """The memory of `chees`. Its positions are straightened, if there is a reparameterisation."""

    steps: Array
    previous: Array  # the position before the latest step
    centre: Array  # the running mean of the positions
    log_length: Array
    average: Array  # the running mean of the log length
    optimiser: PyTree  # the state of the Optax optimiser

    @property
    def tunes(self) -> str:
        return "length"

    def converted(self, change: Change) -> "_Ascent":
        log_length = change.shift(self.log_length)
        average = change.shift(self.average)
        return self._replace(log_length=log_length, average=average)


def chees(
    optimiser: Any = None, *, max_steps: int = 512, axis_name: Hashable | None = None
) -> Adaptation:
    """Tune `length` for `hmc`, `fdhmc` or `mams` (Hoffman, Radul and Sountsov, 2021).

    It climbs the change in the estimator of the expected square, ¼·E[(‖y′‖² − ‖y‖²)²], where
    y is the position about its mean in the metric's units. The mean is taken over past steps
    as well as chains, so it works with one chain.

    But one chain's gradient is noisy, and can carry the length past the first peak of the
    criterion, to many times what is needed. The draws are then still right, but cost more. On a
    normal with one wide coordinate, the length ended too long in about 1 run in 15 with one chain,
    and in about 1 in 100 or fewer with four. So pool over chains with `axis_name` if you can.

    Args:
        optimiser: An Optax optimiser for the log of the length; by default Adam at rate 0.05.
        max_steps: The length stays below about this many steps.
        axis_name: The named axis of chains to pool over.

    Returns:
        An `Adaptation`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.hmc(lambda x: -0.5 * jnp.sum((x / 10) ** 2))  # a normal with sd 10
        >>> state = kernel.init(key, jnp.ones(3))
        >>> params = hmckit.Params(step_size=2.0, length=2.0)
        >>> _, params, _ = hmckit.warmup(key, kernel, state, params, hmckit.adapt.chees(), 1000)
        >>> bool(10 < params.length < 30)  # a quarter of an orbit takes 15.7
        True
    """
    if optimiser is None:
        import optax  # slow to import, and needed only here

        optimiser = optax.adam(0.05, b1=0.0, b2=0.95, eps=1e-20)

    def init(params: Params, state: State) -> _Ascent:
        position = under_metric(params.metric, flatten(state.position))
        log_length = bounded(jnp.log(like_logdensity(params.length, state)))
        centre = pooled(position, axis_name)
        zero = jnp.zeros_like(log_length)
        return _Ascent(zero, position, centre, log_length, log_length, optimiser.init(log_length))

    def update(tuning: _Ascent, params: Params, state: State, info: Info) -> tuple[Params, _Ascent]:
        position = under_metric(params.metric, flatten(state.position))
        info = full_info(info, position.dtype)
        steps = tuning.steps + 1
        metric = checked(params.metric, position)
        step_size = like_logdensity(params.step_size, state)
        scale = jnp.sqrt(marginal_variances(metric))
        before = (tuning.previous - tuning.centre) / scale
        after = (position - tuning.centre) / scale
        velocity = metric.apply(state.momentum[: position.size]) / scale  # zero if rejected
        time = info.num_steps.astype(position.dtype) * step_size
        # The criterion's derivative by log length is time·(‖y′‖² − ‖y‖²)·(y′·velocity).
        change_in_square = dot(after - before, after + before)
        slope = pooled(time * change_in_square * dot(after, velocity), axis_name)

        # Far from the typical set, slopes are huge. Adam would remember their size, and then take
        # tiny steps for a long time. So arcsinh compresses them.
        loss_slope = -jnp.arcsinh(bounded(slope, LARGEST_DEVIATION) / position.size)
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes its count with floats
            change, memory = optimiser.update(loss_slope, tuning.optimiser, tuning.log_length)
        is_costly = pooled(info.num_steps.astype(position.dtype), axis_name) > max_steps
        change = jnp.clip(change, -_LARGEST_CHANGE, _LARGEST_CHANGE)
        change = jnp.where(is_costly, _RETREAT, change)
        # A trajectory is never shorter than one step.
        log_length = bounded(jnp.maximum(tuning.log_length + change, jnp.log(step_size)))

        rate = jnp.minimum(1, _RECENCY / steps)
        centre = tuning.centre + rate * (pooled(position, axis_name) - tuning.centre)
        average = tuning.average + rate * (log_length - tuning.average)
        params = params._replace(length=jnp.exp(log_length))
        return params, _Ascent(steps, position, centre, log_length, average, memory)

    def final(tuning: _Ascent, params: Params) -> Params:
        return params._replace(length=jnp.exp(tuning.average))

    return Adaptation(init, update, final)
