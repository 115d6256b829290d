"""Read any linear metric in a review, and convert it, whether or not its class is one of ours."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.adapt.decompositions import right_singular
from hmckit.base import Metric, Numeric
from hmckit.dynamics.metrics import Dense, Diagonal, Identity, LowRank, marginal_variances
from hmckit.engine.setup import LARGEST_DENSE, Setup
from hmckit.engine.warmup.fit import Fit, from_scale, trimmed
from hmckit.trees import namespace

# So many random vectors give each variance of a metric within about a quarter.
_PROBES = 32


class OnRows(NamedTuple):
    """A metric of the user's own class, made to work on rows of vectors, as the reviews need.

    All that it promises itself is to work on one JAX vector.
    """

    inner: Any
    dimension: int

    def apply(self, momentum: Numeric) -> Numeric:
        return self._on_rows("apply", momentum)

    def apply_transpose(self, gradient: Numeric) -> Numeric:
        return self._on_rows("apply_transpose", gradient)

    def _on_rows(self, method: str, rows: Numeric) -> Numeric:
        inner = jax.tree.map(jnp.asarray, self.inner)
        results = jax.vmap(getattr(inner, method))(rows.reshape(-1, rows.shape[-1]))
        return namespace(rows, self.inner).asarray(results, rows.dtype).reshape(rows.shape)


def is_ours(metric: Any) -> bool:
    """Whether a linear metric is one that `hmckit.metrics` makes."""
    return isinstance(metric, Diagonal | Dense | LowRank)


def on_rows(metric: Any, dimension: int) -> Metric:
    """The metric in a form whose `apply` and `apply_transpose` take any leading axes."""
    return metric if is_ours(metric) else OnRows(metric, dimension)


def variances(metric: Any) -> Numeric:
    """The diagonal of SSᵀ, for a metric from `on_rows`. For a user's large one it is estimated."""
    if not isinstance(metric, OnRows):
        return marginal_variances(metric)
    d = metric.dimension
    if d <= _PROBES:
        return (metric.apply(np.eye(d, dtype=np.float32)) ** 2).sum(axis=0)
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (_PROBES, d))
    return (metric.apply(signs) ** 2).mean(axis=0)


def in_fixed_shape(setup: Setup, metric: Any, dtype: np.dtype) -> Fit:
    """A linear metric in the shape of the default's fits, or as much of it as that holds."""
    xp = namespace(metric)
    d = setup.dimension
    if isinstance(metric, Identity | Diagonal):
        return trimmed(setup, from_scale(setup, metric.apply(xp.ones(d, dtype))))
    if not is_ours(metric) and d > LARGEST_DENSE:
        return trimmed(
            setup, from_scale(setup, xp.sqrt(variances(OnRows(metric, d))).astype(dtype))
        )
    if not isinstance(metric, LowRank):
        factor = on_rows(metric, d).apply_transpose(xp.eye(d, dtype=dtype))
        scale = xp.sqrt((factor**2).sum(axis=1))
        stretch, directions = right_singular((factor / scale[:, None]).T)
        metric = LowRank(scale, directions, stretch)
    # Fill it up with idle directions, and keep as many as fit, the strongest first.
    idle = from_scale(setup, metric.scale)
    directions = xp.concatenate([metric.directions, idle.directions])
    stretch = xp.concatenate([metric.stretch, idle.stretch])
    order = xp.argsort(-abs(xp.log(stretch)), stable=True)[: setup.max_rank]
    return trimmed(setup, LowRank(metric.scale, directions[order], stretch[order]))
