"""Find modes: screen many points, climb from the promising ones, and fit each new peak's shape.

Tempering alone loses a narrow mode, which a wide one swamps at every hot level (Woodard, Schmidler
and Huber, 2009). A climb needs only to start in its basin, whatever share of the mass that has.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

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
_BATCH = 60  # points screened at once, and climbs that start from the best of them
_NARROWEST = 1 / 8  # screened points spread from this fraction of the reference's width upwards
_MAX_CLIMB, _MEMORY = 64, 8  # steps of L-BFGS, and the pairs that it remembers
_MAX_PASSES = 8  # of a mode's fit; a normal's takes two or three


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

    def fit_highest(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, logdensities, slots, spent = carry
        best = logdensities.argmax()
        peak = jax.tree.map(lambda x: x[best], climbs)
        mode, cost = _fit(density, peak, spread * jnp.sqrt(peak.least_variance))
        done = is_peak_of(mode, climbs.position, logdensities).at[best].set(True)
        slots = jax.tree.map(lambda all_, one: all_.at[count].set(one), slots, mode)
        return count + 1, jnp.where(done, -jnp.inf, logdensities), slots, spent + cost

    is_known = jax.vmap(lambda mode: is_peak_of(mode, climbs.position, climbs.logdensity))(known)
    logdensities = jnp.where(is_known.any(axis=0), -jnp.inf, climbs.logdensity)
    slots = slots._replace(logdensity=jnp.full_like(slots.logdensity, -jnp.inf))
    spent = num_batches * _BATCH + num_steps * len(starts)
    return lax.while_loop(
        lambda carry: (carry[0] < len(slots.centre)) & (carry[1].max() > -jnp.inf),
        fit_highest,
        varying_like((jnp.int32(0), logdensities, slots, spent), logdensities),
    )[2:]


def _scatter(
    key: Array, number: Array, known: Modes, centre: Array, spread: Array, widest: float
) -> Array:
    """A batch of points where a mode might be. Symmetries and aliases put modes in patterns."""
    size = _BATCH // 5
    dimension = len(centre)
    dtype = centre.dtype
    count = size * (dimension + 3)
    centre = centre[None]
    spread = spread[None]
    noise = normals_and_uniforms(key, count, count, dtype, number)
    (mix, normals), (picks, uniforms) = (jnp.split(x.reshape(size, -1), [3], 1) for x in noise)
    found = jnp.isfinite(known.logdensity).astype(dtype)
    slots = jnp.vectorize(lambda uniform: choose(uniform, found))(picks[:, :2].T)
    one, other = (known.centre[slots] - centre[None]) / spread[None]
    anywhere = np.geomspace(_NARROWEST, widest, size, dtype=dtype)[:, None] * normals
    kinds = [
        anywhere,
        jnp.sqrt(jnp.mean(one**2, axis=1, keepdims=True)) * normals,  # as far out as a known mode
        jnp.sign(normals) * one,  # a known mode, reflected in some coordinates
        jnp.where(uniforms < dimension ** -picks[:, 2:], anywhere, one),  # or redrawn in some
        mix[:, :1] * one + mix[:, 1:2] * other + _NARROWEST * anywhere,  # in the plane of two
    ]
    return centre + spread * jnp.concatenate(kinds)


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
    least_variance: Array  # along any, which is a safe distance to probe at
    radius: Array
    is_concave: Array
    running: Array


def _climb(density: ValueAndGradient, starts: Array, spread: Array) -> tuple[_Climb, Array]:
    """Climb from every start at once, at one gradient a step. Return the number of steps too."""

    def begin(start: Array) -> _Climb:
        memory = jnp.zeros((_MEMORY, len(start)), start.dtype)
        one = jnp.ones((), start.dtype)
        point = (start, -jnp.inf * one, 0 * spread)
        no = jnp.bool_(False)
        return _Climb(*point, memory, memory, one, one / 100, one / 100, no, ~no)

    def advance(old: _Climb) -> _Climb:
        direction = _newton_direction(old)
        length = jnp.linalg.norm(direction)
        reach = jnp.where(old.is_concave, jnp.minimum(length, old.radius), old.radius)
        step = jnp.where(length > 0, direction * (reach / length), 0)  # the first step is none
        position = old.position + spread * step
        logdensity, gradient = density(position)
        change = old.gradient - spread * gradient
        variance = jnp.sum(step * change) / jnp.sum(change**2)
        new = old._replace(position=position, logdensity=logdensity, gradient=spread * gradient)
        new = new._replace(radius=jnp.maximum(old.radius, 3 * reach), is_concave=variance > 0)
        remembered = new._replace(
            steps=jnp.concatenate([step[None], old.steps[:-1]]),
            changes=jnp.concatenate([change[None], old.changes[:-1]]),
            variance=variance,
            least_variance=jnp.minimum(variance, old.least_variance),
        )
        rose = (logdensity > old.logdensity) & jnp.isfinite(gradient).all()
        new = select(rose, select(variance > 0, remembered, new), old._replace(radius=reach / 4))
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


class _Fit(NamedTuple):
    centre: Array
    logdensity: Array
    trial: Array  # a Newton step, not yet evaluated
    axes: Array  # to probe along, as columns
    factor: Array
    settled: Array
    num_passes: Array


def _fit(density: ValueAndGradient, peak: _Climb, scale: Array) -> tuple[Modes, Array]:
    """A normal with the curvature that gradients show one sd either side of a peak, and its cost.

    Unlike the Hessian, this is right for the bulk of a mode with a kink or a flat top. Each pass
    probes along the axes that the last one found. A saddle or a slope gives no mode.
    """

    def refine(fit: _Fit) -> _Fit:
        centre = fit.centre[None]
        axes = fit.axes
        trial = fit.trial
        points = jnp.concatenate([centre + axes.T, centre - axes.T, trial[None]])
        values, gradients = jax.vmap(density)(points)
        ahead, behind = jnp.split(matmul(gradients[:-1], axes), 2)
        precision = (behind - ahead) / 2
        root = jnp.linalg.cholesky(precision)  # of its symmetric part
        settled = (abs(jnp.log(jnp.diag(root))) < 0.25).all() & (values[:-1].max() < fit.logdensity)
        # Where it is not positive definite, rescale the axes; shrink any that left the support.
        diagonal = jnp.nan_to_num(abs(jnp.diag(precision)), nan=1e4).clip(1e-4, 1e4)
        root = jnp.where(jnp.isfinite(root).all(), root, jnp.diag(jnp.sqrt(diagonal)))
        factor = solve_triangular(root, axes.T, lower=True).T
        newton = trial + matmul(factor, matmul(gradients[-1], factor))
        rose = (trial, values[-1], newton)
        stayed = (fit.centre, fit.logdensity, (fit.centre + trial) / 2)
        # The axes stop short of the factor, or on a flat top they would swing for ever.
        axes = factor * jnp.diag(root)[None] ** 0.25
        climb = select(values[-1] >= fit.logdensity - 1e-3, rose, stayed)
        return _Fit(
            climb[0],
            climb[1],
            climb[2],
            axes,
            factor,
            settled & (fit.num_passes > 0),
            fit.num_passes + 1,
        )

    axes = jnp.diag(scale)
    identity = jnp.eye(len(scale), dtype=scale.dtype)
    start = peak.position, peak.logdensity, peak.position
    fit = lax.while_loop(
        lambda fit: ~fit.settled & (fit.num_passes < _MAX_PASSES),
        refine,
        varying_like(_Fit(*start, axes, axes, jnp.bool_(False), jnp.int32(0)), peak),
    )
    mode = Modes(fit.centre, fit.logdensity, fit.factor, solve_triangular(fit.factor, identity))
    mode = select(fit.settled, mode, Modes(fit.centre, -jnp.inf, identity, identity))
    return mode, fit.num_passes * (2 * len(scale) + 1)
