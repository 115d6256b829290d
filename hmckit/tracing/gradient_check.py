"""Check a gradient against its density, on short segments near one point.

On a segment whose ends have nearly the same slope, the density must rise by about that slope
times the length. A leaf is blamed if this fails in the same proportion on segments of two
lengths, holds on none, and comes no nearer on a shorter one. Kinks and edges spoil one segment,
jumps only long ones, and hidden rounding only short ones.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from hmckit.base import Numeric
from hmckit.trees import namespace

Batched: TypeAlias = Callable[[Numeric], tuple[Numeric, Numeric]]

# The segments lie on alternate sides, each a fifth as far away as the last, to suit any scale.
_DISTANCES = 2.0 * (-0.2) ** np.arange(8)
# A segment is a tenth as long as it is far, so its slope is steady even around a mode.
_ENDS = np.array([1.0, 1.1])
_SHORTEST = 1e-5  # about the nearest distance; a large coordinate moves further, to move at all
# A direction may be nearly at right angles to the error, and rounding may fake an error along one.
_NUM_DIRECTIONS = 5
_NUM_WITNESSES = 2
_TOLERANCE = 0.05  # numerical solvers may err by this fraction of the gradient
_ROUNDING = 16  # a density's error in units of its last digit, of which long sums lose several
_SIMILAR = 0.25  # slopes, or errors, that differ by less than this fraction count as the same
# A smooth density's rise shrinks at most 25-fold to the next segment. Beyond this it is a stair.
_STAIR = 25
_MAX_GROUPS = 8  # more leaves than this are moved in groups, and then within the guilty group


def gradient_mismatch(
    value_and_gradient: Batched, position: Numeric, leaf_sizes: Sequence[int]
) -> tuple[Numeric, int]:
    """A leaf whose gradient disagrees with the density, or −1, and how many points were tried.

    Args:
        value_and_gradient: Maps points (k, d) to values (k,) and gradients (k, d). Every call
            has the same k, and there is one call unless there are more than eight leaves.
        position: A flat point (d,). With NumPy's arrays, the check itself compiles nothing.
        leaf_sizes: How many coordinates each leaf has.
    """
    leaf = np.repeat(np.arange(len(leaf_sizes)), leaf_sizes)
    num_groups = min(len(leaf_sizes), _MAX_GROUPS)
    first: Numeric = 0
    found: Numeric = True
    width = len(leaf_sizes)
    num_points = 0
    while True:
        width = -(-width // num_groups)
        members = (leaf[None] - first) // width == np.arange(num_groups)[:, None]
        with np.errstate(all="ignore"):
            guilty = _guilty_groups(value_and_gradient, position, members)
        num_points += num_groups * _NUM_DIRECTIONS * _DISTANCES.size * _ENDS.size
        first = first + width * guilty.argmax()
        found = found & guilty.any()
        if width == 1 or (isinstance(found, np.bool_) and not found):
            return namespace(found).where(found, first, -1)[()], num_points


def _guilty_groups(value_and_gradient: Batched, position: Numeric, members: Numeric) -> Numeric:
    """Whether the gradient is wrong in each group of coordinates, marked by a row of `members`."""
    xp = namespace(position, members)
    dtype = position.dtype
    d = position.size
    rng = np.random.default_rng(0)
    shape = _NUM_DIRECTIONS, d
    reach = xp.maximum(1, abs(position) * xp.finfo(dtype).eps / _SHORTEST)
    directions = (rng.choice([-1, 1], shape) * rng.uniform(0.5, 1, shape)).astype(dtype)
    directions = directions * reach[None]
    moves = xp.where(members[:, None], directions[None], 0)[:, :, None, None]
    offsets = np.outer(_DISTANCES, _ENDS).astype(dtype)[None, None, :, :, None]
    points = position.reshape(1, 1, 1, 1, d) + offsets * moves  # group, direction, segment, end
    values, gradients = map(xp.asarray, value_and_gradient(points.reshape(-1, d)))
    steps = points[..., 1:, :] - points[..., :1, :]
    terms = xp.where(steps == 0, 0, gradients.reshape(points.shape) * steps)
    return _disagrees(xp, values.reshape(points.shape[:-1]), terms).sum(1) >= _NUM_WITNESSES


def _disagrees(xp: Any, values: Numeric, terms: Numeric) -> Numeric:
    """Judge the segments along each direction. `terms` are gradients times the segment."""
    rise = values[..., 1] - values[..., 0]
    slopes = terms.sum(-1)
    error = abs(rise - slopes.mean(-1))
    bend = abs(slopes[..., 1] - slopes[..., 0])
    # The terms may cancel by chance, which must not magnify a small error.
    scale = xp.maximum(xp.maximum(abs(rise), abs(slopes).max(-1)), abs(terms).max((-2, -1)))
    digit = xp.finfo(values.dtype).eps * abs(values).max(-1)
    rounding = _ROUNDING * digit
    steady = bend < _SIMILAR * scale
    # A density that does not move at all may have been rounded inside.
    wrong = steady & (error > _TOLERANCE * scale + rounding + bend / 2) & (rise != 0)
    right = (error < _TOLERANCE * scale) & (digit < _TOLERANCE * scale)
    stair = (scale[..., 1:] == 0) & (abs(rise) > _STAIR * rounding)[..., :-1]
    share = error / xp.where(scale > 0, scale, 1)
    at_most = xp.where(steady, (error + digit) / xp.where(steady, scale, 1), xp.inf)
    shorter = np.triu(np.ones((_DISTANCES.size,) * 2, bool))[None, None]
    wrong &= share < 2 * xp.where(shorter, at_most[..., None, :], xp.inf).min(-1)
    alike = abs(share[..., 1:] - share[..., :-1]) < _SIMILAR * share[..., 1:]
    shrinks = 2 * error[..., 1:] < error[..., :-1]  # the error at a jump would not
    twice_wrong = wrong[..., 1:] & wrong[..., :-1] & alike & shrinks
    return twice_wrong.any(-1) & ~right.any(-1) & ~stair.any(-1)
