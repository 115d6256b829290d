"""The default step of MCLMC and MCHMC: two leapfrog steps, arranged to cancel their bias.

Plain splittings run each mode a little hot. A scale parameter feels the sum of that over all
the modes that it governs, so it sets the step on a hierarchical model. Two changes remove the
excess on a Gaussian, at any stable step, as the dimension grows.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from hmckit.dynamics.flows import drift, isokinetic_kick, norm
from hmckit.dynamics.system import Point, System

_LONGEST_CHORD = 0.7  # the correction would be infinite at 1, where leapfrog is unstable


def balanced_step(system: System, point: Point, disturb: Callable[[Array], Array]) -> Point:
    """Take one step, at two gradients. `disturb` maps a direction to a new one."""
    quarter = system.step_size / 4
    point = _kick(point, quarter, 1)
    # Halfway through a drift, and only there, a mode's momentum has its exact law. So noise
    # that enters there heats nothing (as in BAOAB; Leimkuhler and Matthews, 2013).
    direction = disturb(point.momentum)
    point = drift(system, point._replace(momentum=point.momentum + direction), quarter)
    point = _kick(point._replace(momentum=direction), quarter, 2)
    return _kick(drift(system, point, 2 * quarter), quarter, 1)


def corrected_share(dimension: int) -> float:
    """In few dimensions the whole correction overshoots. This share of it fits Gaussians."""
    return max(dimension - 2, 0) / (dimension + 4)


def _kick(point: Point, quarter: Array, count: int) -> Point:
    """A turn of δ either side of a point changes u by 2·tanh δ, where Newton's kick is 2·δ.

    So turn by atanh δ.
    """
    d = point.momentum.size
    delta = jnp.clip(quarter * norm(point.force) / (d - 1), 1e-6, _LONGEST_CHORD)
    gain = 1 + corrected_share(d) * (jnp.arctanh(delta) / delta - 1)
    return isokinetic_kick(point, count * quarter * gain)
