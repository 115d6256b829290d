"""Hold every part of a composed kernel to the bounds that any of them declares."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.base import PyTree, State, traits_of_parts
from hmckit.dynamics.reflection import Bounds, flat_bounds
from hmckit.parts import full_info
from hmckit.trees import flatten, select


def bounds_of_parts(kernels: Sequence[Any]) -> list[Bounds]:
    """The bounds of each part that declares some."""
    parts = [part for kernel in kernels for part in traits_of_parts(kernel)]
    return [part.bounds for part in parts if part.bounds is not None]


def require_same_bounds(declared: Sequence[Bounds], position: PyTree) -> None:
    """Raise if these are different boxes for this position. Traced bounds pass unchecked."""
    boxes = [flat_bounds(bounds, position) for bounds in declared]
    if any(isinstance(side, jax.core.Tracer) for side in jax.tree.leaves(boxes)):
        return
    for bounds, box in zip(declared, boxes, strict=True):
        if not np.array_equal(box, boxes[0]):
            raise ValueError(
                f"compose was given kernels with different bounds, {declared[0]!r} and {bounds!r}, "
                "so they have different targets. Give each the same bounds, or use constraints=."
            )


def undone_if_outside(bounds: Bounds, before: State, after: State, info: Any) -> tuple[State, Any]:
    """Reject a part's move if it left the box, as that part would if the density were zero there.

    For a reversible kernel, this leaves the density inside the box invariant. A persistent momentum
    is reversed, as after any rejection. Since not every kernel is reversible, the move is also
    reported as a divergence.
    """
    position = flatten(after.position)
    lower, upper = flat_bounds(bounds, after.position)
    outside = jnp.any((position < lower) | (position > upper))
    if before.momentum is not None:
        before = before._replace(momentum=jax.tree.map(jnp.negative, before.momentum))
    info = full_info(info, position.dtype)
    info = info._replace(
        acceptance=jnp.where(outside, 0, info.acceptance),
        energy_error=jnp.where(outside, jnp.inf, info.energy_error),
        diverged=jnp.logical_or(outside, info.diverged),
    )
    return select(outside, before, after), info
