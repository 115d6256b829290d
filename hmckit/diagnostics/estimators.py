"""The formulas of Vehtari et al. (2021), on NumPy or JAX arrays shaped (coordinate, chain, draw).

"Rank-normalization, folding, and localization: an improved R-hat for assessing convergence of
MCMC", Bayesian Analysis 16(2). Callers silence NumPy's warnings: 0/0 is meant to give NaN.
"""

import math

import jax
import numpy as np

from hmckit.base import Numeric
from hmckit.diagnostics.reductions import means
from hmckit.trees import namespace

# Geyer's sum ends within so many lags for most chains that mix well, and on the host these few
# cost a fifth of an FFT.
_FEW_LAGS = 16
# BLAS shares a longer dot product than this among threads, which spin when the cores are busy.
_SHORT_DOT = 4096
_FFT_VALUES = 2**18  # of one coordinate that are transformed at once, to bound the host's memory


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
    _, num_chains, num_draws = first.shape
    if num_draws <= _SHORT_DOT:
        chain_sums = np.vecdot(first, second)
    else:
        chain_sums = np.einsum("...j,...j->...", first, second)
    return chain_sums.sum(axis=1) / (num_chains * num_draws)


def mean_square(chains: Numeric) -> Numeric:
    """The mean of the squares over chains and draws."""
    return mean_product(chains, chains)


def scale_reduction(chains: Numeric) -> Numeric:
    """R-hat of normal scores: the root of the total variance over the variance within chains."""
    _, num_chains, num_draws = chains.shape
    # Each variance is a mean square less a squared mean. Scores are bounded, so little cancels.
    from_first = chains - chains[..., :1]
    offsets, mean_squares = means(from_first, from_first**2)
    chain_variances = mean_squares - offsets**2
    chain_means = chains[..., 0] + offsets
    chain_means -= chain_means[:, :1]
    mean, square, within = means(chain_means, chain_means**2, chain_variances)
    between = (square - mean**2) / (1 - 1 / num_chains)
    return ((1 + between / within) * (num_draws - 1) / num_draws) ** 0.5


