"""Draws and statistics under ArviZ's names."""

import zlib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import numpy as np

from hmckit.base import Params
from hmckit.trees import leaf_name
from hmckit.validate import require_extra

Group: TypeAlias = dict[str, np.ndarray]

_NAMES = {
    "logdensity": "lp",
    "acceptance": "acceptance_rate",
    "diverged": "diverging",
    "num_steps": "n_steps",
}
# BFMI and the energy plot take `energy` to include that of a fresh Gaussian momentum. These
# samplers draw one. For the others it is little more than −log p, and would look healthy.
_GAUSSIAN_MOMENTUM = ("nuts", "hmc", "adaptive_step_hmc")


@dataclass(frozen=True)
class Source:
    """What a NumPyro or PyMC model adds to the export, frozen when the model was sampled.

    Attributes:
        dims: For each variable, the names of its axes.
        coords: Labels for those.
        data: Returns the groups that have no draws: "observed_data", and any "constant_data".
        latent: The variables that the next two read.
        log_likelihood: `(posterior) -> group`, with leading axes (chain, draw) on both.
        posterior_predictive: `(posterior, seed) -> group`, likewise.
        altered: The variables that `keep=` dropped or changed.
    """

    dims: dict[str, list[str]]
    coords: dict[str, Any]
    data: Callable[[], dict[str, Group]]
    latent: Collection[str]
    log_likelihood: Callable[[Group], Group]
    posterior_predictive: Callable[[Group, int], Group]
    altered: Collection[str] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        """Traced programs cannot be pickled, so a pickled result is like a saved one."""
        return type(None), ()


def to_arviz(
    result: Any, coords: Any, dims: Any, log_likelihood: bool, posterior_predictive: bool
) -> Any:
    """See `Result.to_arviz`."""
    require_extra("arviz")
    source = result.source
    if log_likelihood or posterior_predictive:
        _require_model(source, "log_likelihood" if log_likelihood else "posterior_predictive")

    posterior = {leaf_name(p): np.asarray(x) for p, x in jax.tree.leaves_with_path(result.draws)}
    stats = _statistics(result)
    if stats["log_weight"].any():
        chosen = _resample(stats.pop("log_weight"))
        posterior, stats = jax.tree.map(lambda x: x[chosen], (posterior, stats))
    groups = {"posterior": posterior, "sample_stats": stats}
    if source is None:
        return from_groups(groups, coords or {}, dims or {})

    groups |= source.data()
    latent = {name: posterior[name] for name in source.latent if name not in source.altered}
    if log_likelihood:
        groups["log_likelihood"] = source.log_likelihood(latent)
    if posterior_predictive:
        seed = zlib.crc32(stats["lp"].tobytes())  # the same for one run, and new for the next
        groups["posterior_predictive"] = source.posterior_predictive(latent, seed)
    known = {name: axes for name, axes in source.dims.items() if name not in source.altered}
    return from_groups(groups, source.coords | (coords or {}), known | (dims or {}))


def from_groups(groups: dict[str, Group], coords: dict[str, Any], dims: dict[str, Any]) -> Any:
    """An `InferenceData` or a `DataTree`, whichever the installed ArviZ works with."""
    arviz = require_extra("arviz")
    is_tree = not arviz.__version__.startswith("0.")

    def allowed(name: str) -> str:
        return name.replace("/", ".") if is_tree else name  # a DataTree reads "/" as a path

    def dataset(title: str, group: Group) -> Any:
        has_draws = not title.endswith("_data")
        leading = ["chain", "draw"] if has_draws else []
        named = {} if title == "sample_stats" else dims  # a variable may be called "energy"
        # A log likelihood lacks the last axes of a multivariate observation.
        axes = {n: named[n][: x.ndim - len(leading)] for n, x in group.items() if n in named}
        made = arviz.dict_to_dataset(
            {allowed(name): x for name, x in group.items()},
            coords={allowed(name): labels for name, labels in coords.items()},
            dims={allowed(name): [a and allowed(a) for a in axes[name]] for name in axes},
            attrs={"inference_library": "hmckit"},
            **{"sample_dims" if is_tree else "default_dims": leading},
        )
        # ArviZ gives a number an axis, so PyMC would see new data and draw from the prior.
        added = [a for name, x in group.items() if not x.ndim for a in made[allowed(name)].dims]
        return made.squeeze(added, drop=True)

    datasets = {title: dataset(title, group) for title, group in groups.items() if group}
    if is_tree:
        return require_extra("xarray").DataTree.from_dict(datasets)
    return arviz.InferenceData(**datasets)


def _require_model(source: Source | None, argument: str) -> None:
    if source is None:
        raise ValueError(
            f"{argument}=True needs the model, which a result has only as it comes from "
            "sample_numpyro or sample_pymc, outside jit. Saving or pickling it leaves that out."
        )
    if lost := [name for name in source.latent if name in source.altered]:
        raise ValueError(
            f"{argument}=True needs every latent variable, but keep= dropped or changed {lost}. "
            "Sample again, and keep those as they are."
        )


def _statistics(result: Any) -> Group:
    stats = {_NAMES.get(name, name): np.asarray(x) for name, x in result.stats.items()}
    if "sticky" in stats:
        stats["diverging"] = stats["diverging"] | stats["sticky"]
    if result.sampler == "nuts":
        stats["reached_max_treedepth"] = stats.pop("capped")
    # A user's own kernel shows its kind: only a Gaussian momentum's energy is never negative.
    kinetic = stats["energy"] + stats["lp"]
    is_own_hmc = result.sampler == "custom" and kinetic.any() and (kinetic >= 0).all()
    if result.sampler not in _GAUSSIAN_MOMENTUM and not is_own_hmc:
        del stats["energy"]
    if isinstance(result.params, Params):
        step_size = np.reshape(result.params.step_size, (-1, 1))
        stats["step_size"] = np.broadcast_to(step_size, stats["lp"].shape).copy()
    return stats


def _resample(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Systematic resampling within each chain, which keeps the draws in order."""
    num_chains, num_draws = log_weights.shape
    totals = np.exp(log_weights - log_weights.max(axis=1, keepdims=True)).cumsum(1, dtype=float)
    grid = (np.arange(num_draws) + 0.5) / num_draws
    draws = np.stack([np.searchsorted(total, grid * total[-1]) for total in totals])
    return np.arange(num_chains)[:, None], draws
