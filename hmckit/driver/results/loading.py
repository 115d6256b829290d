"""The fields of a result, from its file or from a checkpoint folder, which need not be free."""

import json
import time
from collections import OrderedDict
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.diagnostics.checks import Finding
from hmckit.diagnostics.streaming import Moments, init_moments
from hmckit.diagnostics.warmup import WarmupReport
from hmckit.driver.results.assess import assess
from hmckit.driver.storage import archive
from hmckit.driver.storage.checkpoint import Checkpoint
from hmckit.driver.storage.saving import SavedTuning
from hmckit.trees import Layout

_TRIES, _PAUSE = 5, 0.05  # a run may replace its state between our reading two files
_UNCHECKED = Finding(
    "interrupted", None, "The run has not ended, so its sampler's own checks have not been made."
)


def read_result(path: Path) -> dict[str, Any]:
    """What `Result._as_data` gave, or would give for the draws so far."""
    if not path.is_dir():
        data = archive.read(path)
        if not isinstance(data, dict) or not {"stats", "params"} <= data.keys():
            raise ValueError(f"{path} is not a saved Result. For a checkpoint, give its folder.")
        return data
    checkpoint = Checkpoint(path)
    saved, concluded = _latest(checkpoint)
    if checkpoint.num_draws == 0:
        raise ValueError(f"The run in {path} has no draws yet. Wait, or resume it with sample.")
    leaves, stats = checkpoint.joined_draws()
    draws = jax.tree.map(lambda i: leaves[i], saved["nesting"]) if leaves else None
    if concluded is None:
        return _checked(draws, stats, saved, checkpoint.settings)
    return concluded | {"draws": draws, "stats": dict(sorted((stats | concluded["stats"]).items()))}


def _latest(checkpoint: Checkpoint) -> tuple[dict[str, Any], dict[str, Any] | None]:
    if not checkpoint.manifest.exists():
        raise ValueError(
            f"{checkpoint.folder} is a folder, but holds no checkpoint. Give a saved result's file."
        )
    tries_left = _TRIES
    while True:
        try:
            checkpoint.open()
            return checkpoint.read_state(), checkpoint.read_result()
        except (FileNotFoundError, ValueError):
            if not (tries_left := tries_left - 1):
                raise
            time.sleep(_PAUSE)


def _checked(draws: Any, stats: dict, saved: dict, settings: dict) -> dict[str, Any]:
    """Check a run that has not concluded: it is going on, was killed, or is of an old format."""
    tuned = SavedTuning(**saved["tuned"])
    count = len(stats["logdensity"])
    report = {name: x for name, x in tuned.facts.items() if name in WarmupReport._fields}
    verdict, stats, expectations = assess(
        draws=draws,
        moments=_moments([x[:count] for x in saved["moments"]], saved["nesting"]),
        stats=stats,
        params=tuned.params,
        num_warmup=tuned.num_steps,
        layout=_flat_layout(settings["position"]),
        origins=saved["origins"],
        first_positions=saved["first_positions"],
        last=saved["states"],
        warmup=WarmupReport(**report),
        **tuned.checks,
    )
    scales = () if verdict.straightened is None else np.flatnonzero(verdict.straightened)
    spent = stats["num_gradients"].sum(dtype=np.int64)
    return {
        "draws": draws,
        "stats": stats,
        "params": tuned.params,
        "num_gradients": int(saved["num_gradients"]) + int(spent),
        "num_warmup": int(tuned.num_steps),
        "sampler": tuned.sampler,
        "findings": (*([_UNCHECKED] if tuned.has_own_checks else []), *verdict.findings()),
        "expectations": expectations,
        "moved_chains": tuple(np.flatnonzero(verdict.moved).tolist()),
        "straightened": tuple(map(verdict.position.at, scales)),
    }


def _moments(leaves: list[np.ndarray], nesting: Any) -> Moments | None:
    """Streamed moments, in the containers whose leaves `nesting` numbers."""
    if not leaves:
        return None
    structure = jax.tree.structure(init_moments([0.0] * len(jax.tree.leaves(nesting))))
    return jax.tree.map(
        lambda x: jax.tree.map(x.__getitem__, nesting) if type(x) is list else x,
        jax.tree.unflatten(structure, leaves),
        is_leaf=lambda x: type(x) is list,
    )


def _flat_layout(described: list[str]) -> Layout:
    """One whose leaves have the saved names and shapes, in the saved order."""
    leaves = OrderedDict()
    for line in described:
        name, _, kind = line.rpartition(": ")
        dtype, bracket, shape = kind.partition("[")
        leaves[name] = jax.ShapeDtypeStruct(json.loads(bracket + shape), jnp.dtype(dtype))
    return Layout.of(leaves)
