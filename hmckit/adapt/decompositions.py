"""Matrix decompositions of NumPy or JAX arrays, whose leading axes are batches.

On a CPU, jaxlib shares a batch out among XLA's threads and blocks one of them meanwhile. With as
many batches at once as cores, as under `shard_map`, all wait forever. So there we loop instead.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax.custom_batching import sequential_vmap

from hmckit.base import Numeric, PyTree
from hmckit.dynamics.metrics import matmul
from hmckit.trees import namespace

_OVERSAMPLING = 2
_POWER_STEPS = 2


def triangular_factor(matrix: Numeric) -> Numeric:
    """R of the QR decomposition."""
    return _each(lambda a: namespace(a).linalg.qr(a, mode="r"), matrix)


def right_singular(matrix: Numeric) -> tuple[Numeric, Numeric]:
    """The singular values, and the right singular vectors as rows."""
    return _each(lambda a: tuple(namespace(a).linalg.svd(a, full_matrices=False))[1:], matrix)


def leading_directions(rows: Numeric, count: int) -> Numeric:
    """About the first `count` right singular vectors, at a cost of `count` passes over the rows.

    A long matrix is first reduced by subspace iteration (Halko, Martinsson and Tropp, 2011).
    """
    width = _OVERSAMPLING * count
    if min(rows.shape) > _OVERSAMPLING * width:
        rng = np.random.default_rng(0)
        sketch = matmul(rng.standard_normal((width, len(rows))).astype(rows.dtype), rows)
        for _ in range(_POWER_STEPS):
            sketch = matmul(right_singular(matmul(sketch, rows.T))[1], rows)
        rows = sketch
    return right_singular(rows)[1][:count]


def log_determinant(matrix: Numeric) -> Numeric:
    """Of its absolute value."""
    xp = namespace(matrix)
    return xp.log(abs(xp.linalg.diagonal(triangular_factor(matrix)))).sum(axis=-1)


def _each(decompose: Callable[[Numeric], PyTree], matrix: Numeric) -> PyTree:
    if not isinstance(matrix, jax.Array):
        return decompose(matrix)
    in_turn = sequential_vmap(decompose)
    for _ in matrix.shape[:-2]:
        in_turn = jax.vmap(in_turn)
    return jax.lax.platform_dependent(matrix, cpu=in_turn, default=decompose)
