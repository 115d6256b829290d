"""Stateless transforms that tune `TemperedParams`, in rounds that end at steps 4, 8, 16, ..."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hmckit.base import Adaptation, PyTree, State
from hmckit.tempering.modes import heaviest_distinct
from hmckit.tempering.path import blend
from hmckit.tempering.records import FIRST_SEARCH, TemperedInfo, TemperedParams
from hmckit.trees import select, varying_like
from hmckit.validate import require_fraction

_FIRST_ROUND = 4
_MAX_SWEEPS = 8


class _Round(NamedTuple):
    steps: Array  # of the whole warm-up
    size: Array  # of this round
    mean: Array
    variance: Array


def _ends_round(steps: Array) -> Array:
    return (steps >= _FIRST_ROUND) & (steps & (steps - 1) == 0)


def _pooled(value: Array, axis_name: Hashable | None) -> Array:
    return value if axis_name is None else lax.pmean(value, axis_name)


def _in_rounds(
    shape: Callable[[TemperedParams], tuple[int, ...]],
    observe: Callable[[TemperedParams, State, TemperedInfo], Array],
    revise: Callable[[TemperedParams, Array, Array], TemperedParams],
    axis_name: Hashable | None,
) -> Adaptation:
    """At the end of each round, revise the params from the mean and sd of what was observed."""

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
        centre = _pooled(mean, axis_name)
        sd = jnp.sqrt(_pooled(variance + (mean - centre) ** 2, axis_name))
        revised = revise(params, centre, sd), _Round(steps, 0 * count, centre, jnp.zeros_like(sd))
        return select(_ends_round(steps), revised, (params, _Round(steps, count, mean, variance)))

    return Adaptation(init, update, lambda tuning, params: params)  # type: ignore[arg-type]


def tune_ladder(axis_name: Hashable | None = None) -> Adaptation:
    """Place `betas` so that every pair rejects swaps equally often (Syed et al., 2022)."""

    def observe(params: TemperedParams, state: State, info: TemperedInfo) -> Array:
        return jnp.append(info.swap_rejection, info.impossible)

    def revise(params: TemperedParams, mean: Array, sd: Array) -> TemperedParams:
        # No β saves a draw at which the posterior has no density, so those are left out.
        rejection = mean[:-1].at[0].set((mean[0] - mean[-1]) / jnp.maximum(1 - mean[-1], 1e-6))
        # For a normal log likelihood this distance adds up along the ladder, where rejections
        # saturate. So a ladder that is far off is put right in fewer rounds.
        gaps = lax.erf_inv(rejection.clip(1e-3, 0.999))
        distance = jnp.append(0, jnp.cumsum(gaps))
        log_betas = jnp.log(params.betas[1:])
        log_betas = jnp.append(log_betas[0] - 1 - gaps[0] ** 2, log_betas)  # a stand-in for log 0
        even = jnp.linspace(0, distance[-1], len(distance), dtype=distance.dtype)[1:-1]
        inner = jnp.exp(jnp.interp(even, distance, log_betas))
        return params._replace(betas=params.betas.at[1:-1].set(inner))

    return _in_rounds(lambda params: params.betas.shape, observe, revise, axis_name)


def tune_steps(target: float = 0.7, axis_name: Hashable | None = None) -> Adaptation:
    """Tune each level's `step_size` toward a mean acceptance. Each round renews the gain."""
    require_fraction("target", target)

    def update(steps: Array, params: Any, state: State, info: Any) -> tuple[Any, Array]:
        since_round = steps - jnp.where(steps < _FIRST_ROUND, 0, 2 ** (31 - lax.clz(steps | 1)))
        gain = 1.5 * (1 + since_round.astype(params.step_size.dtype)) ** -0.6
        excess = _pooled(jnp.nan_to_num(info.level_acceptance), axis_name) - target
        return params._replace(step_size=params.step_size * jnp.exp(gain * excess)), steps + 1

    return Adaptation(lambda params, state: jnp.int32(0), update, lambda tuning, params: params)


