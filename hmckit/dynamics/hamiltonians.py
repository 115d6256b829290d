"""The Hamiltonians of microcanonical sampling (Robnik et al., arXiv:2212.08549, Section 2.1).

On a surface of constant energy, each fixes the momentum's size Π as a function of the log
density ℓ. Measured by distance, its path is then the isokinetic one with the force divided
by dℓ/d(log Π), and a draw has the weight π/Π^(d−1). A weight depends on ℓ alone, never on a
chain's start, so the draws of different chains can be pooled.

Attributes:
    isokinetic: q = 1, the one power that needs no weights. The default.
    variable_mass: q = 0, the paper's main form, with weights π^(1/d).
    newtonian: q = 2 integrated in Newton's own time, so with no weights. A step is the
        distance covered at the highest density seen so far, and is shorter elsewhere.
"""

import math
import numbers
from dataclasses import dataclass
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from hmckit.base import Numeric
from hmckit.dynamics import flows
from hmckit.dynamics.integrators import Integrator, integrate
from hmckit.dynamics.system import Point, System

__all__ = ["isokinetic", "newtonian", "power", "relativistic", "variable_mass"]

# In the typical set, the Newtonian particle's speed is at most about 1. Only a fall from far
# outside it meets this limit; there the true speed would overflow within one step.
_SPEED_LIMIT = 2.0
_LINEAR_FROM = 15  # above this y, asinh(e^(2y)/2) is 2y to within the precision of float64


@dataclass(frozen=True)
class Power:
    """Π = π^(1/(d−q))."""

    q: float

    @property
    def min_dimension(self) -> int:
        # The dynamics needs d > q, and a Gaussian's weights need d > 2q − 1 for a finite variance.
        return max(2, math.ceil(3 * self.q - 2))

    def divisor(self, logdensity: Array, d: int) -> Numeric:
        """dℓ/d(log Π), by which the force is divided."""
        return d - self.q

    def log_weight(self, logdensity: Array, d: int) -> Array:
        return logdensity * ((1 - self.q) / (d - self.q))


@dataclass(frozen=True)
class Relativistic:
    """ℓ − reference = (d − 2)·log Π + asinh(Π²/2), which is Equation 24 written for Π."""

    reference: float
    min_dimension = 4

    def log_momentum(self, logdensity: Array, d: int) -> Array:
        """y = log Π at this log density."""
        height = logdensity - self.reference
        # The curve is convex and its slope varies by at most a factor of 2, so Newton's
        # method, started on its asymptotes, reaches double precision in four steps.
        y = jnp.minimum(height / (d - 2), height / d)
        for _ in range(4):
            bend, slope = _bend(y)
            y -= ((d - 2) * y + bend - height) / (d - 2 + slope)
        return y

    def divisor(self, logdensity: Array, d: int) -> Numeric:
        """dℓ/d(log Π), by which the force is divided."""
        _, slope = _bend(self.log_momentum(logdensity, d))
        return d - 2 + slope

    def log_weight(self, logdensity: Array, d: int) -> Array:
        y = self.log_momentum(logdensity, d)
        bend, _ = _bend(y)
        return bend - y


def _bend(y: Array) -> tuple[Array, Array]:
    """asinh(e^(2y)/2) and its derivative, without overflow."""
    moderate = jnp.minimum(y, _LINEAR_FROM)
    t = 0.5 * jnp.exp(2 * moderate)
    value = jnp.arcsinh(t) + 2 * (y - moderate)
    slope = 2 * t / jnp.sqrt(1 + t * t)
    return value, slope


@dataclass(frozen=True)
class Newtonian:
    """H = Π²/2 − π^(2/(d−2))/2 = 0 (Equations 20 to 22)."""

    min_dimension = 4


Hamiltonian: TypeAlias = Power | Relativistic | Newtonian


