"""Renew a state's cache, for Gibbs samplers."""

from hmckit.base import LogDensity, State
from hmckit.dynamics.system import full_precision, value_and_gradient
from hmckit.trees import as_floats


def refresh(logdensity: LogDensity, state: State) -> State:
    """Recompute a state's log density and gradient, after the density or the position changed.

    A kernel trusts what a state has cached, so in a Gibbs sampler a stale state gives the wrong
    law. `kernel.init` would also reset the momentum, the draw counter that jitters trajectory
    lengths, and `extra`. This keeps them. It is pure, and costs one gradient.

    Args:
        logdensity: The log density as it is now.
        state: One chain's state. For several chains, call this under `jax.vmap`.

    Returns:
        The state, with a new `logdensity` and `gradient`.

    Raises:
        TypeError: If `state` is not a `State`.
        ValueError: If `state` holds a batch of chains.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> def given(scale):
        ...     return lambda x: -0.5 * jnp.sum((x / scale) ** 2)
        >>> state = hmckit.hmc(given(1.0)).init(key, jnp.ones(2))
        >>> state = hmckit.refresh(given(2.0), state)  # after another update drew a new scale
        >>> float(state.logdensity)
        -0.25
        >>> state, info = hmckit.hmc(given(2.0)).step(key, state, hmckit.Params(0.5, 3.0))
    """
    if not isinstance(state, State):
        raise TypeError(
            f"state must be a hmckit.State, not a {type(state).__name__}. Call it as "
            "refresh(logdensity, state), with a state from a kernel's init or step."
        )
    if state.logdensity.ndim:
        raise ValueError(
            f"state holds a batch of chains of shape {state.logdensity.shape}, but refresh takes "
            "one. Call it under jax.vmap."
        )
    position = as_floats(state.position)
    with full_precision():
        value, gradient = value_and_gradient(logdensity, position)
    value = value.astype(state.logdensity.dtype)
    return state._replace(position=position, logdensity=value, gradient=gradient)
