"""The formulas of Vehtari et al. (2021), on NumPy or JAX arrays shaped (coordinate, chain, draw).

"Rank-normalization, folding, and localization: an improved R-hat for assessing convergence of
MCMC", Bayesian Analysis 16(2). Callers silence NumPy's warnings: 0/0 is meant to give NaN.
"""

import math
from functools import partial

import jax
import numpy as np

from hmckit.base import Numeric
from hmckit.diagnostics.reductions import means
from hmckit.trees import namespace

# Geyer's sum ends within so many lags for most chains that mix well, and on the host these few
# cost a fifth of an FFT.
_FEW_LAGS = 16
_SHORT_DOT = 4096  # BLAS shares a longer one among threads, which spin when the cores are busy
_FFT_VALUES = 2**18  # for each coordinate at a time, to bound the host's memory


def split(chains: Numeric) -> Numeric:
    """Make each half of a chain a chain of its own, without the middle draw of an odd count."""
    *leading, num_chains, num_draws = chains.shape
    half = num_draws // 2
    if num_draws % 2:
        chains = namespace(chains).concatenate([chains[..., :half], chains[..., half + 1 :]], -1)
    return chains.reshape(*leading, 2 * num_chains, half)


def center(chains: Numeric) -> tuple[Numeric, Numeric]:
    """Each chain's mean, and the deviations from it: exactly zero for a constant chain."""
    deviations = chains - chains[..., :1]
    offset = deviations.mean(axis=-1, keepdims=True)
    deviations -= offset
    return chains[..., 0] + offset[..., 0], deviations


def mean_product(first: Numeric, second: Numeric) -> Numeric:
    """The mean of the products over chains and draws."""
    if not isinstance(first, np.ndarray):
        return (first * second).mean(axis=(1, 2))  # a GPU would round a dot product's factors
    dot = np.vecdot if first.shape[-1] <= _SHORT_DOT else partial(np.einsum, "...j,...j->...")
    return dot(first, second).sum(axis=1) / first[0].size


def mean_square(chains: Numeric) -> Numeric:
    """The mean of the squares over chains and draws."""
    return mean_product(chains, chains)


def scale_reduction(chains: Numeric) -> Numeric:
    """R-hat of scores: the root of the total variance over the variance within chains."""
    num_draws = chains.shape[-1]
    shifted = chains - chains[..., :1]
    offsets, squares = means(shifted, shifted**2)  # scores are bounded, so nothing cancels
    locations = chains[..., 0] + offsets
    locations -= locations[:, :1]
    mean, square, within = means(locations, locations**2, squares - offsets**2)
    between = (square - mean**2) / (1 - 1 / chains.shape[1])
    return ((1 + between / within) * (num_draws - 1) / num_draws) ** 0.5


