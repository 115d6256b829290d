"""Metrics: matrices S such that SSᵀ, the inverse mass, is near the target's covariance.

Coordinates are in the order of `jax.tree.leaves(position)`, each leaf in row-major order.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmckit.base import Metric, Numeric, PyTree
from hmckit.trees import as_floats, flatten, namespace

__all__ = ["dense", "diagonal", "low_rank"]

_ORTHONORMAL_WITHIN = 1e-2  # lets eigenvectors pass that were rounded, or computed in float32


def matmul(a: Numeric, b: Numeric) -> Numeric:
    """A product in full precision. Accelerators otherwise round it, which breaks reversibility."""
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision="highest")


def inner(vectors: Numeric, rows: Numeric) -> Numeric:
    """`matmul(vectors, rows.T)`. In a loop, XLA might copy that transpose at every turn."""
    if namespace(vectors, rows) is np:
        return vectors @ rows.T
    return jnp.inner(vectors, rows, precision="highest")


class Identity(NamedTuple):
    """S = I."""

    dimension: int

    def apply(self, momentum: Numeric) -> Numeric:
        return momentum

    def apply_transpose(self, gradient: Numeric) -> Numeric:
        return self.apply(gradient)


class Diagonal(NamedTuple):
    """S = diag(scale)."""

    scale: Numeric

    @property
    def dimension(self) -> int:
        return self.scale.shape[-1]

    def apply(self, momentum: Numeric) -> Numeric:
        return self.scale * momentum

    def apply_transpose(self, gradient: Numeric) -> Numeric:
        return self.apply(gradient)


class Dense(NamedTuple):
    """S = factor, any square root of the inverse mass."""

    factor: Numeric

    @property
    def dimension(self) -> int:
        return self.factor.shape[-1]

    def apply(self, momentum: Numeric) -> Numeric:
        return inner(momentum, self.factor)

    def apply_transpose(self, gradient: Numeric) -> Numeric:
        return matmul(gradient, self.factor)


class LowRank(NamedTuple):
    """S = diag(scale)·(I + Uᵀ·diag(stretch − 1)·U), where U's rows are the `directions`."""

    scale: Numeric
    directions: Numeric
    stretch: Numeric

    @property
    def dimension(self) -> int:
        return self.scale.shape[-1]

    def _stretched(self, vector: Array) -> Array:
        components = inner(vector, self.directions)
        return vector + matmul((self.stretch - 1) * components, self.directions)

    def apply(self, momentum: Numeric) -> Numeric:
        return self.scale * self._stretched(momentum)

    def apply_transpose(self, gradient: Numeric) -> Numeric:
        return self._stretched(self.scale * gradient)


class Straightened(NamedTuple):
    """A reparameterisation `map` (see `maps`), and a linear metric in its new coordinates."""

    map: Any
    linear: Any

    @property
    def dimension(self) -> int:
        return self.linear.dimension

    def apply(self, momentum: Numeric) -> Numeric:
        return self.linear.apply(momentum)

    def apply_transpose(self, gradient: Numeric) -> Numeric:
        return self.linear.apply_transpose(gradient)


def split(metric: Any) -> Straightened:
    """Any metric as a reparameterisation, which may have no layers, and a linear part."""
    return metric if isinstance(metric, Straightened) else Straightened((), metric)


def diagonal(variances: PyTree) -> Diagonal:
    """Make a metric from variances, which are the diagonal of the inverse mass.

    Args:
        variances: One for each coordinate: a vector, or a pytree shaped like the position.

    Returns:
        A value for `Params.metric`.

    Raises:
        ValueError: Outside `jit`, if a variance is not positive and finite.

    Examples:
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> hmckit.metrics.diagonal([4.0, 9.0]).apply(jnp.ones(2)).tolist()
        [2.0, 3.0]
    """
    return Diagonal(_positive_root(variances, "variances"))


def dense(covariance: Numeric) -> Dense:
    """Make a metric from a covariance matrix, which is the inverse mass. A step costs O(d²).

    Args:
        covariance: A symmetric positive definite matrix of shape (d, d).

    Returns:
        A value for `Params.metric`.

    Raises:
        ValueError: If `covariance` is not square or, outside `jit`, not positive definite.

    Examples:
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> metric = hmckit.metrics.dense(jnp.array([[4.0, 2.0], [2.0, 2.0]]))
        >>> metric.apply(jnp.ones(2)).tolist()  # the Cholesky factor times a vector
        [2.0, 2.0]
    """
    matrix = as_floats(jnp.asarray(covariance), "covariance")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"covariance must be a square matrix, but has shape {matrix.shape}. "
            "For a vector of variances use hmckit.metrics.diagonal."
        )
    factor = jnp.linalg.cholesky(matrix)
    _require(jnp.isfinite(factor), "covariance is not positive definite. Add to its diagonal.")
    return Dense(factor)


