"""Choose the coordinates of a large position whose paths the warm-up follows."""

from collections.abc import Sequence

import numpy as np

# So many coordinates are spread over the whole position, which gives their averages within 5%.
# As many again are shared equally among the leaves, so that no small leaf goes unwatched.
_NUM_SPREAD = 512
# A leaf's first and last so many are watched, since a flat position has its scalars at an end.
_AT_EACH_END = 32
_GOLDEN = (5**0.5 - 1) / 2


def watched_coordinates(leaf_sizes: Sequence[int]) -> np.ndarray:
    """About a thousand flat indices, in rising order, with at least one in each leaf."""
    starts = np.cumsum([0, *leaf_sizes])
    chosen = [_spread(starts[-1], _NUM_SPREAD)]
    left = _NUM_SPREAD
    # The smallest leaves go first, and leave what they do not need to the others.
    for place, leaf in enumerate(np.argsort(leaf_sizes, kind="stable")):
        share = max(left // (len(leaf_sizes) - place), 1)
        own = _of_leaf(leaf_sizes[leaf], share)
        chosen.append(starts[leaf] + own)
        left -= len(own)
    return np.unique(np.concatenate(chosen)).astype(np.int32)


def _of_leaf(size: int, count: int) -> np.ndarray:
    if size <= count:
        return np.arange(size)
    ends = np.arange(min(_AT_EACH_END, count // 4))
    return np.concatenate([ends, size - 1 - ends, _spread(size, count - 2 * len(ends))])


def _spread(size: int, count: int) -> np.ndarray:
    """Evenly spread indices. Those of a fixed stride might all lie in one column of a grid."""
    return (np.arange(count) * _GOLDEN % 1 * size).astype(np.int64)
