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
        variance: A pytree of that shape too. It has no correction for the number of values.
        log_unit: The largest log weight so far.
        weight: The total weight over exp(`log_unit`). Its logarithm would stop growing in float32.
        residues: What rounding has dropped from `mean`, `variance` and `weight`.
        mcse: Each mean's Monte Carlo standard error. Only a `Result` has this and the next two.
        ess: Each mean's effective sample size.
        rhat: R-hat, from the chains' means and variances. For many short chains it is nested.

    Examples:
        >>> from hmckit.diagnostics import init_moments, update_moments
        >>> moments = update_moments(update_moments(init_moments(0.0), 1.0), 3.0)
        >>> print(moments.mean, moments.variance)
        2.0 1.0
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
    """Begin a running mean and variance, which `update_moments` then adds values to.

    Args:
        example: A pytree shaped like the values.

    Returns:
        Empty `Moments`, in float32 or wider.

    Examples:
        >>> import numpy as np
        >>> import hmckit
        >>> print(hmckit.diagnostics.init_moments({"a": np.ones(2)}).mean["a"])
        [0. 0.]
    """

    def zeros_like(leaf: Numeric) -> np.ndarray:
        dtype = jnp.result_type(leaf)
        if not jnp.issubdtype(dtype, jnp.floating):
            dtype = jnp.result_type(float)
        return np.zeros(np.shape(leaf), jnp.promote_types(dtype, np.float32))

    zeros = jax.tree.map(zeros_like, example)
    widest = np.result_type(np.float32, *{x.dtype for x in jax.tree.leaves(zeros)})
    zero = np.zeros((), widest)
    log_unit = np.full_like(zero, -np.inf)
    return Moments(zeros, zeros, log_unit, weight=zero, residues=(zeros, zeros, zero))


def update_moments(moments: Moments, value: PyTree, log_weight: Numeric = 0.0) -> Moments:
    """Add one value to a running mean and variance. This works inside `jit` and `scan`.

    Args:
        moments: The moments so far, from `init_moments` or an earlier call.
        value: A pytree shaped like the example that `init_moments` was given.
        log_weight: The log of the value's weight. With −inf nothing changes, whatever the value
            holds.

    Returns:
        The new `Moments`.

    Raises:
        ValueError: If a leaf of `value` has the wrong shape.

    Examples:
        >>> import numpy as np
        >>> from hmckit.diagnostics import init_moments, update_moments
        >>> moments = update_moments(init_moments({"a": 0.0}), {"a": 1.0})
        >>> moments = update_moments(moments, {"a": 5.0}, log_weight=np.log(3))
        >>> round(float(moments.mean["a"]), 3), round(float(moments.variance["a"]), 3)
        (4.0, 3.0)
    """
    mean_residues, variance_residues, weight_residue = moments.residues
    log_weight = jnp.asarray(log_weight, moments.weight.dtype)
    log_unit = jnp.maximum(moments.log_unit, log_weight)
    to_new_unit = jnp.exp(moments.log_unit - log_unit)
    old_weight = to_new_unit * moments.weight
    new_weight = jnp.exp(log_weight - log_unit)
    weight, weight_residue = _add(old_weight, new_weight + to_new_unit * weight_residue)
    old_share = old_weight / weight
    new_share = new_weight / weight

    def update(
        path: tuple[Any, ...],
        mean: Array,
        variance: Array,
        mean_residue: Array,
        variance_residue: Array,
        x: Array,
    ) -> tuple[Array, Array, Array, Array]:
        """Welford's update of one leaf, with what rounding dropped last time added back."""
        if jnp.shape(x) != mean.shape:
            raise ValueError(
                f"value's leaf {leaf_name(path)} has shape {jnp.shape(x)}, but the moments were "
                f"made for {mean.shape}. Add one value at a time, and use jax.vmap for chains."
            )
        old = old_share.astype(mean.dtype)
        new = new_share.astype(mean.dtype)
        deviation = jnp.asarray(x, mean.dtype) - mean
        mean, next_mean_residue = _add(mean, new * deviation + old * mean_residue)
        deviation -= mean_residue
        change = (new * deviation) * (old * deviation) - new * variance
        variance, next_variance_residue = _add(variance, change + old * variance_residue)
        variance = jnp.maximum(variance, 0)
        if mean_residue.shape != mean.shape:  # see `batches.init_batches`
            return mean, variance, mean_residue, variance_residue
        return mean, variance, next_mean_residue, next_variance_residue

    tree_of_tuples = jax.tree.map_with_path(
        update, moments.mean, moments.variance, mean_residues, variance_residues, value
    )
    mean, variance, mean_residues, variance_residues = jax.tree.transpose(
        jax.tree.structure(moments.mean), jax.tree.structure((0, 0, 0, 0)), tree_of_tuples
    )
    residues = (mean_residues, variance_residues, weight_residue)
    updated = Moments(mean, variance, log_unit, weight, residues)
    unchanged = moments._replace(mcse=None, ess=None, rhat=None)
    return select(log_weight == -jnp.inf, unchanged, updated)


