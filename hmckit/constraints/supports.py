"""The constraints: for each support, a bijection from free space and its log Jacobian."""

import abc
import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from hmckit.base import Numeric
from hmckit.trees import namespace

# How far a start may miss an equality, such as a sum of 1. It allows for rounding in float32.
TOLERANCE = 1e-4


class Constraint(abc.ABC):
    """A smooth bijection onto a support, for NumPy or JAX arrays with any leading axes."""

    requirement: ClassVar[str]  # completes "it must ..." in an error about a value

    @abc.abstractmethod
    def forward(self, free: Numeric) -> tuple[Numeric, Numeric]:
        """The constrained value, and the log Jacobian summed over the whole array."""

    @abc.abstractmethod
    def inverse(self, value: Numeric) -> Numeric:
        """The free value. It is not finite where an inequality fails."""

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether a constrained value can have this shape."""
        return len(shape) >= 1 and shape[-1] >= 1

    def equalities_hold(self, value: np.ndarray) -> bool:
        """Whether the value meets the conditions that `inverse` takes on trust."""
        return True


class _Bounds(NamedTuple):
    """An interval's bounds as arrays. A missing bound is 0, and its width 1, to keep all finite."""

    has_lower: np.ndarray
    has_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    width: np.ndarray


@dataclass(frozen=True, repr=False)
class Interval(Constraint):
    """A logistic curve between two bounds, or an exponential from one.

    With two bounds, x = lower + width·sigmoid(u). With one, x = lower + exp(u) or upper − exp(u).
    With none, x = u. Each entry of an array may be of a different kind.
    """

    lower: Any  # floats or nested tuples, which compare by value and print in full
    upper: Any
    requirement = "lie strictly inside the bounds, which must broadcast to its shape"

    def __repr__(self) -> str:
        if self.upper == math.inf:
            return "positive" if self.lower == 0 else f"lower_bound({self.lower})"
        if self.lower == -math.inf:
            return f"upper_bound({self.upper})"
        return f"interval({self.lower}, {self.upper})"

    def _bounds_like(self, x: Numeric) -> _Bounds:
        """The bounds in the dtype and rank of x, so that neither is promoted."""
        lower = np.array(self.lower, x.dtype, ndmin=x.ndim)
        upper = np.array(self.upper, x.dtype, ndmin=x.ndim)
        has_lower = np.isfinite(lower)
        has_upper = np.isfinite(upper)
        return _Bounds(
            has_lower,
            has_upper,
            lower=np.where(has_lower, lower, 0),
            upper=np.where(has_upper, upper, 0),
            width=np.where(has_lower & has_upper, upper - lower, 1),
        )

    def forward(self, free: Numeric) -> tuple[Numeric, Numeric]:
        xp = namespace(free)
        bounds = self._bounds_like(free)
        has_both = bounds.has_lower & bounds.has_upper
        has_one = bounds.has_lower ^ bounds.has_upper
        value = free
        log_jacobian = xp.zeros((), free.dtype)
        if has_one.any():
            log_gap = _pick(has_one, free, 0)
            gap = xp.exp(log_gap)
            shifted = bounds.lower + gap
            if not bounds.has_lower.all():
                shifted = _pick(bounds.has_lower, shifted, bounds.upper - gap)
            value = _pick(has_one, shifted, value)
            log_jacobian = log_gap.sum()
        if has_both.any():
            # The gap is measured from the nearer bound, so that a bound at 0 keeps every digit.
            log_odds = xp.where(free < 0, free, -free)
            odds = xp.exp(log_odds)
            gap = bounds.width * odds / (1 + odds)
            between = xp.where(free < 0, bounds.lower + gap, bounds.upper - gap)
            value = _pick(has_both, between, value)
            log_slopes = np.log(bounds.width) + log_odds - 2 * xp.log1p(odds)
            log_jacobian += _pick(has_both, log_slopes, 0).sum()
        return value, log_jacobian

    def inverse(self, value: Numeric) -> Numeric:
        xp = namespace(value)
        bounds = self._bounds_like(value)
        log_above = xp.log(xp.where(bounds.has_lower, value - bounds.lower, 1))
        log_below = xp.log(xp.where(bounds.has_upper, bounds.upper - value, 1))
        with_lower = log_above - log_below
        without_lower = _pick(bounds.has_upper, log_below, value)
        return _pick(bounds.has_lower, with_lower, without_lower)

    def fits(self, shape: tuple[int, ...]) -> bool:
        """The bounds must broadcast to the shape, and not enlarge it."""
        own_shape = np.broadcast_shapes(np.shape(self.lower), np.shape(self.upper))
        last_axes = zip(own_shape[::-1], shape[::-1], strict=False)
        return len(own_shape) <= len(shape) and all(own in (1, n) for own, n in last_axes)


