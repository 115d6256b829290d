"""Matrix decompositions of NumPy or JAX arrays, whose leading axes are batches.

On a CPU, jaxlib shares a batch out among XLA's threads and blocks one of them meanwhile. With as
many batches at once as cores, as under `shard_map`, all wait forever. So there we loop instead.
"""

from collections.abc import Callable

import jax
from jax.custom_batching import sequential_vmap

from hmckit.base import Numeric, PyTree
from hmckit.trees import namespace


def triangular_factor(matrix: Numeric) -> Numeric:
    """R of the QR decomposition."""
    return _each(lambda a: namespace(a).linalg.qr(a, mode="r"), matrix)


def right_singular(matrix: Numeric) -> tuple[Numeric, Numeric]:
    """The singular values, and the right singular vectors as rows."""
    return _each(lambda a: tuple(namespace(a).linalg.svd(a, full_matrices=False))[1:], matrix)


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
