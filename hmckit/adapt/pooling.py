"""Statistics that the transforms share: over chains, and over steps."""

from collections.abc import Hashable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hmckit.adapt.limits import LARGEST_DEVIATION, bounded
from hmckit.base import Numeric, State
from hmckit.trees import namespace


def pooled(value: Numeric, axis_name: Hashable | None) -> Numeric:
    """The mean over the chains of a named axis, or the value itself if there is none."""
    return value if axis_name is None else lax.pmean(value, axis_name)


def num_chains(axis_name: Hashable | None) -> int:
    """How many chains are pooled."""
    return 1 if axis_name is None else lax.axis_size(axis_name)


def like_logdensity(value: Numeric, state: State) -> Numeric:
    """A scalar in the chain's dtype, so that it can be carried through a loop."""
    return namespace(value, state).asarray(value, state.logdensity.dtype)


class Spread(NamedTuple):
    """Welford's running mean and sum of squared deviations, which is safe in float32."""

    size: Array
    mean: Array
    squares: Array  # a vector, or a matrix for the full covariance

    @classmethod
    def empty(cls, example: Array, full: bool = False) -> "Spread":
        """The spread of no values like this vector, with their covariances if `full`."""
        zeros = jnp.zeros_like(example)
        squares = jnp.outer(zeros, zeros) if full else zeros
        return cls(size=jnp.zeros((), example.dtype), mean=zeros, squares=squares)

    def add(self, value: Array) -> "Spread":
        size = self.size + 1
        deviation = bounded(value - self.mean, LARGEST_DEVIATION)
        square = jnp.outer(deviation, deviation) if self.squares.ndim == 2 else deviation**2
        mean = self.mean + deviation / size
        squares = self.squares + square * (self.size / size)
        return Spread(size, mean, squares)

    def variance(self, axis_name: Hashable | None) -> Array:
        """The mean of the chains' own variances, which chains in separate modes do not inflate."""
        return pooled(self.squares, axis_name) / jnp.maximum(self.size - 1, 1)
