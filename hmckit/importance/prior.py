"""The constant that `log_prior` leaves out, by bridge sampling (Meng and Wong, 1996).

The bridge joins the prior's own draws to those of a reference whose density is known: a normal,
stretched along each coordinate to have the prior's quantiles, so that heavy tails cost little.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hmckit.importance.pilot import Particles, normal_logpdf, power

_FIT_BATCHES = 32  # draws alone, which cost no evaluation of the model
_ROUND, _MAX_ROUNDS = 8, 12  # batches of each kind that are added at a time, and how often
_KNOTS = np.linspace(-3, 3, 19)  # in a standard normal; some forty draws lie beyond each end
_LEVELS = np.array([math.erfc(-z / math.sqrt(2)) / 2 for z in _KNOTS])


class PriorConstant(NamedTuple):
    """The log integral of exp(log_prior)."""

    value: float
    error: float
    mismatch: float  # a z-score, which is large if the draws do not follow `log_prior`


def prior_constant(
    rng: np.random.Generator,
    evaluate: Callable[[np.ndarray], Particles],
    draw_prior: Callable[[], np.ndarray],
    target_error: float,
) -> PriorConstant:
    """Add draws until the error is small enough, or many have been spent."""
    reference = _Reference(np.concatenate([draw_prior() for _ in range(_FIT_BATCHES)]))

    def log_odds(x: np.ndarray) -> np.ndarray:
        particles = evaluate(x)
        return particles.log_prior - reference.logpdf(particles.position)

    own = []
    others = []
    for _ in range(_MAX_ROUNDS):
        for _ in range(_ROUND):
            own.append(log_odds(draw_prior()))
            others.append(log_odds(reference.draw(rng, own[-1].size)))
        constant = _bridge(np.concatenate(own), np.concatenate(others))
        if constant.error < target_error:
            break
    return constant


def _bridge(own: np.ndarray, others: np.ndarray) -> PriorConstant:
    """The shift of the log odds at which half of all draws seem to be the prior's own."""
    odds = np.concatenate([own, others])
    is_own = np.arange(odds.size) < own.size
    low, high = np.quantile(odds[np.isfinite(odds)], [0, 1]) + np.array([-20, 20])
    for _ in range(60):
        constant = np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2)
        chance = (1 + np.tanh((odds - constant) / 2)) / 2
        low, high = (constant, high) if chance.mean() > 0.5 else (low, constant)
    variances = chance * (1 - chance) + 1e-12
    contrast = chance - np.average(chance, weights=variances)
    score = (is_own - chance) @ contrast / np.sqrt(1 + variances @ contrast**2)
    error = math.sqrt(max(1 / variances.sum() - 4 / odds.size, 1e-12))
    return PriorConstant(float(constant), error, float(score))


class _Reference:
    """A correlated normal, seen through a piecewise linear map of each coordinate."""

    def __init__(self, draws: np.ndarray) -> None:
        quantiles = np.quantile(draws.astype(float), _LEVELS, axis=0).T
        # Rounding can tie two quantiles, and the map must keep rising.
        gaps = np.maximum(np.diff(quantiles), 1e-9 * np.ptp(quantiles, axis=1, keepdims=True))
        self.quantiles = np.cumsum(np.hstack([quantiles[:, :1], gaps]), axis=1)
        self.knots = np.broadcast_to(_KNOTS, quantiles.shape)
        z = np.clip(_stretch(draws, self.quantiles, self.knots)[0], -4, 4)
        self.factor = power(z.T @ z / len(z), 0.5)

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        z = rng.standard_normal((size, len(self.factor))) @ self.factor.T
        return _stretch(z, self.knots, self.quantiles)[0]

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        z, slopes = _stretch(x, self.quantiles, self.knots)
        return normal_logpdf(z, np.zeros(z.shape[1]), self.factor) + np.log(slopes).sum(1)


def _stretch(x: np.ndarray, old: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Map each column from its `old` knots to its `new` ones. Return the slopes too."""
    columns = np.arange(x.shape[1])
    piece = np.column_stack([np.searchsorted(old[j, 1:-1], x[:, j]) for j in columns])
    slopes = (np.diff(new) / np.diff(old))[columns, piece]
    return new[columns, piece] + slopes * (x - old[columns, piece]), slopes