def _pick(mask: np.ndarray, if_true: Numeric, if_false: Numeric) -> Numeric:
    """`where` for a constant mask. If that is all true, nothing is added to the program."""
    return if_true if mask.all() else namespace(if_true, if_false).where(mask, if_true, if_false)


@dataclass(frozen=True, repr=False)
class Ordered(Constraint):
    """Cumulative sums of exponential gaps. The first entry is free, unless it must be positive."""

    positive: bool
    requirement = "be a vector that rises strictly (from above 0 for positive_ordered)"

    def __repr__(self) -> str:
        return "positive_ordered" if self.positive else "ordered"

    def forward(self, free: Numeric) -> tuple[Numeric, Numeric]:
        xp = namespace(free)
        start = 0 if self.positive else 1
        gaps = xp.concatenate([free[..., :start], xp.exp(free[..., start:])], axis=-1)
        return gaps.cumsum(axis=-1), free[..., start:].sum()

    def inverse(self, value: Numeric) -> Numeric:
        xp = namespace(value)
        first = xp.log(value[..., :1]) if self.positive else value[..., :1]
        return xp.concatenate([first, xp.log(xp.diff(value, axis=-1))], axis=-1)


@dataclass(frozen=True, repr=False)
class Simplex(Constraint):
    """A softmax of K − 1 numbers, reflected into the plane where K logits sum to 0.

    The reflection keeps lengths, so no entry is treated differently from the others. The log
    Jacobian of the first K − 1 entries is Σ log x + ½·log K.
    """

    requirement = "be a vector of positive numbers that sum to 1"

    def __repr__(self) -> str:
        return "simplex"

    def forward(self, free: Numeric) -> tuple[Numeric, Numeric]:
        xp = namespace(free)
        root = math.sqrt(free.shape[-1] + 1)
        last = -free.sum(axis=-1, keepdims=True) / root
        logits = xp.concatenate([free + last / (root + 1), last], axis=-1)
        largest = logits.max(axis=-1, keepdims=True)
        # Subtracting the largest logit prevents overflow, and changes no value or gradient.
        logits -= largest if xp is np else jax.lax.stop_gradient(largest)
        logs = logits - xp.log(xp.exp(logits).sum(axis=-1, keepdims=True))
        num_simplexes = last.size
        return xp.exp(logs), logs.sum() + num_simplexes * math.log(root)

    def inverse(self, value: Numeric) -> Numeric:
        logs = namespace(value).log(value)
        logits = logs - logs.mean(axis=-1, keepdims=True)
        return logits[..., :-1] - logits[..., -1:] / (math.sqrt(value.shape[-1]) + 1)

    def equalities_hold(self, value: np.ndarray) -> bool:
        return np.allclose(value.sum(axis=-1), 1, rtol=0, atol=TOLERANCE)


