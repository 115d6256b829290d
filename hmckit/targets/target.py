"""What every target offers, and the pieces that their constructors share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jax import Array

from hmckit.base import Numeric

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@dataclass(frozen=True, eq=False)
class Target:
    """A distribution on flat vectors, with known answers to check a sampler against.

    Attributes:
        name: The name of its constructor.
        dimension: The number of coordinates.
        logdensity: `x -> log p(x)`, normalised, in the float dtype of the vector x.
        sample: `(key, n) -> draws`, exact, independent and shaped (n, dimension).
        mean: Each coordinate's mean, or None if it has none.
        variance: Each coordinate's variance, or None if it has none.
        to_scored: Takes NumPy or JAX draws shaped (..., dimension) to the coordinates in which the
            microcanonical paper measures errors. For most targets it changes nothing.
        scored_second_moment: The exact mean of `to_scored(x) ** 2`.

    Examples:
        >>> import jax
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> target = hmckit.targets.funnel()
        >>> estimate = (target.to_scored(target.sample(key, 2000)) ** 2).mean(axis=0)
        >>> errors = hmckit.diagnostics.second_moment_errors(estimate, target.scored_second_moment)
        >>> print(errors.b2 < 0.1)
        True
    """

    name: str
    dimension: int
    logdensity: Callable[[Numeric], Numeric] = field(repr=False)
    sample: Callable[[Array, int], Array] = field(repr=False)
    mean: np.ndarray | None = field(repr=False)
    variance: np.ndarray | None = field(repr=False)
    to_scored: Callable[[Numeric], Numeric] = field(repr=False)
    scored_second_moment: np.ndarray = field(repr=False)

    @property
    def second_moment(self) -> np.ndarray | None:
        """Each coordinate's E[x²], or None if it has none."""
        if self.mean is None or self.variance is None:
            return None
        return self.mean**2 + self.variance


class Scoring(NamedTuple):
    """The coordinates in which a target's errors are measured, and their exact second moments."""

    to_scored: Callable[[Numeric], Numeric]
    second_moment: np.ndarray


def make_target(
    name: str,
    dimension: int,
    logdensity: Callable[[Numeric], Numeric],
    sample: Callable[[Array, int], Array],
    mean: Numeric,
    variance: Numeric,
    scored: Scoring | None = None,
) -> Target:
    """A target whose log density checks its argument. By default it is scored as it is."""

    def checked(x: Numeric) -> Numeric:
        if getattr(x, "shape", None) != (dimension,):
            found = f"shape {x.shape}" if hasattr(x, "shape") else f"a {type(x).__name__}"
            raise ValueError(f"{name} takes an array of shape ({dimension},), not {found}.")
        is_whole = x.dtype.kind in "biu"
        return logdensity(x * 1.0 if is_whole else x)

    scored = scored or Scoring(lambda x: x, mean**2 + variance)
    return Target(
        name, dimension, checked, sample, mean, variance, scored.to_scored, scored.second_moment
    )


def like(x: Numeric, constant: Numeric) -> np.ndarray:
    """A constant with the dtype and rank of x, so that neither is promoted."""
    return np.array(constant, x.dtype, ndmin=x.ndim)


def require_positive(argument: str, value: Numeric) -> None:
    """Raise an error unless a number, or each entry of an array, is finite and above 0."""
    if not np.all(np.isfinite(value) & np.greater(value, 0)):
        raise ValueError(f"{argument} must be positive and finite, not {value!r}.")
