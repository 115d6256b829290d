"""The two kinds of dynamics: canonical (Gaussian momentum) and isokinetic (unit speed)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.base import Numeric
from hmckit.dynamics.lanes import computed_once
from hmckit.dynamics.system import Point, System

_SHORT = 32  # on a CPU, XLA fuses sums of this many terms with their neighbours
_LONG = 256  # beyond this, a few vectorised sums beat one joint pass


class Flow(NamedTuple):
    """The exactly solvable parts of a dynamics, which an integrator alternates.

    Attributes:
        momentum: Makes a momentum from standard normal noise.
        kinetic: The kinetic energy at a point.
        kick: Changes the momentum by the force, for a time.
        drift: Changes the position by the momentum, for a time. It costs one gradient.
    """

    momentum: Callable[[Array], Array]
    kinetic: Callable[[Point], Array]
    kick: Callable[[Point, Array], Point]
    drift: Callable[[System, Point, Array], Point]

    def energy(self, point: Point) -> Array:
        """Kinetic plus potential energy."""
        return self.kinetic(point) - point.logdensity

    def energy_error(self, start: Point, end: Point) -> Array:
        """The energy gained, or infinity if the end is not finite."""
        # Like terms are subtracted first, since the log density may be large.
        error = (self.kinetic(end) - self.kinetic(start)) - (end.logdensity - start.logdensity)
        return jnp.where(jnp.isfinite(error), error, jnp.inf)


def dot(a: Array, b: Array) -> Array:
    """An inner product. Unlike a matrix product, it fuses and is always in full precision."""
    return (a * b).sum()


def dots(*pairs: tuple[Array, Array]) -> Sequence[Array]:
    """Several inner products, in one pass where that is quicker."""
    size = pairs[0][0].size
    if size <= _SHORT or (size > _LONG and len(pairs) <= 3):
        return [dot(a, b) for a, b in pairs]
    products = [a * b for a, b in pairs]
    zeros = [np.zeros((), x.dtype) for x in products]

    def add_each(totals: Sequence[Array], terms: Sequence[Array]) -> list[Array]:
        return [lax.add(total, term) for total, term in zip(totals, terms, strict=True)]

    return lax.reduce(products, zeros, add_each, (0,))


def norm(vector: Array) -> Array:
    """The Euclidean length."""
    return jnp.sqrt(dot(vector, vector))


def normalise(vector: Array) -> Array:
    """Scale to unit length."""
    return vector * (1 / norm(vector))


def drift(system: System, point: Point, time: Array) -> Point:
    """x ← x + t·S·p."""
    return system.move(point, point.position + time * system.metric.apply(point.momentum))


def canonical_kick(point: Point, time: Array) -> Point:
    """p ← p + t·Sᵀg."""
    return point._replace(momentum=point.momentum + time * point.force)


def isokinetic_kick(
    point: Point,
    time: Array,
    divisor: Numeric = None,
    gain: Callable[[Array], Array] | None = None,
    *,
    lazy: bool = False,
) -> Point:
    """Turn the unit momentum u toward the force (Robnik et al., Equation 16).

    With e the force's direction, c = u·e and δ = t·‖force‖/divisor,

        u ← [u + e·(sinh δ + c·(cosh δ − 1))] / (cosh δ + c·sinh δ)

    and the kinetic energy grows by divisor·log(cosh δ + c·sinh δ). Both are written with
    e^(−δ), which cannot overflow. The default divisor, d − 1, needs no weights. If there is
    a `gain`, δ is multiplied by `gain(δ)`. If `lazy`, XLA stores the two weights of the sum,
    and not the new u. That moves fewer bytes where the kick is not in a masked loop.
    """
    u = point.momentum
    force = point.force
    divisor = u.size - 1 if divisor is None else divisor
    force_squared, overlap, u_squared = dots((force, force), (u, force), (u, u))
    force_size = jnp.sqrt(force_squared)
    to_unit_u = lax.rsqrt(u_squared)  # u is normalised again, so that rounding cannot build up
    # Backward in time, u turns away from the force.
    to_unit_force = jnp.where(force_size > 0, jnp.sign(time) / force_size, 0)
    # Within rounding of c = −1, the division below could make u far too long.
    least_cosine = 4 * jnp.finfo(u.dtype).eps - 1
    c = jnp.clip(overlap * to_unit_force * to_unit_u, least_cosine, 1)
    delta = abs(time) * force_size / divisor
    if gain:
        delta = delta * gain(delta)

    turn = -jnp.expm1(-delta)  # 1 − e^(−δ)
    shrink = 0.5 * (1 - c) * turn * (2 - turn)  # cosh δ + c·sinh δ = e^δ·(1 − shrink)
    kept = 1 - turn  # e^(−δ)
    # These are the denominator and the coefficient of e, each multiplied by 2·e^(−δ).
    denominator = 1 + c + (1 - c) * kept**2
    toward = turn * (1 + c + (1 - c) * kept)
    u_weight = 2 * kept * to_unit_u / denominator
    force_weight = toward * to_unit_force / denominator
    if lazy:
        u_weight, force_weight = computed_once(u_weight, force_weight)
    turned = u_weight * u + force_weight * force
    energy_gained = divisor * (delta + jnp.log1p(-shrink))
    return point._replace(momentum=turned, work=point.work + energy_gained)


def refresh_direction(u: Array, noise: Array, decay: Array) -> Array:
    """Forget part of a unit vector, whose correlation falls by e^(−decay) (Equations 28, 29)."""
    fresh = jnp.sqrt(-jnp.expm1(-2 * decay) / u.size)
    kept = jnp.exp(-decay)
    if u.size <= _SHORT:
        return normalise(kept * u + fresh * noise)
    # The length of the sum follows from three inner products, so the sum need not be stored. In
    # this many dimensions it is never near zero, where that would round badly.
    u_squared, overlap, noise_squared = dots((u, u), (u, noise), (noise, noise))
    squared_length = kept**2 * u_squared + 2 * kept * fresh * overlap + fresh**2 * noise_squared
    to_unit = lax.rsqrt(squared_length)
    return (kept * to_unit) * u + (fresh * to_unit) * noise


canonical = Flow(
    momentum=lambda noise: noise,
    kinetic=lambda point: 0.5 * dot(point.momentum, point.momentum),
    kick=canonical_kick,
    drift=drift,
)
isokinetic = Flow(
    momentum=normalise, kinetic=lambda point: point.work, kick=isokinetic_kick, drift=drift
)
