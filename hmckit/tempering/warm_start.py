"""Begin from an earlier run's params, without believing any of them.

The first draw of a warm start is a trial. The kernel makes the very search that a cold start
would, and then climbs from the earlier modes too, so that each is fitted again or is dropped. It
then sweeps under the earlier ladder, steps, scales and reference. If those do badly, `after_trial`
puts a cold start's in their place. Either way, the usual rounds of tuning and searching follow.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmckit.base import Numeric, Params, State
from hmckit.tempering.modes import Modes
from hmckit.tempering.records import TemperedParams, WarmSearch, initial_params
from hmckit.trees import namespace, select

# Tuned steps accept 0.7 by default. A level outside these limits has a step or a scale that is
# wrong by several times. Chance may put it there too, and then the warm-up is merely a cold one.
_LEAST_ACCEPTANCE = 0.05
_MOST_ACCEPTANCE = 0.999


def accept_params(given: Any, argument: str, cold: TemperedParams) -> Any:
    """What the user gave as `params` or `warm_start`, in the form that tempering can use.

    `cold` are the params that this run would otherwise begin with.
    """
    if argument == "params" and isinstance(given, Params):
        return given  # the kernel makes an untuned ladder of these
    params = _checked(given, argument, cold)
    if argument == "params":
        return params
    if np.ndim(params.betas) > 1:  # the chains of a tempered run all have the same params
        params = jax.tree.map(lambda x: x[0], params)
    return params._replace(
        modes=_in_slots_of(cold.modes, params.modes),
        search=WarmSearch(num_batches=np.int32(0), centre=cold.reference_mean),
    )


def _checked(given: Any, argument: str, cold: TemperedParams) -> TemperedParams:
    """Refuse params of another kind or shape, and give the rest this run's float dtype."""
    if getattr(given, "_fields", None) != TemperedParams._fields:
        raise TypeError(
            f"{argument} must be the params of an earlier 'tempered' run, such as its "
            f"result.params, not a {type(given).__name__}. Those of another sampler have no ladder "
            f"and no modes. Leave {argument} out."
        )
    params = TemperedParams(*given)
    if params.modes is not None:
        params = params._replace(modes=Modes(*params.modes))
    chains = np.shape(params.betas)[:-1]
    if len(chains) > 1:
        raise ValueError(
            f"{argument} holds a batch of fits. Take one with "
            "jax.tree.map(lambda x: x[0], result.params)."
        )

    def is_like_cold(name: str) -> bool:
        return np.shape(getattr(params, name)) == (*chains, *np.shape(getattr(cold, name)))

    num_levels = len(cold.betas)
    dimension = len(cold.reference_mean)
    names = ["betas", "step_size", "scale", "reference_mean", "reference_scale"]
    modes_fit = params.modes is None or np.shape(params.modes.centre)[-1] == dimension
    if not (modes_fit and all(map(is_like_cold, names))):
        raise ValueError(
            f"{argument} does not fit this run, which has {num_levels} levels and {dimension} "
            f"coordinates: its betas have shape {np.shape(params.betas)}, and its scale "
            f"{np.shape(params.scale)}. Give the recipe the earlier run's num_levels, or leave "
            f"{argument} out if the position has changed."
        )

    def convert(x: Numeric) -> Numeric:
        x = namespace(x).asarray(x)
        return x.astype(cold.betas.dtype if x.dtype.kind == "f" else np.int32)

    return jax.tree.map(convert, params)


def _in_slots_of(empty: Modes | None, earlier: Modes | None) -> Modes | None:
    """The earlier modes in as many slots as this run has. The heaviest come first, and are kept."""
    if empty is None or earlier is None:
        return empty
    xp = namespace(earlier)
    size = len(empty.centre)
    return jax.tree.map(lambda old, new: xp.concatenate([old, new])[:size], earlier, empty)


def is_warm(params: TemperedParams, num_sweeps_made: Numeric) -> Array:
    """Whether a draw, made after so many sweeps, is the trial of a warm start.

    A cold start asks for a search at its first draw. Params that ask for none there were tuned
    somewhere else.
    """
    if params.search is None:
        return jnp.bool_(False)
    return (num_sweeps_made == 0) & (params.num_batches == 0)


def with_cold_reference(params: TemperedParams, position: Array) -> TemperedParams:
    """With the standard normal that a cold start has as its reference.

    That is centred on the user's start. If the params do not say where that was, `position` serves.
    """
    centre = params.search.centre if isinstance(params.search, WarmSearch) else position
    return params._replace(reference_mean=centre, reference_scale=jnp.ones_like(centre))


def after_trial(params: TemperedParams, level_acceptance: Array, position: Array) -> TemperedParams:
    """The params if every level moved well under them, and otherwise a cold start's.

    The ladder, steps, scales and reference were tuned to one another, so they stay or go together.
    """
    moved_well = (level_acceptance > _LEAST_ACCEPTANCE) & (level_acceptance < _MOST_ACCEPTANCE)
    betas = params.betas
    is_ladder = (betas[0] == 0) & (betas[-1] == 1) & (jnp.diff(betas) > 0).all()
    suits = moved_well.all() & is_ladder & (params.step_size > 0).all()

    cold = initial_params(position, len(betas), max_modes=0)
    dropped = with_cold_reference(params, position)._replace(
        betas=cold.betas, step_size=cold.step_size, scale=cold.scale, num_sweeps=cold.num_sweeps
    )
    return select(suits, params, dropped)


def was_trial(params: TemperedParams, state: State) -> Array:
    """Whether the draw that led to `state` was the trial of a warm start."""
    return is_warm(params, state.extra.num_sweeps - params.num_sweeps)
