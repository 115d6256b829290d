"""Kernels with an argument that is shaped like the position, such as bounds."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from jax import Array

from hmckit.base import Info, Kernel, Loop, Params, PyTree, State
from hmckit.trees import Layout, as_floats


def shaped_kernel(
    make: Callable[[Layout], Kernel], check_start: Callable[[PyTree], None], uneven: bool = False
) -> Kernel:
    """Put off making a kernel until a position shows its layout. If `uneven`, it has a loop."""
    kernel_for = cache(make)

    def init(key: Array, position: PyTree) -> State:
        position = as_floats(position)
        check_start(position)
        return kernel_for(Layout.of(position)).init(key, position)

    def step(key: Array, state: State, params: Params) -> tuple[State, Info]:
        return kernel_for(Layout.of(state.position)).step(key, state, params)

    def piece(name: str, first: Any, state: State, params: Params) -> Any:
        return getattr(kernel_for(Layout.of(state.position)).loop, name)(first, state, params)

    loop = Loop(*(partial(piece, name) for name in Loop._fields))
    return Kernel(init, step, loop if uneven else None)
