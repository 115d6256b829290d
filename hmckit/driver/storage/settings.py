"""What identifies a run, so that a checkpoint is resumed only by the call that wrote it."""

import hashlib
from importlib import metadata
from typing import Any

import jax
import numpy as np

from hmckit.base import PyTree
from hmckit.driver.devices.placement import Placement, fetch
from hmckit.driver.model.options import Options
from hmckit.driver.model.recipes import Recipe, Sampler
from hmckit.tracing import Computation
from hmckit.trees import Layout

# These digest traced programs, and so can be compared only under the same versions.
_TRACED = {
    "model": "is from a different model or different args (data): the computation differs",
    "data": "is from a different model or different args (data): the numbers differ",
    "kept": "is from a run with a different keep",
}
_STARTS = ("initial_position", "initial_positions")
_BUILDERS = ("hmckit", "numpyro", "pymc", "pytensor")  # they write parts of traced programs


def describe_run(
    key: np.ndarray, density: Computation, options: Options, placement: Placement
) -> dict[str, Any]:
    """In the order in which differences are reported."""
    origin, space, keep = options.origin, options.origin.space, options.keep
    model, kept = density.fingerprint(), keep.function and keep.function.fingerprint()
    return {
        "key": key.tolist(),
        "constraints": repr(space.constraints and list(space.constraints.leaves)),
        "position": describe_layout(space.layout),
        "num_chains": options.num_chains,
        origin.argument: fingerprint(fetch(origin.points).astype(np.float32)),
        "sampler": _describe_sampler(options.sampler),
        "num_warmup": options.num_warmup,
        "params": fingerprint(options.params),
        "thin": options.thin,
        "keep": [keep.streaming, describe_layout(Layout.of(keep.example))],
        "chain_method": "vectorised" if placement.vectorised else "threaded or sequential",
        "versions": [model["jax"], *map(_version, _BUILDERS)],
        "model": model["program"],
        "data": model["data"],
        "kept": kept and kept["program"] + kept["data"],
    }


def is_comparable(saved: dict[str, Any], wanted: dict[str, Any]) -> bool:
    """Whether equal models would have equal digests."""
    return saved.get("versions") == wanted["versions"]


def difference(saved: dict[str, Any], wanted: dict[str, Any], version: int) -> str | None:
    """Why a folder with the saved settings cannot serve this call, if it cannot."""
    for name, value in wanted.items():
        if name in _TRACED:
            if is_comparable(saved, wanted) and saved[name] != value:
                return _TRACED[name]
        elif name in _STARTS and saved.get(name) != value:
            # In format 1, NumPyro models had other starts. The saved chains do not need them.
            if version > 1 or name not in saved:
                return f"is from a run with a different {name}"
        elif name != "versions" and saved.get(name) != value:
            return f"is from a run with a different {name}: {saved.get(name)}, not {value}"
    return None


def describe_layout(layout: Layout) -> list[str]:
    leaves = zip(layout.leaf_names(), layout.dtypes, layout.shapes, strict=True)
    return [f"{name}: {dtype}{list(shape)}" for name, dtype, shape in leaves]


def fingerprint(tree: PyTree) -> str:
    """A digest of arrays and plain values that is the same in every process."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if hasattr(leaf, "dtype"):
            digest.update(f"{leaf.shape}".encode() + np.asarray(leaf).tobytes())
        else:  # a function's repr holds its address
            name = getattr(leaf, "__name__", None) or repr(leaf).partition(" at 0x")[0]
            digest.update(name.encode())
    return digest.hexdigest()[:16]


def _describe_sampler(sampler: Recipe | Sampler) -> list[Any]:
    if isinstance(sampler, Sampler):
        return ["custom", fingerprint(sampler)]
    name = "auto" if sampler.fallback else sampler.name
    name += "" if sampler.rules.reparameterise else ", not reparameterised"
    return [name, sampler.rules.target, sorted(sampler.options), fingerprint(sampler.options)]


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
