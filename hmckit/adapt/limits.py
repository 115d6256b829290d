"""Keep tuning finite, whatever a cold start or an improper target feeds it."""

import math

import jax
import jax.numpy as jnp

from hmckit.base import Numeric, PyTree
from hmckit.trees import namespace, select

LOG_LIMIT = 80.0  # of a step or a length: float32 holds e⁸⁸, which leaves room to sum them
LARGEST = math.exp(LOG_LIMIT)
LARGEST_DEVIATION = 1e15  # float32 can sum 10⁸ of its squares


def bounded(value: Numeric, limit: float = LOG_LIMIT) -> Numeric:
    """The value within ±limit, with 0 for NaN."""
    xp = namespace(value)
    return xp.clip(xp.where(xp.isnan(value), 0, value), -limit, limit)


def finite_or(estimate: PyTree, fallback: PyTree) -> PyTree:
    """The estimate, unless any part of it is not finite."""
    finite = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(estimate)]).all()
    return select(finite, estimate, fallback)
