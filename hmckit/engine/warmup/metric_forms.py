"""Read any linear metric in a review, and convert it, whether or not its class is one of ours."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.adapt.decompositions import right_singular
from hmckit.base import Metric, Numeric
from hmckit.control import LARGE_DIMENSION
from hmckit.dynamics.metrics import Dense, Diagonal, Identity, LowRank, marginal_variances
from hmckit.dynamics.noise import uniforms
from hmckit.engine.setup import LARGEST_DENSE, Setup
from hmckit.engine.summary import is_diagonal
from hmckit.engine.warmup.fit import Fit, from_scale, trimmed
from hmckit.trees import namespace, varying_like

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
    if d > LARGE_DIMENSION:
        xp = namespace(metric.inner)
        return xp.asarray(_variances_probe_by_probe(metric.inner, d))
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (_PROBES, d))
    return (metric.apply(signs) ** 2).mean(axis=0)


@partial(jax.jit, static_argnums=1)
def _variances_probe_by_probe(metric: Any, dimension: int) -> jax.Array:
    def add_probe(i: jax.Array, total: jax.Array) -> jax.Array:
        noise = uniforms(jax.random.key(0, impl="threefry2x32"), dimension, np.float32, i)
        squares = metric.apply(jnp.sign(noise - 0.5)) ** 2
        return total + squares.astype(total.dtype)

    zeros = varying_like(jnp.zeros(dimension, np.float32), metric)
    return jax.lax.fori_loop(0, _PROBES, add_probe, zeros) / _PROBES


def on_watched(setup: Setup, metric: Any) -> Any:
    """A metric from `on_rows` for a window's columns. For a large position it is diagonal."""
    if not setup.is_large:
        return metric
    if is_diagonal(metric):
        return Diagonal(metric.scale[setup.watched])
    return Diagonal(variances(metric)[setup.watched] ** 0.5)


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
