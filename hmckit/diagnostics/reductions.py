"""Several reductions at once, in NumPy or JAX.

For a CPU, XLA compiles about three kernels for each long sum, but only one for a whole tuple of
them. The checks consist mostly of sums, so this sets the time that they take to compile.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.base import Numeric
from hmckit.trees import namespace


def means(*arrays: Numeric, axes: tuple[int, ...] = (-1,)) -> Sequence[Numeric]:
    """The mean of each of some arrays of one shape. That of a mask is the share that is true."""
    if namespace(arrays) is np:
        return [x.mean(axis=axes) for x in arrays]
    dtype = jnp.result_type(np.float32, *{x.dtype for x in arrays})  # XLA cannot mix precisions
    floats = [x.astype(dtype) for x in arrays]
    count = math.prod(arrays[0].shape[axis] for axis in axes)
    return [total / count for total in _together(jax.lax.add, 0, floats, axes)]


def counts(*masks: Numeric) -> Sequence[Numeric]:
    """How many entries are true, in each of some masks of one shape."""
    if namespace(masks) is np:
        return [np.int64(np.count_nonzero(x)) for x in masks]
    return _together(jax.lax.add, 0, [x.astype(np.int32).ravel() for x in masks], (0,))


def extremes(rows: Numeric) -> tuple[Numeric, Numeric]:
    """The least and the greatest along the last axis."""
    if namespace(rows) is np:
        return rows.min(axis=-1), rows.max(axis=-1)
    minus_least, greatest = _together(jax.lax.max, -np.inf, [-rows, rows], (-1,))
    return -minus_least, greatest


def _together(
    operation: Callable, identity: float, arrays: Sequence[Numeric], axes: tuple[int, ...]
) -> Sequence[Numeric]:
    """Reduce each array by the same operation, in one `lax.reduce`."""
    arrays = tuple(map(jnp.asarray, arrays))
    return jax.lax.reduce(
        arrays,
        tuple(np.array(identity, x.dtype) for x in arrays),
        lambda a, b: tuple(map(operation, a, b)),
        [axis % arrays[0].ndim for axis in axes],
    )
