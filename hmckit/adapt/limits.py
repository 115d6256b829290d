"""Keep tuning finite, whatever a cold start or an improper target feeds it."""

import math

import jax
import jax.numpy as jnp

from hmckit.base import Numeric, PyTree
from hmckit.trees import namespace, select

# The limit on the log of a step or a length. Float32 holds e⁸⁸, which leaves room to sum them.
LOG_LIMIT = 80.0
LARGEST = math.exp(LOG_LIMIT)
# The limit on a distance from a mean. Float32 can sum 10⁸ of its squares.
LARGEST_DEVIATION = 1e15


def bounded(value: Numeric, limit: float = LOG_LIMIT) -> Numeric:
    """The value clipped to ±limit, with 0 in place of NaN."""
    xp = namespace(value)
    return xp.clip(xp.where(xp.isnan(value), 0, value), -limit, limit)


def finite_or(estimate: PyTree, fallback: PyTree) -> PyTree:
    """The estimate if all of it is finite, and otherwise the fallback."""
    finite = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(estimate)]).all()
    return select(finite, estimate, fallback)