def power(q: float) -> Power:
    """The kinetic energy Π^q/q, whose draws have the weights π^((1−q)/(d−q)).

    A larger q keeps the particle nearer the modes. A smaller q sends it further into the
    tails, which must be light enough for π^((d−1)/(d−q)) to have a finite integral.

    Args:
        q: The power. The default Hamiltonian has q = 1.

    Returns:
        A value for `hamiltonian=` of `mclmc` or `mchmc`.

    Raises:
        ValueError: If `q` is not a finite number.

    Examples:
        >>> import hmckit
        >>> hmckit.hamiltonians.power(1.0) == hmckit.hamiltonians.isokinetic
        True
    """
    return Power(_require_finite("q", q))


def relativistic(reference: float = 0.0) -> Relativistic:
    """A particle whose speed of light falls as the density rises (Equation 23).

    Args:
        reference: The log density at which the dynamics changes over. Far above it, it is
            that of q = 0, and far below, that of q = 2. Any value is valid, but chains that
            will be pooled must share it.

    Returns:
        A value for `hamiltonian=` of `mclmc` or `mchmc`.

    Raises:
        ValueError: If `reference` is not a finite number.

    Examples:
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> hamiltonian = hmckit.hamiltonians.relativistic(reference=-2.0)
        >>> kernel = hmckit.mclmc(lambda x: -0.5 * jnp.sum(x**2), hamiltonian=hamiltonian)
        >>> kernel.traits.exact
        False
    """
    return Relativistic(_require_finite("reference", reference))


def _require_finite(argument: str, value: Numeric) -> float:
    is_number = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
    if not is_number or not math.isfinite(value):
        raise ValueError(f"{argument} must be a finite number, not {value!r}.")
    return float(value)


isokinetic = Power(1.0)
variable_mass = Power(0.0)
newtonian = Newtonian()


def distance_step(
    hamiltonian: Power | Relativistic, integrator: Integrator, system: System, start: Point
) -> tuple[Point, Array]:
    """One step at unit speed, and its energy error in units of log density."""

    def kick(point: Point, time: Array) -> Point:
        divisor = hamiltonian.divisor(point.logdensity, point.position.size)
        return flows.isokinetic_kick(point, time, divisor)

    flow = flows.isokinetic._replace(kick=kick)
    end = integrate(integrator, flow, system, start, system.step_size)
    return end, flow.energy_error(start, end)


def newtonian_step(
    highest: Array, integrator: Integrator, system: System, start: Point
) -> tuple[Point, Array]:
    """One step of Newton's equations, in time units where the speed is 1 at ℓ = `highest`.

    The momentum comes and goes as a unit vector. Its size is set from H = 0 at each step,
    since a particle that gained energy would escape to infinity.
    """
    divisor = start.position.size - 2

    def speed(point: Point) -> Array:
        return jnp.minimum(jnp.exp((point.logdensity - highest) / divisor), _SPEED_LIMIT)

    # Where the path would turn by over a radian, as it does far from the typical set, backward
    # substeps cancel the forward ones and the particle sticks. There, all substeps go forward.
    steep = system.step_size * speed(start) * flows.norm(start.force) > divisor
    num_drifts = len(integrator) // 2
    forward = system.step_size / num_drifts

    def drift(system: System, point: Point, time: Array) -> Point:
        return flows.drift(system, point, jnp.where(steep, forward, time))

    def kick(point: Point, time: Array) -> Point:
        time = jnp.where(steep, forward / 2, time)
        momentum = point.momentum + time * speed(point) ** 2 / divisor * point.force
        excess = jnp.maximum(flows.norm(momentum) / _SPEED_LIMIT, 1)
        return point._replace(momentum=momentum / excess)

    moving = start._replace(momentum=speed(start) * start.momentum)
    flow = flows.canonical._replace(kick=kick, drift=drift)
    end = integrate(integrator, flow, system, moving, system.step_size)
    size = flows.norm(end.momentum)
    end = end._replace(momentum=end.momentum / size, work=divisor * jnp.log(size / speed(start)))
    error = flows.isokinetic.energy_error(start, end)
    # An error of `divisor` means that the particle is e times too fast. It has then overshot into
    # the tail, where it would hardly move again, so the step counts as a divergence.
    return end, jnp.where(error < divisor, error, jnp.inf)
