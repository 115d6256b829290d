"""Small pieces of linear algebra and statistics, on NumPy arrays."""

import numpy as np

TINY = 1e-300  # added to a norm, so that a vector of zeros can be divided by it
_LEAST_EIGENVALUE = 1e-14  # as a share of the largest; a smaller one is rounding error
_ONE_SD = (0.16, 0.84)  # a normal's quantiles at one standard deviation either side of its mean


def unit(rows: np.ndarray) -> np.ndarray:
    """Each row scaled to length 1, or left at 0."""
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + TINY)


def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """A power of a symmetric positive definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, _LEAST_EIGENVALUE * values[-1])
    return (vectors * values**exponent) @ vectors.T


def normal_logpdf(x: np.ndarray, mean: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The log density of each row, for the covariance factor·factorᵀ."""
    z = (x - mean) @ np.linalg.inv(factor).T
    return -0.5 * (z**2 + np.log(2 * np.pi)).sum(1) - np.linalg.slogdet(factor).logabsdet


def robust_scale(x: np.ndarray) -> np.ndarray:
    """Each column's standard deviation if it is normal, whatever its tails if it is not."""
    low, high = np.quantile(x, _ONE_SD, axis=0)
    return (high - low) / 2
