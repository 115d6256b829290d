"""The limits that R-hat and the effective sample size (ESS) are held to.

The limits allow for chance. A model with thousands of coordinates has thousands of R-hats, and the
largest of them is high even if every chain has converged.
"""

from statistics import NormalDist

from hmckit.base import Numeric
from hmckit.diagnostics.checks import num_superchains
from hmckit.trees import namespace

FALSE_ALARMS = 0.005  # the chance that one check fails a healthy run, over all its coordinates
MAX_RHAT = 1.01  # the limit of Vehtari et al. (2021)
ENOUGH_ESS = 400  # their limit too
ESS_MARGIN = 1.5  # an estimated ESS may be off by about this factor
LONG_CHAIN = 20  # draws; a shorter chain does not show its own width, and may stand still by chance
_SHORT_RUN_SHARE = 0.2  # of the draws: a user who asks for few does not expect 400 effective ones
_LEAST_ESS = 100  # however short the run is; it leaves a mean with an error of a tenth of the sd
_MANY_CHAINS = 16  # enough for four superchains of four
_LEAST_CHAIN_ESS = 20  # R-hat's limit is not eased for chains that are worth less than this
_COIN_VARIANCE = 0.25


def is_nested(num_chains: int, num_draws: int) -> bool:
    """Whether the chains are so many and so short that nested R-hat must judge them.

    The ordinary R-hat of short chains is high even at equilibrium.
    """
    return num_chains >= _MANY_CHAINS and num_draws < ENOUGH_ESS


def needed_ess(total_draws: int) -> float:
    """The ESS that each coordinate needs, in a run with so many draws in all its chains."""
    return min(max(_SHORT_RUN_SHARE * total_draws, _LEAST_ESS), ENOUGH_ESS)


def chance_ratio(freedom: int, num_tests: int) -> float:
    """By what factor the largest of so many estimated variances may exceed the truth by chance.

    This is an upper quantile of χ²/freedom, by the formula of Wilson and Hilferty (1931).
    """
    z = NormalDist().inv_cdf(1 - FALSE_ALARMS / num_tests)
    variance = 2 / (9 * freedom)
    return (1 - variance + z * variance**0.5) ** 3


def split_rhat_limit(ess: Numeric, num_chains: int) -> Numeric:
    """The most that R-hat² − 1 may be, for each coordinate with this ESS.

    At equilibrium, R-hat² − 1 is about one over the ESS of half a chain.
    """
    xp = namespace(ess)
    num_halves = 2 * num_chains
    num_tests = 2 * ess.size  # each R-hat is the larger of two, for location and for scale
    credited_ess = xp.fmax(ess, max(ENOUGH_ESS, _LEAST_CHAIN_ESS * num_chains))
    by_chance = num_halves / credited_ess * chance_ratio(num_halves - 1, num_tests)
    return xp.maximum(ESS_MARGIN * by_chance, MAX_RHAT**2 - 1)


def nested_rhat_limit(num_chains: int, num_coordinates: int) -> float:
    """The most that the nested R-hat² − 1 may be.

    At equilibrium it is about one over a superchain's ESS, and each of its chains is worth one
    draw at the least.
    """
    num_groups = num_superchains(num_chains)
    group_size = num_chains // num_groups
    return MAX_RHAT - 1 + chance_ratio(num_groups - 1, num_coordinates) / group_size


def rarity_of(share: Numeric) -> Numeric:
    """A fair coin's variance over that of an event in this share of the draws, or 1 if not rare.

    An indicator that seldom flips has a low ESS, but its probability is well known all the same.
    It passes if its standard error is no more than a coin's at the ESS that is needed. So its ESS
    is multiplied by this factor before it is judged.
    """
    is_rare = (share > 0) & (share < 0.5)
    return namespace(share).where(is_rare, _COIN_VARIANCE / (share * (1 - share)), 1)
