"""Isokinetic leapfrog, rearranged so that its error on a Gaussian vanishes as d grows.

Plain splittings run each mode a little hot. That sets the step of MAMS on a whitened target. It
also sets the step of MCLMC on a hierarchical one, whose scale feels the sum over all its modes.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from hmckit.dynamics.flows import drift, isokinetic, isokinetic_kick
from hmckit.dynamics.lanes import computed_once
from hmckit.dynamics.system import Point, System

_LONGEST_CHORD = 0.7  # the correction would be infinite at 1, where leapfrog is unstable
_ADJUSTED_FROM = 16  # in fewer dimensions, the correction does nothing for the acceptance


def corrected_share(dimension: int) -> float:
    """In few dimensions the whole correction overshoots. This share of it fits Gaussians."""
    return max(dimension - 2, 0) / (dimension + 4)


def balanced_kick(point: Point, half_step: Array, count: int = 1, lazy: bool = True) -> Point:
    """Make `count` of leapfrog's half kicks, turning by atanh δ in place of δ.

    A turn of δ either side of a point changes u by 2·tanh δ, where Newton's kick is 2·δ.
    The gain depends on the position alone, so the kick stays reversible, and its work is
    still minus its log Jacobian.
    """

    def gain(total: Array) -> Array:
        delta = jnp.clip(total / count, 1e-6, _LONGEST_CHORD)
        return 1 + corrected_share(point.momentum.size) * (jnp.arctanh(delta) / delta - 1)

    return isokinetic_kick(point, count * half_step, gain=gain, lazy=lazy)


def _adjusted_kick(point: Point, half_step: Array) -> Point:
    if point.momentum.size < _ADJUSTED_FROM:
        return isokinetic_kick(point, half_step)
    return balanced_kick(point, half_step, lazy=False)


for_leapfrog = isokinetic._replace(kick=_adjusted_kick)


def balanced_step(system: System, point: Point, disturb: Callable[[Array], Array]) -> Point:
    """Two leapfrog steps of half the size. `disturb` maps a direction to a new one."""
    quarter = system.step_size / 4
    point = balanced_kick(point, quarter)
    # Halfway through a drift, and only there, a mode's momentum has its exact law. So noise
    # that enters there heats nothing (as in BAOAB; Leimkuhler and Matthews, 2013).
    direction = disturb(point.momentum)
    position = point.position + quarter * system.metric.apply(point.momentum + direction)
    position, direction = computed_once(position, direction)
    point = system.move(point._replace(momentum=direction), position)
    point = balanced_kick(point, quarter, count=2)
    return balanced_kick(drift(system, point, 2 * quarter), quarter)
