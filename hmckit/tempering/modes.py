"""The modes that have been found, as a mixture of normals, and exact jumps between them.

A jump draws the mode k that the position x belongs to from the mixture q, and another, j, by its
weight. It carries x's whitened residual from k to j, or draws a new one. Both are reversible for
q, so accepting with probability min(1, π(x′)·q(x) / (π(x)·q(x′))) leaves π invariant, however
poor the mixture is.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from hmckit.base import Numeric
from hmckit.dynamics.metrics import inner, matmul
from hmckit.trees import namespace, varying_like

_EVEN_SHARE = 0.05  # of proposals ignore the weights, which are only Laplace's approximation
_MAX_DIMENSION = 1000  # beyond it, a mode's d² numbers cost more than the gradients do
_SLOT_BUDGET = 1024  # the default number of slots is this over the dimension, as each costs d²
_FEWEST_SLOTS = 8  # by default, in any dimension that has slots at all
_MOST_SLOTS = 128  # by default; every jump evaluates every slot


class Modes(NamedTuple):
    """A fixed number of slots, along the first axis, each holding one mode or none.

    Attributes:
        centre: The peak, as a flat vector.
        logdensity: The log density there; −inf in an empty slot.
        factor: A triangular square root of the covariance.
        inverse: The factor's inverse.
    """

    centre: Numeric
    logdensity: Numeric
    factor: Numeric
    inverse: Numeric

    @property
    def is_filled(self) -> Numeric:
        """Which slots hold a mode."""
        return namespace(self.logdensity).isfinite(self.logdensity)

    def emptied(self) -> "Modes":
        """The same slots, with no mode in any."""
        return self._replace(
            centre=jnp.zeros_like(self.centre), logdensity=jnp.full_like(self.logdensity, -jnp.inf)
        )

    @property
    def log_volume(self) -> Numeric:
        """The log determinant of each factor."""
        xp = namespace(self.factor)
        return xp.log(xp.diagonal(self.factor, axis1=-2, axis2=-1)).sum(-1)

    @property
    def log_mass(self) -> Numeric:
        """By Laplace's approximation, up to a constant."""
        return self.logdensity + self.log_volume

    def residuals(self, position: Array) -> Array:
        """The position in each mode's whitened coordinates, as the columns of a matrix."""
        inverse = jnp.swapaxes(self.inverse, 0, 1)
        offsets = (inverse * self.centre[None]).sum(-1)
        # Written as one product, which under `vmap` serves every level at once.
        return inner(position, inverse.reshape(-1, len(position))).reshape(offsets.shape) - offsets


def empty_modes(dimension: int, dtype: DTypeLike, size: int | None = None) -> Modes | None:
    """By default there are 8 to 128 slots, fewer as the dimension makes each one dearer."""
    if size is None and dimension <= _MAX_DIMENSION:
        size = min(max(_SLOT_BUDGET // dimension, _FEWEST_SLOTS), _MOST_SLOTS)
    if not size:
        return None
    identity = np.tile(np.eye(dimension, dtype=dtype), (size, 1, 1))
    centre = np.zeros((size, dimension), dtype)
    logdensity = np.full(size, -np.inf, dtype)
    return Modes(centre, logdensity, identity, identity)


def is_peak_of(mode: Modes, positions: Array, logdensities: Array) -> Array:
    """Which points are this one mode's peak: within one sd of it, and as high."""
    distances = jnp.sum(inner(positions - mode.centre[None], mode.inverse) ** 2, axis=-1)
    return (distances < 1) & (abs(logdensities - mode.logdensity) < 1)


def heaviest_distinct(modes: Modes, size: int) -> Modes:
    """Fill `size` slots with the heaviest modes, taking each only once."""

    def take(log_mass: Array, _: None) -> tuple[Array, Modes]:
        best = log_mass.argmax()
        mode = jax.tree.map(lambda x: x[best], modes)
        any_left = log_mass[best] > -jnp.inf
        mode = mode._replace(logdensity=jnp.where(any_left, mode.logdensity, -jnp.inf))
        taken = is_peak_of(mode, modes.centre, modes.logdensity).at[best].set(True)
        return jnp.where(taken, -jnp.inf, log_mass), mode

    _, heaviest = lax.scan(take, varying_like(modes.log_mass, modes), length=size)
    return heaviest


class Mixture(NamedTuple):
    """The modes at an inverse temperature β, where each is 1/√β times as wide."""

    modes: Modes
    beta: Array
    weights: Array

    @classmethod
    def at(cls, modes: Modes, beta: Array, peaks: Array) -> "Mixture":
        """`peaks` is the tempered log density at each centre."""
        found = jnp.isfinite(peaks)
        # Until a mode is found, the empty slots' normals make the proposals, which is still exact.
        usable = found | ~found.any()
        log_mass = jnp.where(found, peaks + modes.log_volume, 0)
        weights = jax.nn.softmax(log_mass, where=usable)
        even = usable.astype(weights.dtype)
        return cls(modes, beta, (1 - _EVEN_SHARE) * weights + _EVEN_SHARE * even / even.sum())

    def log_terms(self, residuals: Array) -> Array:
        """Each mode's part of the mixture's normalised density."""
        constant = len(residuals) / 2 * jnp.log(self.beta / (2 * math.pi))
        log_peaks = jnp.log(self.weights) - self.modes.log_volume + constant
        return log_peaks - self.beta / 2 * jnp.sum(residuals**2, axis=0)


class Jump(NamedTuple):
    """A proposal, and the mixture's log density at both its ends."""

    position: Array
    log_mixture_from: Array
    log_mixture_to: Array


def propose_jump(
    mixture: Mixture, position: Array, afresh: Array, normals: Array, uniforms: Array
) -> Jump:
    """Propose a point in one of the modes, at the position's own residual or else `afresh`.

    Keeping the residual suits modes that are alike but not normal. A fresh one makes the next draw
    depend less on this one. The two `uniforms` pick the modes, and `normals` is the fresh residual.
    """
    modes = mixture.modes
    residuals = modes.residuals(position)
    terms = mixture.log_terms(residuals)
    origin = pick_index(uniforms[0], jnp.exp(terms - terms.max()))
    destination = pick_index(uniforms[1], mixture.weights)
    residual = jnp.where(afresh, normals / jnp.sqrt(mixture.beta), residuals[:, origin])
    proposal = modes.centre[destination] + matmul(modes.factor[destination], residual)
    arrival = mixture.log_terms(modes.residuals(proposal))
    return Jump(proposal, jax.nn.logsumexp(terms), jax.nn.logsumexp(arrival))


def pick_index(uniform: Array, weights: Array) -> Array:
    """An index in proportion to the weights, from one uniform number and not one for each."""
    cumulative = jnp.cumsum(weights)
    return jnp.sum(cumulative[:-1] <= uniform * cumulative[-1])
