"""A metric from the draws and their gradients."""

from collections.abc import Hashable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hmckit.adapt import fisher_fit as fit
from hmckit.adapt.limits import LARGEST_DEVIATION, bounded, finite_or
from hmckit.adapt.pooling import num_chains, pooled
from hmckit.adapt.schedules import Schedule, at_window_ends
from hmckit.base import Adaptation, Info, Metric, Params, State
from hmckit.dynamics.metrics import Dense, Diagonal, LowRank, marginal_variances, recast, split
from hmckit.parts import full_info
from hmckit.trees import flatten
from hmckit.validate import require_choice

# However many chains share the history, each keeps so many draws: a run for each half of a fit.
_FEWEST_ROWS = 16
# A low-rank metric has at most one direction for so many draws, or it would fit noise.
_DRAWS_PER_DIRECTION = 8


class _Recent(NamedTuple):
    """The latest distinct draws of a window, in a ring where the newest overwrites the oldest."""

    size: Array  # the number of distinct draws so far, which may exceed the ring's capacity
    steps: Array
    divergences: Array
    previous: Array  # the position before the latest step
    positions: Array
    gradients: Array


def fisher_metric(
    structure: str = "auto",
    *,
    schedule: Schedule | None = None,
    axis_name: Hashable | None = None,
) -> Adaptation:
    """Tune `metric` so that the target is nearest to N(0, I) in Fisher divergence.

    Gradients make it accurate from very few draws. It departs from a diagonal only in the
    directions where the draws show more than noise, and takes plain variances for the
    diagonal where they promise fewer steps.

    The inverse mass Σ solves Σ·Cov(g)·Σ = Cov(x), for the positions x and their gradients g.

    Args:
        structure: "diagonal", "dense" or "low_rank". "auto" keeps the form of
            `params.metric`; if that is None, it is dense up to 64 dimensions and low-rank
            beyond, so that no large d × d array is made.
        schedule: When to apply the estimate and start a new one; `windows()` by default.
        axis_name: The named axis of chains to pool over.

    Returns:
        An `Adaptation`.

    Raises:
        ValueError: If `structure` is unknown.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.hmc(lambda x: -0.5 * jnp.sum((x / 10) ** 2))  # a normal with sd 10
        >>> state = kernel.init(key, jnp.ones(3))
        >>> transform = hmckit.adapt.fisher_metric("diagonal")
        >>> _, params, _ = hmckit.warmup(key, kernel, state, hmckit.Params(0.5, 1.5), transform, 50)
        >>> print(params.metric.apply(jnp.ones(3)).round())
        [10. 10. 10.]
    """
    require_choice("structure", structure, ("auto", "diagonal", "dense", "low_rank"))

    def init(params: Params, state: State) -> _Recent:
        position = flatten(state.position)
        capacity = max(_FEWEST_ROWS, fit.history_size(position.size) // num_chains(axis_name))
        empty = jnp.zeros_like(position, shape=(capacity, position.size))
        zero = jnp.zeros_like(state.logdensity)
        return _Recent(
            size=jnp.int32(0),
            steps=zero,
            divergences=zero,
            previous=position,
            positions=empty,
            gradients=empty,
        )

    def update(tuning: _Recent, params: Params, state: State, info: Info) -> tuple[Params, _Recent]:
        position = flatten(state.position)
        info = full_info(info, position.dtype)
        capacity = len(tuning.positions)
        gradient = bounded(flatten(state.gradient), LARGEST_DEVIATION)
        moved = (position != tuning.previous).any()
        # A rejected move is written beyond the ring's end, where it is dropped.
        row = jnp.where(moved, tuning.size % capacity, capacity)
        tuning = _Recent(
            size=jnp.where(moved, tuning.size + 1, tuning.size),
            steps=tuning.steps + 1,
            divergences=tuning.divergences + info.diverged.astype(position.dtype),
            previous=position,
            positions=tuning.positions.at[row].set(position, mode="drop"),
            gradients=tuning.gradients.at[row].set(gradient, mode="drop"),
        )
        num_rows = capacity * num_chains(axis_name)
        rank = min(position.size, fit.MAX_RANK, num_rows // _DRAWS_PER_DIRECTION)
        form = _form(structure, split(params.metric).linear, position, rank)
        return params._replace(metric=recast(params.metric, like=form)), tuning

    def final(tuning: _Recent, params: Params) -> Params:
        draws = _centred(tuning, axis_name)
        metric = params.metric
        scale = fit.better_scale(draws, jnp.sqrt(marginal_variances(metric)))
        fitted: Metric = Diagonal(scale)
        if isinstance(metric, LowRank):
            fitted = fit.fit_low_rank(draws, scale, len(metric.stretch))
        elif isinstance(metric, Dense):
            fitted = fit.as_dense(fit.fit_dense(draws, scale))
        return params._replace(metric=finite_or(fitted, recast(metric, like=fitted)))

    return at_window_ends(Adaptation(init, update, final), schedule)


def _form(structure: str, metric: Metric | None, position: Array, rank: int) -> Metric:
    """A metric with the type and shapes that are to be fitted. Its numbers mean nothing."""
    d = position.size
    if structure == "auto" and metric is not None:
        return metric._make(x.astype(position.dtype) for x in metric)  # type: ignore[attr-defined]
    if structure == "diagonal":
        return Diagonal(position)
    if structure == "dense" or (structure == "auto" and d <= fit.ALWAYS_DENSE):
        return Dense(jnp.zeros((d, d), position.dtype))
    return LowRank(position, jnp.zeros((rank, d), position.dtype), position[:rank])


def _centred(recent: _Recent, axis_name: Hashable | None) -> fit.Draws:
    """All chains' draws, each about its own mean. Unfilled rows are zero."""
    filled = (jnp.arange(len(recent.positions)) < recent.size)[:, None]
    count = filled.sum().astype(recent.positions.dtype)

    def centre(rows: Array) -> Array:
        # Subtracting one row first keeps the digits that a large mean would cost the sum.
        rows = jnp.where(filled, rows - rows[:1], 0)
        mean = rows.sum(axis=0, keepdims=True) / jnp.maximum(count, 1)
        rows = jnp.where(filled, rows - mean, 0)
        return rows if axis_name is None else lax.all_gather(rows, axis_name, tiled=True)

    informative = jnp.maximum(count - 1, 0)  # the mean has used up one
    total = informative if axis_name is None else lax.psum(informative, axis_name)
    share_diverged = pooled(recent.divergences, axis_name) / jnp.maximum(recent.steps, 1)
    reach = fit.reach(share_diverged)
    return fit.Draws(centre(recent.positions), centre(recent.gradients), total, reach)