@dataclass(frozen=True, repr=False)
class CorrCholesky(Constraint):
    """Each entry takes a share tanh(free) of the length that is left in its row."""

    requirement = (
        "be a square, lower triangular matrix with a positive diagonal and rows of length 1, "
        "such as np.eye(k)"
    )

    def __repr__(self) -> str:
        return "corr_cholesky"

    def forward(self, free: Numeric) -> tuple[Numeric, Numeric]:
        xp = namespace(free)
        size = (1 + math.isqrt(1 + 8 * free.shape[-1])) // 2  # there are size·(size − 1)/2 numbers
        # Lay the numbers out below the diagonal. Index 0 gives a zero for every other entry.
        below = np.tri(size, k=-1, dtype=bool)
        index = np.zeros((size, size), np.int32)
        index[below] = 1 + np.arange(free.shape[-1])
        zero = np.zeros((*free.shape[:-1], 1), free.dtype)
        angles = xp.concatenate([zero, free], axis=-1)[..., index]
        # 1 − tanh² rounds to 0 early, so lengths are kept as logs of sech.
        log_sech = math.log(2) - xp.logaddexp(angles, -angles)
        log_left = log_sech.cumsum(axis=-1) - log_sech  # of the row's length, before each entry
        value = xp.where(np.eye(size, dtype=bool), 1, xp.tanh(angles)) * xp.exp(log_left)
        return value, xp.where(below, log_left + 2 * log_sech, 0).sum()

    def inverse(self, value: Numeric) -> Numeric:
        xp = namespace(value)
        rows, columns = np.tril_indices(value.shape[-1], k=-1)
        # The length of each row from each entry on. An entry over what follows it is sinh(free).
        left = xp.sqrt((value[..., ::-1] ** 2).cumsum(axis=-1))[..., ::-1]
        return xp.arcsinh(value[..., rows, columns] / left[..., rows, columns + 1])

    def fits(self, shape: tuple[int, ...]) -> bool:
        return len(shape) >= 2 and shape[-1] == shape[-2] >= 1

    def equalities_hold(self, value: np.ndarray) -> bool:
        unit_rows = np.allclose((value**2).sum(axis=-1), 1, rtol=0, atol=TOLERANCE)
        triangular = np.allclose(np.triu(value, 1), 0, atol=TOLERANCE)
        return unit_rows and triangular and bool((np.linalg.diagonal(value) > 0).all())


def interval(lower: Numeric, upper: Numeric) -> Constraint:
    """Constrain a leaf to lower < x < upper.

    Args:
        lower: A number, or an array that broadcasts to the leaf. Any entry may be −inf.
        upper: A number or an array too. Any entry may be +inf.

    Returns:
        A constraint.

    Raises:
        TypeError: If a bound is traced. For one that depends on a parameter, use `bijection`.
        ValueError: If `lower` is not below `upper` everywhere.

    Examples:
        >>> import hmckit
        >>> print(hmckit.constraints.constrain(0.0, hmckit.constraints.interval(2, 4)))
        3.0
    """
    try:
        # Adding zero turns −0.0 into 0.0, so that equal bounds print alike.
        low = np.asarray(lower, float) + 0.0
        high = np.asarray(upper, float) + 0.0
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            "Bounds must be constants, not traced values. For a bound that depends on a "
            "parameter, use hmckit.constraints.bijection, or sample a fraction in interval(0, 1) "
            "and rescale it in the log density."
        ) from None
    if not np.all(low < high):
        raise ValueError(f"lower must be below upper everywhere, but they are {lower} and {upper}.")

    def freeze(bound: np.ndarray) -> Any:
        return tuple(map(freeze, bound)) if bound.ndim else float(bound)

    return Interval(freeze(low), freeze(high))


def lower_bound(lower: Numeric) -> Constraint:
    """Constrain a leaf to x > lower.

    Args:
        lower: A number, or an array that broadcasts to the leaf.

    Returns:
        A constraint.

    Raises:
        TypeError: If the bound is traced.

    Examples:
        >>> import hmckit
        >>> print(hmckit.constraints.constrain(0.0, hmckit.constraints.lower_bound(2)))
        3.0
    """
    return interval(lower, math.inf)


def upper_bound(upper: Numeric) -> Constraint:
    """Constrain a leaf to x < upper.

    Args:
        upper: A number, or an array that broadcasts to the leaf.

    Returns:
        A constraint.

    Raises:
        TypeError: If the bound is traced.

    Examples:
        >>> import hmckit
        >>> print(hmckit.constraints.constrain(0.0, hmckit.constraints.upper_bound(2)))
        1.0
    """
    return interval(-math.inf, upper)


positive = lower_bound(0)
"""x > 0."""
ordered = Ordered(positive=False)
"""Rising strictly along the last axis."""
positive_ordered = Ordered(positive=True)
"""Positive, and rising strictly along the last axis."""
simplex = Simplex()
"""Positive, and summing to 1 along the last axis. The density is over all entries but the last."""
corr_cholesky = CorrCholesky()
"""The Cholesky factor of a correlation matrix. The density is over the strictly lower entries."""