def autocovariance(deviations: Numeric) -> Numeric:
    """The autocovariance at every lag, averaged over chains, from the power spectrum."""
    xp = namespace(deviations)
    _, num_chains, num_draws = deviations.shape
    # Padding to twice the length keeps a chain's end from wrapping round to its start. The padded
    # length is a small multiple of a power of 2, which makes the FFT quick.
    power_of_two = 2 ** max(num_draws.bit_length() - 2, 1)
    length = power_of_two * math.ceil(2 * num_draws / power_of_two)
    chains_at_once = max(_FFT_VALUES // length, 1) if xp is np else num_chains
    power = 0
    for start in range(0, num_chains, chains_at_once):
        spectrum = xp.fft.rfft(deviations[:, start : start + chains_at_once], length)
        power += (spectrum.real**2 + spectrum.imag**2).sum(axis=1)
    return xp.fft.irfft(power, length)[:, :num_draws] / (num_chains * num_draws)


def effective_size(chains: Numeric) -> Numeric:
    """The ESS of the mean, by Geyer's initial monotone sequence. It needs four draws a chain."""
    xp = namespace(chains)
    _, num_chains, num_draws = chains.shape
    chain_means, deviations = center(chains)
    between = chain_means.var(axis=1, ddof=1, keepdims=True)
    if xp is np and num_draws > 2 * _FEW_LAGS:  # try a few lags, and use the FFT only where needed
        time, unfinished = _correlation_time(_first_lags(deviations), between, num_draws)
        if unfinished.any():
            covariance = autocovariance(deviations[unfinished])
            time[unfinished], _ = _correlation_time(covariance, between[unfinished], num_draws)
    else:
        time, _ = _correlation_time(autocovariance(deviations), between, num_draws)
    total_draws = num_chains * num_draws
    shortest_time = 1 / math.log10(total_draws)  # an estimate for antithetic chains is noisy
    return total_draws / xp.maximum(time, shortest_time)


def weighted_effective_size(chains: Numeric, weights: Numeric) -> Numeric:
    """The ESS of a weighted mean, or NaN for a constant.

    That mean's error is the plain mean of w·(x − mean). So the ESS is that of this series, times
    the ratio of the weighted variance of x to the variance of the series.
    """
    xp = namespace(chains, weights)
    weights = weights[None] / weights.mean()
    deviations = chains - (chains * weights).mean(axis=(1, 2), keepdims=True)
    errors = deviations * weights
    efficiency = mean_product(errors, deviations) / mean_square(errors)
    # A draw that dominates lies at the mean and seems to have no error, so Kish's ratio is a cap.
    kish_ratio = 1 / (weights**2).mean()
    size = effective_size(errors) * xp.minimum(efficiency, kish_ratio)
    varies = (chains != chains[:, :1, :1]).any(axis=(1, 2))
    return xp.where(varies, size, np.nan)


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
        negated_top = np.partition(-rows, size, axis=1)[:, : size + 1]
        descending: Numeric = -np.sort(negated_top, axis=1)
    else:
        descending, _ = jax.lax.top_k(rows, size + 1)
    threshold = descending[:, -1:]
    excess = descending[:, :-1] - threshold
    survival = np.linspace(0, 1, size, dtype=rows.dtype)[None]  # the share of the tail above each
    mean, spread = means(excess, excess * (1 - 2 * survival))
    return 2 - mean / spread


def _first_lags(deviations: np.ndarray) -> np.ndarray:
    """The first few lags of `autocovariance`, by direct sums."""
    num_draws = deviations.shape[2]
    sums = []
    for lag in range(_FEW_LAGS):
        overlap = num_draws - lag
        sums.append(mean_product(deviations[..., lag:], deviations[..., :overlap]) * overlap)
    return np.stack(sums, axis=1) / num_draws


def _correlation_time(
    covariance: Numeric, between: Numeric, num_draws: int
) -> tuple[Numeric, Numeric]:
    """The integrated autocorrelation time, by Geyer's sum over the lags given.

    Args:
        covariance: The autocovariance, shaped (coordinate, lag).
        between: The variance of the chains' means, shaped (coordinate, 1).
        num_draws: The length of a chain.

    Returns:
        The time, which is NaN for a constant, and whether the sum ran out of lags before it ended.
    """
    xp = namespace(covariance)
    within = covariance[:, :1] * num_draws / (num_draws - 1)
    total_variance = covariance[:, :1] + between
    most_pairs = max((num_draws - 1) // 2, 2)
    num_pairs = min(most_pairs, covariance.shape[1] // 2)
    pair_number = np.arange(num_pairs)[None]
    correlation = 1 - (within - covariance[:, : 2 * num_pairs]) / total_variance
    even_lags = xp.where(pair_number == 0, 1, correlation[:, ::2])
    odd_lags = correlation[:, 1::2]

    # For a reversible chain, the sums over pairs of lags are positive and falling. Where an
    # estimate rises it is held down, and from the first that is not positive they count as noise.
    pairs = even_lags + odd_lags
    running_minimum = np.minimum.accumulate if xp is np else jax.lax.cummin
    falling = running_minimum(pairs[:, :-1], axis=1)
    counted_pairs = xp.pad(xp.maximum(falling, 0), ((0, 0), (0, 1)))

    # The even lag of the first pair that is left out improves the estimate for antithetic chains.
    is_first_left_out = pair_number == (falling > 0).sum(axis=1, keepdims=True)
    usable_even_lags = xp.where(pairs >= 0, even_lags, xp.maximum(even_lags, 0))
    last_lag = xp.where(is_first_left_out, usable_even_lags, 0)

    time = (2 * counted_pairs + last_lag).sum(axis=1) - 1
    is_unfinished = falling[:, -1] > 0
    return xp.where(total_variance[:, 0] > 0, time, np.nan), is_unfinished
