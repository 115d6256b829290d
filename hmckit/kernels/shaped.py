"""Kernels with an argument that is shaped like the position, such as bounds."""

from collections.abc import Callable
from functools import cache

from jax import Array

from hmckit.base import Info, Kernel, Params, PyTree, State
from hmckit.trees import Layout, as_floats


def shaped_kernel(
    make: Callable[[Layout], Kernel], check_start: Callable[[PyTree], None]
) -> Kernel:
    """Put off making a kernel until a position shows its layout."""
    kernel_for = cache(make)

    def init(key: Array, position: PyTree) -> State:
        position = as_floats(position)
        check_start(position)
        return kernel_for(Layout.of(position)).init(key, position)

    def step(key: Array, state: State, params: Params) -> tuple[State, Info]:
        return kernel_for(Layout.of(state.position)).step(key, state, params)

    return Kernel(init, step)
