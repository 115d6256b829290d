"""Find the prior's bounds, and map them away: paths that keep meeting walls go nowhere."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.base import Numeric
from hmckit.importance.pilot import robust_scale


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
    count, origin, scale = edges
    one = count == 1
    two = count == 2
    unit = jnp.where(two, lax.erf(z), jnp.where(one, jnp.exp(jnp.where(one, z, 0)), z))
    log_slope = jnp.where(two, math.log(2 / math.pi**0.5) - z * z, jnp.where(one, z, 0))
    return origin + scale * unit, (log_slope + jnp.log(abs(scale))).sum()


@jax.jit
def unconstrain(x: Array, edges: Edges | None) -> Array:
    """The inverse of `constrain`."""
    if edges is None:
        return x
    unit = (x - edges.origin) / edges.scale
    limits = jnp.finfo(x.dtype)
    between = lax.erf_inv(jnp.clip(unit, limits.eps - 1, 1 - limits.eps))
    beyond = jnp.log(jnp.maximum(unit, limits.tiny))
    return jnp.where(edges.num_bounds == 2, between, jnp.where(edges.num_bounds, beyond, unit))


def find_edges(log_prior: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> Edges | None:
    """Bisect just beyond the extreme draws, for bounds that no other coordinate moves."""
    n, d = draws.shape
    if n < 8 * d:
        return None
    rows, probe = np.arange(n), np.arange(n) % (2 * d)  # each row probes one side of one coordinate

    def inside(values: np.ndarray) -> np.ndarray:
        moved = draws.copy()
        moved[rows, probe % d] = values[probe]
        return np.bincount(probe, np.isfinite(log_prior(moved))) / np.bincount(probe)

    near = np.concatenate([draws.min(0), draws.max(0)])
    width = robust_scale(draws)
    far = near + np.concatenate([-width, width])
    bounded = (inside(near) > 0.9) & (inside(far) == 0)
    if not bounded.any():
        return None
    for _ in range(60):
        middle = (near + far) / 2
        share = inside(middle)
        bounded &= (share == 0) | (share > 0.9)
        near = np.where(share > 0, middle, near)
        far = np.where(share > 0, far, middle)
    has_low, has_high = bounded.reshape(2, d)
    low, high = near.reshape(2, d)
    cases = [has_low & has_high, has_low, has_high]
    origin = np.select(cases, [(low + high) / 2, low, high], 0)
    scale = np.select(cases, [(high - low) / 2, 1, -1], 1)
    return Edges(has_low.astype(np.int32) + has_high, origin, scale)
