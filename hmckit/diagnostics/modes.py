"""The check for chains that each mix well, but in separate modes."""

from collections.abc import Sequence

import numpy as np

from hmckit.base import Numeric
from hmckit.diagnostics.blocks import columns
from hmckit.diagnostics.checks import Check, Names, known_false
from hmckit.diagnostics.estimators import largest
from hmckit.diagnostics.limits import LONG_CHAIN, MAX_RHAT, is_nested
from hmckit.diagnostics.reductions import means
from hmckit.trees import namespace

_NUM_SUSPECTS = 10  # only the coordinates of the highest R-hat are searched, to bound the cost
_SUSPECT_RHAT = 1.05  # a gap between chains gives far more than this
_GAP = 2  # the least distance between two chains' means, in sums of their sds
# A chain's mobility is the sum of its squared moves over its variance. A random walk that is only
# drifting has about 6, whatever its length. A chain that mixes has more the longer it runs.
_MOBILE = 30
_LEAST_MOVES = 100  # a shorter chain is credited with so many, or it could never count as mobile

_SEPARATE_MODES = (
    "The chains are in separate modes of {name} (R-hat is high, though each mixes well "
    "alone), so the modes' weights are unknown. The remedy is sampler='tempered' or, if that "
    "is in use, more levels and draws. Or remove any symmetry, as with constraints.ordered."
)


def separate_modes(leaves: Sequence[Numeric], rhat: Numeric, names: Names) -> Check:
    """Does a coordinate with a high R-hat have a gap between chains that each move freely?"""
    xp = namespace(rhat)
    num_chains, num_draws = leaves[0].shape[:2]
    limit = MAX_RHAT if is_nested(num_chains, num_draws) else _SUSPECT_RHAT
    if num_draws < LONG_CHAIN or num_chains == 1 or known_false((rhat > limit).any()):
        return Check("modes", np.False_, _SEPARATE_MODES, {}, np.int64(0), names)

    highest, suspects = largest(xp.nan_to_num(rhat), min(_NUM_SUSPECTS, rhat.size))
    values = columns(leaves, suspects)  # shaped (suspect, chain, draw)
    from_first = values - values[..., :1]  # so that a large mean costs no precision
    displacements = from_first[..., 1:]
    moves = xp.diff(values, axis=2)
    offsets, mean_squares, squared_moves = means(displacements, displacements**2, moves**2)
    variances = mean_squares - offsets**2

    is_mobile = squared_moves * max(num_draws, _LEAST_MOVES) > _MOBILE * variances
    mostly_mobile = is_mobile.mean(axis=1) >= 0.5
    has_gap = _has_gap(values[..., 0] + offsets, variances**0.5)
    separated = (highest > limit) & mostly_mobile & has_gap
    at = suspects[separated.argmax()]
    return Check("modes", separated.any(), _SEPARATE_MODES, {}, at, names)


def _has_gap(centres: Numeric, sds: Numeric) -> Numeric:
    """For each row of chains' means and sds, whether two neighbouring chains lie far apart."""
    xp = namespace(centres)
    order = centres.argsort(axis=1)
    centres, sds = xp.take_along_axis(xp.stack([centres, sds]), order[None], axis=2)
    widths = sds[:, 1:] + sds[:, :-1]
    return (xp.diff(centres, axis=1) > _GAP * widths).any(axis=1)
