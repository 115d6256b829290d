"""The fields of a result, from its file or from a checkpoint folder, which need not be free."""

import json
import time
from collections import OrderedDict
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.diagnostics.streaming import init_moments
from hmckit.diagnostics.tuning import Facts
from hmckit.driver.storage import archive
from hmckit.driver.storage.checkpoint import Checkpoint
from hmckit.trees import Layout

_TRIES, _PAUSE = 5, 0.05  # a run may replace its state between our reading two files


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
    from hmckit.driver.results.outcome import ends_of
    from hmckit.driver.results.report import conclude

    tuned, count, moments = saved["tuned"], len(stats["logdensity"]), None
    flat, first, last = jax.tree.map(
        lambda x: x[:count], (saved["moments"], saved["first_positions"], saved["states"])
    )
    if flat:
        size = len(jax.tree.leaves(saved["nesting"]))
        moments = jax.tree.unflatten(jax.tree.structure(init_moments([0.0] * size)), flat)
        moments = jax.tree.map(
            lambda x: jax.tree.map(lambda i: x[i], saved["nesting"]) if type(x) is list else x,
            moments,
            is_leaf=lambda x: type(x) is list,
        )
    return conclude(
        draws=draws,
        moments=moments,
        stats=stats,
        params=tuned["params"],
        num_gradients=int(saved["num_gradients"]) + int(stats["num_gradients"].sum(dtype=np.int64)),
        num_warmup=tuned["num_steps"],
        sampler=tuned["sampler"],
        layout=_flat_layout(settings["position"]),
        ends=ends_of(saved["origins"], first, last, tuned["params"]),
        facts=Facts(**{name: x for name, x in tuned["facts"].items() if name in Facts._fields}),
        **tuned["checks"],
    )._as_data()


def _flat_layout(described: list[str]) -> Layout:
    """One whose leaves have the saved names and shapes, in the saved order."""
    leaves = OrderedDict()
    for line in described:
        name, _, kind = line.rpartition(": ")
        dtype, bracket, shape = kind.partition("[")
        leaves[name] = jax.ShapeDtypeStruct(json.loads(bracket + shape), jnp.dtype(dtype))
    return Layout.of(leaves)
