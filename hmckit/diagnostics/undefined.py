"""Checks that the other checks could be computed at all.

Every comparison with NaN is false, so an R-hat or an ESS of NaN passes its own check. That is right
for a quantity that is truly constant. Every other reason for a NaN is reported here.
"""

from collections.abc import Sequence

import numpy as np

from hmckit.base import Numeric
from hmckit.diagnostics.blocks import columns
from hmckit.diagnostics.checks import Check, Names, known_false
from hmckit.diagnostics.reductions import counts
from hmckit.trees import namespace

_LIKELY_CAUSE = (
    "Look for an overflow, a division by zero or the logarithm of a negative number in the "
    "function that computes it"
)


def unusable_weights(log_weights: Numeric) -> Check:
    """Is a log weight NaN or +inf, or is every one −inf? No weighted estimate exists then."""
    is_invalid = ~(log_weights < np.inf)
    num_invalid, num_weightless = counts(is_invalid, log_weights == -np.inf)
    all_weightless = num_weightless == log_weights.size
    message = (
        f"{{count}} of {log_weights.size} draws have a log weight of {{zero:NaN or +inf|-inf}}, so "
        "no estimate, ESS or R-hat can be computed. Check the log_weight that the kernel returns. "
        "A kernel whose draws are weighted cannot be combined with Gibbs updates."
    )
    count = namespace(log_weights).where(all_weightless, num_weightless, num_invalid)
    return Check("undefined", count > 0, message, {"count": count, "zero": all_weightless})


def not_finite_draws(leaves: Sequence[Numeric], has_bad_draw: Numeric, names: Names) -> Check:
    """Has some coordinate a draw that is NaN or infinite? `has_bad_draw` marks such coordinates."""
    xp = namespace(has_bad_draw)
    num_chains, num_draws = leaves[0].shape[:2]
    count = has_bad_draw.sum()
    at = has_bad_draw.argmax()
    num_nan = num_infinite = np.int64(0)
    if not known_false(count > 0):
        values = columns(leaves, at[None])
        num_nan, num_infinite = counts(xp.isnan(values), xp.isinf(values))
    message = (
        f"{{name}}{{count:more}} is not finite in some draws: of {num_chains * num_draws}, "
        "{nan} are NaN and {infinite} are infinite. So its R-hat and ESS cannot be computed, and "
        f"nothing shows that it has mixed. {_LIKELY_CAUSE}, or keep its logarithm."
    )
    numbers = {"count": count, "nan": num_nan, "infinite": num_infinite}
    return Check("undefined", count > 0, message, numbers, at, names)


def not_finite_means(has_bad_mean: Numeric, names: Names) -> Check:
    """Is a streamed mean NaN or infinite? `has_bad_mean` marks such coordinates."""
    message = (
        "The mean of {name}{count:more} is not finite, since its value was NaN or infinite in some "
        f"draws. So its R-hat and ESS cannot be computed either. {_LIKELY_CAUSE}."
    )
    count = has_bad_mean.sum()
    return Check("undefined", count > 0, message, {"count": count}, has_bad_mean.argmax(), names)


def unmeasurable(is_lost: Numeric, names: Names) -> Check:
    """Does a finite quantity vary, but by more or less than its floats can measure?"""
    message = (
        "{name}{count:more} varies, but its R-hat or ESS cannot be computed: its spread overflows "
        "or underflows, or a few draws have all the weight. So nothing shows that it has mixed. "
        "Rescale it, keep its logarithm, or use float64."
    )
    count = is_lost.sum()
    return Check("undefined", count > 0, message, {"count": count}, is_lost.argmax(), names)


def too_few_draws(num_draws: int, needed: int) -> Check:
    """Are the chains too short for R-hat, which needs so many draws in each?"""
    message = (
        f"R-hat and the ESS cannot be computed from {num_draws} draws a chain. Raise num_draws to "
        f"{needed} or more, or run enough chains for nested R-hat."
    )
    return Check("undefined", np.bool_(num_draws < needed), message)
