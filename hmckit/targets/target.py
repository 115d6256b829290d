"""What every target offers, and the pieces that their constructors share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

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
        to_scored: Maps NumPy or JAX draws shaped (..., dimension) to the coordinates in which the
            microcanonical paper measures errors. For most targets it changes nothing.
        scored_second_moment: The exact mean of `to_scored(x) ** 2`.

    Examples:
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
        return None if self.mean is None or self.variance is None else self.mean**2 + self.variance


def make_target(
    name: str,
    dimension: int,
    logdensity: Callable[[Numeric], Numeric],
    sample: Callable[[Array, int], Array],
    mean: Numeric,
    variance: Numeric,
    scored: tuple[Callable[[Numeric], Numeric], np.ndarray] | None = None,
) -> Target:
    """A target whose log density checks its argument. `scored` is a map and its second moment."""

    def checked(x: Numeric) -> Numeric:
        if getattr(x, "shape", None) != (dimension,):
            found = f"shape {x.shape}" if hasattr(x, "shape") else f"a {type(x).__name__}"
            raise ValueError(f"{name} takes an array of shape ({dimension},), not {found}.")
        return logdensity(x * 1.0 if x.dtype.kind in "biu" else x)

    to_scored, second_moment = scored or (lambda x: x, mean**2 + variance)
    return Target(name, dimension, checked, sample, mean, variance, to_scored, second_moment)


def like(x: Numeric, constant: Numeric) -> np.ndarray:
    """A constant with the dtype and rank of x, so that neither is promoted."""
    return np.array(constant, x.dtype, ndmin=x.ndim)


def require_positive(argument: str, value: Numeric) -> None:
    """A number or array that is finite and above 0."""
    if not np.all(np.isfinite(value) & np.greater(value, 0)):
        raise ValueError(f"{argument} must be positive and finite, not {value!r}.")
