"""The `while_loop` of a kernel's step."""

from collections.abc import Callable
from typing import Any

from jax import lax

from hmckit.dynamics.lanes import any_lane, is_idle
from hmckit.trees import select


def walk_to_end(advance: Callable[[Any], Any], walk: Any, scratch: tuple[str, ...]) -> Any:
    """Advance while `walk.running`.

    Under `vmap`, a chain whose walk has ended must keep it unchanged while the others go on, which
    costs a copy at each step. Nothing reads the fields in `scratch` after the end, so they are
    spared that copy.
    """
    if not scratch:
        return lax.while_loop(lambda walk: walk.running, advance, walk)

    def step(walk: Any) -> Any:
        following = advance(walk)
        ended = walk._replace(**{name: getattr(following, name) for name in scratch})
        return select(is_idle(walk.running), ended, following)

    return lax.while_loop(lambda walk: any_lane(walk.running), step, walk)
