"""Hold a number exactly in several floats, when one of them would round it.

float32 holds integers only up to 2²⁴. So an integer is written in digits of 20 bits, the lowest
first, which leaves room to add two of them. A wider float is written as a narrow one, and then as
what each rounding left over, which is exact within the narrow one's range.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.base import Numeric

_SPARE_BITS = 4


def needed(dtype: np.dtype, floats: np.dtype) -> int:
    """How many `floats` it takes to hold any value of `dtype`."""
    precision = np.finfo(floats).nmant + 1
    if dtype.kind in "iu":
        return math.ceil(8 * dtype.itemsize / _bits(floats))
    if dtype.kind == "f":
        return math.ceil((np.finfo(dtype).nmant + 1) / precision)
    return 1


def split(value: Array, floats: np.dtype) -> list[Array]:
    """The digits of some values. An integer's last digit has its sign."""
    parts = []
    for _ in range(needed(value.dtype, floats) - 1):
        if value.dtype.kind == "f":
            # A plain conversion and its inverse could be optimised away.
            precision = np.finfo(floats)
            digit = lax.reduce_precision(value, precision.nexp, precision.nmant).astype(floats)
            value = jnp.where(jnp.isfinite(digit), value - digit.astype(value.dtype), 0)
        else:
            digit = (value & (2 ** _bits(floats) - 1)).astype(floats)
            value = value >> _bits(floats)
        parts.append(digit)
    return [*parts, value.astype(floats)]


def join(parts: list[Numeric], dtype: np.dtype) -> Numeric:
    """The inverse of `split`, in NumPy or JAX."""
    value = parts[-1].astype(dtype)
    for digit in reversed(parts[:-1]):
        shifted = value if dtype.kind == "f" else value << _bits(digit.dtype)
        value = shifted + digit.astype(dtype)
    return value


def with_carries(row: Array, next_digit: np.ndarray) -> Array:
    """After an addition, move what exceeds each digit to the column `next_digit`, if not −1."""
    has_next = next_digit >= 0
    if not has_next.any():
        return row
    base = 2.0 ** _bits(row.dtype)
    carries = jnp.where(has_next, jnp.floor(row / base), 0)
    previous_digit = np.full(len(next_digit), -1)
    previous_digit[next_digit[has_next]] = np.flatnonzero(has_next)
    received = jnp.where(previous_digit >= 0, carries[previous_digit], 0)
    return row - base * carries + received


def _bits(floats: np.dtype) -> int:
    """The bits of one digit of an integer."""
    return int(np.finfo(floats).nmant) + 1 - _SPARE_BITS
