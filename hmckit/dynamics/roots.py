"""Find x > 0 with φ(x) = 0, given φ(0) = 0 and φ′(0) > 0, one evaluation at a time.

This is Newton's method on φ(x)/x, which lacks the root at 0 and is linear where φ is
quadratic. A bracket guards it, with bisection wherever Newton's steps do not shrink.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

MAX_EVALUATIONS = 60  # enough for bisection alone to reach the precision of float64
_GROWTH = 16.0  # the most that x grows in a step, until a root is bracketed
_FALLBACK_GROWTH = 4  # how x grows before that, where Newton's step is of no use


class Search(NamedTuple):
    """A search under way. Evaluate φ at `x`; once `found`, that is the root."""

    x: Array
    low: Array  # the root lies above this
    high: Array  # and below this, which is infinite until the root is bracketed
    last_step: Array
    evaluations: Array
    found: Array
    blocked: Array  # whether φ is not finite at `high`

    @property
    def capped(self) -> Array:
        """Whether the search has given up."""
        return ~self.found & (self.evaluations >= MAX_EVALUATIONS)


def start_search(guess: Array) -> Search:
    """A search whose first evaluation is at `guess`."""
    far = jnp.full_like(guess, jnp.inf)
    no = jnp.bool_(False)
    return Search(
        x=guess,
        low=jnp.zeros_like(guess),
        high=far,
        last_step=far,
        evaluations=jnp.int32(0),
        found=no,
        blocked=no,
    )


def refine(search: Search, value: Array, slope: Array, tolerance: Array) -> Search:
    """Take in φ and φ′ at `search.x`. A root is where φ is falling and |φ| ≤ `tolerance`."""
    x = search.x
    finite = jnp.isfinite(value + slope)
    found = finite & (abs(value) <= tolerance) & (slope < 0)
    # Just after 0, rounding may hide that φ is positive; its slope still shows it.
    still_rising = (value >= -tolerance) & (slope > 0)
    short = finite & ((value > 0) | still_rising)  # the root lies beyond x
    low = jnp.where(short, x, search.low)
    high = jnp.where(short, search.high, x)

    newton = x - x * value / (x * slope - value)
    inside = (low < newton) & (newton < jnp.minimum(high, _GROWTH * x))
    shrinking = jnp.isinf(high) | (abs(newton - x) < 0.5 * search.last_step)
    fallback = jnp.where(jnp.isinf(high), _FALLBACK_GROWTH * x, 0.5 * (low + high))
    candidate = jnp.where(inside & shrinking, newton, fallback)
    following = jnp.where(found, x, candidate)
    blocked = jnp.where(short, search.blocked, ~finite)
    return Search(following, low, high, abs(following - x), search.evaluations + 1, found, blocked)
