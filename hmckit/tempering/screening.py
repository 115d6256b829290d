"""Choose where climbs start: scatter many points, and keep the highest that no mode explains."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.dynamics.noise import normals_and_uniforms
from hmckit.dynamics.system import ValueAndGradient
from hmckit.tempering.modes import Modes, pick_index
from hmckit.trees import select, varying_like

BATCH = 60  # points that are evaluated at once, and that are kept in the end
_NUM_KINDS = 5  # of point in a batch, as `_scatter` lists them
_NUM_SPARE = 3  # random numbers that each point needs, beyond one for each coordinate
_NARROWEST = 1 / 8  # points spread from this share of the region's width upward
_TRUSTED_FALL = 0.95  # a known mode may fall 5% more slowly than its fitted normal
_MARGIN = 1  # in log density, by which a point must exceed what the known modes explain


class Region(NamedTuple):
    """Where to look: about `centre`, out to `widest` times each coordinate's `spread`."""

    centre: Array
    spread: Array
    widest: float


class _Best(NamedTuple):
    """For each place in a batch, the highest unexplained point that any batch has had there."""

    position: Array
    logdensity: Array


def screen(
    key: Array,
    density: ValueAndGradient,
    known: Modes,
    region: Region,
    num_batches: Array,
    defaults: Array,
) -> Array:
    """`BATCH` promising points. A place that never had one keeps its row of `defaults`."""

    def screen_batch(number: Array, best: _Best) -> _Best:
        points = _scatter(key, number, known, region)
        values, _ = jax.vmap(density)(points)
        unexplained = jax.vmap(lambda x, value: _is_unexplained(known, x, value))(points, values)
        better = (values > best.logdensity) & unexplained
        return jax.vmap(select)(better, _Best(points, values), best)

    first = _Best(defaults, jnp.full(BATCH, -jnp.inf, defaults.dtype))
    first = varying_like(first, key, known, defaults)
    return lax.fori_loop(0, num_batches, screen_batch, first).position


def _scatter(key: Array, number: Array, known: Modes, region: Region) -> Array:
    """A batch of points where a mode might be.

    Symmetries and aliases put modes in patterns, so most points are made from known modes. All
    are made as offsets from the region's centre, in units of its spread.
    """
    size = BATCH // _NUM_KINDS
    dimension = len(region.centre)
    dtype = region.centre.dtype
    count = size * (_NUM_SPARE + dimension)
    normals, uniforms = normals_and_uniforms(key, count, count, dtype, number)
    coefficients, normals = jnp.split(normals.reshape(size, -1), [_NUM_SPARE], axis=1)
    picks, uniforms = jnp.split(uniforms.reshape(size, -1), [_NUM_SPARE], axis=1)
    mode_picks, share_pick = jnp.split(picks, [2], axis=1)

    # Each row gets two known modes, chosen with equal probability.
    weights = known.is_filled.astype(dtype)
    slots = jnp.vectorize(lambda uniform: pick_index(uniform, weights))(mode_picks.T)
    one, other = (known.centre[slots] - region.centre[None, None]) / region.spread[None, None]

    widths = np.geomspace(_NARROWEST, region.widest, size, dtype=dtype)
    anywhere = widths[:, None] * normals
    as_far_out = jnp.sqrt(jnp.mean(one**2, axis=1, keepdims=True)) * normals
    reflected = jnp.sign(normals) * one
    redrawn_share = dimension**-share_pick  # from one coordinate to all of them
    partly_redrawn = jnp.where(uniforms < redrawn_share, anywhere, one)
    in_their_plane = coefficients[:, :1] * one + coefficients[:, 1:2] * other
    near_their_plane = in_their_plane + _NARROWEST * anywhere
    offsets = jnp.concatenate([anywhere, as_far_out, reflected, partly_redrawn, near_their_plane])
    return region.centre[None] + region.spread[None] * offsets


def _is_unexplained(known: Modes, position: Array, logdensity: Array) -> Array:
    """Whether a point is higher than any known mode's normal predicts."""
    falls = jnp.sum(known.residuals(position) ** 2, axis=0) / 2
    return logdensity > _MARGIN + jnp.max(known.logdensity - _TRUSTED_FALL * falls)
