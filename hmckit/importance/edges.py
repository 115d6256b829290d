"""Find the prior's bounds, and move them to infinity by a change of variables.

A trajectory reverses at a bound, so one that keeps meeting bounds goes nowhere.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.base import Numeric
from hmckit.importance.normals import robust_scale

_FEWEST_PROBES = 4  # draws for each side of each coordinate; with fewer, no bounds are looked for
_NEARLY_ALL = 0.9  # of a side's probes must agree; a bound that other coordinates move splits them
_BISECTIONS = 60  # enough to reach the rounding of float64


class Edges(NamedTuple):
    """x = origin + scale·f(z), with f = erf between two bounds, exp from one, or the identity."""

    num_bounds: Numeric
    origin: Numeric
    scale: Numeric


@jax.jit
def constrain(z: Array, edges: Edges | None) -> tuple[Array, Numeric]:
    """The position for free coordinates z, and the log Jacobian."""
    if edges is None:
        return z, 0.0
    has_one = edges.num_bounds == 1
    has_two = edges.num_bounds == 2
    exponent = jnp.where(has_one, z, 0)  # elsewhere exp might overflow, and spoil the gradient
    unit = jnp.where(has_one, jnp.exp(exponent), z)
    unit = jnp.where(has_two, lax.erf(z), unit)
    log_erf_slope = math.log(2 / math.pi**0.5) - z * z
    log_slope = jnp.where(has_two, log_erf_slope, exponent)
    return edges.origin + edges.scale * unit, (log_slope + jnp.log(abs(edges.scale))).sum()


@jax.jit
def unconstrain(x: Array, edges: Edges | None) -> Array:
    """The inverse of `constrain`."""
    if edges is None:
        return x
    unit = (x - edges.origin) / edges.scale
    limits = jnp.finfo(x.dtype)
    between = lax.erf_inv(jnp.clip(unit, limits.eps - 1, 1 - limits.eps))
    beyond = jnp.log(jnp.maximum(unit, limits.tiny))
    z = jnp.where(edges.num_bounds == 1, beyond, unit)
    return jnp.where(edges.num_bounds == 2, between, z)


def find_edges(log_prior: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> Edges | None:
    """Bisect just beyond the extreme draws, for bounds that no other coordinate moves.

    Each coordinate has two *sides*. Arrays over sides hold all the lower ones, and then the upper.
    """
    count, dimension = draws.shape
    num_sides = 2 * dimension
    if count < _FEWEST_PROBES * num_sides:
        return None
    rows = np.arange(count)
    side = rows % num_sides  # each draw probes one side

    def share_inside(values: np.ndarray) -> np.ndarray:
        """For each side, how many of its draws stay in the support when moved to its value."""
        moved = draws.copy()
        moved[rows, side % dimension] = values[side]
        return np.bincount(side, np.isfinite(log_prior(moved))) / np.bincount(side)

    near = np.concatenate([draws.min(0), draws.max(0)])
    width = robust_scale(draws)
    far = near + np.concatenate([-width, width])
    bounded = (share_inside(near) > _NEARLY_ALL) & (share_inside(far) == 0)
    if not bounded.any():
        return None
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        share = share_inside(middle)
        bounded &= (share == 0) | (share > _NEARLY_ALL)
        near = np.where(share > 0, middle, near)
        far = np.where(share > 0, far, middle)
    bounded = bounded.reshape(2, dimension)
    has_low, has_high = bounded
    low, high = near.reshape(2, dimension)
    cases = [has_low & has_high, has_low, has_high]
    return Edges(
        num_bounds=bounded.sum(axis=0, dtype=np.int32),
        origin=np.select(cases, [(low + high) / 2, low, high], 0),
        scale=np.select(cases, [(high - low) / 2, 1, -1], 1),
    )
