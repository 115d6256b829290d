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


class Estimate(NamedTuple):
    """A log evidence and its standard error."""

    value: Numeric
    error: Numeric


def log_evidence(stats: Mapping[str, Any]) -> Estimate:
    """The log integral of the density, by the more precise of the two routes.

    Args:
        stats: `result.stats`, or `infos._asdict()` with leading axes of chains and draws. The
            chains must share their params. Any axes before those are separate fits.
    """
    xp = namespace(stats)
    stones, bridge = both_routes(stats)
    use_bridge = bridge.error < stones.error
    return Estimate(*(xp.where(use_bridge, *pair)[()] for pair in zip(bridge, stones, strict=True)))


def both_routes(stats: Mapping[str, Any]) -> tuple[Estimate, Estimate]:
    """By the ladder's stones, and by the bridge from the modes."""
    xp = namespace(stats)
    # A mode too light to be met in this many round trips would be missing from either.
    unseen = 1 / xp.maximum(stats["num_round_trips"].sum(axis=(-2, -1)), 20)
    routes = _multiply(stats["stones"]), _multiply(stats["bridge"][..., None])
    stones, bridge = (Estimate(value, xp.hypot(error, unseen)) for value, error in routes)
    return stones, bridge


def _multiply(terms: Numeric) -> Estimate:
    """From log terms shaped (..., chain, draw, 2, pair)."""
    xp = namespace(terms)
    axes = (-4, -3)
    *fits, num_chains, num_draws = terms.shape[:-2]
    largest = terms.max(axis=axes, keepdims=True, initial=-xp.inf)
    usable = xp.isfinite(largest)
    ratios = xp.exp(xp.where(usable, terms, 0) - xp.where(usable, largest, 0))
    means = ratios.mean(axis=axes, keepdims=True)
    logs = xp.where(usable, largest + xp.log(means), xp.nan)[..., 0, 0, :, :]
    value = (logs[..., 0, :] - logs[..., 1, :]).sum(-1)

    # To first order, the estimate's error is the mean of this series.
    series = ((ratios / means)[..., 0, :] - (ratios / means)[..., 1, :]).sum(-1)
    size = max(num_draws // _BATCHES, 1)
    batches = series[..., : num_draws - num_draws % size].reshape(*fits, -1, size).mean(-1)
    variance = batches.var(-1) / max(batches.shape[-1] - 1, 1)
    between_chains = series.mean(-1).var(-1) / max(num_chains - 1, 1)
    rounding = xp.finfo(terms.dtype).eps * abs(logs).sum(axis=(-2, -1))
    error = xp.sqrt(xp.maximum(variance, between_chains)) + rounding
    return Estimate(value, xp.where(xp.isfinite(value), error, xp.inf))