def _add(total: Array, increment: Array) -> tuple[Array, Array]:
    """The rounded sum, and what rounding dropped from it (Kahan's method).

    Late in a long run, increments are too small for a plain sum in float32 to register them.
    """
    rounded = total + increment
    return rounded, increment - (rounded - total)


def merge_moments(moments: Moments) -> Moments:
    """Pool the moments of several chains.

    Args:
        moments: `Moments` whose leaves have a leading axis, as they do from `jax.vmap`.

    Returns:
        The `Moments` of all the values together. NumPy arrays give NumPy arrays.

    Raises:
        ValueError: If `moments` has no leading axis.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from hmckit.diagnostics import init_moments, merge_moments, update_moments
        >>> chains = jax.vmap(lambda x: update_moments(init_moments(x), x))(jnp.array([1.0, 3.0]))
        >>> print(merge_moments(chains).mean)
        2.0
    """
    if np.ndim(moments.weight) == 0:
        raise ValueError("moments has no leading axis to merge. Stack those of several chains.")
    xp = namespace(moments)
    log_unit = moments.log_unit.max(axis=0)
    finite_log_unit = xp.where(log_unit == -np.inf, 0, log_unit)  # all of them may be empty
    weights = moments.weight * xp.exp(moments.log_unit - finite_log_unit[None])
    weight = weights.sum(axis=0)
    shares = weights / xp.where(weight == 0, 1, weight)[None]

    def average(x: Numeric) -> Numeric:
        """The weighted mean over the leading axis. An entry with no weight may hold anything."""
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
    """Mark the bin that holds each value. The mean of such marks is a histogram.

    Args:
        value: An array of any shape.
        edges: A rising vector. As in `np.histogram`, only the last bin includes its right edge.

    Returns:
        Floats shaped (*value.shape, len(edges) − 1), all 0 for a value outside the edges.

    Raises:
        ValueError: If `edges` is not a rising vector of two or more numbers.

    Examples:
        >>> import hmckit
        >>> hmckit.diagnostics.bin_indicators(0.7, [0.0, 0.5, 1.0])
        array([0., 1.])
    """
    is_valid = np.ndim(edges) == 1 and len(edges) >= 2
    if is_valid and namespace(edges) is np:  # the values of a JAX array may not be known
        is_valid = bool(np.all(np.diff(edges) > 0))
    if not is_valid:
        raise ValueError(f"edges must be a rising vector of two or more numbers, not {edges!r}.")
    xp = namespace(value, edges)
    value = xp.asarray(value)[..., None]
    edges = xp.asarray(edges).reshape((1,) * (value.ndim - 1) + (-1,))
    above_left = value >= edges[..., :-1]
    below_right = xp.concatenate([value < edges[..., 1:-1], value <= edges[..., -1:]], axis=-1)
    return (above_left & below_right).astype(xp.result_type(value, 0.0))


def second_moment_errors(estimate: Numeric, truth: Numeric) -> Errors:
    """Score estimates of E[xᵢ²] against their true values, as the microcanonical paper does.

    Args:
        estimate: Shaped (..., dimension). Leading axes, such as chains or steps, are kept.
        truth: The exact second moments, shaped (dimension,).

    Returns:
        A named tuple that summarises the relative errors of the coordinates. `b1` is their mean,
        `sigma` their standard deviation and `b2` their root mean square.

    Raises:
        ValueError: If the two shapes do not match.

    Examples:
        >>> import hmckit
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
    return Errors(b1=z.mean(axis=-1), sigma=z.std(axis=-1), b2=xp.sqrt((z**2).mean(axis=-1)))
