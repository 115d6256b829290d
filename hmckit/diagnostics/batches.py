"""Standard errors for streamed means, from the moments of a few batches of each chain's draws.

A batch is a set of long stretches of one chain. The batches' means are nearly independent, so
their scatter gives the error of the overall mean.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.control import LARGE_DIMENSION
from hmckit.diagnostics.checks import num_superchains
from hmckit.diagnostics.limits import LONG_CHAIN, is_nested
from hmckit.diagnostics.streaming import Moments, init_moments, merge_moments, update_moments
from hmckit.trees import namespace

NUM_BATCHES = 32  # of all chains: few enough to be long, and enough to give an error to about 13%
# Each batch of a large value takes two copies of it. So many give an error to about 18%.
_BATCHES_IF_LARGE = 16


def init_batches(example: PyTree, num_chains: int) -> Moments:
    """Empty moments in NumPy, with leading axes (chain, batch)."""
    empty = init_moments(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), example))
    num_batches = NUM_BATCHES
    if sum(x.size for x in jax.tree.leaves(example)) > LARGE_DIMENSION:
        num_batches = _BATCHES_IF_LARGE
        # Residues would double the memory, and matter only after millions of draws.
        zeros = jax.tree.map(lambda x: np.zeros((), x.dtype), empty.mean)
        empty = empty._replace(residues=(zeros, zeros, empty.weight))
    # A single chain gets only half of the batches, or each would be too short.
    batches_per_chain = math.ceil(num_batches / max(num_chains, 2))
    shape = (num_chains, batches_per_chain)
    return jax.tree.map(lambda x: np.broadcast_to(x, shape + x.shape), empty)


def update_batches(
    moments: Moments, value: PyTree, log_weight: Numeric, draw_number: Numeric
) -> Moments:
    """Add one draw to one chain's batches.

    The draws between two powers of 2 are cut into one stretch for each batch. So the stretches
    grow with the run, and no batch depends on how long the run will be.
    """
    mantissa, _ = jnp.frexp(jnp.asarray(draw_number + 1, np.float32))  # from 0.5 up to 1
    progress = 2 * mantissa - 1  # from the last power of 2 to the next
    batch = (progress * len(moments.weight)).astype(np.int32)
    moments = jax.tree.map(jnp.asarray, moments)
    updated = update_moments(jax.tree.map(lambda x: x[batch], moments), value, log_weight)
    return jax.tree.map(lambda x, new: x.at[batch].set(new), moments, updated)


def as_batches(moments: Moments) -> Moments:
    """Give moments of whole chains an axis of batches, of which all but the first are empty."""
    if moments.weight.ndim == 2:
        return moments
    xp = namespace(moments)
    example = jax.tree.map(lambda x: x[0], moments.mean)
    empty = init_batches(example, len(moments.weight))

    def as_first_batch(whole: Numeric, blank: Numeric) -> Numeric:
        return xp.concatenate([whole[:, None], blank[:, 1:]], axis=1)

    return jax.tree.map(as_first_batch, moments, empty)


def by_chain(batches: Moments) -> Moments:
    """Pool each chain's batches."""
    return merge_moments(jax.tree.map(lambda x: x.swapaxes(0, 1), batches))


def squared_error(groups: Moments, pooled: Moments) -> PyTree:
    """The variance of the pooled mean, if the groups along the leading axes are independent."""
    xp = namespace(groups)
    axes = tuple(range(groups.weight.ndim))
    shares = groups.weight / pooled.weight * xp.exp(groups.log_unit - pooled.log_unit)
    squared_shares = shares**2

    def of_leaf(group_means: Numeric, mean: Numeric) -> Numeric:
        aligned = squared_shares.reshape(shares.shape + (1,) * mean.ndim)
        deviations = group_means - xp.expand_dims(mean, axes)
        terms = xp.where(aligned > 0, aligned * deviations**2, 0)  # an empty group has no mean
        return terms.sum(axis=axes) / (1 - squared_shares.sum())

    return jax.tree.map(of_leaf, groups.mean, pooled.mean)


@np.errstate(all="ignore")
def estimate(batches: Moments, total_draws: int) -> Moments:
    """The pooled moments, with each mean's standard error, ESS and R-hat."""
    xp = namespace(batches)
    num_chains = len(batches.weight)
    num_draws = total_draws // num_chains
    chains = by_chain(batches)
    pooled = merge_moments(chains)
    errors = squared_error(batches, pooled)
    if num_chains == 1:  # R-hat then compares the two halves of its batches
        chains = by_chain(jax.tree.map(lambda x: x.reshape(2, -1, *x.shape[2:]), batches))

    def ess(variance: Numeric, error: Numeric) -> Numeric:
        most = total_draws * max(math.log10(total_draws), 1)  # the cap that stored draws have
        return xp.where(variance == 0, total_draws, xp.minimum(variance / error, most))

    def rhat(variance: Numeric, chain_means: Numeric, chain_variances: Numeric) -> Numeric:
        if is_nested(num_chains, num_draws):
            ratio = _between_superchains(chain_means, chain_variances, num_draws)
        else:
            ratio = chain_means.var(axis=0, ddof=1) / chain_variances.mean(axis=0)
        return xp.where(variance == 0, 1, (1 + ratio) ** 0.5)

    return pooled._replace(
        mcse=jax.tree.map(xp.sqrt, errors),
        ess=jax.tree.map(ess, pooled.variance, errors),
        rhat=jax.tree.map(rhat, pooled.variance, chains.mean, chains.variance),
    )


def _between_superchains(means: Numeric, variances: Numeric, num_draws: int) -> Numeric:
    """The nested R-hat² − 1, from the chains' moments: see `convergence.nested_rhat`."""
    xp = namespace(means)
    num_groups = num_superchains(len(means))
    group_size = len(means) // num_groups
    num_used = num_groups * group_size
    grouped = means[:num_used].reshape(num_groups, group_size, *means.shape[1:])
    within_chains = variances[:num_used].mean(axis=0) * num_draws / max(num_draws - 1, 1)
    between_chains = grouped.var(axis=1, ddof=1).mean(axis=0)
    ratio = grouped.mean(axis=1).var(axis=0, ddof=1) / (within_chains + between_chains)
    each_is_still = (variances == 0).all(axis=0) & (num_draws >= LONG_CHAIN)
    return xp.where(each_is_still, np.inf, ratio)
