"""Run a kernel and its adaptation in one loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hmckit.adapt.by_parts import by_parts
from hmckit.adapt.schedules import as_arrays
from hmckit.base import Kernel, Params, PyTree, State, traits_of
from hmckit.dynamics.metrics import recast
from hmckit.dynamics.noise import as_key, nth_key
from hmckit.parts import standard_info
from hmckit.trees import varying_like
from hmckit.validate import require_count


class WarmupResult(NamedTuple):
    """What `warmup` returns.

    Attributes:
        state: The chain's last state.
        params: The final `Params`, to sample with.
        num_gradients: The number of gradients spent.
    """

    state: State
    params: Any
    num_gradients: Array


def warmup(
    key: Array, kernel: Kernel, state: State, params: Any, adaptation: Any, num_steps: int
) -> WarmupResult:
    """Take exactly `num_steps` steps, and apply a transform after each.

    This is pure, so it can sit inside `jit`, `vmap` or `shard_map`. Its memory does not grow with
    the number of steps.

    Args:
        key: A JAX key or an int.
        kernel: The kernel to tune.
        state: One chain's state, from `kernel.init`.
        params: The values that tuning begins from.
        adaptation: A transform, such as one from `hmckit.adapt`. Each part of a composed kernel is
            adapted by its own info, with this transform or with its own from a tuple of them.
        num_steps: The number of steps to take.

    Returns:
        The last state, the final `Params` and the number of gradients spent.

    Raises:
        TypeError: If `num_steps` is not an int.
        ValueError: If `num_steps` is negative.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.hmc(lambda x: -0.5 * jnp.sum((x / 10) ** 2))  # a normal with sd 10
        >>> state = kernel.init(key, jnp.ones(3))
        >>> transform = hmckit.adapt.dual_averaging()
        >>> state, params, cost = hmckit.warmup(
        ...     key, kernel, state, hmckit.Params(1, 30), transform, num_steps=1000
        ... )
        >>> bool(5 < params.step_size < 20)
        True
    """
    require_count("num_steps", num_steps, 0)
    key = jax.random.fold_in(as_key(key), 0)  # so that `run` can be given the same key

    def step(n: Array, carry: tuple[WarmupResult, PyTree]) -> tuple[WarmupResult, PyTree]:
        so_far, tuning = carry
        state, info = kernel.step(nth_key(key, n), so_far.state, so_far.params)
        spent = so_far.num_gradients + standard_info(info).num_gradients
        params, tuning = adaptation.update(tuning, so_far.params, state, info)
        return WarmupResult(state, as_arrays(params, state), spent), tuning

    state = jax.tree.map(jnp.asarray, state)
    params = for_parts(params, traits_of(kernel))
    params = as_arrays(params, state)
    adaptation = by_parts(adaptation)
    start = WarmupResult(state, params, jnp.int32(0))
    tuning = adaptation.init(params, state)

    # A loop's carry cannot change form, so a trial step shows what form the params will take.
    after_a_step, _ = jax.eval_shape(step, jnp.int32(0), (start, tuning))
    later = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), after_a_step.params)
    start = start._replace(params=in_final_form(params, later))

    carry = varying_like((start, tuning), state, key)
    end, tuning = lax.fori_loop(0, num_steps, step, carry)
    return end._replace(params=adaptation.final(tuning, end.params))


def in_final_form(params: PyTree, later: PyTree) -> PyTree:
    """The params, with each metric in the form that it has in `later`, the params after a step."""
    if type(params) is tuple:
        return tuple(map(in_final_form, params, later))
    if not isinstance(params, Params):
        return _with_unset_fields(params, later)
    if later.metric is None:
        return params
    return params._replace(metric=recast(params.metric, like=later.metric))


def _with_unset_fields(params: PyTree, later: PyTree) -> PyTree:
    """In a named tuple of a kernel's own, a None that adaptation will fill begins as in `later`."""
    if type(params) is not type(later) or not hasattr(params, "_fields"):
        return params
    unset = [name for name in params._fields if getattr(params, name) is None]
    return params._replace(**{name: getattr(later, name) for name in unset})


def for_parts(params: PyTree, traits: Any) -> PyTree:
    """The params for a kernel. A composed one that is given a lone `Params` has it in each part."""
    if isinstance(params, Params) and type(traits) is tuple:
        return tuple(for_parts(params, own) for own in traits)
    return params