def tune_scales(axis_name: Hashable | None = None) -> Adaptation:
    """Fit each level's `scale` to its gradients, which show a mode's width and not the gaps."""

    def observe(params: TemperedParams, state: State, info: TemperedInfo) -> Array:
        levels = state.extra.levels
        gradient = blend(params.betas[:, None], levels.gradient, levels.reference_gradient)
        return jnp.stack([abs(gradient), levels.position])[:, 1:]

    def revise(params: TemperedParams, mean: Array, sd: Array) -> TemperedParams:
        scale = 1 / (mean[0] + 1 / sd[1])  # where the density is flat, the draws' spread decides
        return params._replace(
            scale=jnp.where((scale > 0) & (scale < jnp.inf), scale, params.scale)
        )

    return _in_rounds(lambda params: (2, *params.scale.shape), observe, revise, axis_name)


def tune_sweeps(axis_name: Hashable | None = None) -> Adaptation:
    """Give a draw the `num_sweeps` in which it accepts about two jumps, or else the most."""

    def revise(params: TemperedParams, mean: Array, sd: Array) -> TemperedParams:
        wanted = jnp.minimum(jnp.round(2 / mean), _MAX_SWEEPS)
        return params._replace(num_sweeps=wanted.astype(jnp.int32))

    return _in_rounds(lambda _: (), lambda _, __, info: info.jump_acceptance, revise, axis_name)


def fit_reference(axis_name: Hashable | None = None) -> Adaptation:
    """Without a prior, make level 0 a normal that is wider than the posterior's draws.

    Widening by a factor w adds about 0.8·√d·log w to the barrier. It is allowed to add 3.
    """

    def revise(params: TemperedParams, mean: Array, sd: Array) -> TemperedParams:
        width = min(math.exp(3 / (0.8 * math.sqrt(len(sd)))), 10)
        scale = jnp.where((sd > 0) & (sd < jnp.inf), width * sd, params.reference_scale)
        return params._replace(reference_mean=mean, reference_scale=scale)

    def observe(params: TemperedParams, state: State, info: TemperedInfo) -> Array:
        return state.extra.levels.position[-1]

    return _in_rounds(lambda params: params.reference_mean.shape, observe, revise, axis_name)


def find_modes(axis_name: Hashable | None = None) -> Adaptation:
    """Ask for a longer search after each round, and keep the heaviest `modes` of all chains."""

    def update(steps: Array, params: Any, state: State, info: Any) -> tuple[Any, Array]:
        steps = steps + 1
        found = state.extra.found
        if params.search is None or found is None:
            return params, steps

        def merge(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            new = found if axis_name is None else lax.all_gather(found, axis_name, tiled=True)
            every = jax.tree.map(lambda *x: jnp.concatenate(x), params.modes, new)
            return carry[0] & False, heaviest_distinct(every, len(params.modes.centre))

        first = varying_like((params.search > 0, params.modes), state)
        _, modes = lax.while_loop(lambda carry: carry[0], merge, first)  # once or never
        search = jnp.where(_ends_round(steps), jnp.maximum(2 * steps, FIRST_SEARCH), 0)
        return params._replace(modes=modes, search=search), steps

    def final(steps: Array, params: Any) -> Any:
        return params._replace(search=None)

    return Adaptation(lambda params, state: jnp.int32(0), update, final)


def adaptation(target: float = 0.7, axis_name: Hashable | None = None) -> Adaptation:
    """All of the transforms. About 320 steps leave the last round time to settle the step sizes.

    Args:
        target: The inner kernel's mean acceptance to aim at.
        axis_name: The named axis of chains to pool over.
    """
    rest = tune_scales, tune_ladder, tune_sweeps, fit_reference, find_modes
    transforms = tune_steps(target, axis_name), *(make(axis_name) for make in rest)

    def update(tuning: Any, params: Any, state: State, info: Any) -> tuple[Any, Any]:
        updated = []
        for transform, own in zip(transforms, tuning, strict=True):
            params, own = transform.update(own, params, state, info)
            updated.append(own)
        return params, tuple(updated)

    def init(params: Any, state: State) -> Any:
        return tuple(t.init(params, state) for t in transforms)

    return Adaptation(init, update, lambda tuning, params: transforms[-1].final(tuning[-1], params))
