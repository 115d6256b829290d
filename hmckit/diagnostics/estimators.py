"""The formulas of Vehtari et al. (2021), on float64 arrays shaped (coordinate, chain, draw).

"Rank-normalization, folding, and localization: an improved R-hat for assessing convergence of
MCMC", Bayesian Analysis 16(2). Callers silence NumPy's warnings: 0/0 is meant to give NaN.
"""

import functools
import math

import numpy as np


def split(chains: np.ndarray) -> np.ndarray:
    """Make each half of a chain a chain of its own, without the middle draw of an odd count."""
    *leading, num_chains, num_draws = chains.shape
    if num_draws % 2:
        chains = np.delete(chains, num_draws // 2, axis=-1)
    return chains.reshape(*leading, 2 * num_chains, num_draws // 2)


def center(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each chain's mean, and the deviations from it: exactly zero for a constant chain."""
    deviations = np.subtract(chains, chains[..., :1], dtype=np.float64)
    offset = deviations.mean(axis=-1, keepdims=True)
    deviations -= offset
    return chains[..., 0] + offset[..., 0], deviations


def mean_square(chains: np.ndarray) -> np.ndarray:
    """The mean of the squares over chains and draws."""
    return np.einsum("icn,icn->i", chains, chains) / chains[0].size


def scale_reduction(chains: np.ndarray) -> np.ndarray:
    """R-hat: the root of the total variance over the variance within chains."""
    num_draws = chains.shape[-1]
    means, deviations = center(chains)
    within = mean_square(deviations)
    return np.sqrt((1 + means.var(axis=1, ddof=1) / within) * (num_draws - 1) / num_draws)


def autocovariance(deviations: np.ndarray) -> np.ndarray:
    """The autocovariance at every lag, averaged over chains."""
    _, num_chains, num_draws = deviations.shape
    unit = 2 ** max(num_draws.bit_length() - 2, 1)  # few prime factors make the FFT quick
    length = unit * math.ceil(2 * num_draws / unit)
    group = max(2**18 // length, 1)  # chains at a time, to bound the memory
    power = np.zeros((len(deviations), length + 2))
    for start in range(0, num_chains, group):
        spectrum = np.fft.rfft(deviations[:, start : start + group], length).view(np.float64)
        power += np.einsum("icf,icf->if", spectrum, spectrum)
    products = np.fft.irfft(power[:, ::2] + power[:, 1::2], length)
    return products[:, :num_draws] / (num_chains * num_draws)


def effective_size(chains: np.ndarray) -> np.ndarray:
    """The ESS of the mean, by Geyer's initial monotone sequence. It needs four draws a chain."""
    _, num_chains, num_draws = chains.shape
    means, deviations = center(chains)
    covariance = autocovariance(deviations)
    within = covariance[:, :1] * num_draws / (num_draws - 1)
    total = covariance[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    num_pairs = max((num_draws - 1) // 2, 2)
    correlation = 1 - (within - covariance[:, : 2 * num_pairs]) / total
    correlation[:, 0] = 1

    # Sums over pairs of lags are positive and falling, until noise takes over.
    pairs = correlation[:, ::2] + correlation[:, 1::2]
    falling = np.minimum.accumulate(pairs[:, :-1], axis=1)
    time = 2 * np.maximum(falling, 0).sum(axis=1) - 1

    # The next even lag improves the estimate for antithetic chains.
    rows, stop = np.arange(len(chains)), (falling > 0).sum(axis=1)
    even = correlation[rows, 2 * stop]
    time += np.where(pairs[rows, stop] >= 0, even, np.maximum(even, 0))
    size = num_chains * num_draws
    return np.where(total[:, 0] > 0, size / np.maximum(time, 1 / math.log10(size)), np.nan)


def weighted_effective_size(chains: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The ESS of a weighted mean, whose error is the plain mean of w·(x − mean)."""
    weights = weights / weights.mean()
    deviations = chains - (chains * weights).mean(axis=(1, 2), keepdims=True)
    errors = deviations * weights
    efficiency = (errors * deviations).mean(axis=(1, 2)) / mean_square(errors)
    # A dominant draw sits on the mean and seems to have no error, so Kish's ratio is a cap.
    size = effective_size(errors) * np.minimum(efficiency, 1 / np.mean(weights**2))
    return np.where(chains.max(axis=(1, 2)) > chains.min(axis=(1, 2)), size, np.nan)


def normal_scores(ascending: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The normal quantile of each value's rank, given sorted rows and the order that sorted them.

    Ties share their average rank.
    """
    size = ascending.shape[1]
    table = _score_table(size)
    is_new = np.ones(ascending.shape, bool)
    np.not_equal(ascending[:, 1:], ascending[:, :-1], out=is_new[:, 1:])
    in_order = table[::2]
    if not is_new.all():
        first = np.flatnonzero(is_new)
        counts = np.diff(first, append=is_new.size)
        first %= size
        in_order = np.repeat(table[2 * first + counts - 1], counts).reshape(ascending.shape)
    scores = np.empty(ascending.shape)
    np.put_along_axis(scores, order, in_order, axis=1)
    return scores


@functools.lru_cache(maxsize=1)
def _score_table(size: int) -> np.ndarray:
    """Blom's normal scores for the ranks 1, 1.5, 2, ..., size."""
    from statistics import NormalDist  # far quicker to import than SciPy

    probabilities = (np.arange(size - 1) / 2 + 5 / 8) / (size + 1 / 4)
    lower = np.fromiter(map(NormalDist().inv_cdf, probabilities.data), float, size - 1)
    return np.concatenate([lower, [0.0], -lower[::-1]])
