"""Tell from one step whether an unadjusted chain is still on its way to the typical set."""

import math

import jax.numpy as jnp
from jax import Array

from hmckit.base import Info, Params, State
from hmckit.dynamics.flows import dot, normalise
from hmckit.dynamics.metrics import checked
from hmckit.trees import flatten

_CHANCE = 0.02  # about twice the share of steps at equilibrium that look like a climb
# A step whose energy error is above this share of its climb has overshot. The balanced step's
# correction alone makes an error of a fifth on a straight slope.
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
    if force.size == 1:  # one direction in two is uphill
        return jnp.bool_(False)
    least_cosine = math.sqrt(1 - _CHANCE ** (2 / (force.size - 1)))
    aligned = dot(normalise(state.momentum), normalise(force)) > least_cosine
    kinetic = info.energy + state.logdensity  # what the climb released
    return aligned & (abs(info.energy_error) < _SOUND * kinetic)
