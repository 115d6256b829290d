"""How far importance weights can be trusted."""

import numpy as np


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
    return (max(n / size - 1, 0) / (n - 1)) ** 0.5 if size else np.inf


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the weights' tail. Their variance is finite if it is below 1/2.

    The tail's size follows Vehtari et al. (2024), and the fit Zhang and Stephens (2009).
    """
    n = int(min(log_weights.size / 5, 3 * log_weights.size**0.5))
    top = np.exp(np.sort(log_weights)[-n - 1 :] - np.nan_to_num(log_weights.max()))
    tail = top[1:] - top[0]
    quartile = tail[int(n / 4 + 0.5) - 1]
    if quartile < 1e-100:  # ties: the weights are all equal, or nearly all zero
        return -np.inf if top[0] > 0.1 else np.inf
    m = 30 + int(n**0.5)
    grid = 1 / tail[-1] + (1 - np.sqrt(m / (np.arange(m) + 0.5))) / (3 * quartile)
    grid = grid[grid != 0]
    shapes = np.log1p(-grid[:, None] * tail).mean(1)
    profile = n * (np.log(-grid / shapes) - shapes - 1)
    best = np.average(grid, weights=np.exp(profile - profile.max()))
    return float((n * np.log1p(-best * tail).mean() + 5) / (n + 10))
