"""Find out which axes of a leaf couple neighbouring sites, and which of those wrap around.

Some sites are *nudged*, and the *response* is the change in the gradient at the others. That is
zero if the sites are independent given the rest, so it shows a coupling however weak it is at
the start. This is array code for NumPy or JAX, and costs a few gradients for each axis.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hmckit.base import Numeric
from hmckit.dynamics.maps.bases import BasisKind
from hmckit.grids.patterns import pattern
from hmckit.grids.plan import Grid
from hmckit.trees import namespace

# From rows of flat points to their log densities and gradients.
Evaluate = Callable[[Numeric], tuple[Numeric, Numeric]]

SHORTEST_AXIS = 8  # a shorter one has too few sites to tell by, and too few frequencies to matter
_NUDGE = 0.05  # a start is spread over a few units, so this is small but well above its rounding
# Two sites that share one of their two neighbours have responses whose signs correlate by 1/3.
# Longer couplings give more, and couplings in no order give 0. This is half of that third.
_LEAST_AGREEMENT = 1 / 6
_LEAST_ERRORS = 3.5  # it must also be so many standard errors, which chance gives once in 4,000
# A leaf is nudged again and again, until so many pairs of signs give that within about 0.03.
_PAIRS = 1024
_MOST_PATTERNS = 16
# See `unflattened_shape` for these two.
_ROW_CONTRAST = 2
_NUM_SITES = 9


def basis_kinds(evaluate: Evaluate, point: Numeric, grid: Grid) -> tuple[Numeric, int]:
    """The `BasisKind` of each axis, and the number of gradients spent."""
    xp = namespace(point)
    axes = [axis for axis, size in enumerate(grid.shape) if size >= SHORTEST_AXIS]
    kinds: list[Any] = [BasisKind.SITES] * len(grid.shape)
    if not axes:
        return xp.asarray(kinds, np.int32), 0
    num_patterns = min(math.ceil(2 * _PAIRS / math.prod(grid.shape)), _MOST_PATTERNS)
    noise = pattern(xp, 0, num_patterns * math.prod(grid.shape), point.dtype)
    noise = noise.reshape(num_patterns, *grid.shape)

    for axis in axes:
        site = xp.indices(noise.shape, sparse=True)[axis + 1]
        nudges = [xp.where(site == 0, noise[:1], 0), xp.where(site % 2 == 0, noise, 0)]
        own = xp.moveaxis(_responses(evaluate, point, grid, xp.concatenate(nudges)), axis + 1, -1)
        of_grid = xp.where(_wraps_around(own[0]), BasisKind.PERIODIC, BasisKind.COSINE)
        kinds[axis] = xp.where(_couples_neighbours(own[1:]), of_grid, BasisKind.SITES)
    spent = len(axes) * (num_patterns + 2)
    return xp.stack([xp.asarray(kind, np.int32) for kind in kinds]), spent


def unflattened_shape(evaluate: Evaluate, point: np.ndarray, grid: Grid) -> tuple[int, ...]:
    """The shape of the grid that a vector holds row by row, or else the vector's own.

    A few sites are nudged in turn, for two gradients each. A site's neighbour in the next row lies
    a whole row further on, and responds far more than the sites half a row away. Along a series,
    the response only fades with distance. This needs values, since it gives a shape.
    """
    (size,) = grid.shape
    reach = size // 4

    def response_after(site: int) -> np.ndarray:
        nudge = np.zeros((1, size), np.float32)
        nudge[0, site] = 1
        return abs(_responses(evaluate, point, grid, nudge)[0, site : site + reach])

    # A site on an edge has its neighbours elsewhere, but most of these sites lie on none.
    fractions = (1 + pattern(np, 0, _NUM_SITES, np.float64)) / 2
    sites = (fractions * (size - reach)).astype(int)
    response = np.median([response_after(site) for site in sites], axis=0)
    strides = [1]
    for stride in range(SHORTEST_AXIS, size // SHORTEST_AXIS + 1):
        finer = strides[-1]
        if size % stride or stride % finer or stride < SHORTEST_AXIS * finer:
            continue
        is_peak = response[stride] > max(response[stride - finer], response[stride + finer])
        between = response[stride // finer // 2 * finer]
        is_like_a_neighbour = response[stride] > max(_ROW_CONTRAST * between, response[1] / 10)
        if is_peak and is_like_a_neighbour:
            strides.append(stride)
    ends = [*strides[1:], size]
    return tuple(end // stride for stride, end in zip(strides, ends, strict=True))[::-1]


def holds_scalars(evaluate: Evaluate, point: np.ndarray, grid: Grid) -> bool:
    """Whether a vector holds a model's scalars beside its field, for three gradients.

    A stretch of sites is nudged. Far from it, a field's response is small or smooth. A scale's
    stands out from its neighbours', and by more than the nudged sites respond themselves.
    """
    (size,) = grid.shape
    eighth = 8 * np.arange(size) // size
    distances = np.stack([abs(eighth - 2), abs(eighth - 5)])
    nudges = np.where(distances == 0, pattern(np, 0, size, point.dtype)[None], 0)
    for response, distance in zip(
        _responses(evaluate, point, grid, nudges), distances, strict=True
    ):
        jumps = abs(np.diff(response))[distance[1:] > 1]
        if jumps.max() > np.sqrt(np.mean(response[distance == 0] ** 2)):
            return True
    return False


def _responses(evaluate: Evaluate, point: Numeric, grid: Grid, nudges: Numeric) -> Numeric:
    """The change in the grid's gradient under each nudge, or 0 where that is not finite."""
    xp = namespace(point)
    flat = (_NUDGE * nudges).reshape(len(nudges), -1).astype(point.dtype)
    padded = xp.pad(flat, ((1, 0), (grid.start, len(point) - grid.stop)))  # row 0 is the point
    _, gradients = evaluate(point[None] + padded)
    gradients = gradients[:, grid.start : grid.stop]
    changes = (gradients[1:] - gradients[:1]).reshape(nudges.shape)
    return xp.where(xp.isfinite(changes), changes, 0)


def _couples_neighbours(responses: Numeric) -> Numeric:
    """From the responses to nudges at the even sites of the last axis."""
    xp = namespace(responses)
    odd = responses[..., 1::2]
    # A term that couples all sites alike, such as one in their sum, says nothing of their order.
    # The median takes it off even if the responses are skewed, as those of a softmax are.
    signs = xp.sign(odd - xp.median(odd, axis=-1, keepdims=True))
    signs = signs - signs.mean(axis=-1, keepdims=True)  # ties may leave one sign in excess
    agreements = (signs[..., 1:] * signs[..., :-1]).mean(axis=0)  # of each pair, over the patterns
    # In a random order, m values whose mean is 0 correlate by −1/(m − 1).
    by_chance = -(signs**2).mean() / (odd.shape[-1] - 1)
    # If every pattern gives the same signs, as with a softmax, more patterns remove no noise.
    error = agreements.std() / math.sqrt(agreements.size)
    return agreements.mean() - by_chance > xp.maximum(_LEAST_AGREEMENT, _LEAST_ERRORS * error)


def _wraps_around(response: Numeric) -> Numeric:
    """From the response to a nudge at site 0 of the last axis: is the last site its neighbour?"""
    last = response[..., -1]
    from_neighbour = abs(last - response[..., 1]).sum()
    from_far_site = abs(last - response[..., response.shape[-1] // 2]).sum()
    return from_neighbour < from_far_site
