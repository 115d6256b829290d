"""The constant that `log_prior` leaves out, by bridge sampling (Meng and Wong, 1996).

The bridge joins the prior's own draws to those of a reference whose density is known: a normal,
stretched along each coordinate to have the prior's quantiles, so that heavy tails cost little.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from hmckit.importance.normals import normal_logpdf, power

_FIT_BATCHES = 32  # draws alone, which cost no evaluation of the model
_ROUND = 8  # batches of the prior's draws, and as many of the reference's, are added at a time
_MAX_ROUNDS = 12  # about 200,000 evaluations in all
_MARGIN = 20  # in log odds, by which the first bracket of the constant exceeds all that were seen
_BISECTIONS = 60  # enough to reach the rounding of float64
_TINY_VARIANCE = 1e-12  # stands in for a variance of 0
_LEAST_GAP = 1e-9  # between two quantiles, as a share of their range
_FARTHEST = 4  # normal scores are cut here, so that a heavy tail does not decide the correlations
_KNOTS = np.linspace(-3, 3, 19)  # in a standard normal; some forty draws lie beyond each end
_LEVELS = np.array([math.erfc(-z / math.sqrt(2)) / 2 for z in _KNOTS])  # their probabilities


class PriorValues(Protocol):
    """A batch of flat positions as they were evaluated, perhaps rounded, and the prior at each."""

    @property
    def position(self) -> np.ndarray: ...

    @property
    def log_prior(self) -> np.ndarray: ...


class PriorConstant(NamedTuple):
    """The log integral of exp(log_prior)."""

    value: float
    error: float
    mismatch: float  # a z-score, which is large if the draws do not follow `log_prior`


def prior_constant(
    rng: np.random.Generator,
    evaluate: Callable[[np.ndarray], PriorValues],
    draw_prior: Callable[[], np.ndarray],
    target_error: float,
) -> PriorConstant:
    """Add draws until the error is small enough, or many have been spent."""
    reference = _Reference(np.concatenate([draw_prior() for _ in range(_FIT_BATCHES)]))

    def log_odds(x: np.ndarray) -> np.ndarray:
        values = evaluate(x)
        return values.log_prior - reference.logpdf(values.position)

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
    """The constant, from the log odds of prior to reference at the draws of each.

    It is the intercept of a logistic regression that tells the prior's own draws from the others:
    the shift of the log odds at which half of all draws seem to be the prior's own.
    """
    odds = np.concatenate([own, others])
    is_own = np.arange(odds.size) < own.size
    finite_odds = odds[np.isfinite(odds)]
    low = finite_odds.min() - _MARGIN
    high = finite_odds.max() + _MARGIN
    for _ in range(_BISECTIONS):
        # The bracket may span many orders of magnitude, so it is halved on a logarithmic scale.
        constant = np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2)
        chance = (1 + np.tanh((odds - constant) / 2)) / 2  # that a draw is the prior's own
        if chance.mean() > 0.5:
            low = constant
        else:
            high = constant
    variances = chance * (1 - chance) + _TINY_VARIANCE
    # If the draws follow `log_prior`, the chances are calibrated. This is a score test of that.
    contrast = chance - np.average(chance, weights=variances)
    score = (is_own - chance) @ contrast / np.sqrt(1 + variances @ contrast**2)
    # The second term allows for the numbers of draws of each kind being fixed, and not random.
    variance = 1 / variances.sum() - 4 / odds.size
    return PriorConstant(float(constant), math.sqrt(max(variance, _TINY_VARIANCE)), float(score))


class _Reference:
    """A correlated normal, with each coordinate stretched piecewise linearly."""

    def __init__(self, draws: np.ndarray) -> None:
        quantiles = np.quantile(draws.astype(float), _LEVELS, axis=0).T
        # Rounding can tie two quantiles, and the stretch must keep rising.
        least_gap = _LEAST_GAP * np.ptp(quantiles, axis=1, keepdims=True)
        gaps = np.maximum(np.diff(quantiles), least_gap)
        self.quantiles = np.cumsum(np.hstack([quantiles[:, :1], gaps]), axis=1)
        self.knots = np.broadcast_to(_KNOTS, quantiles.shape)
        z, _ = _stretch(draws, self.quantiles, self.knots)
        z = np.clip(z, -_FARTHEST, _FARTHEST)
        self.factor = power(z.T @ z / len(z), 0.5)

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        z = rng.standard_normal((size, len(self.factor))) @ self.factor.T
        x, _ = _stretch(z, self.knots, self.quantiles)
        return x

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        z, slopes = _stretch(x, self.quantiles, self.knots)
        return normal_logpdf(z, np.zeros(z.shape[1]), self.factor) + np.log(slopes).sum(1)


def _stretch(x: np.ndarray, old: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take each column from its `old` knots to its `new` ones. Return the slopes too."""
    columns = np.arange(x.shape[1])
    piece = np.column_stack([np.searchsorted(old[j, 1:-1], x[:, j]) for j in columns])
    slopes = (np.diff(new) / np.diff(old))[columns, piece]
    return new[columns, piece] + slopes * (x - old[columns, piece]), slopes
