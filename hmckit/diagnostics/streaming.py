"""Weighted expectations that store no draws, and their errors.

These are Equations 19, 31 and 32 of Robnik et al., "Microcanonical Hamiltonian Monte Carlo"
(arXiv:2212.08549). The functions are pure, so they work under `jit` and `vmap`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmckit.base import Numeric, PyTree
from hmckit.trees import leaf_name, namespace, select


class Moments(NamedTuple):
    """The weighted mean and variance of the values so far. Both are 0 before the first.

    Attributes:
        mean: A pytree shaped like the values.
        variance: Likewise, with no correction for the number of values.
        log_unit: The largest log weight so far.
        weight: The total weight, in that unit. A running logarithm would stall in float32.
        residues: What rounding has dropped from `mean`, `variance` and `weight`.
        mcse: Each mean's Monte Carlo standard error. Only a `Result` has this and the next two.
        ess: Each mean's effective sample size.
        rhat: R-hat, from the chains' means and variances.
    """

    mean: PyTree
    variance: PyTree
    log_unit: Numeric
    weight: Numeric
    residues: tuple[PyTree, PyTree, Numeric]
    mcse: PyTree = None
    ess: PyTree = None
    rhat: PyTree = None

    @property
    def log_total_weight(self) -> Numeric:
        """The log of the sum of the weights."""
        xp = namespace(self.weight)
        return self.log_unit + xp.log(xp.where(self.weight == 0, 1, self.weight))


class Errors(NamedTuple):
    """Summaries of the relative errors z of the second moments, where b₂² = b₁² + σ².

    Attributes:
        b1: The mean of z, a bias that the coordinates share.
        sigma: The standard deviation of z.
        b2: The root mean square of z. For a Gaussian, 0.1 is worth 200 independent draws.
    """

    b1: Numeric
    sigma: Numeric
    b2: Numeric


def init_moments(example: PyTree) -> Moments:
    """Empty moments for values shaped like `example`, kept in float32 or wider.

    Examples:
        >>> from hmckit.diagnostics import init_moments, update_moments
        >>> moments = init_moments({"a": 0.0})
        >>> moments = update_moments(moments, {"a": 1.0})
        >>> moments = update_moments(moments, {"a": 5.0}, log_weight=np.log(3))
        >>> print(moments.mean["a"].round(6), moments.variance["a"].round(6))
        4.0 3.0
    """

    def zeros_like(leaf: Numeric) -> np.ndarray:
        dtype = jnp.result_type(leaf)
        if not jnp.issubdtype(dtype, jnp.floating):
            dtype = jnp.result_type(float)
        return np.zeros(np.shape(leaf), jnp.promote_types(dtype, np.float32))

    zeros = jax.tree.map(zeros_like, example)
    zero = np.zeros((), np.result_type(np.float32, *{x.dtype for x in jax.tree.leaves(zeros)}))
    return Moments(zeros, zeros, np.full_like(zero, -np.inf), zero, (zeros, zeros, zero))


def update_moments(moments: Moments, value: PyTree, log_weight: Numeric = 0.0) -> Moments:
    """Add one value. A `log_weight` of −inf changes nothing, whatever the value holds."""
    log_weight = jnp.asarray(log_weight, moments.weight.dtype)
    log_unit = jnp.maximum(moments.log_unit, log_weight)
    rescale = jnp.exp(moments.log_unit - log_unit)
    old = rescale * moments.weight
    new = jnp.exp(log_weight - log_unit)
    weight, weight_residue = _add(old, new + rescale * moments.residues[2])
    old_share = old / weight
    new_share = new / weight

    def update(path: tuple[Any, ...], mean: Array, *others: Array) -> tuple[Array, ...]:
        variance, mean_residue, variance_residue, x = others
        if jnp.shape(x) != mean.shape:
            raise ValueError(
                f"value's leaf {leaf_name(path)} has shape {jnp.shape(x)}, but the moments were "
                f"made for {mean.shape}. Add one value at a time, and use jax.vmap for chains."
            )
        keep = old_share.astype(mean.dtype)
        share = new_share.astype(mean.dtype)
        deviation = jnp.asarray(x, mean.dtype) - mean
        mean, next_residue = _add(mean, share * deviation + keep * mean_residue)
        deviation -= mean_residue
        change = (share * deviation) * (keep * deviation) - share * variance
        variance, variance_residue = _add(variance, change + keep * variance_residue)
        return mean, jnp.maximum(variance, 0), next_residue, variance_residue

    trees = moments.mean, moments.variance, *moments.residues[:2], value
    mean, variance, mean_residue, variance_residue = jax.tree.transpose(
        jax.tree.structure(moments.mean),
        jax.tree.structure((0, 0, 0, 0)),
        jax.tree.map_with_path(update, *trees),
    )
    residues = mean_residue, variance_residue, weight_residue
    updated = Moments(mean, variance, log_unit, weight, residues)
    return select(log_weight == -jnp.inf, Moments(*moments[:5]), updated)


def _add(total: Array, increment: Array) -> tuple[Array, Array]:
    """Kahan's sum and its residue. Late increments are otherwise too small for float32 to see."""
    rounded = total + increment
    return rounded, increment - (rounded - total)


