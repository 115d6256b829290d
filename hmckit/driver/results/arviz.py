"""Gather a result's draws, statistics and data into ArviZ's groups."""

import zlib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from hmckit.base import Params
from hmckit.driver.results.arviz_labels import (
    Dims,
    Group,
    axis_names,
    checked_dims,
    exported_name,
    from_groups,
    leading_dims,
    require_distinct,
)
from hmckit.trees import leaf_name
from hmckit.validate import require_extra

# The statistics that ArviZ knows by another name.
_NAMES = {
    "logdensity": "lp",
    "acceptance": "acceptance_rate",
    "diverged": "diverging",
    "num_steps": "n_steps",
}
# BFMI and the energy plot take `energy` to include that of a fresh Gaussian momentum. These
# samplers draw one. For the others it is little more than −log p, and would look healthy.
_GAUSSIAN_MOMENTUM = ("nuts", "hmc", "adaptive_step_hmc")
# The groups that have an entry for each observation.
_OBSERVATION_GROUPS = ("observed_data", "log_likelihood", "posterior_predictive")


@dataclass(frozen=True)
class Source:
    """What a NumPyro or PyMC model adds to the export, frozen when the model was sampled.

    Attributes:
        dims: For each variable, the names of its axes.
        coords: Labels for those axes.
        data: Returns the groups that have no draws: "observed_data", and any "constant_data".
        latent: The variables that `log_likelihood` and `posterior_predictive` read.
        log_likelihood: `(posterior) -> group`, with leading axes (chain, draw) on both.
        posterior_predictive: `(posterior, seed) -> group`, with the same leading axes.
        altered: The variables that `keep=` dropped or changed.
        masks: Returns, for each observed variable that has a mask, a boolean for each of its
            independent observations. It is false where the observation is missing.
        keep_names: Whether the model's library looks its variables up in the export by name.
    """

    dims: Dims
    coords: dict[str, Any]
    data: Callable[[], dict[str, Group]]
    latent: Collection[str]
    log_likelihood: Callable[[Group], Group]
    posterior_predictive: Callable[[Group, int], Group]
    altered: Collection[str] = ()
    masks: Callable[[], Group] = dict
    keep_names: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as None, since traced programs cannot be pickled. A saved result has none too."""
        return type(None), ()


def to_arviz(
    result: Any, coords: Any, dims: Any, log_likelihood: bool, posterior_predictive: bool
) -> Any:
    """See `Result.to_arviz`."""
    require_extra("arviz")
    source = result.source
    if log_likelihood or posterior_predictive:
        _require_model(source, "log_likelihood" if log_likelihood else "posterior_predictive")

    posterior = _named_draws(result._stored_draws())
    stats = _statistics(result)
    if stats["log_weight"].any():
        chosen = _resample(stats.pop("log_weight"))
        posterior = {name: values[chosen] for name, values in posterior.items()}
        stats = {name: values[chosen] for name, values in stats.items()}
    groups = {"posterior": posterior, "sample_stats": stats}

    if source is not None:
        groups |= source.data()
        latent = {name: posterior[name] for name in source.latent if name not in source.altered}
        if log_likelihood:
            groups["log_likelihood"] = source.log_likelihood(latent)
        if posterior_predictive:
            seed = zlib.crc32(stats["lp"].tobytes())  # the same for one run, and new for the next
            groups["posterior_predictive"] = source.posterior_predictive(latent, seed)

    dims = checked_dims(dims, groups)
    coords = dict(coords or {})
    if source is None:
        return from_groups(groups, coords, dims)

    # The model's dimensions need not fit a variable that `keep=` has changed.
    model_dims = {name: axes for name, axes in source.dims.items() if name not in source.altered}
    dims = model_dims | dims
    coords = source.coords | coords
    for axes in model_dims.values():
        # The user may label a dimension by the name that it has in the export.
        for axis in filter(None, axes):
            if exported_name(axis) in coords:
                coords.setdefault(axis, coords[exported_name(axis)])
    for name, mask in source.masks().items():
        _drop_missing(name, mask, groups, coords, dims)
    return from_groups(groups, coords, dims, source.keep_names)


def _require_model(source: Source | None, argument: str) -> None:
    if source is None:
        raise ValueError(
            f"{argument}=True needs the model, which a result has only as it comes from "
            "sample_numpyro or sample_pymc, outside jit. Saving or pickling it leaves that out."
        )
    lost = [name for name in source.latent if name in source.altered]
    if lost:
        raise ValueError(
            f"{argument}=True needs every latent variable, but keep= dropped or changed {lost}. "
            "Sample again, and keep those as they are."
        )


def _named_draws(draws: Any) -> Group:
    """Each leaf of the draws, under the name that `summary()` gives it."""
    leaves = jax.tree.leaves_with_path(draws)
    require_distinct(leaf_name(path) for path, _ in leaves)
    return {leaf_name(path): np.asarray(values) for path, values in leaves}


def _statistics(result: Any) -> Group:
    """The result's statistics, with the names and the meanings that ArviZ gives them."""
    stats = {_NAMES.get(name, name): np.asarray(x) for name, x in result.stats.items()}
    if "sticky" in stats:
        stats["diverging"] = stats["diverging"] | stats["sticky"]
    if result.sampler == "nuts":
        stats["reached_max_treedepth"] = stats.pop("capped")
    if not _has_gaussian_momentum(result.sampler, stats):
        del stats["energy"]
    if isinstance(result.params, Params):
        step_size = np.reshape(result.params.step_size, (-1, 1))
        stats["step_size"] = np.broadcast_to(step_size, stats["lp"].shape).copy()
    return stats


