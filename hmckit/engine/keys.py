"""Random streams. A draw's key depends on the run's key, the chain and the step alone."""

import jax
import numpy as np
from jax import Array

from hmckit.base import Numeric
from hmckit.dynamics.noise import nth_key
from hmckit.trees import namespace

_GOLDEN = np.uint32(0x9E3779B9)  # 2³² over the golden ratio
_MIXERS = np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35)  # MurmurHash3's


def chain_keys(key: Numeric, count: int, first: Numeric = 0) -> Numeric:
    """The two words of each chain's key, from those of the run's, in NumPy or JAX.

    Threefry gives independent streams for any distinct keys, so a short Feistel network will do.
    """
    xp = namespace(key, first)
    numbers = (first + xp.arange(count)).astype(np.uint32)
    left = key[0] + 0 * numbers
    right = key[1] + 0 * numbers
    for _ in range(4):
        numbers = _mixed(numbers + _GOLDEN)
        left, right = right, left ^ _mixed(right + numbers)
    return xp.stack([left, right], axis=1)


def step_key(words: Array, step: Numeric) -> Array:
    return nth_key(jax.random.wrap_key_data(words, impl="threefry2x32"), step)


def _mixed(x: Numeric) -> Numeric:
    x = (x ^ (x >> 16)) * _MIXERS[0]
    x = (x ^ (x >> 13)) * _MIXERS[1]
    return x ^ (x >> 16)
