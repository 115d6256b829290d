"""Recognise a model by its values, which show what no trace can, such as a host callback."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit import constraints as transforms
from hmckit.driver.storage.identity import Call
from hmckit.trees import flatten

Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

NUM_PROBES = 4  # chains at whose first and latest positions the values are compared
_MOST_EXTREMES = 64  # coordinates at whose least and greatest draws they are compared too
# Roundings by which values may differ between machines and releases of JAX: if computed alike,
SAME_WAY = 2**8
OTHER_WAY = 2**20  # and if by other programs, or at a position that has been rounded


def probe(positions: np.ndarray, evaluate: Evaluate, keep_one: Callable) -> dict[str, Any]:
    """What the density and `keep` give at some flat positions."""
    kept = jax.tree.leaves(keep_one(positions[0]))
    return {"probe": [positions, *evaluate(positions)], "kept": list(map(np.asarray, kept))}


def furthest_draws(
    call: Call, draws: list[np.ndarray], logdensity: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Flat positions, with their log densities, where a changed model is likeliest to show."""
    if logdensity.size == 0 or call.keep.function or call.keep.streaming:
        return []
    columns = [x.reshape(logdensity.size, -1)[:, :_MOST_EXTREMES] for x in draws]
    far = np.concatenate([[x.argmin(axis=0), x.argmax(axis=0)] for x in columns], axis=1)
    where = np.unravel_index(np.unique(far), logdensity.shape)
    points = jax.tree.unflatten(jax.tree.structure(call.keep.example), [x[where] for x in draws])
    try:
        free = transforms.unconstrain(points, call.origin.space.constraints)
    except ValueError:  # a draw has been rounded onto the edge of its support
        return []
    return [(flatten(free, batch_axes=1), logdensity[where])]


def agree(saved: list[np.ndarray], fresh: list[np.ndarray], roundings: float) -> bool:
    """Whether two lists of arrays differ by no more than so many roundings."""
    for a, b in zip(saved, fresh, strict=True):
        precision = float(jnp.finfo(a.dtype).eps) if jnp.issubdtype(a.dtype, jnp.inexact) else 0
        a = a.astype(complex)
        b = b.astype(complex)
        size = 1 + abs(a[np.isfinite(a)]).max(initial=0)
        if not np.allclose(a, b, rtol=0, atol=roundings * precision * size, equal_nan=True):
            return False
    return True