def low_rank(variances: PyTree, eigenvectors: Numeric, eigenvalues: Numeric) -> LowRank:
    """Make a metric with the inverse mass σ·(I + U(Λ − I)Uᵀ)·σ. A step costs O(dk).

    Args:
        variances: The diagonal σ², as for `diagonal`.
        eigenvectors: U, of shape (d, k), with orthonormal columns.
        eigenvalues: The diagonal of Λ, of shape (k,).

    Returns:
        A value for `Params.metric`.

    Raises:
        ValueError: If the shapes do not match or, outside `jit`, if a variance or an eigenvalue is
            not positive or the eigenvectors are not orthonormal.

    Examples:
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> direction = jnp.array([[1.0], [0.0]])
        >>> metric = hmckit.metrics.low_rank(jnp.ones(2), direction, jnp.array([9.0]))
        >>> metric.apply(jnp.ones(2)).tolist()
        [3.0, 1.0]
    """
    scale = _positive_root(variances, "variances")
    stretch = _positive_root(eigenvalues, "eigenvalues")
    vectors = jnp.asarray(eigenvectors, scale.dtype)
    if vectors.shape != scale.shape + stretch.shape:
        raise ValueError(
            f"eigenvectors has shape {vectors.shape}, but {scale.size} variances and "
            f"{stretch.size} eigenvalues need {scale.shape + stretch.shape}: a column for each."
        )
    overlap = matmul(vectors.T, vectors) - jnp.eye(stretch.size, dtype=scale.dtype)
    _require(
        abs(overlap) < _ORTHONORMAL_WITHIN,
        "eigenvectors are not orthonormal. Use jnp.linalg.qr on them.",
    )
    return LowRank(scale, vectors.T, stretch)


def checked(metric: Metric | None, position: Numeric) -> Metric:
    """The metric to use at a flat position, in its dtype."""
    size = position.shape[-1]
    if metric is None:
        return Identity(size)
    if not hasattr(metric, "apply_transpose"):
        raise TypeError(
            f"params.metric must be a metric or None, not {type(metric).__name__}. "
            "Wrap an array in hmckit.metrics.diagonal or hmckit.metrics.dense."
        )
    # If the dimension is a leaf of the metric, it is traced in a program, and was checked before.
    if not isinstance(metric.dimension, jax.core.Tracer) and metric.dimension != size:
        raise ValueError(
            f"params.metric has dimension {metric.dimension}, but the position has {size} "
            "coordinates. Give the metric one entry for each element of each leaf."
        )
    return in_dtype(metric, position.dtype)


def in_dtype(metric: Any, dtype: Any) -> Any:
    """The metric with its floats cast. Its indices and masks stay as they are."""

    def cast(leaf: Numeric) -> Numeric:
        leaf = np.asarray(leaf) if isinstance(leaf, int | float) else leaf
        return leaf if leaf.dtype.kind in "iub" else leaf.astype(dtype)

    return jax.tree.map(cast, metric)


def recast(metric: Metric | None, like: Any) -> Any:
    """The metric in the form of `like`, of which only the type and shapes are read.

    A metric's *form* is its class and shapes. A loop's carry cannot change those, so adaptation
    settles the form first. Into a different form than its own, only a metric's diagonal carries
    over. So a transform that fits a linear metric drops any reparameterisation.
    """
    if isinstance(like, Straightened):
        return Straightened(split(metric).map, recast(metric, like.linear))
    dtype = jax.tree.leaves(like)[0].dtype
    metric = split(metric).linear
    if type(metric) is type(like):
        return in_dtype(metric, dtype)
    scale = jnp.sqrt(jnp.full(like.dimension, marginal_variances(metric), dtype))
    if isinstance(like, LowRank):
        rank = like.stretch.shape[0]
        return LowRank(scale, jnp.eye(rank, like.dimension, dtype=dtype), jnp.ones(rank, dtype))
    if isinstance(like, Dense):
        return Dense(jnp.diag(scale))
    return Diagonal(scale)


def marginal_variances(metric: Metric | None) -> Numeric:
    """The diagonal of SSᵀ."""
    metric = split(metric).linear
    if isinstance(metric, Dense):
        return (metric.factor**2).sum(axis=-1)
    if isinstance(metric, LowRank):
        gains = (metric.stretch[..., None] ** 2 - 1) * metric.directions**2
        return metric.scale**2 * (1 + gains.sum(axis=-2))
    return metric.scale**2 if isinstance(metric, Diagonal) else 1.0


def _positive_root(values: PyTree, argument: str) -> Array:
    """The square roots of an argument's values, as a vector. They must be positive."""
    vector = jnp.asarray(flatten(as_floats(values, argument)))
    _require((vector > 0) & jnp.isfinite(vector), f"{argument} must all be positive and finite.")
    return jnp.sqrt(vector)


def _require(conditions: Any, message: str) -> None:
    """Check values when they are known; under `jit` they are not."""
    if not isinstance(conditions, jax.core.Tracer) and not np.all(np.asarray(conditions)):
        raise ValueError(message)
