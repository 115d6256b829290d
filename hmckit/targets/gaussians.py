"""Gaussian targets. Each is scored in the eigenbasis of its covariance."""

import jax
import numpy as np
from jax import Array

from hmckit.base import Numeric
from hmckit.dynamics.metrics import matmul
from hmckit.targets.target import (
    LOG_ROOT_TWO_PI,
    Scoring,
    Target,
    like,
    make_target,
    require_positive,
)
from hmckit.validate import require_choice, require_count


def standard_normal(dimension: int = 100) -> Target:
    """The standard normal distribution, N(0, I).

    Args:
        dimension: The number of coordinates.

    Returns:
        A `Target`.

    Raises:
        TypeError: If `dimension` is not an int.
        ValueError: If `dimension` is below 1.

    Examples:
        >>> import jax
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> hmckit.targets.standard_normal(3).sample(key, 1000).shape
        (1000, 3)
    """
    return _from_spectrum("standard_normal", np.ones(require_count("dimension", dimension)))


def gaussian(mean: Numeric, covariance: Numeric) -> Target:
    """A Gaussian with any mean and covariance.

    Args:
        mean: A vector, or one number for all coordinates.
        covariance: A positive definite matrix, or a vector of independent coordinates' variances.

    Returns:
        A `Target`.

    Raises:
        ValueError: If the shapes do not match, or `covariance` is not symmetric and positive
            definite.

    Examples:
        >>> import hmckit
        >>> print(hmckit.targets.gaussian(1.0, [4.0, 9.0]).second_moment)
        [ 5. 10.]
    """
    mean = np.array(mean, float)
    covariance = np.array(covariance, float, ndmin=1)
    size = len(covariance)
    covariance_fits = size > 0 and covariance.shape in ((size,), (size, size))
    mean_fits = mean.shape in ((), (size,))
    if not (covariance_fits and mean_fits):
        raise ValueError(
            "covariance must be shaped (d,) or (d, d), and mean () or (d,), "
            f"not {covariance.shape} and {mean.shape}."
        )
    variances = covariance
    axes = None
    if covariance.ndim == 2:
        if not np.allclose(covariance, covariance.T, atol=1e-6 * np.abs(covariance).max()):
            raise ValueError("covariance must be finite and symmetric.")
        variances, axes = np.linalg.eigh(covariance)
    require_positive("The eigenvalues of covariance", variances)
    return _from_spectrum("gaussian", variances, axes, mean)


def ill_conditioned_gaussian(
    dimension: int = 100,
    condition_number: float = 100.0,
    spacing: str = "log",
    seed: int | None = 0,
) -> Target:
    """The microcanonical paper's Gaussians with a wide spectrum.

    The defaults give its Table 1. Its Figure 3 has `dimension=50, spacing="linear", seed=None`.

    Args:
        dimension: The number of coordinates.
        condition_number: κ, the ratio of the covariance's largest eigenvalue to its smallest.
        spacing: "log" for eigenvalues from 1/√κ to √κ, or "linear" for 1/κ to 1.
        seed: Of the random rotation, or None for no rotation.

    Returns:
        A `Target`.

    Raises:
        TypeError: If `dimension` is not an int.
        ValueError: If a number is not positive, or `spacing` is unknown.

    Examples:
        >>> import hmckit
        >>> print(hmckit.targets.ill_conditioned_gaussian(3, 100.0, seed=None).variance)
        [ 0.1  1.  10. ]
    """
    require_count("dimension", dimension)
    require_positive("condition_number", condition_number)
    require_choice("spacing", spacing, ("log", "linear"))
    if spacing == "log":
        variances = condition_number ** np.linspace(-0.5, 0.5, dimension)
    else:
        variances = np.linspace(1 / condition_number, 1, dimension)
    axes = None
    if seed is not None:
        axes, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(dimension, dimension)))
    return _from_spectrum("ill_conditioned_gaussian", variances, axes)


def wishart_gaussian(dimension: int = 100, seed: int = 0) -> Target:
    """The fixed-distance paper's Gaussian, with a covariance drawn from Wishart(I, dimension).

    Args:
        dimension: The number of coordinates.
        seed: The seed from which the covariance is drawn.

    Returns:
        A `Target`.

    Raises:
        TypeError: If `dimension` is not an int.
        ValueError: If `dimension` is below 1.

    Examples:
        >>> import hmckit
        >>> hmckit.targets.wishart_gaussian(5).variance.shape
        (5,)
    """
    require_count("dimension", dimension)
    factor = np.random.default_rng(seed).normal(size=(dimension, dimension))
    axes, scales, _ = np.linalg.svd(factor)  # the covariance is factor·factorᵀ
    return _from_spectrum("wishart_gaussian", scales**2, axes)


def _from_spectrum(
    name: str, variances: np.ndarray, axes: np.ndarray | None = None, mean: Numeric = 0.0
) -> Target:
    """The Gaussian with these variances along the columns of `axes`, or along the coordinates."""
    dimension = len(variances)
    scales = np.sqrt(variances)
    mean = mean + np.zeros(dimension)
    log_normalizer = float(np.log(scales).sum()) + dimension * LOG_ROOT_TWO_PI

    def to_eigenbasis(x: Numeric) -> Numeric:
        return x if axes is None else matmul(x, np.asarray(axes, x.dtype))

    def logdensity(x: Numeric) -> Numeric:
        # Steps that would change nothing are left out, so that a simple target is cheap.
        if mean.any():
            x = x - like(x, mean)
        z = to_eigenbasis(x)
        if (scales != 1).any():
            z = z * like(z, 1 / scales)
        return -0.5 * (z * z).sum() - log_normalizer

    def sample(key: Array, n: int) -> Array:
        z = jax.random.normal(key, (n, dimension)) * scales[None]
        return mean[None] + (z if axes is None else matmul(z, axes.T))

    marginal = variances if axes is None else axes**2 @ variances
    scored = Scoring(to_eigenbasis, variances + to_eigenbasis(mean) ** 2)
    return make_target(name, dimension, logdensity, sample, mean, marginal, scored)
