"""Check a gradient against its density, on short segments near one point.

On a segment whose ends have nearly the same slope, the density must rise by about that slope
times the length. A leaf is blamed if this fails in the same proportion on segments of two
lengths, holds on none, and comes no nearer on a shorter one. That rules out the innocent causes:
a kink or an edge spoils one segment, a discontinuity only long ones, and rounding inside the
density only short ones.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from hmckit.base import Numeric
from hmckit.control import LARGE_DIMENSION, one_at_a_time
from hmckit.trees import namespace

Batched: TypeAlias = Callable[[Numeric], tuple[Numeric, Numeric]]

# The segments lie on alternate sides, each a fifth as far away as the last, to suit any scale.
_DISTANCES = 2.0 * (-0.2) ** np.arange(8)
# A segment is a tenth as long as it is far, so its slope is steady even around a mode.
_ENDS = np.array([1.0, 1.1])
_SHORTEST = 1e-5  # about the nearest distance; a large coordinate moves further, to move at all
# A direction may be nearly at right angles to the error, and rounding may fake an error along one.
_NUM_DIRECTIONS = 5
_NUM_WITNESSES = 2  # so the gradient must be wrong along this many of the directions
_TOLERANCE = 0.05  # numerical solvers may err by this fraction of the gradient
_ROUNDING = 16  # a density's error in units of its last digit, of which long sums lose several
_SIMILAR = 0.25  # slopes, or errors, that differ by less than this fraction count as the same
# A smooth density's rise shrinks at most 25-fold to the next segment. One that rises by so
# many roundings, and is flat on the next segment, is a staircase.
_STAIR = 25
# In a large position a direction repeats after so many coordinates, a prime that suits no grid.
_PATTERN = 8191
_MAX_GROUPS = 8  # more leaves than this are moved in groups, and then within the guilty group


def gradient_mismatch(
    value_and_gradient: Batched, position: Numeric, leaf_sizes: Sequence[int]
) -> tuple[Numeric, int]:
    """A leaf whose gradient disagrees with the density, or −1, and how many points were tried.

    Args:
        value_and_gradient: Maps points (k, d) to values (k,) and gradients (k, d). Every call
            has the same k, and there is one call unless there are more than eight leaves
            or the position is large.
        position: A flat point (d,). With NumPy's arrays, the check itself compiles nothing.
        leaf_sizes: How many coordinates each leaf has.
    """
    leaf = np.arange(len(leaf_sizes))
    on_segments = _segment_by_segment if position.size > LARGE_DIMENSION else _all_at_once
    num_groups = min(len(leaf_sizes), _MAX_GROUPS)
    # The suspects are `width` leaves from number `first` on. Each round keeps one group of them.
    first: Numeric = 0
    width = len(leaf_sizes)
    found: Numeric = True
    num_points = 0
    while True:
        width = math.ceil(width / num_groups)
        group = (leaf[None] - first) // width  # of each leaf
        members = group == np.arange(num_groups)[:, None]
        with np.errstate(all="ignore"):
            measured = on_segments(value_and_gradient, position, members, leaf_sizes)
            guilty = _disagrees(*measured).sum(1) >= _NUM_WITNESSES
        num_points += num_groups * _NUM_DIRECTIONS * _DISTANCES.size * _ENDS.size
        first = first + width * guilty.argmax()
        found = found & guilty.any()
        is_cleared = isinstance(found, np.bool_) and not found  # under `jit` this is not yet known
        if width == 1 or is_cleared:
            return namespace(found).where(found, first, -1)[()], num_points


def _all_at_once(
    value_and_gradient: Batched, position: Numeric, members: Numeric, leaf_sizes: Sequence[int]
) -> tuple[Numeric, Numeric, Numeric]:
    """The arguments of `_disagrees`, for each group of leaves that a row of `members` marks."""
    xp = namespace(position, members)
    dtype = position.dtype
    d = position.size
    members = members[:, np.repeat(np.arange(len(leaf_sizes)), leaf_sizes)]
    directions = _directions(d, dtype) * _reach(position)[None]
    moves = xp.where(members[:, None], directions[None], 0)[:, :, None, None]
    offsets = np.outer(_DISTANCES, _ENDS).astype(dtype)[None, None, :, :, None]
    # The axes are the group, the direction, the segment, its end, and the coordinate.
    points = position.reshape(1, 1, 1, 1, d) + offsets * moves
    values, gradients = map(xp.asarray, value_and_gradient(points.reshape(-1, d)))
    segments = points[..., 1:, :] - points[..., :1, :]
    terms = xp.where(segments == 0, 0, gradients.reshape(points.shape) * segments)
    return values.reshape(points.shape[:-1]), terms.sum(-1), abs(terms).max(-1)


def _segment_by_segment(
    value_and_gradient: Batched, position: Numeric, members: Numeric, leaf_sizes: Sequence[int]
) -> tuple[Numeric, Numeric, Numeric]:
    """The same in the memory of one segment."""
    xp = namespace(position, members)
    dtype = position.dtype
    shape = len(members), _NUM_DIRECTIONS, _DISTANCES.size, _ENDS.size
    patterns = xp.asarray(_directions(_PATTERN, dtype))
    offsets = xp.asarray(np.outer(_DISTANCES, _ENDS), dtype)

    def at_end(index: Numeric) -> tuple[Numeric, Numeric, Numeric]:
        group, direction, segment, end = xp.unravel_index(index, shape)
        flags = xp.asarray(members)[group]
        is_moved = xp.concatenate([xp.full(n, flags[i]) for i, n in enumerate(leaf_sizes)])
        pattern = xp.tile(patterns[direction], math.ceil(position.size / _PATTERN))
        move = xp.where(is_moved, pattern[: position.size] * _reach(position), 0)

        def point_at(end: Numeric) -> Numeric:
            return position + offsets[segment, end] * move

        (value,), (gradient,) = map(xp.asarray, value_and_gradient(point_at(end)[None]))
        along = point_at(1) - point_at(0)
        terms = xp.where(along == 0, 0, gradient * along)
        return value, terms.sum(), abs(terms).max()

    values, predicted, largest_terms = one_at_a_time(xp, at_end, math.prod(shape))
    return values.reshape(shape), predicted.reshape(shape), largest_terms.reshape(shape)


def _directions(size: int, dtype: np.dtype) -> np.ndarray:
    rng = np.random.default_rng(0)
    shape = _NUM_DIRECTIONS, size
    return (rng.choice([-1, 1], shape) * rng.uniform(0.5, 1, shape)).astype(dtype)


def _reach(position: Numeric) -> Numeric:
    """How many times further than usual each coordinate is moved."""
    xp = namespace(position)
    return xp.maximum(1, abs(position) * xp.finfo(position.dtype).eps / _SHORTEST)


def _disagrees(values: Numeric, predicted: Numeric, largest_terms: Numeric) -> Numeric:
    """Whether the gradient is wrong along each direction.

    Args:
        values: The log density, with last axes for the segment (the longest first) and its end.
        predicted: The segment's rise by the gradient there, which is a sum over the coordinates.
        largest_terms: The size of the largest term in that sum.
    """
    xp = namespace(values, predicted)
    rise = values[..., 1] - values[..., 0]
    error = abs(rise - predicted.mean(-1))
    bend = abs(predicted[..., 1] - predicted[..., 0])
    # The terms may cancel by chance, which must not magnify a small error.
    largest_term = largest_terms.max(-1)
    scale = xp.maximum(xp.maximum(abs(rise), abs(predicted).max(-1)), largest_term)
    last_digit = xp.finfo(values.dtype).eps * abs(values).max(-1)
    rounding = _ROUNDING * last_digit

    # Judge each segment by itself. It may be neither right nor wrong.
    is_steady = bend < _SIMILAR * scale
    allowed = _TOLERANCE * scale + rounding + bend / 2
    has_moved = rise != 0  # a density that has not may have been rounded inside
    is_wrong = is_steady & (error > allowed) & has_moved
    is_right = (error < _TOLERANCE * scale) & (last_digit < _TOLERANCE * scale)

    # A wrong gradient is as wrong on a short segment as on a long one. So a segment is excused if
    # a shorter one has surely under half of its relative error.
    share = error / xp.where(scale > 0, scale, 1)
    most_share = xp.where(is_steady, (error + last_digit) / xp.where(is_steady, scale, 1), xp.inf)
    is_no_longer = np.triu(np.ones((_DISTANCES.size, _DISTANCES.size), bool))[None, None]
    best_of_shorter = xp.where(is_no_longer, most_share[..., None, :], xp.inf).min(-1)
    is_wrong &= share < 2 * best_of_shorter

    # Compare each segment with the next shorter one.
    longer = np.s_[..., :-1]
    shorter = np.s_[..., 1:]
    is_alike = abs(share[shorter] - share[longer]) < _SIMILAR * share[shorter]
    shrinks = 2 * error[shorter] < error[longer]  # the error at a discontinuity would not
    is_twice_wrong = is_wrong[shorter] & is_wrong[longer] & is_alike & shrinks
    is_stair = (scale[shorter] == 0) & (abs(rise) > _STAIR * rounding)[longer]
    return is_twice_wrong.any(-1) & ~is_right.any(-1) & ~is_stair.any(-1)