def _has_gaussian_momentum(sampler: str, stats: Group) -> bool:
    if sampler != "custom":
        return sampler in _GAUSSIAN_MOMENTUM
    # A user's kernel is judged by its kinetic energy. A Gaussian momentum's is never negative, a
    # microcanonical sampler's has either sign, and a kernel with no momentum reports zero.
    kinetic = stats["energy"] + stats["lp"]
    return bool(kinetic.any() and (kinetic >= 0).all())


def _resample(log_weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Indices (chain, draw) of as many draws again, each repeated in proportion to its weight.

    This is systematic resampling of all the chains laid end to end. The draws stay in order, so
    their autocorrelation still shows, and a chain with much weight runs on into the next row.
    """
    num_chains, num_draws = log_weights.shape
    largest = log_weights.max()
    if not np.isfinite(largest):
        raise ValueError(
            f'The draws cannot be resampled for ArviZ: the largest of stats["log_weight"] is '
            f"{largest}. See result.findings, and sample again."
        )
    cumulative = np.exp(log_weights.astype(float) - largest).cumsum()

    # Each row has its own offset. With one for all, short chains of equal weight would all round
    # the same way, and bias the estimates.
    offsets = np.random.default_rng(0).uniform(size=(num_chains, 1))
    places = np.arange(log_weights.size).reshape(num_chains, num_draws) + offsets
    targets = places / log_weights.size * cumulative[-1]
    return np.unravel_index(np.searchsorted(cumulative, targets), log_weights.shape)


def _drop_missing(
    name: str, mask: np.ndarray, groups: dict[str, Group], coords: dict[str, Any], dims: Dims
) -> None:
    """Leave only the observations that `mask` marks, in every group. It edits its arguments.

    They lie along one new dimension. Its labels are those of the masked axis or, if the mask has
    several axes, the observations' flat indices.
    """
    if name in groups.get("log_likelihood", ()):
        # A mask may depend on a latent variable. A term that counted in any draw must stay.
        mask = mask | (groups["log_likelihood"][name] != 0).any(axis=(0, 1))
    if mask.all():
        return

    for title in _OBSERVATION_GROUPS:
        if name not in groups.get(title, ()):
            continue
        if mask.any():
            index: list[Any] = [slice(None)] * len(leading_dims(title)) + [mask]
            groups[title][name] = groups[title][name][tuple(index)]
        else:
            del groups[title][name]

    labels = np.flatnonzero(mask)
    masked_axes = axis_names(name, mask.ndim, dims)
    if mask.ndim == 1 and masked_axes[0] in coords:
        labels = np.asarray(coords[masked_axes[0]])[mask]
    dimension = f"{name}_index"
    coords.setdefault(dimension, labels)
    dims[name] = [dimension, *dims[name][mask.ndim :]]
