"""Checks that the chains agree, and that there are enough effective draws."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from hmckit.base import Numeric
from hmckit.diagnostics import batches
from hmckit.diagnostics.blocks import MIN_DRAWS, DrawBlock, columns, map_blocks
from hmckit.diagnostics.checks import Check, Names, is_traced, known_false, num_superchains
from hmckit.diagnostics.estimators import largest
from hmckit.diagnostics.reductions import means
from hmckit.diagnostics.streaming import Moments
from hmckit.trees import flatten, namespace

FALSE_ALARMS = 0.005  # of one check, over all coordinates together
_RHAT = 1.01  # this and the next are the limits of Vehtari et al. (2021)
ENOUGH = 400  # effective draws
_SHORT_RUN_SHARE = 0.2  # of the draws: a user who asks for few does not expect 400 effective ones
_MANY_CHAINS = 16  # with fewer draws than ENOUGH each, split R-hat is high even at equilibrium
_NOISY_ESS = 1.5  # room for the error of an ESS
_LEAST_CHAIN_ESS = 20  # R-hat's limit is not eased for chains that are worth less than this
_FAR_OFF = 3  # standard errors at the needed ESS: a mean that is off by so many is wrong
_RISK = 0.1  # that one mean among many is so far off

_SUSPECTS = 10  # coordinates, of the highest R-hat, to search for separate modes
_SUSPECT_RHAT = 1.05  # a gap between chains gives far more
_LONG_CHAIN = 20  # draws, to know a chain's own width
_GAP = 2  # between two chains' means, in sums of their sds
_MOBILE = 30  # summed squared jumps over the variance, where a drifting random walk has about 6
_LEAST_JUMPS = 100  # a shorter chain is credited with so many, or it could never count as mobile

_DISAGREE = (
    "R-hat is {rhat:.3f} for {name}{count:more}: the chains disagree, so they have not converged. "
    "Raise num_warmup and num_draws, or reparameterise."
)
_FEW_DRAWS = "The effective sample size (ESS) is only {ess:.0f} for {name}{count:more}"
_TOO_SHORT = (
    ", where {needed:.0f} is needed. The run is too short for how slowly it mixes. Raise num_draws "
    "or thin, or outside jit ask for more with min_ess=."
)


class Survey(NamedTuple):
    """What the checks need to know of each coordinate.

    Attributes:
        ess: The lesser of the bulk and tail ESS.
        rhat: Nested, for many short chains.
        sd_error: The sd's Monte Carlo error over the sd.
        tail_index: The Pareto k of the distances from the mean.
        rarity: 1, or more for a coordinate that nearly always has one value: see `_rarity`.
    """

    ess: Numeric
    rhat: Numeric
    sd_error: Numeric
    tail_index: Numeric
    rarity: Numeric


def check_draws(
    leaves: Sequence[Numeric], weights: Numeric, names: Names, min_ess: float = 0
) -> tuple[list[Check], Survey, Numeric]:
    """The checks of agreement and of the ESS, what they went by, and the least ESS."""
    num_chains, num_draws = leaves[0].shape[:2]
    found = survey(leaves, weights, min_ess)
    few, least = few_draws(found, num_chains, num_draws, names, min_ess)
    return [*disagreement(leaves, found, names), *few], found, least


def survey(leaves: Sequence[Numeric], weights: Numeric, min_ess: float = 0) -> Survey:
    """One pass with rough ranks. The host then ranks exactly whatever is near a limit."""
    num_chains, num_draws = leaves[0].shape[:2]

    def statistics(block: DrawBlock) -> Survey:
        xp = block.xp
        if not _is_nested(num_chains, num_draws):
            rhat = block.rhat()
        else:  # it is blind to chains that each stand still, which is no sign in very short ones
            still = (block.values == block.values[..., :1]).all(axis=(1, 2))
            rhat = block.nested_rhat(num_superchains(num_chains))
            rhat = xp.where(still & (num_draws >= _LONG_CHAIN), rhat * np.inf, rhat)
        off = (block.rows != block.quantiles[1][:, None]).mean(axis=1, dtype=block.rows.dtype)
        return Survey(block.least_ess(), rhat, block.sd_error(), block.tail_index(), _rarity(off))

    rows = map_blocks(statistics, len(Survey._fields), leaves, weights, sketch=True)
    if not is_traced(rows):
        near = (rows[0] < _NOISY_ESS * max(ENOUGH, min_ess)) | (rows[1] > _RHAT)
        rows[:, near] = map_blocks(statistics, len(rows), leaves, weights, only=near)
    return Survey(*rows)


def disagreement(leaves: Sequence[Numeric], found: Survey, names: Names) -> list[Check]:
    """Is an R-hat above both the usual limit and what chance gives among so many coordinates?"""
    xp = namespace(found)
    size = found.rhat.size
    num_chains, num_draws = leaves[0].shape[:2]
    nested = _is_nested(num_chains, num_draws)
    if nested:  # at equilibrium, each chain is worth one draw at the least
        groups = num_superchains(num_chains)
        limit = _RHAT + _chance_ratio(groups - 1, size) / (num_chains // groups)
    else:
        ess = xp.fmax(found.ess, max(ENOUGH, _LEAST_CHAIN_ESS * num_chains))
        by_chance = 2 * num_chains / ess * _chance_ratio(2 * num_chains - 1, 2 * size)
        limit = xp.maximum(1 + _NOISY_ESS * by_chance, _RHAT**2)
    failing = found.rhat**2 - 1 > (limit - 1) * found.rarity
    rhat = xp.where(failing, found.rhat, 0)
    message = ("The nested " if nested else "The ") + _DISAGREE
    numbers = {"rhat": rhat.max(), "count": failing.sum()}
    apart = Check("rhat", numbers["count"] > 0, message, numbers, rhat.argmax(), names)

    message = (
        "The chains are in separate modes of {name} (R-hat is high, though each mixes well "
        "alone), so the modes' weights are unknown. The remedy is sampler='tempered' or, if that "
        "is in use, more levels and draws. Or remove any symmetry, as with constraints.ordered."
    )
    separated, at = _separated(leaves, found.rhat, _RHAT if nested else _SUSPECT_RHAT)
    modes = Check("modes", separated, message, {}, at, names)
    return [modes, apart.unless(modes)]


def few_draws(
    found: Survey, num_chains: int, num_draws: int, names: Names, min_ess: float
) -> tuple[list[Check], Numeric]:
    """Is an ESS too low? A constant coordinate has none, and passes. Also returns the least."""
    xp = namespace(found)
    total = num_chains * num_draws
    needed = needed_ess(total)
    ess = xp.where(xp.isnan(found.ess), total if num_draws < MIN_DRAWS else np.inf, found.ess)
    if _is_nested(num_chains, num_draws):
        ess = xp.maximum(ess, num_chains)
    worth = ess * xp.fmax(found.rarity, 1)
    stricter = (NormalDist().inv_cdf(_RISK / 2 / ess.size) / _FAR_OFF) ** 2
    if stricter > 1 and not _is_nested(num_chains, num_draws):
        # Each of many coordinates is one more chance of a mean that is far off.
        z = _FAR_OFF * (xp.maximum(worth, needed) / needed) ** 0.5
        risk = ((2 / np.pi) ** 0.5 * xp.exp(-(z**2) / 2) / z).sum()
        needed = xp.where(risk > _RISK, needed * stricter, needed)
    return _ess_checks(ess, worth, needed, names, min_ess), ess.min()


def check_means(
    moments: Moments, pooled: Moments, num_draws: int, names: Names, min_ess: float
) -> tuple[list[Check], Numeric]:
    """With no draws: do the chains' means, or the batches', scatter too much? And the least ESS."""
    xp = namespace(moments)
    num_chains = len(moments.weight)
    chains = batches.by_chain(moments)
    mean = flatten(pooled.mean)
    variance = flatten(pooled.variance)
    ess = flatten(pooled.ess)
    rhat = flatten(pooled.rhat)
    is_indicator = abs(mean * (1 - mean) - variance) < 1e-3 * variance
    # Of other rare events, which some chains have never seen, moments cannot tell the rarity.
    unseen = (flatten(chains.variance, 1) == 0).any(axis=0)
    rarity = xp.where(is_indicator, 0.25 / variance, xp.where(unseen, np.inf, 1))
    needed = min(needed_ess(num_chains * num_draws), num_chains * num_draws / 4)

    worth = ess * rarity * _chance_ratio(max(moments.weight.size - 1, 1), ess.size)
    ess, worth = (xp.where(xp.isnan(x), np.inf, x) for x in (ess, worth))
    checks = _ess_checks(ess, worth, needed, names, min_ess)
    if num_chains == 1:
        return checks, ess.min()
    worth = variance / flatten(batches.squared_error(chains, pooled)) * rarity
    failing = worth * _chance_ratio(num_chains - 1, ess.size) < needed
    failing |= (rhat == np.inf) & (num_draws >= _LONG_CHAIN)
    rhat = xp.where(failing, rhat, 0)
    numbers = {"rhat": rhat.max(), "count": failing.sum()}
    apart = Check("rhat", failing.any(), "The " + _DISAGREE, numbers, rhat.argmax(), names)
    return [apart, *checks], ess.min()


def _ess_checks(
    ess: Numeric, worth: Numeric, needed: Numeric, names: Names, min_ess: float
) -> list[Check]:
    """The usual rule allows for what an ESS is `worth`. The user's `min_ess` is taken literally."""
    at = worth.argmin()
    count = (worth < needed).sum()
    numbers = {"ess": ess[at], "count": count, "needed": needed}
    usual = Check("ess", count > 0, _FEW_DRAWS + _TOO_SHORT, numbers, at, names)
    if not min_ess:
        return [usual]
    message = (
        f"{_FEW_DRAWS}: the run reached its cap on draws before min_ess={min_ess:g}. Raise "
        "num_draws or thin to go further, or reparameterise."
    )
    numbers = {"ess": ess.min(), "count": (ess < min_ess).sum()}
    asked = Check("ess", ess.min() < min_ess, message, numbers, ess.argmin(), names)
    return [asked, usual.unless(asked)]


