"""Splitting integrators.

An integrator is a symmetric tuple of coefficients that alternate kick, drift, …, kick.
Each drift costs one gradient. Pass your own tuple wherever `integrator=` is taken.

Attributes:
    leapfrog: Second order, one gradient a step.
    minimal_norm: Second order with a much smaller error, two gradients (Omelyan et al., 2003).
    yoshida: The fourth-order composition of three leapfrog steps (Yoshida, 1990).
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

from jax import Array

from hmckit.dynamics.flows import Flow
from hmckit.dynamics.system import Point, System

__all__ = ["leapfrog", "minimal_norm", "yoshida"]

Integrator: TypeAlias = Sequence[float]

_LAMBDA = 0.1931833275037836  # the first kick that minimises the norm of the leading error terms
_OUTER = 1 / (2 - 2 ** (1 / 3))  # Yoshida's first and last steps, which cancel the leading error
_INNER = 1 - 2 * _OUTER  # his middle step, which goes backward
_BETWEEN = (_OUTER + _INNER) / 2  # the half kicks of two neighbouring steps, merged

leapfrog: Integrator = (0.5, 1.0, 0.5)
minimal_norm: Integrator = (_LAMBDA, 0.5, 1 - 2 * _LAMBDA, 0.5, _LAMBDA)
yoshida: Integrator = (_OUTER / 2, _OUTER, _BETWEEN, _INNER, _BETWEEN, _OUTER, _OUTER / 2)


def integrate(
    integrator: Integrator, flow: Flow, system: System, point: Point, step_size: Array
) -> Point:
    """Take one step of any splitting, for any dynamics."""
    for i, coefficient in enumerate(integrator):
        time = float(coefficient) * step_size
        point = flow.drift(system, point, time) if i % 2 else flow.kick(point, time)
    return point


def gradients_per_step(integrator: Integrator) -> int:
    """The cost of a step: one gradient for each drift."""
    return len(coefficients(integrator)) // 2


def coefficients(integrator: Integrator) -> tuple[float, ...]:
    """The coefficients as plain floats. Any that would make a wrong sampler are refused."""
    try:
        values = [float(c) for c in integrator]
    except (TypeError, ValueError):
        values = []
    symmetric = all(map(math.isclose, values, reversed(values)))
    kicks = values[0::2]
    drifts = values[1::2]
    consistent = all(math.isclose(sum(times), 1, abs_tol=1e-6) for times in (kicks, drifts))
    if len(values) % 2 == 0 or not symmetric or not consistent:
        raise ValueError(
            "integrator must be one of hmckit.integrators, or coefficients (kick, drift, ..., "
            "kick) that read the same backward, with the kicks and the drifts each summing "
            f"to 1. Got {integrator!r}."
        )
    return tuple(values)
