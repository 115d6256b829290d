"""The evidence, from the terms that each draw leaves in the stats.

For two densities with integrals Z₀ and Z₁, Z₁/Z₀ = E₀√(p₁/p₀) / E₁√(p₀/p₁): the geometric bridge
of Meng and Wong (1996), whose terms always have a finite variance. The ladder's pairs multiply up
to the evidence, as stepping stones. So does the one pair from the modes' mixture to the posterior,
which is far more precise when those modes hold most of the mass.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from hmckit.base import Numeric
from hmckit.trees import namespace

_BATCHES = 8  # in each chain, for the standard error
_FEWEST_TRIPS = 20  # too few round trips add at most 1/20 to the error; a finding reports them


class Estimate(NamedTuple):
    """A log evidence and its standard error."""

    value: Numeric
    error: Numeric


def log_evidence(stats: Mapping[str, Any]) -> Estimate:
    """Estimate the log integral of the density from a tempered run.

    There are two routes: stepping stones up the ladder, and one bridge from the normals that were
    fitted to the modes. This takes the one with the smaller standard error.

    Args:
        stats: `result.stats`, or `infos._asdict()` with leading axes of chains and draws. The
            chains must share their params. Any axes before those are separate fits.

    Returns:
        A named tuple with the `value` and its standard `error`.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.tempered(lambda x: -0.5 * x**2, hmckit.random_walk, num_levels=4)
        >>> state = kernel.init(key, 1.0)
        >>> params = hmckit.tempering.initial_params(1.0, num_levels=4, max_modes=0)
        >>> transform = hmckit.tempering.adaptation()
        >>> state, params, _ = hmckit.warmup(key, kernel, state, params, transform, 320)
        >>> _, (_, infos) = hmckit.run(key, kernel, state, params, 1000)
        >>> one_chain = jax.tree.map(lambda x: np.asarray(x)[None], infos._asdict())
        >>> value, error = hmckit.tempering.log_evidence(one_chain)
        >>> bool(abs(value - np.log(2 * np.pi) / 2) < 4 * error)
        True
    """
    xp = namespace(stats)
    stones, bridge = both_routes(stats)
    use_bridge = bridge.error < stones.error
    value = xp.where(use_bridge, bridge.value, stones.value)
    error = xp.where(use_bridge, bridge.error, stones.error)
    return Estimate(value[()], error[()])  # NumPy's scalars, and not arrays of no axes


def has_evidence(stats: Mapping[str, Any]) -> bool:
    """Whether these stats hold the terms that `log_evidence` needs."""
    return "stones" in stats


def both_routes(stats: Mapping[str, Any]) -> tuple[Estimate, Estimate]:
    """The estimate by the ladder's stones, and that by the bridge from the modes."""
    xp = namespace(stats)
    # A mode too light to be met in this many round trips would be missing from either.
    trips = stats["num_round_trips"].sum(axis=(-2, -1))
    unseen_mass = 1 / xp.maximum(trips, _FEWEST_TRIPS)

    def estimate(terms: Numeric) -> Estimate:
        product = _product_of_bridges(terms)
        return product._replace(error=xp.hypot(product.error, unseen_mass))

    return estimate(stats["stones"]), estimate(stats["bridge"][..., None])


def _product_of_bridges(terms: Numeric) -> Estimate:
    """The sum of the pairs' log ratios, from log terms shaped (..., chain, draw, 2, pair).

    The axis of length 2 has the terms of each ratio's numerator, and then those of its denominator.
    """
    xp = namespace(terms)
    chains_and_draws = (-4, -3)
    *fits, num_chains, num_draws = terms.shape[:-2]
    largest = terms.max(axis=chains_and_draws, keepdims=True, initial=-xp.inf)
    usable = xp.isfinite(largest)
    ratios = xp.exp(xp.where(usable, terms, 0) - xp.where(usable, largest, 0))
    means = ratios.mean(axis=chains_and_draws, keepdims=True)
    log_means = xp.where(usable, largest + xp.log(means), xp.nan).squeeze(chains_and_draws)
    value = _numerators_less_denominators(log_means)

    # To first order, the estimate's error is the mean of this series over chains and draws. Its
    # variance is taken from batches of draws, or from whole chains if they differ more.
    series = _numerators_less_denominators(ratios / means)
    size = max(num_draws // _BATCHES, 1)
    whole_batches = series[..., : num_draws - num_draws % size]
    batch_means = whole_batches.reshape(*fits, -1, size).mean(-1)
    by_batches = batch_means.var(-1) / max(batch_means.shape[-1] - 1, 1)
    by_chains = series.mean(-1).var(-1) / max(num_chains - 1, 1)
    rounding = xp.finfo(terms.dtype).eps * abs(log_means).sum(axis=(-2, -1))
    error = xp.sqrt(xp.maximum(by_batches, by_chains)) + rounding
    return Estimate(value, xp.where(xp.isfinite(value), error, xp.inf))


def _numerators_less_denominators(x: Numeric) -> Numeric:
    """Summed over the pairs, for an array shaped (..., 2, pair)."""
    return (x[..., 0, :] - x[..., 1, :]).sum(-1)