def _rarity(share: Numeric) -> Numeric:
    """A fair coin's variance over that of an event which happens in this share of the draws.

    An indicator that seldom flips has a low ESS, but its probability is well known all the same.
    It passes if its standard error is no more than a coin's at the ESS that is needed.
    """
    rare = (share > 0) & (share < 0.5)
    return namespace(share).where(rare, 0.25 / (share * (1 - share)), 1)


def _is_nested(num_chains: int, num_draws: int) -> bool:
    """Whether the chains are so many and so short that nested R-hat must judge them."""
    return num_chains >= _MANY_CHAINS and num_draws < ENOUGH


def needed_ess(total_draws: int) -> float:
    return min(max(_SHORT_RUN_SHARE * total_draws, ENOUGH / 4), ENOUGH)


def _chance_ratio(freedom: int, num_tests: int) -> float:
    """How large χ²/freedom gets by chance in so many tests (Wilson and Hilferty, 1931)."""
    z = NormalDist().inv_cdf(1 - FALSE_ALARMS / num_tests)
    variance = 2 / (9 * freedom)
    return (1 - variance + z * variance**0.5) ** 3


def _separated(leaves: Sequence[Numeric], rhat: Numeric, limit: float) -> tuple[Numeric, Numeric]:
    """Whether some coordinate has a gap between chains that each move freely, and which."""
    xp = namespace(rhat)
    num_chains, num_draws = leaves[0].shape[:2]
    if num_draws < _LONG_CHAIN or num_chains == 1 or known_false((rhat > limit).any()):
        return np.False_, np.int64(0)
    highest, suspects = largest(xp.nan_to_num(rhat), min(_SUSPECTS, rhat.size))
    values = columns(leaves, suspects)
    first = values[..., 0]
    moves = values[..., 1:] - values[..., :1]
    offsets, squares, jumps = means(moves, moves**2, xp.diff(values, axis=2) ** 2)
    variances = squares - offsets**2
    mobile = jumps * max(num_draws, _LEAST_JUMPS) > _MOBILE * variances

    centres = first + offsets
    order = centres.argsort(axis=1)
    centres, widths = xp.take_along_axis(xp.stack([centres, variances**0.5]), order[None], axis=2)
    gap = (xp.diff(centres, axis=1) > _GAP * (widths[:, 1:] + widths[:, :-1])).any(axis=1)
    separated = (highest > limit) & (mobile.mean(axis=1) >= 0.5) & gap
    return separated.any(), suspects[separated.argmax()]
