"""Several kernels in turn, as one kernel."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from hmckit.base import Info, Kernel, Params, PyTree, State, traits_of
from hmckit.dynamics.noise import as_key
from hmckit.kernels.caches import caches_of, kept_fresh, signed
from hmckit.kernels.complete import require_state
from hmckit.parts import ComposedInfo, Signed, is_part, standard_info


def compose(*kernels: Kernel) -> Kernel:
    """Apply each kernel once in every draw. `step` takes a tuple with one `Params` for each.

    The kernels must have the same target, bounds included. They share the position, and each
    keeps its own momentum and other memory in `state.extra`. Whatever a kernel's `init` computes
    there from the position is computed again after another has moved the chain, unless the class
    that holds it has the attribute `renews_itself = True`.

    In the info, counts and energy errors are summed, acceptances are multiplied, and a flag is
    set if any kernel set it. `info.parts` has each kernel's own info. A weighted kernel keeps a
    different law from its partners, so no weight can correct the mixture: with one, `log_weight`
    is NaN.

    Examples:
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

    traits = tuple(map(traits_of, kernels))
    lengths = [any(x.length for x in jax.tree.leaves(own, is_part)) for own in traits]
    lead = lengths.index(True) if any(lengths) else -1

    def join(states: Sequence[State], num_draws: Array) -> State:
        """It shows the momentum of the first kernel with a length, by which that is tuned."""
        extra = tuple((s.momentum, s.padding, s.extra) for s in states)
        return states[-1]._replace(momentum=states[lead].momentum, num_draws=num_draws, extra=extra)

    def init(key: Array, position: PyTree) -> State:
        keys = jax.random.split(as_key(key), len(kernels))
        states = [_init_part(kernel, k, position) for kernel, k in zip(kernels, keys, strict=True)]
        if len({(state.logdensity is None, state.gradient is None) for state in states}) > 1:
            raise ValueError(
                "Composed kernels share what a state caches, but only some of these fill "
                "State.logdensity and State.gradient. Have each init and step fill both."
            )
        return join(states, jnp.int32(0))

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
            own = latest._replace(
                momentum=momentum, num_draws=state.num_draws, padding=padding, extra=extra
            )
            kernel = kept_fresh(kernels[i]) if isinstance(extra, Signed) else kernels[i]
            latest, info = kernel.step(keys[i], own, params[i])
            states.append(latest)
            infos.append(info)
        whole = _combine([standard_info(info) for info in infos])
        return join(states, state.num_draws + 1), ComposedInfo.of(whole, tuple(infos))

    return Kernel(init, step).with_traits(traits)


def _init_part(kernel: Kernel, key: Array, position: PyTree) -> State:
    """Signed, if it has caches of its own."""
    state = kernel.init(key, position)
    require_state(state)
    if not jax.tree.leaves(state.extra):
        return state
    flags = caches_of(kernel.init, key, state.position).extra
    flags = jax.tree.leaves(flags, is_leaf=lambda node: getattr(node, "renews_itself", False))
    # One that came signed is signed again, since that is all that `step` can go by.
    needs_signing = any(flag is True for flag in flags) or isinstance(state.extra, Signed)
    return signed(state) if needs_signing else state


def _combine(infos: Sequence[Info]) -> Info:
    if len(infos) == 1:
        return infos[0]
    each = Info(*map(jnp.stack, map(list, zip(*infos, strict=True))))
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
