"""The `while_loop` of a kernel's step."""

from collections.abc import Callable
from typing import Any

from jax import lax

from hmckit.dynamics.lanes import any_lane, is_idle
from hmckit.trees import select


def walk_to_end(advance: Callable[[Any], Any], walk: Any, scratch: str | None) -> Any:
    """Advance while `walk.running`.

    The field named by `scratch` is not read after the end, so under `vmap` it is not preserved.
    """
    if scratch is None:
        return lax.while_loop(lambda walk: walk.running, advance, walk)

    def step(walk: Any) -> Any:
        following = advance(walk)
        preserved = walk._replace(**{scratch: None}), following._replace(**{scratch: None})
        kept = select(is_idle(walk.running), *preserved)
        return kept._replace(**{scratch: getattr(following, scratch)})

    return lax.while_loop(lambda walk: any_lane(walk.running), step, walk)
