"""Several kernels in turn, as one kernel."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from hmckit.base import Info, Kernel, Params, PyTree, State
from hmckit.dynamics.noise import as_key


def compose(*kernels: Kernel) -> Kernel:
    """Apply each kernel once in every draw. `step` takes a tuple with one `Params` for each.

    The kernels must have the same target, bounds included. They share the position, and each
    keeps its own momentum and other memory in `state.extra`.

    In the info, counts and energy errors are summed, acceptances are multiplied, and a flag is
    set if any kernel set it. A weighted kernel keeps a different law from its partners, so no
    weight can correct the mixture: with one, `log_weight` is NaN.

    Examples:
        >>> def logdensity(x):
        ...     return -0.5 * jnp.sum(x**2)
        >>> kernel = hmckit.compose(hmckit.billiard(logdensity), hmckit.random_walk(logdensity))
        >>> params = hmckit.Params(step_size=1.0, length=4), hmckit.Params(step_size=1.4, length=3)
        >>> state, info = kernel.step(key, kernel.init(key, jnp.ones(3)), params)
        >>> int(info.num_steps)
        7
    """
    if not kernels or not all(hasattr(k, "init") and hasattr(k, "step") for k in kernels):
        raise TypeError(
            "compose takes one or more kernels as separate arguments, as in "
            f"compose(hmckit.billiard(logdensity), hmckit.hmc(logdensity)). Got {kernels!r}."
        )

    def init(key: Array, position: PyTree) -> State:
        keys = jax.random.split(as_key(key), len(kernels))
        return _join([kernel.init(k, position) for kernel, k in zip(kernels, keys, strict=True)])

    def step(key: Array, state: State, params: Sequence[Params]) -> tuple[State, Info]:
        if isinstance(params, Params) or len(params) != len(kernels):
            raise TypeError(
                f"params must be a tuple of {len(kernels)} Params, one for each kernel."
            )
        keys = jax.random.split(as_key(key), len(kernels))
        latest, states, infos = state, [], []
        for i, (momentum, padding, extra) in enumerate(state.extra):
            own = latest._replace(
                momentum=momentum, num_draws=state.num_draws, padding=padding, extra=extra
            )
            latest, info = kernels[i].step(keys[i], own, params[i])
            states.append(latest)
            infos.append(info)
        return _join(states), _combine(infos)

    return Kernel(init, step)


def _join(states: Sequence[State]) -> State:
    return states[-1]._replace(extra=tuple((s.momentum, s.padding, s.extra) for s in states))


def _combine(infos: Sequence[Info]) -> Info:
    if len(infos) == 1:
        return infos[0]
    each = Info(*(jnp.stack([getattr(info, name) for info in infos]) for name in Info._fields))
    return Info(
        num_gradients=each.num_gradients.sum(dtype=jnp.int32),
        acceptance=each.acceptance.prod(),
        energy_error=each.energy_error.sum(),
        diverged=each.diverged.any(),
        log_weight=jnp.where((each.log_weight != 0).any(), jnp.nan, each.log_weight[-1]),
        capped=each.capped.any(),
        energy=each.energy[-1],
        num_steps=each.num_steps.sum(dtype=jnp.int32),
    )
