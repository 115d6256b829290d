"""Flat vectors that stay split over devices between one program and the next.

Inside a program XLA can split an axis of any length, but JAX hands back only arrays that split
evenly. So a program lengthens its flat vectors with zeros on the way out, and cuts those off on
the way in. Neither moves anything between devices.
"""

import math
from typing import Any

import jax
import numpy as np

from hmckit.meshes import with_length
from hmckit.transfers import to_host


class SplitVectors(np.lib.mixins.NDArrayOperatorsMixin):
    """An array whose last axis is the first `length` entries of that of `stored`.

    Indexing its other axes leaves it on the devices. To all else it is a NumPy array, which is
    copied to the host when it is used as one.
    """

    def __init__(self, stored: jax.Array, length: int):
        self.stored = stored
        self.shape = (*stored.shape[:-1], length)
        self.dtype = stored.dtype
        self.ndim = stored.ndim
        self.size = math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        entries = index if isinstance(index, tuple) else (index,)
        if len(entries) < self.ndim and not any(x is Ellipsis for x in entries):
            return SplitVectors(self.stored[index], self.shape[-1])
        return np.asarray(self)[index]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(to_host(self.stored)[..., : self.shape[-1]], dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        arrays = [np.asarray(x) if isinstance(x, SplitVectors) else x for x in inputs]
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def block_until_ready(self) -> "SplitVectors":
        self.stored.block_until_ready()
        return self


def shaped_like(x: jax.Array, like: Any) -> jax.Array:
    """Inside a program: the array with its last axis cut or filled to that of another."""
    return x if x.shape == like.shape else with_length(x, like.shape[-1])
