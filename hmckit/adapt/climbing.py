"""Tell from one step whether an unadjusted chain is still on its way to the typical set."""

import math

import jax.numpy as jnp
from jax import Array

from hmckit.base import Info, Params, State
from hmckit.dynamics.flows import dot, normalise
from hmckit.dynamics.metrics import checked
from hmckit.trees import flatten

# The test of alignment is set so that at most this share of steps at equilibrium pass it.
_CHANCE = 0.02
# A step has overshot if its energy error is above this share of the kinetic energy that the climb
# has released. On a straight slope, the balanced step's correction alone makes an error of a fifth.
_SOUND = 1 / 3


def is_climbing(params: Params, state: State, info: Info) -> Array:
    """Whether the chain moves straight uphill, by steps that are accurate beside what they gain.

    At equilibrium the direction is independent of the force, and the sine of the angle between
    them is below s with a probability of under s^(d − 1).
    """
    gradient = flatten(state.gradient)
    force = checked(params.metric, gradient).apply_transpose(gradient)
    if state.padding is not None:
        force = jnp.concatenate([force, -state.padding])
    if force.size == 1:  # half of all directions are straight uphill, so the test says nothing
        return jnp.bool_(False)
    least_cosine = math.sqrt(1 - _CHANCE ** (2 / (force.size - 1)))
    momentum = state.momentum[: force.size]  # that of a sharded position may end in zeros
    is_aligned = dot(normalise(momentum), normalise(force)) > least_cosine
    kinetic = info.energy + state.logdensity
    is_accurate = abs(info.energy_error) < _SOUND * kinetic
    return is_aligned & is_accurate
