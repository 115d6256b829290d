"""Find x > 0 with φ(x) = 0, given φ(0) = 0 and φ′(0) > 0, one evaluation at a time.

This is Newton's method on φ(x)/x, which lacks the root at 0 and is linear where φ is
quadratic. A bracket guards it, with bisection wherever Newton's steps do not shrink.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

MAX_EVALUATIONS = 60
_GROWTH = 16.0  # the most that x grows in a step, until a root is bracketed


class Search(NamedTuple):
    """A search under way. Evaluate φ at `x`; once `found`, that is the root."""

    x: Array
    low: Array
    high: Array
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
    return Search(guess, jnp.zeros_like(guess), far, far, jnp.int32(0), no, no)


def refine(search: Search, value: Array, slope: Array, tolerance: Array) -> Search:
    """Take in φ and φ′ at `search.x`. A root is where φ is falling and |φ| ≤ `tolerance`."""
    x = search.x
    finite = jnp.isfinite(value + slope)
    found = finite & (abs(value) <= tolerance) & (slope < 0)
    # Just after 0, rounding may hide that φ is positive; its slope still shows it.
    short = finite & ((value > 0) | ((value >= -tolerance) & (slope > 0)))
    low = jnp.where(short, x, search.low)
    high = jnp.where(short, search.high, x)

    newton = x - x * value / (x * slope - value)
    inside = (low < newton) & (newton < jnp.minimum(high, _GROWTH * x))
    shrinking = jnp.isinf(high) | (abs(newton - x) < 0.5 * search.last_step)
    fallback = jnp.where(jnp.isinf(high), 4 * x, 0.5 * (low + high))
    following = jnp.where(found, x, jnp.where(inside & shrinking, newton, fallback))
    blocked = jnp.where(short, search.blocked, ~finite)
    return Search(following, low, high, abs(following - x), search.evaluations + 1, found, blocked)
