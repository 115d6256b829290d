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

# A sketch has this many times the rows that are wanted, so that it catches the last of them too.
_OVERSAMPLING = 2
# Passes of subspace iteration. Each one shrinks the weak directions' part in the sketch.
_POWER_STEPS = 2


def triangular_factor(matrix: Numeric) -> Numeric:
    """R of the QR decomposition."""
    return _each(lambda a: namespace(a).linalg.qr(a, mode="r"), matrix)


def right_singular(matrix: Numeric) -> tuple[Numeric, Numeric]:
    """The singular values, and the right singular vectors as rows."""

    def decompose(one: Numeric) -> tuple[Numeric, Numeric]:
        _, values, vectors = namespace(one).linalg.svd(one, full_matrices=False)
        return values, vectors

    return _each(decompose, matrix)


def leading_directions(rows: Numeric, count: int) -> Numeric:
    """About the first `count` right singular vectors, at a cost of `count` passes over the rows.

    A long matrix is first reduced by subspace iteration (Halko, Martinsson and Tropp, 2011).
    """
    width = _OVERSAMPLING * count
    if min(rows.shape) > _OVERSAMPLING * width:
        rng = np.random.default_rng(0)
        sketch = matmul(rng.standard_normal((width, len(rows))).astype(rows.dtype), rows)
        for _ in range(_POWER_STEPS):
            _, combinations = right_singular(matmul(sketch, rows.T))
            sketch = matmul(combinations, rows)
        rows = sketch
    _, directions = right_singular(rows)
    return directions[:count]


def log_determinant(matrix: Numeric) -> Numeric:
    """The logarithm of the determinant's absolute value."""
    xp = namespace(matrix)
    return xp.log(abs(xp.linalg.diagonal(triangular_factor(matrix)))).sum(axis=-1)


def _each(decompose: Callable[[Numeric], PyTree], matrix: Numeric) -> PyTree:
    """Decompose each matrix of a batch: one after another in JAX on a CPU, and else all at once."""
    if not isinstance(matrix, jax.Array):
        return decompose(matrix)
    in_turn = sequential_vmap(decompose)
    for _ in matrix.shape[:-2]:
        in_turn = jax.vmap(in_turn)
    return jax.lax.platform_dependent(matrix, cpu=in_turn, default=decompose)
