"""Isokinetic leapfrog, rearranged so that its error on a Gaussian vanishes as d grows.

On a Gaussian, a plain splitting gives each direction slightly too much variance. On a whitened
target, that error limits the step of MAMS. On a hierarchical one it limits the step of MCLMC too,
because the scale parameter responds to the sum of the errors in all the directions that it governs.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from hmckit.dynamics.flows import drift, isokinetic, isokinetic_kick
from hmckit.dynamics.lanes import computed_once
from hmckit.dynamics.system import Point, System

# The turn δ of a half kick is capped here in the correction, which would be infinite at δ = 1,
# where leapfrog is unstable.
_LARGEST_TURN = 0.7
_SMALLEST_TURN = 1e-6  # keeps atanh(δ)/δ from being 0/0 where there is no force
_ADJUSTED_FROM = 16  # in fewer dimensions, the correction does nothing for the acceptance


def corrected_share(dimension: int) -> float:
    """The share of the correction that suits a Gaussian. In few dimensions, all is too much."""
    return max(dimension - 2, 0) / (dimension + 4)


def balanced_kick(point: Point, half_step: Array, count: int = 1, lazy: bool = True) -> Point:
    """Make `count` of leapfrog's half kicks, turning by atanh δ in place of δ.

    δ and `lazy` are as for `isokinetic_kick`. A turn of δ on either side of a point changes the
    direction by 2·tanh δ, where Newton's kick would change it by 2·δ. The correction undoes that
    shortfall. It depends on the position alone, so the kick stays reversible, and its work is still
    minus its log Jacobian.
    """

    def gain(total: Array) -> Array:
        delta = jnp.clip(total / count, _SMALLEST_TURN, _LARGEST_TURN)
        whole_correction = jnp.arctanh(delta) / delta - 1
        return 1 + corrected_share(point.momentum.size) * whole_correction

    return isokinetic_kick(point, count * half_step, gain=gain, lazy=lazy)


def _adjusted_kick(point: Point, half_step: Array) -> Point:
    """The half kick of MAMS, which is corrected only in enough dimensions."""
    if point.momentum.size < _ADJUSTED_FROM:
        return isokinetic_kick(point, half_step)
    return balanced_kick(point, half_step, lazy=False)


for_leapfrog = isokinetic._replace(kick=_adjusted_kick)


def balanced_step(system: System, point: Point, disturb: Callable[[Array], Array]) -> Point:
    """Two leapfrog steps of half the size. `disturb(direction)` adds this step's noise."""
    quarter = system.step_size / 4
    point = balanced_kick(point, quarter)
    # On a Gaussian, the momentum has its exact law only halfway through a drift. So noise that
    # enters there adds no bias (as in BAOAB; Leimkuhler and Matthews, 2013).
    direction = disturb(point.momentum)
    position = point.position + quarter * system.metric.apply(point.momentum + direction)
    position, direction = computed_once(position, direction)
    point = system.move(point._replace(momentum=direction), position)
    point = balanced_kick(point, quarter, count=2)
    return balanced_kick(drift(system, point, 2 * quarter), quarter)
