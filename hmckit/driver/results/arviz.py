"""Draws and statistics under ArviZ's names."""

from typing import Any

import jax
import numpy as np

from hmckit.base import Params
from hmckit.trees import leaf_name
from hmckit.validate import require_extra

_NAMES = {
    "logdensity": "lp",
    "acceptance": "acceptance_rate",
    "diverged": "diverging",
    "num_steps": "n_steps",
    "capped": "reached_max_treedepth",
}


def to_arviz(
    result: Any, coords: Any, dims: Any, log_likelihood: bool, posterior_predictive: bool
) -> Any:
    """See `Result.to_arviz`."""
    draws, stats, params = result.draws, result.stats, result.params
    arviz = require_extra("arviz")
    posterior = {leaf_name(path): x for path, x in jax.tree.leaves_with_path(draws)}
    sample_stats = {_NAMES.get(name, name): x for name, x in stats.items()}
    if isinstance(params, Params):
        step_size = np.reshape(params.step_size, (-1, 1))
        sample_stats["step_size"] = np.broadcast_to(step_size, stats["logdensity"].shape).copy()
    if stats["log_weight"].any():
        chosen = _resample(sample_stats.pop("log_weight"))
        posterior = {name: x[chosen] for name, x in posterior.items()}
        sample_stats |= {name: sample_stats[name][chosen] for name in ("lp", "energy")}
    groups = {"posterior": posterior, "sample_stats": sample_stats}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)


def _resample(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Systematic resampling within each chain, which keeps the draws in order."""
    num_chains, num_draws = log_weights.shape
    totals = np.exp(log_weights - log_weights.max(axis=1, keepdims=True)).cumsum(1, dtype=float)
    grid = (np.arange(num_draws) + 0.5) / num_draws
    draws = np.stack([np.searchsorted(total, grid * total[-1]) for total in totals])
    return np.arange(num_chains)[:, None], draws
