"""Make a full `Kernel` of any object with `init` and `step`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmckit.base import Kernel, LogDensity, PyTree, State, loop_of, traits_of
from hmckit.dynamics.system import in_full_precision
from hmckit.parts import standard_info
from hmckit.trees import flatten

# The driver reads these fields of a state, though a kernel may leave them as None.
_OPTIONAL_FIELDS = ("logdensity", "gradient", "momentum")
_REQUIRED_ATTRIBUTES = ("position", *_OPTIONAL_FIELDS, "num_draws")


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
        blanks = {name: None for name in _OPTIONAL_FIELDS if getattr(own, name) is None}
        state, info = state_and_info(kernel.step(key, state._replace(**blanks), params))
        return filled(state), info

    loop = loop_of(kernel)
    if loop is not None:
        loop = loop.standing_for(step)
    return Kernel(init, step, loop).with_traits(traits_of(kernel))


def state_and_info(returned: Any) -> tuple[Any, Any]:
    """Check that a user's `step` returned a state and an info, and return them."""
    advice = "It must return (state, info), as hmckit.accept does."
    if not (isinstance(returned, Sequence) and len(returned) == 2):
        raise TypeError(f"The kernel's step returned {type(returned).__name__}. {advice}")
    state, info = returned
    if not hasattr(state, "position"):
        found = f"({type(state).__name__}, {type(info).__name__})"
        raise TypeError(f"The kernel's step returned {found}. {advice}")
    for name, value in standard_info(info)._asdict().items():
        if np.size(value) != 1:
            raise ValueError(
                f"The kernel's step returned an info whose {name} has shape {np.shape(value)}, but "
                "it must be one number for the whole transition. After hmckit.accept with several "
                "log ratios, return hmckit.Info(acceptance=info.acceptance.mean())."
            )
    return state, info


def require_state(state: Any) -> None:
    """Raise unless this has the fields of a `State` that the driver and `compose` read."""
    if not all(hasattr(state, name) for name in _REQUIRED_ATTRIBUTES):
        raise TypeError(
            f"The kernel's state is a {type(state).__name__}, but here it must be a hmckit.State. "
            "Keep anything of your own in its field extra."
        )


def require_kernel(kernel: Any) -> None:
    """Raise unless what a factory returned has an `init` and a `step`."""
    if not (callable(getattr(kernel, "init", None)) and callable(getattr(kernel, "step", None))):
        raise TypeError(
            f"The sampler's factory returned {kernel!r}. Given a log density, it must return a "
            "hmckit.Kernel(init, step), or any object with those two functions."
        )
