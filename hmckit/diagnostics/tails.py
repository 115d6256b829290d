"""The check that the sds hold: a heavy tail leaves them to a few extreme draws."""

from collections.abc import Sequence
from statistics import NormalDist

from hmckit.base import Numeric
from hmckit.diagnostics.blocks import DrawBlock, map_blocks
from hmckit.diagnostics.checks import Check, Names, known_false
from hmckit.diagnostics.estimators import tail_size
from hmckit.diagnostics.mixing import ENOUGH, FALSE_ALARMS, Survey, needed_ess
from hmckit.diagnostics.reductions import means
from hmckit.trees import namespace

_SD_ERROR = 0.1  # as when one excursion has raised an sd by an eighth, which makes it wrong
# Above this tail index there is no fourth moment, so the draws understate the error of an sd.
_HEAVY_TAIL = 0.25
_LIGHT_TAIL = 0.08  # above the fits to lognormal(0, ½) and t(10), which must pass in any number
_HEAVY_SD_ERROR = 0.06  # an estimated error that is too much under a heavy tail
# Correlations with the log density: of a scale that rules it, and of the log size of a child that
# follows that scale over orders of magnitude. In Neal's funnel they are 0.98 and 0.8.
_RULES = 0.9
_FOLLOWS = 0.6
_SMALLEST_SIZE = 1e-12  # of a coordinate's range


def noisy_sd(found: Survey, leaves: Sequence[Numeric], logdensity: Numeric, names: Names) -> Check:
    """Is an sd's error large, or its tail too heavy to tell? Both limits ease for a short run."""
    xp = namespace(found)
    size = found.rhat.size
    total_draws = logdensity.size
    z = NormalDist().inv_cdf(1 - FALSE_ALARMS / size)
    by_chance = _LIGHT_TAIL + z * (1 + _LIGHT_TAIL) / tail_size(total_draws) ** 0.5
    heavy = found.tail_index > max(_HEAVY_TAIL, by_chance)
    eased = (ENOUGH / needed_ess(total_draws)) ** 0.5
    limit = eased * xp.where(heavy, _HEAVY_SD_ERROR, _SD_ERROR)
    failing = (found.sd_error > limit) & (found.rarity == 1)  # nobody wants a rare event's sd
    if not known_false(failing.any()):
        failing &= ~_has_no_size(leaves, logdensity)
    at = xp.where(failing, found.sd_error, 0).argmax()
    message = (
        "The sd of {name}{count:more} is unreliable, since a few extreme draws dominate it. Its "
        "Monte Carlo error is {error:.0%} or more, and its tail index (Pareto k) is {k:.2f}: from "
        "0.5 on there is no finite sd. The chains have mixed, so the median and the quantiles "
        "hold: report those, or a logarithm. For the sd itself, raise num_draws."
    )
    numbers = {"count": failing.sum(), "error": found.sd_error[at], "k": found.tail_index[at]}
    return Check("sd", numbers["count"] > 0, message, numbers, at, names)


def _has_no_size(leaves: Sequence[Numeric], logdensity: Numeric) -> Numeric:
    """Which coordinates are children in a funnel that no data confine.

    Their size is whatever the scale's is, so it is the scale's draws that are to be judged.
    """
    level = logdensity - logdensity.mean()
    level = level / (level**2).mean() ** 0.5

    def correlations(block: DrawBlock) -> list[Numeric]:
        xp = block.xp
        own = block.standardized[2]
        both = xp.stack([own, xp.log(abs(own) + _SMALLEST_SIZE)])
        weights = xp.broadcast_to(level.astype(own.dtype), both.shape)
        mean, square, product = means(both, both**2, both * weights, axes=(2, 3))
        return list(product / (square - mean**2) ** 0.5)

    of_value, of_size = map_blocks(correlations, 2, leaves, sketch=True)
    is_scale = abs(of_value) > _RULES
    return is_scale.any() & (abs(of_value) < _FOLLOWS / 2) & (of_size < -_FOLLOWS)