def merge_moments(moments: Moments) -> Moments:
    """Pool moments over their leading axis, such as the chains'. NumPy in gives NumPy out."""
    if np.ndim(moments.weight) == 0:
        raise ValueError("moments has no leading axis to merge. Stack those of several chains.")
    xp = namespace(moments)
    log_unit = moments.log_unit.max(axis=0)
    weights = moments.weight * xp.exp(
        moments.log_unit - xp.where(log_unit == -np.inf, 0, log_unit)[None]
    )
    weight = weights.sum(axis=0)
    shares = weights / xp.where(weight == 0, 1, weight)[None]

    def average(x: Numeric) -> Numeric:
        aligned = shares.reshape(shares.shape + (1,) * (x.ndim - shares.ndim))
        return (aligned.astype(x.dtype) * xp.where(aligned == 0, 0, x)).sum(axis=0)

    def pool_means(means: Numeric) -> Numeric:
        rough = average(means)
        return rough + average(means - rough[None])  # the shares sum to 1 only up to rounding

    def pool_variances(variances: Numeric, means: Numeric, mean: Numeric) -> Numeric:
        return average(variances + (means - mean[None]) ** 2)

    mean = jax.tree.map(pool_means, moments.mean)
    variance = jax.tree.map(pool_variances, moments.variance, moments.mean, mean)
    residues = jax.tree.map(xp.zeros_like, (mean, variance, weight))
    return Moments(mean, variance, log_unit, weight, residues)


def bin_indicators(value: Numeric, edges: Numeric) -> Numeric:
    """1 for the bin that holds each value and 0 for the rest. Their mean is a histogram.

    Args:
        value: An array of any shape.
        edges: A rising vector. As in `np.histogram`, only the last bin includes its right edge.

    Returns:
        Floats shaped (*value.shape, len(edges) − 1), all 0 for a value outside the edges.

    Examples:
        >>> hmckit.diagnostics.bin_indicators(0.7, [0.0, 0.5, 1.0])
        array([0., 1.])
    """
    host = namespace(edges) is np
    if np.ndim(edges) != 1 or len(edges) < 2 or (host and not np.all(np.diff(edges) > 0)):
        raise ValueError(f"edges must be a rising vector of two or more numbers, not {edges!r}.")
    xp = namespace(value, edges)
    value = xp.asarray(value)[..., None]
    edges = xp.asarray(edges).reshape((1,) * (value.ndim - 1) + (-1,))
    below = xp.concatenate([value < edges[..., 1:-1], value <= edges[..., -1:]], axis=-1)
    return ((value >= edges[..., :-1]) & below).astype(xp.result_type(value, 0.0))


def second_moment_errors(estimate: Numeric, truth: Numeric) -> Errors:
    """The errors b₁, σ and b₂ of estimates of E[xᵢ²].

    Args:
        estimate: Shaped (..., dimension). Leading axes, such as chains or steps, are kept.
        truth: The exact second moments, shaped (dimension,).

    Examples:
        >>> errors = hmckit.diagnostics.second_moment_errors([1.1, 1.8], [1.0, 2.0])
        >>> print(errors.b2.round(3))
        0.1
    """
    xp = namespace(estimate, truth)
    estimate = xp.asarray(estimate)
    truth = xp.asarray(truth)
    if estimate.ndim == 0 or truth.shape not in ((), estimate.shape[-1:]):
        raise ValueError(
            "estimate must be shaped (..., dimension) and truth (dimension,), "
            f"not {estimate.shape} and {truth.shape}."
        )
    z = estimate / xp.broadcast_to(truth, estimate.shape) - 1
    return Errors(z.mean(axis=-1), z.std(axis=-1), xp.sqrt((z**2).mean(axis=-1)))
