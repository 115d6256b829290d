"""Irregular patterns with which to probe a density, the same in NumPy and in JAX."""

from typing import Any

import numpy as np

from hmckit.base import Numeric

_GOLDEN = np.uint32(0x9E3779B9)
# The shifts and multipliers of the last step of Appleby's MurmurHash3.
_ROUNDS = ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1))


def pattern(xp: Any, seed: Numeric, size: int, dtype: Any) -> Numeric:
    """Numbers that look uniform on (−1, 1), and are never 0. Each seed gives others.

    They decide only how good the layer is, and never the law of a draw. So a hash will do, which
    costs far less to compile than a generator of random numbers.
    """
    offset = _hashed(xp.full(1, seed).astype(np.uint32))
    bits = _hashed(xp.arange(size, dtype=np.uint32) * _GOLDEN + offset)
    return ((bits >> 9).astype(dtype) + 0.5) / 2**22 - 1


def _hashed(words: Numeric) -> Numeric:
    for shift, multiplier in _ROUNDS:
        words = (words ^ (words >> shift)) * np.uint32(multiplier)
    return words
