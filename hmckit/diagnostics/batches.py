"""Standard errors for streamed means, from the moments of a few batches of each chain's draws."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.diagnostics.streaming import Moments, init_moments, merge_moments, update_moments
from hmckit.trees import namespace

NUM_BATCHES = 32  # of all chains: nearly independent, and enough to give an error to about 13%


def init_batches(example: PyTree, num_chains: int) -> Moments:
    """Empty moments in NumPy, with leading axes (chain, batch)."""
    empty = init_moments(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), example))
    shape = (
        num_chains,
        math.ceil(NUM_BATCHES / max(num_chains, 2)),
    )  # lest one chain's be too short
    return jax.tree.map(lambda x: np.broadcast_to(x, shape + x.shape), empty)


def update_batches(
    moments: Moments, value: PyTree, log_weight: Numeric, draw_number: Numeric
) -> Moments:
    """Add one draw to one chain's batches.

    The draws between two powers of 2 are cut into one stretch for each batch. So the stretches
    grow with the run, and no batch depends on how long the run will be.
    """
    fraction, _ = jnp.frexp(jnp.asarray(draw_number + 1, np.float32))
    batch = ((2 * fraction - 1) * len(moments.weight)).astype(np.int32)
    moments = jax.tree.map(jnp.asarray, moments)
    updated = update_moments(jax.tree.map(lambda x: x[batch], moments), value, log_weight)
    return jax.tree.map(lambda x, new: x.at[batch].set(new), moments, updated)


def as_batches(moments: Moments) -> Moments:
    """Moments of whole chains, as the first of each one's batches."""
    if moments.weight.ndim == 2:
        return moments
    xp = namespace(moments)
    example = jax.tree.map(lambda x: x[0], moments.mean)
    empty = init_batches(example, len(moments.weight))
    return jax.tree.map(lambda x, y: xp.concatenate([x[:, None], y[:, 1:]], 1), moments, empty)


def by_chain(batches: Moments) -> Moments:
    """Pool each chain's batches."""
    return merge_moments(jax.tree.map(lambda x: x.swapaxes(0, 1), batches))


def squared_error(groups: Moments, pooled: Moments) -> PyTree:
    """The variance of the pooled mean, if the groups along the leading axes are independent."""
    xp = namespace(groups)
    axes = tuple(range(groups.weight.ndim))
    squares = (groups.weight / pooled.weight * xp.exp(groups.log_unit - pooled.log_unit)) ** 2

    def of_leaf(means: Numeric, mean: Numeric) -> Numeric:
        shares = squares.reshape(squares.shape + (1,) * mean.ndim)
        terms = xp.where(shares > 0, shares * (means - xp.expand_dims(mean, axes)) ** 2, 0)
        return terms.sum(axis=axes) / (1 - squares.sum())

    return jax.tree.map(of_leaf, groups.mean, pooled.mean)


@np.errstate(all="ignore")
def estimate(batches: Moments, total_draws: int) -> Moments:
    """The pooled moments, with each mean's standard error, ESS and R-hat."""
    xp = namespace(batches)
    chains = by_chain(batches)
    pooled = merge_moments(chains)
    errors = squared_error(batches, pooled)
    groups = chains
    if len(chains.weight) == 1:  # its batches' two halves stand in for chains
        groups = by_chain(jax.tree.map(lambda x: x.reshape(2, -1, *x.shape[2:]), batches))

    def ess(variance: Numeric, error: Numeric) -> Numeric:
        most = total_draws * max(math.log10(total_draws), 1)
        return xp.where(variance == 0, total_draws, xp.minimum(variance / error, most))

    def rhat(variance: Numeric, means: Numeric, within: Numeric) -> Numeric:
        ratio = means.var(axis=0, ddof=1) / within.mean(axis=0)
        return xp.where(variance == 0, 1, (1 + ratio) ** 0.5)

    return pooled._replace(
        mcse=jax.tree.map(xp.sqrt, errors),
        ess=jax.tree.map(ess, pooled.variance, errors),
        rhat=jax.tree.map(rhat, pooled.variance, groups.mean, groups.variance),
    )
