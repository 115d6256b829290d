"""Convert what earlier releases wrote to the present form.

The warm-up's records in formats 1 and 2 no longer exist as classes, so they arrive as dicts.
"""

from typing import Any

import jax
import numpy as np

from hmckit.base import State

_NO_PARAMS = "e3b0c44298fc1c14"  # the fingerprint of None
_STATISTICS = (
    "logdensity",
    "num_gradients",
    "acceptance",
    "energy_error",
    "diverged",
    "log_weight",
    "capped",
    "energy",
    "num_steps",
    "energy_variance",
)
_UNCHANGED = ("num_draws", "moments", "first_positions", "probe", "kept")  # parts of the state


def segment(arrays: list[np.ndarray]) -> dict[str, Any]:
    """In formats 1 and 2 the statistics had no names, and came after the kept leaves."""
    num_leaves = len(arrays) - len(_STATISTICS)
    stats = dict(zip(_STATISTICS, arrays[num_leaves:], strict=True))
    return {"draws": arrays[:num_leaves], "stats": stats}


def state(saved: dict[str, Any], settings: dict[str, Any], version: int) -> dict[str, Any]:
    """A state of format 1 or 2.

    A finished warm-up carries over whole. Of an unfinished one, only the chains do.
    """
    if version == 1:
        saved = _as_format_2(saved)
    position, logdensity, gradient, momentum, num_draws, *others = saved["states"]
    tuned = None
    if saved["tuning"]:
        tuned = _tuned(saved["tuning"], settings, dimension=momentum.shape[1])
    origins, _, _ = saved["probe"]
    _, kept_layout = settings["keep"]
    return {
        # Only the order of the leaves counts, as they are put into the kernel's own state.
        "states": State(position, logdensity, gradient, momentum, num_draws, extra=others),
        "num_gradients": _warmup_gradients(saved),
        "warmup": None,
        "tuned": tuned,
        "nesting": _nesting(saved["nesting"], kept_layout),
        "origins": origins,
        **{name: saved[name] for name in _UNCHANGED},
    }


def kinds_checked(result: dict[str, Any]) -> tuple[str, ...]:
    """The kinds of a sampler's own checks, which a result did not list before version 0.4.

    They are known for "tempered" alone.
    """
    if result["sampler"] != "tempered":
        return ()
    kinds = ["prior", "ladder", "round_trips"]
    if getattr(result["params"], "modes", None) is not None:
        kinds.append("unvisited_mode")
    if "stones" in result["stats"]:
        kinds.append("evidence")
    return tuple(kinds)


def _warmup_gradients(saved: dict[str, Any]) -> int:
    """The gradients that the warm-up had taken, which each of its stages kept in its own place."""
    if saved["tuning"]:
        return saved["tuning"]["num_gradients"]
    match saved["warm-up"]:
        case ({"chains": {"movers": {"num_gradients": counts}}}, *_):
            return int(counts.sum(dtype=np.int64))
    return saved["spent"]


def _tuned(tuning: dict[str, Any], settings: dict[str, Any], dimension: int) -> dict[str, Any]:
    """What `snapshot.as_saved` writes under "tuned"."""
    full_name, *details = settings["sampler"]
    name = full_name.partition(",")[0]  # without any ", not reparameterised"
    if name == "auto":
        name = "nuts" if tuning["fell_back"] else "mams"
    checks: dict[str, Any] = {"tolerance": None, "energy_target": 1.0}
    if name in ("mclmc", "mchmc", "hmc"):
        target, option_names, _ = details
        # An unadjusted sampler's target was half the cube of its tolerance, so it is below a half.
        is_unadjusted = name != "hmc" or ("adjusted" in option_names and target < 0.5)
        if is_unadjusted:
            checks = {"tolerance": (2 * target) ** (1 / 3), "energy_target": target * dimension}
    checks["params_given"] = settings["params"] != _NO_PARAMS
    unchanged = {field: tuning[field] for field in ("params", "stride", "num_steps", "facts")}
    return unchanged | {"sampler": name, "checks": checks}


def _nesting(nesting: Any, kept_layout: list[str]) -> Any:
    """The containers of what is kept, with each leaf's index in place of the leaf."""
    names = [line.rpartition(": ")[0] for line in kept_layout]
    if nesting is not None:
        return jax.tree.unflatten(jax.tree.structure(nesting), range(len(names)))
    if names == ["x"]:  # a bare array
        return 0
    return {name: index for index, name in enumerate(names)}


def _as_format_2(saved: dict[str, Any]) -> dict[str, Any]:
    """A state of format 1, which kept the warm-up and its outcome alike under "stage"."""
    position = saved["states"][0]
    has_finished = "stride" in saved["stage"]
    first_positions = saved["first_positions"]
    return saved | {
        "tuning": _tuning_of_format_1(saved, position) if has_finished else None,
        "warm-up": None,
        "spent": saved["num_gradients"],
        "nesting": None,
        "first_positions": position if first_positions is None else first_positions,
    }


def _tuning_of_format_1(saved: dict[str, Any], position: np.ndarray) -> dict[str, Any]:
    stage = saved["stage"]
    bias, bias_at = stage["bias"] or (0.0, 0)
    moved = np.isin(np.arange(len(position)), stage["moved"])
    return {
        "params": jax.tree.map(lambda x: np.asarray(x, position.dtype)[()], stage["params"]),
        "stride": stage["stride"],
        "num_steps": saved["num_steps"],
        "num_gradients": saved["num_gradients"],
        "facts": {"capped": stage["capped"], "moved": moved, "bias": bias, "bias_at": bias_at},
        "fell_back": stage["used_fallback"],
    }
