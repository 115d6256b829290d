"""Read the checkpoints of formats 1 and 2 as today's. Their records arrive as dicts."""

from typing import Any

import jax
import numpy as np

from hmckit.base import State

_NO_PARAMS = "e3b0c44298fc1c14"  # the digest of nothing
_STATISTICS = (
    *("logdensity", "num_gradients", "acceptance", "energy_error", "diverged", "log_weight"),
    *("capped", "energy", "num_steps", "energy_variance"),
)


def segment(arrays: list[np.ndarray]) -> dict[str, Any]:
    """The statistics had no names, and came after the kept leaves."""
    draws = arrays[: -len(_STATISTICS)]
    stats = arrays[-len(_STATISTICS) :]
    return {"draws": draws, "stats": dict(zip(_STATISTICS, stats, strict=True))}


def state(saved: dict[str, Any], settings: dict[str, Any], version: int) -> dict[str, Any]:
    """A finished warm-up carries over whole. Of an unfinished one, only the chains do."""
    saved = _from_format_1(saved) if version == 1 else saved
    leaves = saved["states"]
    tuning = saved["tuning"]
    return {
        "states": State._make([*leaves[:5], None, leaves[5:]]),
        "num_gradients": _spent(saved),
        "warmup": None,
        "tuned": tuning and _tuned(tuning, settings, leaves[3].shape[1]),
        "nesting": _nesting(saved["nesting"], settings["keep"][1]),
        "origins": saved["probe"][0],
    } | {name: saved[name] for name in ("num_draws", "moments", "first_positions", "probe", "kept")}


def _spent(saved: dict[str, Any]) -> int:
    if saved["tuning"]:
        return saved["tuning"]["num_gradients"]
    match saved["warm-up"]:
        case ({"chains": {"movers": {"num_gradients": counts}}}, *_):
            return int(counts.sum(dtype=np.int64))
    return saved["spent"]


def _tuned(tuning: dict[str, Any], settings: dict[str, Any], dimension: int) -> dict[str, Any]:
    sampler = settings["sampler"]
    name = sampler[0].partition(",")[0]
    checks = {"tolerance": None, "energy_target": 1.0}
    if name == "auto":
        name = "nuts" if tuning["fell_back"] else "mams"
    # An unadjusted sampler's target was half the cube of its tolerance, so it is below a half.
    if name in ("mclmc", "mchmc") or (
        name == "hmc" and "adjusted" in sampler[2] and sampler[1] < 0.5
    ):
        checks = {"tolerance": (2 * sampler[1]) ** (1 / 3), "energy_target": sampler[1] * dimension}
    checks["params_given"] = settings["params"] != _NO_PARAMS
    kept = {field: tuning[field] for field in ("params", "stride", "num_steps", "facts")}
    return kept | {"sampler": name, "checks": checks}


def _nesting(nesting: Any, described: list[str]) -> Any:
    names = [line.rpartition(": ")[0] for line in described]
    if nesting is not None:
        return jax.tree.unflatten(jax.tree.structure(nesting), range(len(names)))
    return 0 if names == ["x"] else {name: i for i, name in enumerate(names)}


def _from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    stage = saved["stage"]
    position = saved["states"][0]
    tuning = None

    def cast(x: Any) -> Any:
        return np.asarray(x, position.dtype)[()]

    if "stride" in stage:
        bias, bias_at = stage["bias"] or (0.0, 0)
        moved = np.isin(np.arange(len(position)), stage["moved"])
        tuning = {
            "params": jax.tree.map(cast, stage["params"]),
            "stride": stage["stride"],
            "num_steps": saved["num_steps"],
            "num_gradients": saved["num_gradients"],
            "facts": {"capped": stage["capped"], "moved": moved, "bias": bias, "bias_at": bias_at},
            "fell_back": stage["used_fallback"],
        }
    first = position if saved["first_positions"] is None else saved["first_positions"]
    new = {"tuning": tuning, "warm-up": None, "spent": saved["num_gradients"], "nesting": None}
    return saved | new | {"first_positions": first}
