"""Checks that the chains agree, and that there are enough effective draws."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from hmckit.base import Numeric
from hmckit.diagnostics.blocks import MIN_DRAWS, Block, columns, is_traced, map_blocks
from hmckit.diagnostics.checks import Finding, Setting, among, known_false, num_superchains
from hmckit.diagnostics.summary import COLUMNS, tabulate
from hmckit.trees import flatten, namespace

_FALSE_ALARMS = 0.005  # of the R-hat check, over all coordinates together
_RHAT = 1.01  # this and the next are the limits of Vehtari et al. (2021)
_ENOUGH = 400  # effective draws
_SHORT_RUN_SHARE = 0.2  # of the draws: a user who asks for few does not expect 400 effective ones
_MANY_CHAINS = 16  # with fewer draws than _ENOUGH each, split R-hat is high even at equilibrium
_NOISY_ESS = 1.5  # room in R-hat's limit for the error of the ESS that sets it
_LEAST_CHAIN_ESS = 20  # R-hat's limit is not eased for chains that are worth less than this
_FAR_OFF = 3  # standard errors at the needed ESS: a mean that is off by so many is wrong
_RISK = 0.1  # that one mean among many is so far off

# An sd that is off by an eighth is wrong. A lower limit on its estimated error would flag over one
# healthy run in twenty of lognormal(0, 1), whose true error in 4,000 draws is 8%.
_SD_ERROR = 0.15
# Below this mean deviation (lognormal(0, 1) has 0.58), much of the variance lies beyond the draws,
# and so does much of its error.
_HEAVY_TAIL = 0.47
_UNSEEN_ERROR = 2  # the true error over the estimate, for such tails

# The summary shares most of its work with the checks. Up to so many values, the rest takes under a
# second, so it is done at once in case it is wanted.
_TABULATED = 2**24

_SUSPECTS = 10  # coordinates, of the highest R-hat, to search for separate modes
_SUSPECT_RHAT = 1.05  # a gap between chains gives far more
_MIN_DRAWS_FOR_MODES = 20  # to know a chain's own width
_GAP = 2  # between two chains' means, in sums of their sds
_MOBILE = 30  # summed squared jumps over the variance, where a drifting random walk has about 6
_LEAST_JUMPS = 100  # a shorter chain is credited with so many, or it could never count as mobile


class Survey(NamedTuple):
    """What the checks need to know of each coordinate. R-hat is nested for many short chains."""

    ess_bulk: Numeric
    ess_tail: Numeric
    rhat: Numeric
    sd_error: Numeric
    table: Numeric = None  # the summary's columns, where they came cheaply


def survey(leaves: Sequence[Numeric], weights: Numeric) -> Survey:
    """One pass over the draws."""
    num_chains, num_draws = leaves[0].shape[:2]
    nested = is_nested(num_chains, num_draws)
    tabulates = not is_traced(leaves, weights) and sum(x.size for x in leaves) <= _TABULATED

    def rhat_of(block: Block) -> Numeric:
        if nested:
            return block.nested_rhat(num_superchains(num_chains))
        rhat = block.quick_rhat()
        if block.xp is np and (rhat > _RHAT).any():
            return np.where(rhat > _RHAT, block.rhat(), rhat)  # quote what the summary will show
        return rhat

    def statistics(block: Block) -> list[Numeric]:
        error = block.sd_error()
        error = block.xp.where(block.mean_deviation() < _HEAVY_TAIL, _UNSEEN_ERROR * error, error)
        low, _, high = block.quantiles  # which are equal for a rare event, whose sd nobody wants
        error = error * (low < high)
        if not tabulates:
            return [block.ess_bulk(), block.ess_tail(), rhat_of(block), error]
        *_, ess_bulk, ess_tail, rhat = table = tabulate(block)
        return [ess_bulk, ess_tail, rhat_of(block) if nested else rhat, error, *table]

    count = Survey._fields.index("table")
    rows = map_blocks(statistics, count + tabulates * len(COLUMNS), leaves, weights, sketch=True)
    return Survey(*rows[:count])._replace(table=rows[count:] if tabulates else None)


def is_nested(num_chains: int, num_draws: int) -> bool:
    """Whether the chains are so many and so short that nested R-hat must judge them."""
    return num_chains >= _MANY_CHAINS and num_draws < _ENOUGH


class Disagreement(NamedTuple):
    """Chains that disagree, because they have not converged or are in separate modes."""

    raised: Numeric
    at: Numeric
    num_failing: Numeric
    rhat: Numeric
    nested: Numeric
    separated: Numeric

    def finding(self, setting: Setting) -> Finding:
        name = setting.kept.at(self.at)
        if self.separated:
            message = (
                f"The chains are in separate modes of {name} (R-hat is high, though each mixes "
                "well alone), so the modes' weights are unknown. Remove any symmetry, for example "
                "with constraints.ordered, or weigh the modes with hmckit.evidence."
            )
            return Finding("modes", name, message)
        message = (
            f"The {'nested ' if self.nested else ''}R-hat is {self.rhat:.3f} for "
            f"{among(name, self.num_failing)}: the chains disagree, so they have not converged. "
            "Raise num_warmup and num_draws, or reparameterise."
        )
        return Finding("rhat", name, message)


def disagreement(leaves: Sequence[Numeric], found: Survey) -> Disagreement:
    """Is an R-hat above both the usual limit and what chance gives among so many coordinates?"""
    xp, size, (num_chains, num_draws) = namespace(found), found.rhat.size, leaves[0].shape[:2]
    nested = is_nested(num_chains, num_draws)
    if nested:  # at equilibrium, each chain is worth one draw at the least
        groups = num_superchains(num_chains)
        limit = (_RHAT + _chance_ratio(groups - 1, size) / (num_chains // groups)) ** 0.5
    else:
        ess = xp.fmin(found.ess_bulk, found.ess_tail)  # R-hat compares the chains' widths too
        ess = xp.fmax(ess, max(_ENOUGH, _LEAST_CHAIN_ESS * num_chains))
        by_chance = 2 * num_chains / ess * _chance_ratio(2 * num_chains - 1, 2 * size)
        limit = xp.maximum((1 + _NOISY_ESS * by_chance) ** 0.5, _RHAT)
    failing = found.rhat > limit
    worst = xp.where(failing, found.rhat, 0).argmax()
    separated, apart = _separated(leaves, found.rhat, _RHAT if nested else _SUSPECT_RHAT)
    at = xp.where(separated, apart, worst)
    raised = failing.any() | separated
    return Disagreement(raised, at, failing.sum(), found.rhat[worst], np.bool_(nested), separated)


class FewDraws(NamedTuple):
    """Too few effective draws, by the usual rule or for the user's `min_ess`."""

    raised: Numeric
    at: Numeric
    num_failing: Numeric
    least: Numeric
    needed: Numeric
    asked: Numeric

    def finding(self, setting: Setting) -> Finding:
        name = setting.kept.at(self.at)
        seen = (
            f"The effective sample size (ESS) is only {self.least:.0f} for "
            f"{among(name, self.num_failing)}"
        )
        if self.least < self.asked:
            message = (
                f"{seen}: the run reached its cap on draws before min_ess={self.asked:g}. Raise "
                "num_draws or thin to go further, or reparameterise."
            )
        else:
            message = (
                f"{seen}, where {self.needed:.0f} is needed. The run is too short for how slowly "
                f"it mixes. {setting.longer_advice}."
            )
        return Finding("ess", name, message)


