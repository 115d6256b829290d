"""Run one chain in one scan."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.base import Info, Kernel, PyTree, State
from hmckit.diagnostics.checks import is_traced
from hmckit.dynamics.noise import as_key
from hmckit.kernels.jitter import jitter_start_of, with_jitter_start
from hmckit.static import restored, wrapped
from hmckit.trees import leaf_name, varying_like
from hmckit.validate import require_count


def run(
    key: Array,
    kernel: Kernel,
    state: State,
    params: Any,
    num_steps: int,
    *,
    thin: int = 1,
    keep: Callable[[PyTree], PyTree] | None = None,
) -> tuple[State, tuple[PyTree, Info]]:
    """Take `num_steps` steps. This is pure, so it can sit inside `jit` and `vmap`.

    Args:
        key: A JAX key or an integer seed.
        kernel: Any object with a `step`.
        state: Where the chain starts.
        params: What the kernel's step takes.
        num_steps: The steps in all, dropped ones included. It must be a multiple of `thin`.
        thin: Each draw is the last of this many steps. The others take no memory. A draw's info
            covers all its steps, as in `sample`: fields named `num_…` are summed, a flag is set if
            any step set it, `acceptance` is the mean, and the rest are the last step's.
        keep: A function of the position, whose value is stored in place of it.

    Returns:
        The last state, and the `num_steps // thin` draws and their infos along a new first axis.

    Raises:
        TypeError: If `num_steps` or `thin` is not an int, or `keep` is not a function.
        ValueError: If `num_steps` is not a positive multiple of `thin`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.mams(lambda x: -0.5 * jnp.sum(x**2))
        >>> state = kernel.init(key, jnp.zeros(3))
        >>> params = hmckit.Params(step_size=1.0, length=2.5)
        >>> state, (positions, infos) = hmckit.run(key, kernel, state, params, num_steps=100)
        >>> positions.shape
        (100, 3)
        >>> _, (sums, infos) = hmckit.run(key, kernel, state, params, 100, thin=10, keep=jnp.sum)
        >>> sums.shape
        (10,)
    """
    num_steps = require_count("num_steps", num_steps)
    thin = require_count("thin", thin)
    if num_steps % thin:
        raise ValueError(
            f"num_steps counts every step, so it must be a multiple of thin={thin}, not "
            f"{num_steps}. For {num_steps} draws, give num_steps={num_steps * thin}."
        )
    if keep is not None and not callable(keep):
        raise TypeError(f"keep must be a function of the position, or None, not {keep!r}.")
    key = as_key(key)

    def step(key: Array, state: State) -> tuple[State, Info]:
        following, info = kernel.step(key, state, params)
        # A user's step may build a plain `State`, but a loop's carry must keep its structure.
        return with_jitter_start(following, jitter_start_of(state)), info

    def kept(state: State) -> PyTree:
        return state.position if keep is None else wrapped(keep(restored(state.position)))

    def draw(state: State, key: Array) -> tuple[State, tuple[PyTree, Info]]:
        state, info = step(key, state)
        return state, (kept(state), info)

    def thinned_draw(state: State, first_step: Array) -> tuple[State, tuple[PyTree, Info]]:
        state, info = _several_steps(step, key, state, first_step, thin)
        return state, (kept(state), info)

    if thin == 1:
        last, outputs = lax.scan(draw, state, jax.random.split(key, num_steps))
    else:
        first_steps = jnp.arange(0, num_steps, thin, dtype=np.uint32)
        last, outputs = lax.scan(thinned_draw, state, first_steps)
    # A leaf that is not a number can leave `jit` or `vmap` only inside its node.
    return last, outputs if is_traced(outputs) else restored(outputs)


def _several_steps(
    step: Callable[[Array, State], tuple[State, Info]],
    key: Array,
    state: State,
    first_step: Array,
    count: int,
) -> tuple[State, Info]:
    """Take `count` steps, and combine their infos into one."""

    def add_step(i: Array, carry: tuple[State, Info]) -> tuple[State, Info]:
        state, total = carry
        # Splitting would store a key for every step. With JAX's default generator, this gives
        # the same keys as splitting does.
        state, info = step(jax.random.fold_in(key, first_step + jnp.uint32(i)), state)
        total = jax.tree.map_with_path(_accumulated, total, info)
        return state, varying_like(total, state, key)

    def zero(path: tuple[Any, ...], like: Any) -> Array:
        # An acceptance may be reported as a flag or a count, but its mean is a fraction.
        is_mean = _field_name(path) == "acceptance"
        return jnp.zeros(like.shape, jnp.result_type(like.dtype, float) if is_mean else like.dtype)

    def finished(path: tuple[Any, ...], total: Array) -> Array:
        return total / count if _field_name(path) == "acceptance" else total

    _, shapes = jax.eval_shape(step, key, state)
    nothing = varying_like(jax.tree.map_with_path(zero, shapes), state, key)
    state, total = lax.fori_loop(0, count, add_step, (state, nothing))
    return state, jax.tree.map_with_path(finished, total)


def _accumulated(path: tuple[Any, ...], total: Array, latest: Any) -> Array:
    """One field of an info, from its total over the earlier steps and its value in the latest."""
    name = _field_name(path)
    latest = jnp.asarray(latest, total.dtype)
    if total.dtype == bool:
        return total | latest
    if name in ("diverged", "capped"):  # flags, even if a kernel gave them as numbers
        return jnp.maximum(total, latest)
    if name == "acceptance" or name.startswith("num_"):
        return total + latest
    return latest


def _field_name(path: tuple[Any, ...]) -> str:
    """The last name in a leaf's path, so that the infos of a composed kernel's parts count too."""
    return leaf_name(path[-1:])
