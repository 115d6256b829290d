"""Find modes: screen many points, climb from the promising ones, and fit each new peak's shape.

Tempering alone loses a narrow mode, which a wide one swamps at every hot level (Woodard, Schmidler
and Huber, 2009). A climb needs only to start in its basin, whatever share of the mass that has.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from hmckit.dynamics.metrics import matmul
from hmckit.dynamics.noise import normals_and_uniforms
from hmckit.dynamics.system import ValueAndGradient
from hmckit.tempering.modes import Modes, choose, is_peak_of
from hmckit.trees import select, varying_like

_NUM_DRAWS = 2048  # of the reference, for its centre and spread; they cost no gradient
_BATCH = 48  # points screened at once, and climbs that start from the best of them
_NARROWEST = 1 / 8  # screened points spread from this fraction of the reference's width upwards
_MAX_CLIMB, _MEMORY = 64, 8  # steps of L-BFGS, and the pairs that it remembers
_FIT_PASSES = 3


def search(
    key: Array,
    density: ValueAndGradient,
    draw_reference: Callable[[Array], Array],
    widest: float,
    positions: Array,
    known: Modes,
    slots: Modes,
    num_batches: Array,
) -> tuple[Modes, Array]:
    """Modes that are not yet `known`, written into `slots`, and the gradients that they cost.

    Climbs start at the levels' `positions`, at draws of the reference, and at screened points,
    which spread up to `widest` times as far as those draws.
    """
    keys = jax.random.split(key, 1 + _NUM_DRAWS)
    draws = jax.vmap(draw_reference)(keys[1:])
    centre = draws.mean(axis=0, where=jnp.isfinite(draws))
    spread = 1.25 * abs(draws - centre[None]).mean(axis=0, where=jnp.isfinite(draws))

    def screen(n: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        points = _scatter(keys[0], n, known, centre, spread, widest)
        values = jax.vmap(density)(points)[0]
        better = (values > best[1]) & jax.vmap(lambda x, f: _is_news(known, x, f))(points, values)
        return jax.vmap(select)(better, (points, values), best)

    first = varying_like((draws[:_BATCH], jnp.full(_BATCH, -jnp.inf, draws.dtype)), key, positions)
    screened, _ = lax.fori_loop(0, num_batches, screen, first)
    starts = jnp.concatenate([positions, draws[-len(positions) :], screened])
    climbs, num_steps = _climb(density, starts, spread)

    def fit_highest(carry: tuple[Array, Array, Modes]) -> tuple[Array, Array, Modes]:
        count, heights, slots = carry
        best = heights.argmax()
        peak = jax.tree.map(lambda x: x[best], climbs)
        mode = _fit(density, peak, spread * jnp.sqrt(peak.variance))
        done = is_peak_of(mode, climbs.position, heights).at[best].set(True)
        slots = jax.tree.map(lambda all_, one: all_.at[count].set(one), slots, mode)
        return count + 1, jnp.where(done, -jnp.inf, heights), slots

    is_known = jax.vmap(lambda mode: is_peak_of(mode, climbs.position, climbs.logdensity))(known)
    heights = jnp.where(is_known.any(axis=0), -jnp.inf, climbs.logdensity)
    slots = slots._replace(logdensity=jnp.full_like(slots.logdensity, -jnp.inf))
    num_fits, _, slots = lax.while_loop(
        lambda carry: (carry[0] < len(slots.centre)) & (carry[1].max() > -jnp.inf),
        fit_highest,
        varying_like((jnp.int32(0), heights, slots), heights),
    )
    fits = num_fits * _FIT_PASSES * (2 * len(centre) + 1)
    return slots, num_batches * _BATCH + num_steps * len(starts) + fits


def _scatter(
    key: Array, number: Array, known: Modes, centre: Array, spread: Array, widest: float
) -> Array:
    """A batch of points at all distances, a third of each kind.

    They lie about the reference's centre; in the plane through it and two known modes, where
    symmetries and aliases put others; or at a known mode with some of its coordinates redrawn.
    """
    size, dimension, dtype = _BATCH // 3, len(centre), centre.dtype
    count, centre, spread = size * (dimension + 3), centre[None], spread[None]
    normals, uniforms = (
        x.reshape(size, -1) for x in normals_and_uniforms(key, count, count, dtype, number)
    )
    widths = np.geomspace(_NARROWEST, widest, size, dtype=dtype)[:, None]
    noise = widths * spread * normals[:, 3:]
    found = jnp.isfinite(known.logdensity).astype(dtype)
    one, other = known.centre[jnp.vectorize(lambda u: choose(u, found))(uniforms[:, :2].T)]
    in_plane = normals[:, :1] * (one - centre) + normals[:, 1:2] * (other - centre)
    redrawn = uniforms[:, 3:] < dimension ** -uniforms[:, 2:3]
    kinds = centre + noise, centre + in_plane + _NARROWEST * noise
    return jnp.concatenate([*kinds, jnp.where(redrawn, centre + noise, one)])


def _is_news(known: Modes, position: Array, logdensity: Array) -> Array:
    """Whether a point is higher than the known modes explain, allowing 5% for their fit."""
    falls = jnp.sum(known.residuals(position) ** 2, axis=0) / 2
    return logdensity > 1 + jnp.max(known.logdensity - 0.95 * falls)


class _Climb(NamedTuple):
    """L-BFGS within a trust radius, which keeps it in its basin. Steps are in units of spread."""

    position: Array
    logdensity: Array
    gradient: Array
    steps: Array  # the latest first
    changes: Array  # the fall in the gradient over each
    variance: Array  # the inverse curvature along the latest
    radius: Array
    is_concave: Array
    running: Array


def _climb(density: ValueAndGradient, starts: Array, spread: Array) -> tuple[_Climb, Array]:
    """Climb from every start at once, at one gradient a step. Return the number of steps too."""

    def begin(start: Array) -> _Climb:
        memory, one = jnp.zeros((_MEMORY, len(start)), start.dtype), jnp.ones((), start.dtype)
        flags = jnp.bool_(False), jnp.bool_(True)
        return _Climb(
            start, -jnp.inf * one, 0 * spread, memory, memory, one / 1e4, one / 100, *flags
        )

    def advance(old: _Climb) -> _Climb:
        direction = _newton_direction(old)
        length = jnp.linalg.norm(direction)
        reach = jnp.where(old.is_concave, jnp.minimum(length, old.radius), old.radius)
        step = jnp.where(length > 0, direction * (reach / length), 0)  # the first step is none
        position = old.position + spread * step
        logdensity, gradient = density(position)
        change = old.gradient - spread * gradient
        curvature = jnp.sum(step * change)
        new = old._replace(position=position, logdensity=logdensity, gradient=spread * gradient)
        new = new._replace(radius=jnp.maximum(old.radius, 3 * reach), is_concave=curvature > 0)
        remembered = new._replace(
            steps=jnp.concatenate([step[None], old.steps[:-1]]),
            changes=jnp.concatenate([change[None], old.changes[:-1]]),
            variance=curvature / jnp.sum(change**2),
        )
        rose = (logdensity > old.logdensity) & jnp.isfinite(gradient).all()
        new = select(rose, select(curvature > 0, remembered, new), old._replace(radius=reach / 4))
        expected_gain = jnp.where(old.logdensity > -jnp.inf, jnp.sum(step * old.gradient), 1)
        running = (new.logdensity > -jnp.inf) & ((expected_gain > 1e-4) | (rose & ~old.is_concave))
        return select(old.running, new._replace(running=running), old)

    return lax.while_loop(
        lambda carry: carry[0].running.any() & (carry[1] < _MAX_CLIMB),
        lambda carry: (jax.vmap(advance)(carry[0]), carry[1] + 1),
        varying_like((jax.vmap(begin)(starts), jnp.int32(0)), starts),
    )


def _newton_direction(climb: _Climb) -> Array:
    """The two-loop recursion (Nocedal, 1980). Pairs not yet filled are zero, and do nothing."""
    curvatures = jnp.sum(climb.steps * climb.changes, axis=1)
    pairs = climb.steps, climb.changes, jnp.where(curvatures > 0, 1 / curvatures, 0)

    def back(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
        step, change, rho = pair
        alpha = rho * jnp.sum(step * vector)
        return vector - alpha * change, alpha

    def forth(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
        step, change, rho, alpha = pair
        return vector + (alpha - rho * jnp.sum(change * vector)) * step, None

    vector, alphas = lax.scan(back, climb.gradient, pairs)
    return lax.scan(forth, climb.variance * vector, (*pairs, alphas), reverse=True)[0]


def _fit(density: ValueAndGradient, peak: _Climb, scale: Array) -> Modes:
    """A normal with the curvature that gradients show about one sd either side of the peak.

    Unlike the Hessian, this is right for the bulk of a mode with a kink or a flat top. Each pass
    probes along the axes that the last one found, and tries a Newton step. A saddle gives no mode.
    """
    dimension = len(scale)
    identity = jnp.eye(dimension, dtype=scale.dtype)

    def refine(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        centre, height, trial, axes = carry[:4]
        points = jnp.concatenate([centre[None] + axes.T, centre[None] - axes.T, trial[None]])
        values, gradients = jax.vmap(density)(points)
        ahead, behind = jnp.split(matmul(gradients[:-1], axes), 2)
        precision = (behind - ahead) / 2
        root = jnp.linalg.cholesky(precision)  # of its symmetric part
        is_mode = jnp.isfinite(root).all()
        # Failing that, rescale the axes; shrink any that left the support.
        diagonal = jnp.nan_to_num(abs(jnp.diag(precision)), nan=1e4).clip(1e-4, 1e4)
        root = jnp.where(is_mode, root, jnp.diag(jnp.sqrt(diagonal)))
        factor = solve_triangular(root, axes.T, lower=True).T
        rose = values[-1] >= height
        newton = trial + matmul(factor, matmul(gradients[-1], factor))
        centre, height = select(rose, (trial, values[-1]), (centre, height))
        trial = jnp.where(rose, newton, (centre + trial) / 2)
        # The axes go only halfway to the factor, or on a flat top they would swing for ever.
        return centre, height, trial, factor * jnp.sqrt(jnp.diag(root))[None], factor, is_mode

    first = peak.position, peak.logdensity, peak.position, jnp.diag(scale), identity, False
    centre, height, _, _, factor, is_mode = lax.fori_loop(
        0, _FIT_PASSES, refine, varying_like(first, peak)
    )
    mode = Modes(centre, height, factor, solve_triangular(factor, identity))
    is_mode &= jnp.isfinite(mode.log_mass) & jnp.isfinite(mode.inverse).all()
    return select(is_mode, mode, Modes(centre, -jnp.inf, identity, identity))