def few_draws(found: Survey, num_chains: int, num_draws: int, asked: float) -> FewDraws:
    """Is a bulk or tail ESS too low? A constant coordinate has none, and passes."""
    xp, size = namespace(found), found.rhat.size
    ess, total = xp.fmin(found.ess_bulk, found.ess_tail), num_chains * num_draws
    needed = _needed_ess(total)
    ess = xp.where(xp.isnan(ess), total if num_draws < MIN_DRAWS else np.inf, ess)
    if is_nested(num_chains, num_draws):
        ess = xp.maximum(ess, num_chains)
    else:  # each of many coordinates is one more chance of a mean that is far off
        z = _FAR_OFF * (xp.maximum(ess, needed) / needed) ** 0.5
        risk = ((2 / np.pi) ** 0.5 * xp.exp(-(z**2) / 2) / z).sum()
        stricter = max(1, (NormalDist().inv_cdf(_RISK / 2 / size) / _FAR_OFF) ** 2)
        needed = xp.where(risk > _RISK, needed * stricter, needed)
    failing = ess < xp.maximum(needed, asked)
    needed, asked = xp.asarray(needed), xp.asarray(asked)
    return FewDraws(failing.any(), ess.argmin(), failing.sum(), ess.min(), needed, asked)


class NoisySd(NamedTuple):
    """An sd with a large Monte Carlo error, in a run that has mixed."""

    raised: Numeric
    at: Numeric
    num_failing: Numeric
    error: Numeric

    def finding(self, setting: Setting) -> Finding:
        name = setting.kept.at(self.at)
        message = (
            f"The sd of {among(name, self.num_failing)} has a Monte Carlo error of about "
            f"{self.error:.0%}, since a few extreme draws dominate it. The tail is heavy, and "
            "there may be no finite sd at all. The chains have mixed, so the median and the "
            "quantiles hold: report those, or a logarithm. For the sd itself, raise num_draws."
        )
        return Finding("sd", name, message)


