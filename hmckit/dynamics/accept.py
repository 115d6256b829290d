"""The Metropolis test, and the record of a transition."""

import jax.numpy as jnp
from jax import Array

from hmckit.base import Info, Numeric
from hmckit.dynamics.flows import Flow
from hmckit.dynamics.system import Point
from hmckit.trees import select

DIVERGENCE = 1000.0  # an energy error above this means that the integrator broke down


def metropolis(
    flow: Flow, uniform: Array, start: Point, end: Point, log_correction: Numeric = 0.0
) -> tuple[Point, Info]:
    """Accept `end` with probability min(1, exp(log_correction − ΔH)).

    `uniform` is the test's random number. After a rejection the momentum is zero, which tells the
    warm-up that the chain did not travel. The caller fills in the counts of the info.
    """
    error = flow.energy_error(start, end)
    log_ratio = log_correction - error
    acceptance = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    accepted = uniform < acceptance
    energy = flow.energy(start) + jnp.where(accepted, error, 0)
    point = select(accepted, end, start._replace(momentum=jnp.zeros_like(start.momentum)))
    return point, describe(acceptance, error, energy)


def mark_infinite(info: Info, end: Point) -> Info:
    """Report an energy error of −∞ if the trajectory ended at a log density of +∞.

    Such a move is rejected as a divergence, like any other that is not finite. The sign lets the
    checks tell an unbounded density from the edge of its support.
    """
    error = jnp.where(end.logdensity == jnp.inf, -jnp.inf, info.energy_error)
    return info._replace(energy_error=error)


def describe(acceptance: Array, energy_error: Array, energy: Array) -> Info:
    """The info of an unweighted move of one step and one gradient."""
    return Info(
        num_gradients=jnp.int32(1),
        acceptance=acceptance,
        energy_error=energy_error,
        diverged=energy_error > DIVERGENCE,
        log_weight=jnp.zeros_like(energy),
        capped=jnp.bool_(False),
        energy=energy,
        num_steps=jnp.int32(1),
    )
