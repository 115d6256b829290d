"""Stateless transforms that tune `TemperedParams`, in rounds that end at steps 4, 8, 16, ..."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hmckit.base import Adaptation, PyTree, State
from hmckit.tempering import warm_start
from hmckit.tempering.modes import Modes, heaviest_distinct
from hmckit.tempering.once import only_if
from hmckit.tempering.path import blend
from hmckit.tempering.records import FIRST_SEARCH, TemperedInfo, TemperedParams
from hmckit.trees import flatten, select, varying_like
from hmckit.validate import require_fraction

_FIRST_ROUND = 4  # steps; each later round ends at twice as many steps as the last
_LEAST_REJECTION = 1e-3  # a lower rate counts as this, so that no two levels coincide
_MOST_REJECTION = 0.999  # a higher rate counts as this, so that every distance is finite
_TINY_SHARE = 1e-6  # stands in for a share of 0 in a denominator
_FIRST_GAIN = 1.5  # of the log step size, for an error of 1 in the acceptance
_GAIN_DECAY = 0.6  # the gain falls as this power of the steps; Robbins and Monro need over 1/2
_JUMPS_PER_DRAW = 2  # after so many accepted jumps, a draw hardly depends on the last one
_MAX_SWEEPS = 8  # in a draw, which bounds its cost when jumps are seldom accepted
_BARRIER_PER_WIDENING = 0.8  # widening a normal w times adds this × √d × log w to the barrier
_ADDED_BARRIER = 3  # what a fitted reference may add, which takes about six levels
_MOST_WIDENING = 10  # of a fitted reference, in few dimensions
_BATCHES_PER_STEP = 2  # a search screens this many batches for each step of warm-up so far


class _Round(NamedTuple):
    """Running moments of what a transform has observed in this round."""

    steps: Array  # of the whole warm-up
    size: Array  # the steps of this round
    mean: Array
    variance: Array


def _ends_round(steps: Array) -> Array:
    is_power_of_two = steps & (steps - 1) == 0
    return (steps >= _FIRST_ROUND) & is_power_of_two


def _steps_into_round(steps: Array) -> Array:
    highest_bit = 31 - lax.clz(steps | 1)
    round_start = jnp.where(steps < _FIRST_ROUND, 0, 2**highest_bit)
    return steps - round_start


def _pooled(value: Array, axis_name: Hashable | None) -> Array:
    return value if axis_name is None else lax.pmean(value, axis_name)


def _in_rounds(
    shape: Callable[[TemperedParams], tuple[int, ...]],
    observe: Callable[[TemperedParams, State, TemperedInfo], Array],
    revise: Callable[[TemperedParams, Array, Array], TemperedParams],
    axis_name: Hashable | None,
) -> Adaptation:
    """At the end of each round, revise the params from the mean and sd of what was observed.

    `shape` gives the shape of one observation. A value that is not finite counts as the mean.
    """

    def init(params: TemperedParams, state: State) -> _Round:
        zeros = jnp.zeros(shape(params), params.betas.dtype)
        return _Round(jnp.int32(0), jnp.zeros((), zeros.dtype), zeros, zeros)

    def update(old: _Round, params: Any, state: State, info: Any) -> tuple[Any, _Round]:
        steps = old.steps + 1
        count = old.size + 1
        change = observe(params, state, info) - old.mean
        change = jnp.where(jnp.isfinite(change), change, 0)
        mean = old.mean + change / count
        variance = old.size / count * (old.variance + change**2 / count)
        this_round = _Round(steps, count, mean, variance)

        pooled_mean = _pooled(mean, axis_name)
        pooled_sd = jnp.sqrt(_pooled(variance + (mean - pooled_mean) ** 2, axis_name))
        revised = revise(params, pooled_mean, pooled_sd)
        next_round = _Round(steps, jnp.zeros_like(count), pooled_mean, jnp.zeros_like(pooled_sd))
        return select(_ends_round(steps), (revised, next_round), (params, this_round))

    return Adaptation(init, update, lambda tuning, params: params)  # type: ignore[arg-type]


def tune_ladder(axis_name: Hashable | None = None) -> Adaptation:
    """Place `betas` so that every pair rejects swaps equally often (Syed et al., 2022).

    Args:
        axis_name: The named axis of chains to pool over.

    Returns:
        An `Adaptation`.

    Examples:
        >>> import jax
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.tempered(lambda x: -0.5 * x**2, hmckit.random_walk, num_levels=4)
        >>> state = kernel.init(key, 1.0)
        >>> params = hmckit.tempering.initial_params(1.0, num_levels=4, max_modes=0)
        >>> transform = hmckit.tempering.tune_ladder()
        >>> _, tuned, _ = hmckit.warmup(key, kernel, state, params, transform, 64)
        >>> bool(tuned.betas[1] > params.betas[1])  # an easy target needs no very hot level
        True
    """

    def observe(params: TemperedParams, state: State, info: TemperedInfo) -> Array:
        return jnp.append(info.swap_rejection, info.impossible)

    def revise(params: TemperedParams, mean: Array, sd: Array) -> TemperedParams:
        rejection = mean[:-1]
        impossible = mean[-1]
        # A draw of the reference at which the posterior has no density is rejected whatever the
        # next β is. So the first pair's rate is taken among the other draws.
        possible = jnp.maximum(1 - impossible, _TINY_SHARE)
        rejection = rejection.at[0].set((rejection[0] - impossible) / possible)
        # Rejection rates cannot exceed 1, so they understate wide gaps. For a normal log
        # likelihood, the inverse error function makes them distances that add up.
        gaps = lax.erf_inv(rejection.clip(_LEAST_REJECTION, _MOST_REJECTION))
        distance = jnp.append(0, jnp.cumsum(gaps))
        # The levels are spaced evenly in distance, by interpolating log β. For log 0 stands a
        # value that lies further below level 1 the wider the first gap is.
        log_betas = jnp.log(params.betas[1:])
        log_of_zero = log_betas[0] - 1 - gaps[0] ** 2
        log_betas = jnp.append(log_of_zero, log_betas)
        even = jnp.linspace(0, distance[-1], len(distance), dtype=distance.dtype)
        inner_betas = jnp.exp(jnp.interp(even[1:-1], distance, log_betas))
        return params._replace(betas=params.betas.at[1:-1].set(inner_betas))

    return _in_rounds(lambda params: params.betas.shape, observe, revise, axis_name)


def tune_steps(target: float = 0.7, axis_name: Hashable | None = None) -> Adaptation:
    """Tune each level's `step_size` toward a mean acceptance. Each round renews the gain.

    Args:
        target: The inner kernel's mean acceptance to aim at.
        axis_name: The named axis of chains to pool over.

    Returns:
        An `Adaptation`.

    Raises:
        ValueError: If `target` is not between 0 and 1.

    Examples:
        >>> import jax
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.tempered(lambda x: -0.5 * x**2, hmckit.random_walk, num_levels=4)
        >>> state = kernel.init(key, 1.0)
        >>> params = hmckit.tempering.initial_params(1.0, num_levels=4, max_modes=0)
        >>> transform = hmckit.tempering.tune_steps()
        >>> _, tuned, _ = hmckit.warmup(key, kernel, state, params, transform, 64)
        >>> bool((tuned.step_size != params.step_size).all())
        True
    """
    require_fraction("target", target)

    def update(steps: Array, params: Any, state: State, info: Any) -> tuple[Any, Array]:
        age = _steps_into_round(steps).astype(params.step_size.dtype)
        gain = _FIRST_GAIN * (1 + age) ** -_GAIN_DECAY
        excess = _pooled(jnp.nan_to_num(info.level_acceptance), axis_name) - target
        return params._replace(step_size=params.step_size * jnp.exp(gain * excess)), steps + 1

    return Adaptation(lambda params, state: jnp.int32(0), update, lambda tuning, params: params)


def tune_scales(axis_name: Hashable | None = None) -> Adaptation:
    """Fit each level's `scale` to its gradients, which show a mode's width and not the gaps.

    Args:
        axis_name: The named axis of chains to pool over.

    Returns:
        An `Adaptation`.

    Examples:
        >>> import jax
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.tempered(lambda x: -0.5 * x**2, hmckit.random_walk, num_levels=4)
        >>> state = kernel.init(key, 1.0)
        >>> params = hmckit.tempering.initial_params(1.0, num_levels=4, max_modes=0)
        >>> transform = hmckit.tempering.tune_scales()
        >>> _, tuned, _ = hmckit.warmup(key, kernel, state, params, transform, 64)
        >>> tuned.scale.shape  # a scale for each coordinate of each level but the first
        (3, 1)
    """

    def observe(params: TemperedParams, state: State, info: TemperedInfo) -> Array:
        levels = state.extra.levels
        gradient = blend(params.betas[:, None], levels.gradient, levels.reference_gradient)
        return jnp.stack([abs(gradient), levels.position])[:, 1:]  # level 0 has no scale

    def revise(params: TemperedParams, mean: Array, sd: Array) -> TemperedParams:
        mean_slope, _ = mean
        _, position_sd = sd
        # Where the density is flat the slope is 0, and the draws' spread decides.
        scale = 1 / (mean_slope + 1 / position_sd)
        is_usable = (scale > 0) & (scale < jnp.inf)
        return params._replace(scale=jnp.where(is_usable, scale, params.scale))

    return _in_rounds(lambda params: (2, *params.scale.shape), observe, revise, axis_name)


def tune_sweeps(axis_name: Hashable | None = None) -> Adaptation:
    """Give a draw the `num_sweeps` in which it accepts about two jumps, or else the most.

    Args:
        axis_name: The named axis of chains to pool over.

    Returns:
        An `Adaptation`.

    Examples:
        >>> import jax
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.tempered(lambda x: -0.5 * x**2, hmckit.random_walk, num_levels=4)
        >>> state = kernel.init(key, 1.0)
        >>> params = hmckit.tempering.initial_params(1.0, num_levels=4, max_modes=0)
        >>> transform = hmckit.tempering.tune_sweeps()
        >>> _, tuned, _ = hmckit.warmup(key, kernel, state, params, transform, 64)
        >>> int(tuned.num_sweeps)  # the most, since there are no modes to jump between
        8
    """

    def observe(params: TemperedParams, state: State, info: TemperedInfo) -> Array:
        return info.jump_acceptance

    def revise(params: TemperedParams, mean: Array, sd: Array) -> TemperedParams:
        wanted = jnp.minimum(jnp.round(_JUMPS_PER_DRAW / mean), _MAX_SWEEPS)
        return params._replace(num_sweeps=wanted.astype(jnp.int32))

    return _in_rounds(lambda params: (), observe, revise, axis_name)


def fit_reference(axis_name: Hashable | None = None) -> Adaptation:
    """Without a prior, make level 0 a normal that is wider than the posterior's draws.

    The *barrier* is the sum of the pairs' rates of rejection. Widening by a factor w adds about
    0.8·√d·log w to it, and is allowed to add 3.

    Args:
        axis_name: The named axis of chains to pool over.

    Returns:
        An `Adaptation`.

    Examples:
        >>> import jax
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.tempered(lambda x: -0.5 * x**2, hmckit.random_walk, num_levels=4)
        >>> state = kernel.init(key, 1.0)
        >>> params = hmckit.tempering.initial_params(1.0, num_levels=4, max_modes=0)
        >>> transform = hmckit.tempering.fit_reference()
        >>> _, tuned, _ = hmckit.warmup(key, kernel, state, params, transform, 64)
        >>> bool(tuned.reference_scale > params.reference_scale)
        True
    """

    def observe(params: TemperedParams, state: State, info: TemperedInfo) -> Array:
        return state.extra.levels.position[-1]

    def revise(params: TemperedParams, mean: Array, sd: Array) -> TemperedParams:
        log_widening = _ADDED_BARRIER / (_BARRIER_PER_WIDENING * math.sqrt(len(sd)))
        widening = min(math.exp(log_widening), _MOST_WIDENING)
        is_usable = (sd > 0) & (sd < jnp.inf)
        scale = jnp.where(is_usable, widening * sd, params.reference_scale)
        return params._replace(reference_mean=mean, reference_scale=scale)

    return _in_rounds(lambda params: params.reference_mean.shape, observe, revise, axis_name)


def find_modes(axis_name: Hashable | None = None) -> Adaptation:
    """Ask for a longer search after each round, and keep the heaviest `modes` of all chains.

    The modes of params that were tuned before are replaced by those that the first search finds.

    Args:
        axis_name: The named axis of chains to pool over.

    Returns:
        An `Adaptation`.

    Examples:
        >>> import hmckit
        >>> params = hmckit.tempering.initial_params(1.0, num_levels=4)
        >>> transform = hmckit.tempering.find_modes()
        >>> tuning = transform.init(params, hmckit.State(1.0))
        >>> transform.final(tuning, params).search is None  # the kernel stops searching
        True
    """

    def update(steps: Array, params: Any, state: State, info: Any) -> tuple[Any, Array]:
        found = state.extra.found
        if params.modes is None or found is None:
            return params, steps + 1
        if params.search is None:
            # Tuning has ended once already. A loop learns from this call that `search` will be a
            # number, and begins it at 0, which marks a warm start.
            return params.with_search(jnp.int32(0)), steps + 1
        was_trial = (steps == 0) & warm_start.was_trial(params, state)

        def merge() -> Modes:
            known = select(was_trial, params.modes.emptied(), params.modes)
            return _merged(known, found, axis_name)

        has_searched = was_trial | (params.num_batches > 0)
        modes = only_if(has_searched, merge, varying_like(params.modes, state))
        steps = steps + 1
        longer = jnp.maximum(_BATCHES_PER_STEP * steps, FIRST_SEARCH)
        num_batches = jnp.where(_ends_round(steps), longer, 0)
        return params._replace(modes=modes).with_search(num_batches), steps

    def final(steps: Array, params: Any) -> Any:
        return params._replace(search=None)

    return Adaptation(lambda params, state: jnp.int32(0), update, final)


def _merged(known: Modes, found: Modes, axis_name: Hashable | None) -> Modes:
    """The heaviest of the known modes and of those that any chain found."""
    if axis_name is not None:
        found = lax.all_gather(found, axis_name, tiled=True)
        # Pooled chains know the same modes. With the first chain's copy, `vmap` merges once. With
        # each chain's own, it would take memory that grows as the square of their number.
        known = jax.tree.map(lambda x: x[0], lax.all_gather(known, axis_name))
    every = jax.tree.map(lambda old, new: jnp.concatenate([old, new]), known, found)
    return heaviest_distinct(every, len(known.centre))


def adaptation(target: float = 0.7, axis_name: Hashable | None = None) -> Adaptation:
    """Make the whole warm-up of `hmckit.tempered`, which applies each transform of this module.

    It may begin from params that were tuned on another density. The first step then tries them,
    and they give way to those of `initial_params` if they do badly.

    About 320 steps leave the last round time to settle the step sizes.

    Args:
        target: The inner kernel's mean acceptance to aim at.
        axis_name: The named axis of chains to pool over.

    Returns:
        An `Adaptation`.

    Raises:
        ValueError: If `target` is not between 0 and 1.

    Examples:
        >>> import jax
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.tempered(lambda x: -0.5 * x**2, hmckit.random_walk, num_levels=4)
        >>> state = kernel.init(key, 1.0)
        >>> params = hmckit.tempering.initial_params(1.0, num_levels=4, max_modes=0)
        >>> transform = hmckit.tempering.adaptation()
        >>> state, params, _ = hmckit.warmup(key, kernel, state, params, transform, 320)
        >>> bool(params.reference_scale > 3)  # the reference is wider than the target
        True
    """
    searching = find_modes(axis_name)
    transforms = (
        tune_steps(target, axis_name),
        tune_scales(axis_name),
        tune_ladder(axis_name),
        tune_sweeps(axis_name),
        fit_reference(axis_name),
        searching,
    )

    def init(params: Any, state: State) -> PyTree:
        return tuple(transform.init(params, state) for transform in transforms)

    def update(tuning: Any, params: Any, state: State, info: Any) -> tuple[Any, PyTree]:
        steps = tuning[-1]  # `find_modes` counts them
        was_trial = (steps == 0) & warm_start.was_trial(params, state)
        updated = []
        for transform, own in zip(transforms, tuning, strict=True):
            params, own = transform.update(own, params, state, info)
            updated.append(own)
        acceptance = _pooled(info.level_acceptance, axis_name)
        position = _pooled(flatten(state.position), axis_name)
        tried = warm_start.after_trial(params, acceptance, position)
        return select(was_trial, tried, params), tuple(updated)

    # A checkpoint identifies a sampler by its functions' names, so the last must stay a lambda.
    return Adaptation(init, update, lambda tuning, params: searching.final(tuning[-1], params))