def noisy_sd(found: Survey, total_draws: int) -> NoisySd:
    """Is an sd's error large? The limit eases for a short run, as that of the ESS does."""
    error = namespace(found).nan_to_num(found.sd_error)
    failing = error > _SD_ERROR * (_ENOUGH / _needed_ess(total_draws)) ** 0.5
    return NoisySd(failing.any(), error.argmax(), failing.sum(), error.max())


class MeansApart(NamedTuple):
    """Chains whose streamed means disagree."""

    raised: Numeric
    at: Numeric
    rhat: Numeric

    def finding(self, setting: Setting) -> Finding:
        name = setting.streamed.at(self.at)
        message = (
            f"R-hat is {self.rhat:.3f} for {name}: the chains' means disagree, so they mix slowly "
            "or are in separate modes. Raise num_draws or thin, or reparameterise."
        )
        return Finding("rhat", name, message)


def means_apart(means: list[Numeric], variances: list[Numeric], num_draws: int) -> MeansApart:
    """With no draws: do two or more chains' means lie further apart than enough ESS allows?"""
    mean, variance = flatten(means, 1), flatten(variances, 1)
    xp, num_chains = namespace(mean), len(mean)
    # Rare events, such as a bin that one chain has seen, say nothing about mixing.
    seen = (variance > 0).all(axis=0)
    ratio = xp.where(seen, mean.var(axis=0, ddof=1) / xp.where(seen, variance.mean(axis=0), 1), 0)
    long_enough = num_chains * num_draws >= _ENOUGH
    ess_each = max(_ENOUGH / num_chains, 0.5) if long_enough else num_draws / 4
    raised = ratio.max() > _chance_ratio(num_chains - 1, ratio.size) / ess_each
    return MeansApart(raised, ratio.argmax(), (1 + ratio.max()) ** 0.5)


def _needed_ess(total_draws: int) -> float:
    return min(max(_SHORT_RUN_SHARE * total_draws, _ENOUGH / 4), _ENOUGH)


def _chance_ratio(freedom: int, num_tests: int) -> float:
    """How large χ²/freedom gets by chance in so many tests (Wilson and Hilferty, 1931)."""
    z, variance = NormalDist().inv_cdf(1 - _FALSE_ALARMS / num_tests), 2 / (9 * freedom)
    return (1 - variance + z * variance**0.5) ** 3


def _separated(leaves: Sequence[Numeric], rhat: Numeric, limit: float) -> tuple[Numeric, Numeric]:
    """Whether some coordinate has a gap between chains that each move freely, and which."""
    xp, (num_chains, num_draws) = namespace(rhat), leaves[0].shape[:2]
    if num_draws < _MIN_DRAWS_FOR_MODES or num_chains == 1 or known_false((rhat > limit).any()):
        return np.False_, np.int64(0)
    suspects = xp.argsort(-xp.nan_to_num(rhat))[:_SUSPECTS]
    values = columns(leaves, suspects)
    values = (values - values[:, :1, :1]) / xp.ptp(values, axis=(1, 2), keepdims=True)
    means, variances = values.mean(axis=2), values.var(axis=2)
    jumps = (xp.diff(values, axis=2) ** 2).mean(axis=2) * max(num_draws, _LEAST_JUMPS)
    mobile = (jumps > _MOBILE * variances).mean(axis=1) >= 0.5

    order = means.argsort(axis=1)
    means, widths = (xp.take_along_axis(x, order, axis=1) for x in (means, variances**0.5))
    gap = (xp.diff(means, axis=1) > _GAP * (widths[:, 1:] + widths[:, :-1])).any(axis=1)
    separated = (rhat[suspects] > limit) & mobile & gap
    return separated.any(), suspects[separated.argmax()]