def autocovariance(deviations: Numeric) -> Numeric:
    """The autocovariance at every lag, averaged over chains."""
    xp = namespace(deviations)
    _, num_chains, num_draws = deviations.shape
    unit = 2 ** max(num_draws.bit_length() - 2, 1)  # few prime factors make the FFT quick
    length = unit * math.ceil(2 * num_draws / unit)
    group = max(_FFT_VALUES // length, 1) if xp is np else num_chains
    power = 0
    for start in range(0, num_chains, group):
        spectrum = xp.fft.rfft(deviations[:, start : start + group], length)
        power += (spectrum.real**2 + spectrum.imag**2).sum(axis=1)
    return xp.fft.irfft(power, length)[:, :num_draws] / (num_chains * num_draws)


def effective_size(chains: Numeric) -> Numeric:
    """The ESS of the mean, by Geyer's initial monotone sequence. It needs four draws a chain."""
    xp = namespace(chains)
    _, num_chains, num_draws = chains.shape
    locations, deviations = center(chains)
    between = locations.var(axis=1, ddof=1, keepdims=True)
    size = num_chains * num_draws
    if xp is np and num_draws > 2 * _FEW_LAGS:
        time, unfinished = _correlation_time(_first_lags(deviations), between, num_draws)
        if unfinished.any():
            covariance = autocovariance(deviations[unfinished])
            time[unfinished], _ = _correlation_time(covariance, between[unfinished], num_draws)
    else:
        time, _ = _correlation_time(autocovariance(deviations), between, num_draws)
    return size / xp.maximum(time, 1 / math.log10(size))


def weighted_effective_size(chains: Numeric, weights: Numeric) -> Numeric:
    """The ESS of a weighted mean, whose error is the plain mean of w·(x − mean)."""
    xp = namespace(chains, weights)
    weights = weights[None] / weights.mean()
    deviations = chains - (chains * weights).mean(axis=(1, 2), keepdims=True)
    errors = deviations * weights
    efficiency = mean_product(errors, deviations) / mean_square(errors)
    # A dominant draw sits on the mean and seems to have no error, so Kish's ratio is a cap.
    size = effective_size(errors) * xp.minimum(efficiency, 1 / (weights**2).mean())
    return xp.where((chains != chains[:, :1, :1]).any(axis=(1, 2)), size, np.nan)


def largest(values: Numeric, count: int) -> tuple[Numeric, Numeric]:
    """The largest of a vector in descending order, and their indices."""
    if namespace(values) is not np:
        return jax.lax.top_k(values, count)
    at = np.argpartition(-values, count - 1)[:count]
    at = at[np.argsort(-values[at])]
    return values[at], at


def tail_size(total_draws: int) -> int:
    """How many of the largest draws count as the tail (Vehtari et al., 2024)."""
    return max(int(min(total_draws / 5, 3 * total_draws**0.5)), 1)


def tail_index(rows: Numeric) -> Numeric:
    """The shape k of a generalised Pareto fit to each row's largest values, at most 1.

    The fit is by probability-weighted moments (Hosking and Wallis, 1987), which need no search.
    """
    size = tail_size(rows.shape[1])
    if size < 2:
        return np.full(len(rows), np.nan, rows.dtype)
    if isinstance(rows, np.ndarray):
        top: Numeric = -np.sort(np.partition(-rows, size, axis=1)[:, : size + 1], axis=1)
    else:
        top = jax.lax.top_k(rows, size + 1)[0]
    excess = top[:, :-1] - top[:, -1:]
    survival = np.linspace(0, 1, size, dtype=rows.dtype)[None]
    mean, spread = means(excess, excess * (1 - 2 * survival))
    return 2 - mean / spread


def _first_lags(deviations: np.ndarray) -> np.ndarray:
    """The start of `autocovariance`, by direct sums."""
    num_draws = deviations.shape[2]
    lags = [
        mean_product(deviations[..., lag:], deviations[..., : num_draws - lag]) * (num_draws - lag)
        for lag in range(_FEW_LAGS)
    ]
    return np.stack(lags, axis=1) / num_draws


def _correlation_time(
    covariance: Numeric, between: Numeric, num_draws: int
) -> tuple[Numeric, Numeric]:
    """Geyer's sum over the lags given, NaN for a constant; and whether it ran out of lags."""
    xp = namespace(covariance)
    within = covariance[:, :1] * num_draws / (num_draws - 1)
    total = covariance[:, :1] + between
    num_pairs = min(max((num_draws - 1) // 2, 2), covariance.shape[1] // 2)
    correlation = 1 - (within - covariance[:, : 2 * num_pairs]) / total
    evens = xp.where(np.arange(num_pairs)[None] == 0, 1, correlation[:, ::2])

    # Sums over pairs of lags are positive and falling, until noise takes over.
    pairs = evens + correlation[:, 1::2]
    running_minimum = np.minimum.accumulate if xp is np else jax.lax.cummin
    falling = running_minimum(pairs[:, :-1], axis=1)

    # The next even lag improves the estimate for antithetic chains.
    stop = np.arange(num_pairs)[None] == (falling > 0).sum(axis=1, keepdims=True)
    last = xp.where(stop, xp.where(pairs >= 0, evens, xp.maximum(evens, 0)), 0)
    terms = 2 * xp.pad(xp.maximum(falling, 0), ((0, 0), (0, 1))) + last
    time = terms.sum(axis=1) - 1
    return xp.where(total[:, 0] > 0, time, np.nan), falling[:, -1] > 0
