"""What `to_arviz` needs of a PyMC model: its coords, its data and its likelihood."""

import copy
import pickle
from typing import Any

import numpy as np

from hmckit.driver.results.arviz import Source
from hmckit.driver.results.arviz_labels import Group, exported_name, from_groups
from hmckit.validate import require_extra


def snapshot(model: Any) -> Source:
    """Copy the model now. PyMC's own functions then work on that copy, one draw at a time."""
    pymc = require_extra("pymc")
    exports = pymc.backends.arviz
    coords, dims = exports.coords_and_dims_for_inferencedata(model)
    data = {
        "observed_data": exports.find_observations(model),
        # Without these, PyMC would take the data to have changed, and sample from the prior.
        "constant_data": exports.find_constants(model),
    }
    data = {title: {n: np.array(x) for n, x in group.items()} for title, group in data.items()}
    coords = copy.deepcopy(coords)
    pickled = _pickle(model)

    def restore(posterior: Group, argument: str) -> tuple[Any, Any]:
        """The copy of the model, and the draws as PyMC takes them."""
        if isinstance(pickled, Exception):
            raise ValueError(
                f"{argument}=True needs a copy of the model, which could not be made. Call PyMC's "
                "compute_log_likelihood or sample_posterior_predictive on to_arviz() instead."
            ) from pickled
        frozen = pickle.loads(pickled)
        if not frozen.observed_RVs:
            raise ValueError(f"{argument}=True needs an observed variable, and there is none.")
        # PyMC cannot rebuild a model that has initial values, and a frozen one has no setter.
        frozen.rvs_to_initial_values.update(dict.fromkeys(frozen.free_RVs))
        # The export may have to rename a dimension with a "/". PyMC would take it to have changed,
        # and draw its variables from the prior, unless its length is made a constant.
        renamed = [name for name in frozen.coords if exported_name(name) != name]
        if renamed:
            optimization = require_extra("pymc.model.transform.optimization")
            frozen = optimization.freeze_dims_and_data(frozen, dims=renamed, data=[])
        groups = {"posterior": _as_one_chain(posterior)} | data
        return frozen, from_groups(groups, coords, dims)

    def log_likelihood(posterior: Group) -> Group:
        frozen, draws = restore(posterior, "log_likelihood")
        found = pymc.compute_log_likelihood(
            draws, model=frozen, extend_inferencedata=False, progressbar=False
        )
        return _as_chains({name: found[name].values for name in found.data_vars}, posterior)

    def posterior_predictive(posterior: Group, seed: int) -> Group:
        frozen, draws = restore(posterior, "posterior_predictive")
        simulated = pymc.sample_posterior_predictive(
            draws, model=frozen, random_seed=seed, return_inferencedata=False, progressbar=False
        )
        return _as_chains(simulated, posterior)

    latent = [variable.name for variable in model.free_RVs]
    return Source(
        dims, coords, lambda: data, latent, log_likelihood, posterior_predictive, keep_names=True
    )


def _as_one_chain(posterior: Group) -> Group:
    """The chains end to end. PyMC would warn for each variable if chains outnumbered draws."""
    return {n: x.reshape(1, len(x) * x.shape[1], *x.shape[2:]) for n, x in posterior.items()}


def _as_chains(group: Group, posterior: Group) -> Group:
    """Undo `_as_one_chain`, for a group that was computed from `posterior`."""
    sample_shape = next(iter(posterior.values())).shape[:2]
    return {name: x.reshape(*sample_shape, *x.shape[2:]) for name, x in group.items()}


def _pickle(model: Any) -> bytes | Exception:
    """Unlike `model.copy()`, this copies constant data too. The bytes never leave the process."""
    try:
        return require_extra("cloudpickle").dumps(model)
    except Exception as error:  # the draws are sound, so this is raised only if a copy is needed
        return error
