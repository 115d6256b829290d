"""Kernels with an argument that is shaped like the position, such as bounds."""

from collections.abc import Callable
from functools import cache
from typing import Any

from jax import Array

from hmckit.base import Info, Kernel, Loop, Params, PyTree, State
from hmckit.static import wrapped
from hmckit.trees import Layout, as_floats


def shaped_kernel(
    make: Callable[[Layout], Kernel], check_start: Callable[[PyTree], None], uneven: bool = False
) -> Kernel:
    """Put off making a kernel until a position shows its layout.

    Args:
        make: Builds the kernel for positions of one layout.
        check_start: Raises if `init` is given a position that the kernel cannot start from.
        uneven: Whether the kernels from `make` have a loop.
    """
    kernel_for = cache(make)

    def init(key: Array, position: PyTree) -> State:
        position = as_floats(wrapped(position))
        check_start(position)
        return kernel_for(Layout.of(position)).init(key, position)

    def step(key: Array, state: State, params: Params) -> tuple[State, Info]:
        return kernel_for(Layout.of(state.position)).step(key, state, params)

    if not uneven:
        return Kernel(init, step)

    def loop_for(state: State) -> Any:
        return kernel_for(Layout.of(state.position)).loop

    loop = Loop(
        begin=lambda key, state, params: loop_for(state).begin(key, state, params),
        advance=lambda walk, state, params: loop_for(state).advance(walk, state, params),
        finish=lambda walk, state, params: loop_for(state).finish(walk, state, params),
    )
    return Kernel(init, step, loop.standing_for(step))
