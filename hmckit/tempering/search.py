"""Find modes: screen many points, climb from the promising ones, and fit each new peak's shape.

Tempering alone loses a narrow mode, which a wide one swamps at every hot level (Woodard, Schmidler
and Huber, 2009). A climb needs only to start in its basin, whatever share of the mass that has.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hmckit.adapt.hill_climbing import Points, QuasiNewton, climb
from hmckit.dynamics.system import ValueAndGradient
from hmckit.tempering.laplace import fit_mode
from hmckit.tempering.modes import Modes, is_peak_of
from hmckit.tempering.path import Path
from hmckit.tempering.screening import BATCH, Region, screen
from hmckit.trees import varying_like

_NUM_DRAWS = 2048  # of the reference, for its centre and spread; they cost no gradient
_SD_PER_DEVIATION = 1.25  # a normal's standard deviation over its mean absolute deviation
_WIDEST_PRIOR = 1.5  # a search reaches this many widths of a prior, which covers the modes
_WIDEST_FITTED = 30.0  # and this many of a fitted reference, which knows only the modes seen so far
_MAX_CLIMB = 64  # steps of one climb; the fit of the mode then goes on toward the peak
_FIRST_RADIUS = 0.01  # of a climb, in spreads; it is short, so as not to leave a narrow basin


class Found(NamedTuple):
    """A search's new modes, how many of the slots it has used, and the gradients that it spent."""

    modes: Modes
    num_slots: Array
    num_gradients: Array


def search(
    key: Array,
    path: Path,
    positions: Array,
    *,
    known: Modes,
    earlier: Modes,
    slots: Modes,
    num_batches: Array,
) -> Found:
    """Look for modes that are not yet known.

    Args:
        key: A JAX key.
        path: Gives the posterior and the reference.
        positions: Those of the levels. Climbs start there, at as many draws of the reference, and
            at the best of the screened points.
        known: Modes that have been fitted to this posterior.
        earlier: Modes of some other posterior. Further climbs start at their centres.
        slots: The modes that are found take its shape.
        num_batches: Of points to screen.
    """
    density = path.posterior
    keys = jax.random.split(key, 1 + _NUM_DRAWS)
    draws = jax.vmap(path.draw_reference)(keys[1:])
    region = _region_of(draws, _WIDEST_PRIOR if path.log_prior else _WIDEST_FITTED)
    screened = screen(keys[0], density, known, region, num_batches, defaults=draws[:BATCH])
    usual_starts = jnp.concatenate([positions, draws[-len(positions) :], screened])

    # Group 0 climbs from the usual starts. Each later group has as many of the earlier centres,
    # repeated if need be, so that one compiled climb serves all groups.
    size = len(usual_starts)
    num_earlier = earlier.is_filled.sum(dtype=jnp.int32)
    filled_first = jnp.argsort(~earlier.is_filled)
    num_groups = 1 + (num_earlier + size - 1) // size

    def climb_group(group: Array, found: Found) -> Found:
        ranks = ((group - 1) * size + jnp.arange(size)) % jnp.maximum(num_earlier, 1)
        starts = jnp.where(group == 0, usual_starts, earlier.centre[filled_first[ranks]])
        return _add_peaks(density, starts, region.spread, known, found)

    nothing = Found(slots.emptied(), jnp.int32(0), num_batches * BATCH)
    nothing = varying_like(nothing, usual_starts, earlier)
    return lax.fori_loop(jnp.int32(0), num_groups, climb_group, nothing)


def _region_of(draws: Array, widest: float) -> Region:
    is_finite = jnp.isfinite(draws)
    centre = draws.mean(axis=0, where=is_finite)
    deviation = abs(draws - centre[None]).mean(axis=0, where=is_finite)
    return Region(centre, _SD_PER_DEVIATION * deviation, widest)


class _Fitting(NamedTuple):
    """The modes so far, and each climb's height, which is −inf once its peak is accounted for."""

    found: Found
    heights: Array


def _add_peaks(
    density: ValueAndGradient, starts: Array, spread: Array, known: Modes, found: Found
) -> Found:
    """Climb from every start, and fit the new peaks, highest first, while there are free slots."""

    def evaluate(positions: Array) -> Points:
        return Points(positions, *jax.vmap(density)(positions))

    first, rule = QuasiNewton.start(starts, spread, _FIRST_RADIUS)
    peaks, rule, num_steps = climb(evaluate, first, rule, _MAX_CLIMB)

    def reached_one_of(modes: Modes) -> Array:
        reached = jax.vmap(lambda mode: is_peak_of(mode, peaks.position, peaks.logdensity))(modes)
        return reached.any(axis=0)

    def has_more(old: _Fitting) -> Array:
        has_room = old.found.num_slots < len(old.found.modes.centre)
        return has_room & (old.heights.max() > -jnp.inf)

    def fit_highest(old: _Fitting) -> _Fitting:
        best = old.heights.argmax()
        # The narrowest width that the climb met is a safe distance at which to begin probing.
        scale = spread * jnp.sqrt(rule.least_variance[best])
        mode, cost = fit_mode(density, peaks.position[best], peaks.logdensity[best], scale)
        done = is_peak_of(mode, peaks.position, old.heights).at[best].set(True)
        slot = old.found.num_slots
        modes = jax.tree.map(lambda every, one: every.at[slot].set(one), old.found.modes, mode)
        found = Found(modes, slot + 1, old.found.num_gradients + cost)
        return _Fitting(found, jnp.where(done, -jnp.inf, old.heights))

    is_old = reached_one_of(known) | reached_one_of(found.modes)
    heights = jnp.where(is_old, -jnp.inf, peaks.logdensity)
    found = found._replace(num_gradients=found.num_gradients + num_steps * len(starts))
    fitting = varying_like(_Fitting(found, heights), heights)
    return lax.while_loop(has_more, fit_highest, fitting).found
