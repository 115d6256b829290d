"""The draws so far in a checkpoint folder, read without its model and without its lock."""

import json
import time
from collections import OrderedDict
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hmckit.adapt.default.history import STATISTICS
from hmckit.base import State
from hmckit.diagnostics.streaming import init_moments
from hmckit.driver.model.recipes import recipe
from hmckit.driver.model.tuned import total
from hmckit.driver.results.outcome import ends_of
from hmckit.driver.results.report import conclude
from hmckit.driver.results.result import Result
from hmckit.driver.storage import archive
from hmckit.driver.storage.checkpoint import Checkpoint
from hmckit.driver.storage.migration import from_format_1
from hmckit.trees import Layout

_TRIES, _PAUSE = 5, 0.05  # a run may replace its state between our reading two files


def read_result(folder: Path) -> Result:
    """See `Result.load`."""
    checkpoint = Checkpoint(folder)
    if not checkpoint.manifest.exists():
        raise ValueError(
            f"{folder} is a folder, but holds no checkpoint. Give a saved result's file."
        )
    saved = _latest_state(checkpoint)
    if checkpoint.num_draws == 0:
        raise ValueError(f"The run in {folder} has no draws yet. Wait, or resume it with sample.")
    segments = [archive.read(folder / segment["file"]) for segment in checkpoint.segments]
    arrays = [np.concatenate(parts, axis=1) for parts in zip(*segments, strict=True)]
    stats = dict(zip(STATISTICS, arrays[-len(STATISTICS) :], strict=True))

    settings, tuning, count = checkpoint.settings, saved["tuning"], len(arrays[0])
    (streaming, kept), (name, target, *_) = settings["keep"], settings["sampler"]
    nest = _nester(saved["nesting"], kept)
    moments = None
    if streaming:
        structure = jax.tree.structure(init_moments([0.0] * len(kept)))
        flat = jax.tree.unflatten(structure, [x[:count] for x in saved["moments"]])
        residues = *map(nest, flat.residues[:2]), flat.residues[2]
        moments = flat._replace(
            mean=nest(flat.mean), variance=nest(flat.variance), residues=residues
        )
    last = State(*(x[:count] for x in saved["states"][:5]))
    unadjusted = name in ("mclmc", "mchmc") or (
        name == "hmc"
        and target != recipe(name).rules.target
        and "adjusted" in settings["sampler"][2]
    )
    return conclude(
        draws=None if streaming else nest(arrays[: -len(STATISTICS)]),
        moments=moments,
        stats=stats,
        params=tuning.params,
        num_gradients=total(tuning.num_gradients, stats["num_gradients"]),
        num_warmup=tuning.num_steps,
        sampler=name if name == "custom" else recipe(name).for_params(tuning.params).name,
        layout=_flat_layout(settings["position"]),
        ends=ends_of(saved["origins"], saved["first_positions"][:count], last, tuning.params),
        facts=tuning.facts,
        tolerance=(2 * target) ** (1 / 3) if unadjusted else None,
        energy_target=target * last.momentum.shape[1] if unadjusted else 1.0,
    )


def _latest_state(checkpoint: Checkpoint) -> dict[str, Any]:
    for tries_left in reversed(range(_TRIES)):
        try:
            checkpoint.read_manifest()
            checkpoint.verify()
            saved = checkpoint.load_state()
            break
        except (FileNotFoundError, ValueError):
            if not tries_left:
                raise
            time.sleep(_PAUSE)
    return from_format_1(saved) if checkpoint.format == 1 else saved


def _nester(nesting: Any, described: list[str]) -> Any:
    """A function that puts leaves into their containers, or else into a dict by name."""
    names = [line.rpartition(": ")[0] for line in described]
    if nesting is None and names == ["x"]:
        nesting = 0.0
    if nesting is None:
        return lambda leaves: dict(zip(names, leaves, strict=True))
    return lambda leaves: jax.tree.unflatten(jax.tree.structure(nesting), leaves)


def _flat_layout(described: list[str]) -> Layout:
    """One whose leaves have the saved names and shapes, in the saved order."""
    leaves = OrderedDict()
    for line in described:
        name, _, kind = line.rpartition(": ")
        dtype, bracket, shape = kind.partition("[")
        leaves[name] = jax.ShapeDtypeStruct(json.loads(bracket + shape), np.dtype(dtype))
    return Layout.of(leaves)
