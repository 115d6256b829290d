"""How far importance weights can be trusted."""

import numpy as np

_NO_SPREAD = 1e-100  # a tail whose first quartile is below this share of the largest is all ties
_NEAR_THE_LARGEST = 0.1  # ties above this share of the largest weight mean even weights
_LEAST_GRID = 30  # candidate values in Zhang and Stephens's fit, as Vehtari et al. have it
_PRIOR_SIZE = 10  # k is pulled toward `_PRIOR_K` as if by so many more weights, as they do it
_PRIOR_K = 0.5  # the limit of a finite variance


def log_mean_exp(log_weights: np.ndarray) -> float:
    """The log of the mean weight."""
    return float(np.logaddexp.reduce(log_weights) - np.log(log_weights.size))


def effective_size(log_weights: np.ndarray) -> np.ndarray:
    """(Σw)²/Σw² along the last axis, or 0 if every weight is 0."""
    weights = np.exp(log_weights - np.nan_to_num(log_weights.max(-1, keepdims=True)))
    return weights.sum(-1) ** 2 / np.maximum((weights**2).sum(-1), 1)


def standard_error(log_weights: np.ndarray) -> float:
    """The standard error of the log of the mean of independent weights."""
    size = float(effective_size(log_weights))
    n = log_weights.size
    if not size:
        return np.inf
    relative_variance = max(n / size - 1, 0)
    return (relative_variance / (n - 1)) ** 0.5


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the weights' tail. Their variance is finite if it is below 1/2.

    The tail's size follows Vehtari et al. (2024), and the fit Zhang and Stephens (2009).
    """
    n = int(min(log_weights.size / 5, 3 * log_weights.size**0.5))
    top = np.exp(np.sort(log_weights)[-n - 1 :] - np.nan_to_num(log_weights.max()))
    threshold = top[0]
    tail = top[1:] - threshold
    quartile = tail[int(n / 4 + 0.5) - 1]
    if quartile < _NO_SPREAD:  # the weights are all equal, or nearly all zero
        return -np.inf if threshold > _NEAR_THE_LARGEST else np.inf

    # Their θ is −k over the tail's scale. It is averaged over a grid, by its profile likelihood.
    m = _LEAST_GRID + int(n**0.5)
    thetas = 1 / tail[-1] + (1 - np.sqrt(m / (np.arange(m) + 0.5))) / (3 * quartile)
    thetas = thetas[thetas != 0]
    shapes = np.log1p(-thetas[:, None] * tail).mean(1)
    profile = n * (np.log(-thetas / shapes) - shapes - 1)
    theta = np.average(thetas, weights=np.exp(profile - profile.max()))
    k = np.log1p(-theta * tail).mean()
    return float((n * k + _PRIOR_SIZE * _PRIOR_K) / (n + _PRIOR_SIZE))
