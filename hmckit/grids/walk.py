"""Move one chain by some steps of MCLMC under a `GridLayer`, between two refits.

MCLMC never rejects, and its speed is bounded. So it keeps moving under a layer that is still poor.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmckit.adapt import energy_variance
from hmckit.adapt.warmup import warmup
from hmckit.base import Adaptation, Info, Numeric, Params, PyTree, State
from hmckit.dynamics import maps
from hmckit.dynamics.maps.grid_layer import GridLayer
from hmckit.dynamics.metrics import Diagonal
from hmckit.dynamics.noise import nth_key
from hmckit.grids.places import is_mode
from hmckit.kernels.mclmc import mclmc
from hmckit.trees import namespace

_STEPS_PER_ROUND = 20  # under a good layer, these give a few independent draws
# A refit suits its own draw too well, which gives the scalars a push that the target does not.
# So they are held for so many steps, in which the modes forget that draw.
_STEPS_WITH_SCALARS_HELD = 6
# Steps are counted in units of time, in which a step on a standard normal is about 1. No round
# begins with a shorter one than this, since the refit may have removed what made it small.
_SHORTEST_STEP = 0.03
# The modes alone would allow three times this step. But the energy error is an average over them,
# and would not show that so long a step throws the scalars far into their tails.
_LONGEST_STEP = 0.5


class Walker(NamedTuple):
    """One chain, in the user's coordinates.

    Attributes:
        words: The two words of its key.
        position: A flat vector.
        step_size: Its step of MCLMC.
        climb: How far its straightened log density rose in the latest round.
        num_gradients: Those that it has spent, refits included.
        num_rounds: The rounds so far.
    """

    words: Numeric
    position: Numeric
    step_size: Numeric
    climb: Numeric
    num_gradients: Numeric
    num_rounds: Numeric

    @classmethod
    def at(cls, words: Numeric, position: Numeric) -> "Walker":
        xp = namespace(position)
        zero = xp.zeros((), position.dtype)
        none = xp.zeros((), np.int32)
        return cls(words, position, zero, zero, none, none)


def walk_under(logdensity: Callable[[Array], Array], layer: GridLayer, walker: Walker) -> Walker:
    """Take one round's steps, in JAX. `logdensity` is a function of the flat position."""
    layers = (layer,)
    unit = math.sqrt(walker.position.size)

    def straightened(z: Array) -> Array:
        position, log_determinant, _ = maps.to_user(layers, z)
        return logdensity(position) + log_determinant

    # The chain's own steps use its words as they are, so swapping them gives another stream.
    own_key = jax.random.wrap_key_data(walker.words[::-1], impl="threefry2x32")
    key = nth_key(own_key, walker.num_rounds)
    kernel = mclmc(straightened)
    straight, _, _ = maps.to_straight(layers, walker.position)
    start = kernel.init(key, straight)
    step_size = jnp.maximum(walker.step_size, _SHORTEST_STEP * unit)
    params = Params(step_size, unit, Diagonal(is_mode(layer).astype(straight.dtype)))
    adaptation = _within_limits(energy_variance(), _LONGEST_STEP * unit)
    end = warmup(key, kernel, start, params, adaptation, _STEPS_PER_ROUND)
    position, _, _ = maps.to_user(layers, end.state.position)
    is_sound = jnp.isfinite(end.state.logdensity) & jnp.isfinite(position).all()
    return walker._replace(
        position=jnp.where(is_sound, position, walker.position),
        step_size=jnp.minimum(end.params.step_size, _LONGEST_STEP * unit),
        climb=end.state.logdensity - start.logdensity,
        num_gradients=walker.num_gradients + end.num_gradients + 1,
        num_rounds=walker.num_rounds + 1,
    )


def _within_limits(adaptation: Adaptation, longest_step: float) -> Adaptation:
    """Also cap the step, and release the scalars in time. A scale of 0 holds them until then."""

    def update(tuning: PyTree, params: Any, state: State, info: Info) -> tuple[Params, PyTree]:
        params, tuning = adaptation.update(tuning, params, state, info)
        scale = jnp.where(state.num_draws < _STEPS_WITH_SCALARS_HELD, params.metric.scale, 1)
        step_size = jnp.minimum(params.step_size, longest_step)
        return params._replace(step_size=step_size, metric=Diagonal(scale)), tuning

    return adaptation._replace(update=update)
