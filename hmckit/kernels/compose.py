"""Several kernels in turn, as one kernel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hmckit.base import Info, Kernel, Numeric, Params, PyTree, State, traits_of, traits_of_parts
from hmckit.dynamics.noise import as_key
from hmckit.kernels.caches import caches_of, kept_fresh, signed
from hmckit.kernels.complete import require_state
from hmckit.kernels.jitter import (
    carrying_jitter,
    draw_jitter_start,
    jitter_start_of,
    with_jitter_start,
)
from hmckit.kernels.shared_bounds import bounds_of_parts, require_same_bounds, undone_if_outside
from hmckit.parts import ComposedInfo, Signed, standard_info


def compose(*kernels: Kernel) -> Kernel:
    """Apply each kernel once in every draw. `step` takes a tuple with one `Params` for each.

    The kernels must have the same target. They share the position, and each keeps its own momentum
    and other memory in `state.extra`. Whatever a kernel's `init` computes there from the position
    is computed again after another has moved the chain, unless the class that holds it has the
    attribute `renews_itself = True`.

    One kernel's bounds hold for all. Another's move out of them is rejected and counts as a
    divergence, as if the density were zero there. Kernels with different bounds are refused.

    In the info, counts and energy errors are summed, acceptances are multiplied, and a flag is
    set if any kernel set it. `info.parts` has each kernel's own info. A weighted kernel keeps a
    different law from its partners, so no weight can correct the mixture: with one, `log_weight`
    is NaN.

    Args:
        *kernels: One or more kernels, in the order in which they are to act.

    Returns:
        A `Kernel`.

    Raises:
        TypeError: If an argument is not a kernel, or if `step` is not given one `Params` for each.
        ValueError: If the kernels have different bounds.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> def logdensity(x):
        ...     return -0.5 * jnp.sum(x**2)
        >>> kernel = hmckit.compose(hmckit.billiard(logdensity), hmckit.random_walk(logdensity))
        >>> params = hmckit.Params(step_size=1.0, length=4), hmckit.Params(step_size=1.4, length=3)
        >>> state, info = kernel.step(key, kernel.init(key, jnp.ones(3)), params)
        >>> int(info.num_steps), int(info.parts[1].num_steps)
        (7, 3)
    """
    if not kernels or not all(hasattr(k, "init") and hasattr(k, "step") for k in kernels):
        raise TypeError(
            "compose takes one or more kernels as separate arguments, as in "
            f"compose(hmckit.billiard(logdensity), hmckit.hmc(logdensity)). Got {kernels!r}."
        )

    bounds = bounds_of_parts(kernels)

    def step(key: Array, state: State, params: Sequence[Params]) -> tuple[State, Info]:
        if isinstance(params, Params) or len(params) != len(kernels):
            raise TypeError(
                f"params must be a tuple of {len(kernels)} Params, one for each kernel."
            )
        keys = jax.random.split(as_key(key), len(kernels))
        latest = state
        states = []
        infos = []
        for i, (momentum, padding, extra) in enumerate(state.extra):
            before = latest._replace(
                momentum=momentum, num_draws=state.num_draws, padding=padding, extra=extra
            )
            kernel = kept_fresh(kernels[i]) if isinstance(extra, Signed) else kernels[i]
            latest, info = carrying_jitter(kernel).step(keys[i], before, params[i])
            if bounds:
                latest, info = undone_if_outside(bounds[0], before, latest, info)
            states.append(latest)
            infos.append(info)
        whole = _combine([standard_info(info) for info in infos])
        return _joined(kernels, states, state.num_draws + 1), ComposedInfo.of(whole, tuple(infos))

    traits = tuple(traits_of(kernel) for kernel in kernels)
    return Kernel(_ComposedInit(kernels), step).with_traits(traits)


@dataclass(frozen=True, eq=False)
class _ComposedInit:
    """The `init` of a composed kernel.

    It is a class so that `kernels_of` can find the parts, even in a kernel that was rebuilt around
    another step.
    """

    kernels: tuple[Kernel, ...]

    def __call__(self, key: Array, position: PyTree) -> State:
        keys = jax.random.split(as_key(key), len(self.kernels))
        states = [
            _init_part(kernel, own_key, position)
            for kernel, own_key in zip(self.kernels, keys, strict=True)
        ]
        if len({(state.logdensity is None, state.gradient is None) for state in states}) > 1:
            raise ValueError(
                "Composed kernels share what a state caches, but only some of these fill "
                "State.logdensity and State.gradient. Have each init and step fill both."
            )
        require_same_bounds(bounds_of_parts(self.kernels), states[0].position)
        joined = _joined(self.kernels, states, num_draws=jnp.int32(0))
        if any(jitter_start_of(state) is not None for state in states):
            return with_jitter_start(joined, draw_jitter_start(key))
        return joined


def kernels_of(kernel: Any) -> list[Any]:
    """The kernels that this one is composed of, however deeply. A plain kernel gives itself."""
    if not isinstance(kernel.init, _ComposedInit):
        return [kernel]
    return [part for inner in kernel.init.kernels for part in kernels_of(inner)]


def _joined(kernels: Sequence[Kernel], states: Sequence[State], num_draws: Numeric) -> State:
    """The state of the whole: where the last part left the chain, with every part's memory.

    Its momentum is that of the first part with a length, since the warm-up tunes that length by
    the momentum on arrival.
    """
    momentum = states[-1].momentum
    for kernel, state in zip(kernels, states, strict=True):
        if any(part.length for part in traits_of_parts(kernel)):
            momentum = state.momentum
            break
    extra = tuple((state.momentum, state.padding, state.extra) for state in states)
    return states[-1]._replace(momentum=momentum, num_draws=num_draws, extra=extra)


def _init_part(kernel: Kernel, key: Array, position: PyTree) -> State:
    """A part's first state. If its `extra` holds caches, it is `Signed`, so they are renewed."""
    state = kernel.init(key, position)
    require_state(state)
    if not jax.tree.leaves(state.extra):
        return state
    is_cache = caches_of(kernel.init, key, state.position).extra
    # A node that renews itself is taken whole, so the flags inside it are not seen.
    flags = jax.tree.leaves(is_cache, is_leaf=lambda node: getattr(node, "renews_itself", False))
    # `step` strips one `Signed` from any `extra` that has one. So a part's own gets a second.
    needs_signing = any(flag is True for flag in flags) or isinstance(state.extra, Signed)
    return signed(state) if needs_signing else state


def _combine(infos: Sequence[Info]) -> Info:
    """The info of a whole draw, from those of its parts."""
    if len(infos) == 1:
        return infos[0]
    each = jax.tree.map(lambda *values: jnp.stack(values), *infos)
    is_weighted = (each.log_weight != 0).any()
    return Info(
        num_gradients=each.num_gradients.sum(dtype=jnp.int32),
        acceptance=each.acceptance.prod(),
        energy_error=each.energy_error.sum(),
        diverged=each.diverged.any(),
        log_weight=jnp.where(is_weighted, jnp.nan, each.log_weight[-1]),
        capped=each.capped.any(),
        energy=each.energy[-1],
        num_steps=each.num_steps.sum(dtype=jnp.int32),
    )
