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
    """The exactly solvable parts of a dynamics, which an integrator alternates."""

    momentum: Callable[[Array], Array]  # from standard normal noise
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
    """An inner product that fuses with its neighbours and is never rounded as a matmul is."""
    return (a * b).sum()


def dots(*pairs: tuple[Array, Array]) -> Sequence[Array]:
    """Several inner products, in one pass where that is quicker."""
    size = pairs[0][0].size
    if size <= _SHORT or (size > _LONG and len(pairs) <= 3):
        return [dot(a, b) for a, b in pairs]
    products = [a * b for a, b in pairs]
    zeros = [np.zeros((), x.dtype) for x in products]
    return lax.reduce(products, zeros, lambda xs, ys: list(map(lax.add, xs, ys)), (0,))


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
    power, along, square = dots((force, force), (u, force), (u, u))
    size, to_unit_u = jnp.sqrt(power), lax.rsqrt(square)  # so that rounding cannot build up
    to_unit = jnp.where(size > 0, jnp.sign(time) / size, 0)  # going backward turns away
    # Within rounding of c = −1, the division below could make u far too long.
    c = jnp.clip(along * to_unit * to_unit_u, 4 * jnp.finfo(u.dtype).eps - 1, 1)
    delta = abs(time) * size / divisor
    delta = delta * gain(delta) if gain else delta
    turn = -jnp.expm1(-delta)
    shrink = 0.5 * (1 - c) * turn * (2 - turn)  # cosh δ + c·sinh δ = e^δ·(1 − shrink)
    kept = 1 - turn
    length = 1 + c + (1 - c) * kept**2
    toward = turn * (1 + c + (1 - c) * kept)
    weights = 2 * kept * to_unit_u / length, toward * to_unit / length
    of_u, of_force = computed_once(*weights) if lazy else weights
    turned = of_u * u + of_force * force
    return point._replace(momentum=turned, work=point.work + divisor * (delta + jnp.log1p(-shrink)))


def refresh_direction(u: Array, noise: Array, decay: Array) -> Array:
    """Forget part of a unit vector, whose correlation falls by e^(−decay) (Equations 28, 29)."""
    fresh = jnp.sqrt(-jnp.expm1(-2 * decay) / u.size)
    kept = jnp.exp(-decay)
    if u.size <= _SHORT:
        return normalise(kept * u + fresh * noise)
    # With its length from these, the sum need not be stored. A long one is never near zero.
    square, cross, power = dots((u, u), (u, noise), (noise, noise))
    to_unit = lax.rsqrt(kept**2 * square + 2 * kept * fresh * cross + fresh**2 * power)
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
