"""Run one chain in one scan."""

from typing import Any

import jax
from jax import Array, lax

from hmckit.base import Info, Kernel, PyTree, State
from hmckit.dynamics.noise import as_key
from hmckit.validate import require_count


def run(
    key: Array, kernel: Kernel, state: State, params: Any, num_steps: int
) -> tuple[State, tuple[PyTree, Info]]:
    """Take `num_steps` steps. This is pure, so it can sit inside `jit` and `vmap`.

    Returns:
        The last state, and the positions and infos of all steps along a new first axis.

    Examples:
        >>> kernel = hmckit.mams(lambda x: -0.5 * jnp.sum(x**2))
        >>> state = kernel.init(key, jnp.zeros(3))
        >>> params = hmckit.Params(step_size=1.0, length=2.5)
        >>> state, (positions, infos) = hmckit.run(key, kernel, state, params, num_steps=100)
        >>> positions.shape
        (100, 3)
    """
    require_count("num_steps", num_steps)

    def step(state: State, key: Array) -> tuple[State, tuple[PyTree, Info]]:
        state, info = kernel.step(key, state, params)
        return state, (state.position, info)

    return lax.scan(step, state, jax.random.split(as_key(key), num_steps))
