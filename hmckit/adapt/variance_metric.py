"""A metric from the variances of the draws."""

from collections.abc import Hashable

import jax.numpy as jnp
from jax import Array

from hmckit.adapt.limits import LARGEST_DEVIATION, finite_or
from hmckit.adapt.pooling import Spread, num_chains
from hmckit.adapt.schedules import Schedule, at_window_ends
from hmckit.base import Adaptation, Info, Params, State
from hmckit.dynamics.metrics import Dense, Diagonal, marginal_variances, recast
from hmckit.trees import flatten
from hmckit.validate import require_choice

# A chain that never moved shows only that its metric is too wide. Its variances are divided by
# this.
_SHRINK_IF_STUCK = 100
# With under two draws for each dimension, correlations are shrunk by at least this share, since
# their matrix is then singular or nearly so.
_LEAST_SHRINKAGE = 0.1


def variance_metric(
    structure: str = "diagonal",
    *,
    schedule: Schedule | None = None,
    axis_name: Hashable | None = None,
) -> Adaptation:
    """Tune `metric` to the covariance of each window's draws, as Stan does.

    Correlations are shrunk by the share of them that is noise, so a window that is shorter
    than the dimension does no harm.

    Args:
        structure: "diagonal" or "dense".
        schedule: When to apply the estimate and start a new one; `windows()` by default.
        axis_name: The named axis of chains to pool over.

    Returns:
        An `Adaptation`.

    Raises:
        ValueError: If `structure` is unknown.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.hmc(lambda x: -0.5 * jnp.sum((x / 10) ** 2))  # a normal with sd 10
        >>> state = kernel.init(key, jnp.ones(3))
        >>> params = hmckit.Params(step_size=0.5, length=1.5)
        >>> transform = hmckit.adapt.variance_metric()
        >>> _, params, _ = hmckit.warmup(key, kernel, state, params, transform, 1000)
        >>> print(params.metric.apply(jnp.ones(3)).round(-1))
        [10. 10. 10.]
    """
    require_choice("structure", structure, ("diagonal", "dense"))
    dense = structure == "dense"

    def init(params: Params, state: State) -> Spread:
        return Spread.empty(flatten(state.position), full=dense)

    def update(tuning: Spread, params: Params, state: State, info: Info) -> tuple[Params, Spread]:
        form = Dense(tuning.squares) if dense else Diagonal(tuning.squares)
        params = params._replace(metric=recast(params.metric, like=form))
        return params, tuning.add(flatten(state.position))

    def final(tuning: Spread, params: Params) -> Params:
        covariance = tuning.variance(axis_name)
        variance = jnp.diag(covariance) if dense else covariance
        if_stuck = marginal_variances(params.metric) / _SHRINK_IF_STUCK
        scale = jnp.sqrt(jnp.where(variance > 0, variance, if_stuck))
        scale = jnp.clip(scale, 1 / LARGEST_DEVIATION, LARGEST_DEVIATION)
        if not dense:
            return params._replace(metric=Diagonal(scale))
        count = tuning.size * num_chains(axis_name)
        correlation = _shrunk(covariance / jnp.outer(scale, scale), count)
        fitted = Dense(scale[:, None] * jnp.linalg.cholesky(correlation))
        return params._replace(metric=finite_or(fitted, Dense(jnp.diag(scale))))

    return at_window_ends(Adaptation(init, update, final), schedule)


def _shrunk(correlation: Array, count: Array) -> Array:
    """Shrink correlations toward 0 by the share of them that is noise (Schäfer and Strimmer, 2005).

    From n independent draws, a correlation r has the variance (1 − r²)²/n. Successive draws are
    dependent, so n is taken to be half of `count`.
    """
    dimension = len(correlation)
    identity = jnp.eye(dimension, dtype=correlation.dtype)
    off_diagonal = correlation * (1 - identity)
    noise = ((1 - identity) * (1 - off_diagonal**2) ** 2).sum() / (count / 2)
    total = (off_diagonal**2).sum() + 1e-20
    for_few_draws = jnp.where(count < 2 * dimension, _LEAST_SHRINKAGE, 0)
    for_rounding = 10 * dimension * jnp.finfo(correlation.dtype).eps  # so that Cholesky succeeds
    share = jnp.clip(noise / total, for_few_draws + for_rounding, 1)
    return identity + (1 - share) * off_diagonal
