"""Make a full `Kernel` of any object with `init` and `step`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hmckit.base import Kernel, LogDensity, PyTree, State, traits_of
from hmckit.dynamics.system import in_full_precision
from hmckit.trees import flatten

_OPTIONAL = ("logdensity", "gradient", "momentum")


def completed(kernel: Any, logdensity: LogDensity) -> Kernel:
    """Fill the fields that a kernel leaves out of its `State`, and hide them from it again."""
    require_kernel(kernel)

    def filled(state: State) -> State:
        require_state(state)
        flat = jnp.asarray(flatten(state.position))
        value = logdensity(state.position) if state.logdensity is None else state.logdensity
        zeros = jax.tree.map(jnp.zeros_like, state.position)
        return state._replace(
            logdensity=jnp.asarray(value, flat.dtype),
            gradient=zeros if state.gradient is None else state.gradient,
            momentum=jnp.zeros_like(flat) if state.momentum is None else state.momentum,
            num_draws=jnp.asarray(state.num_draws, jnp.int32),
        )

    @in_full_precision
    def init(key: Array, position: PyTree) -> State:
        return filled(kernel.init(key, position))

    @in_full_precision
    def step(key: Array, state: State, params: Any) -> tuple[State, Any]:
        own = jax.eval_shape(kernel.init, key, state.position)
        blanks = {name: None for name in _OPTIONAL if getattr(own, name) is None}
        state, info = state_and_info(kernel.step(key, state._replace(**blanks), params))
        return filled(state), info

    return Kernel(init, step, getattr(kernel, "loop", None)).with_traits(traits_of(kernel))


def state_and_info(returned: Any) -> tuple[Any, Any]:
    """What a user's `step` returned, checked."""
    if not (isinstance(returned, Sequence) and len(returned) == 2):
        found = type(returned).__name__
    elif not hasattr(returned[0], "position"):
        found = f"({type(returned[0]).__name__}, {type(returned[1]).__name__})"
    else:
        return returned[0], returned[1]
    raise TypeError(
        f"The kernel's step returned {found}. It must return (state, info), as hmckit.accept does."
    )


def require_state(state: Any) -> None:
    if not all(hasattr(state, name) for name in State._fields[:5]):
        raise TypeError(
            f"The kernel's state is a {type(state).__name__}, but here it must be a hmckit.State. "
            "Keep anything of your own in its field extra."
        )


def require_kernel(kernel: Any) -> None:
    if not (callable(getattr(kernel, "init", None)) and callable(getattr(kernel, "step", None))):
        raise TypeError(
            f"The sampler's factory returned {kernel!r}. Given a log density, it must return a "
            "hmckit.Kernel(init, step), or any object with those two functions."
        )
