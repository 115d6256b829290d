"""Readers for the public data sets, which live in the folder that HMCKIT_DATA names."""

import importlib
import json
import os
import zipfile
from pathlib import Path

import numpy as np

SOURCES = {
    "posteriordb": "a clone of github.com/stan-dev/posteriordb",
    "uci": "the UCI Machine Learning Repository",
    "sp500": "the benchmarks folder of github.com/JakobRobnik/MicroCanonicalHMC",
}


class MissingData(FileNotFoundError):
    """A data file is not under HMCKIT_DATA."""


def data_path(relative):
    """The path of a data file, which must exist."""
    root = os.environ.get("HMCKIT_DATA")
    if root and (Path(root) / relative).exists():
        return Path(root) / relative
    cause = f"it is not in HMCKIT_DATA={root}" if root else "HMCKIT_DATA is not set"
    raise MissingData(
        f"This benchmark reads {relative}, but {cause}. Set HMCKIT_DATA to a folder that holds "
        f"that file, which comes from {SOURCES[relative.split('/')[0]]}."
    )


def _posteriordb_json(relative):
    with zipfile.ZipFile(data_path(f"posteriordb/posterior_database/{relative}.json.zip")) as file:
        return json.loads(file.read(file.namelist()[0]))


def posteriordb_data(name):
    """A posteriordb data set, as a dict of float arrays."""
    return {k: np.asarray(v, float) for k, v in _posteriordb_json(f"data/data/{name}").items()}


def posteriordb_moments(name):
    """Mean and sd of Stan's reference draws, in the order of the Stan program's parameters."""
    chains = _posteriordb_json(f"reference_posteriors/draws/draws/{name}")
    draws = np.hstack([list(chain.values()) for chain in chains])
    return draws.mean(1), draws.std(1)


def gym_moments(model, *parameters):
    """Mean and sd from inference-gym's Stan ground truth, for the parameters in this order."""
    truth = importlib.import_module(f"inference_gym.targets.ground_truth.{model}")
    prefixes = [f"IDENTITY_{name.upper()}" for name in parameters] or ["IDENTITY"]
    return [
        np.hstack([getattr(truth, f"{prefix}_{moment}") for prefix in prefixes])
        for moment in ("MEAN", "STANDARD_DEVIATION")
    ]
