"""What identifies a run, so that a checkpoint is resumed only by the call that wrote it."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.base import PyTree
from hmckit.driver.devices.placement import fetch
from hmckit.driver.model.density import Keep
from hmckit.driver.model.starts import Origin
from hmckit.tracing import Computation
from hmckit.trees import Layout, leaf_name
from hmckit.version import __version__

# These digest traced programs, and so can be compared only under the same versions.
_TRACED = {
    "model": "is from a different model or different args (data): the computation differs",
    "data": "is from a different model or different args (data): the numbers differ",
    "kept": "is from a run with a different keep",
}
_STARTS = ("initial_position", "initial_positions")
_BUILDERS = ("numpyro", "pymc", "pytensor")  # they write parts of a model's traced program


class Call(NamedTuple):
    """All that decides a run's draws, but for their number.

    Attributes:
        key: The two words of the key.
        sampler: From `describe_recipe` or `describe_sampler`.
        rules: Any other plain values that steer the sampler.
        traces: From `digest_of`, for each part that the user wrote.
    """

    key: np.ndarray
    density: Computation
    origin: Origin
    keep: Keep
    num_chains: int
    num_warmup: int | None
    thin: int
    vectorised: bool
    params: PyTree
    sampler: list[Any]
    warm_start: PyTree = None
    rules: Mapping[str, Any] | None = None
    traces: Sequence[str] = ()


def describe_recipe(name: str, target: float, options: Mapping[str, Any]) -> list[Any]:
    """A sampler with the default warm-up, as every format has described it."""
    return [name, target, sorted(options), fingerprint(options)]


def describe_sampler(sampler: Sequence[Any]) -> list[Any]:
    """A `Sampler` by its params and its functions' names, for when traces cannot be compared."""
    return ["custom", fingerprint(tuple(sampler))]


def digest_of(traced: Computation) -> str:
    """What a function of the user's computes, and from which numbers, in any process."""
    digests = traced.fingerprint()
    names = [leaf_name(path) for path, _ in jax.tree.leaves_with_path(traced.outputs)]
    return fingerprint([digests["program"], digests["data"], *names])


def describe_run(call: Call) -> dict[str, Any]:
    """The manifest's settings, in the order in which differences are reported."""
    origin = call.origin
    space = call.origin.space
    keep = call.keep
    model = call.density.fingerprint()
    kept = keep.function and keep.function.fingerprint()
    settings = {
        "key": call.key.tolist(),
        "constraints": repr(space.constraints and list(space.constraints.leaves)),
        "position": _describe_layout(space.layout),
        "num_chains": call.num_chains,
        origin.argument: fingerprint(fetch(origin.points).astype(np.float32)),
        "sampler": call.sampler,
        "rules": call.rules,
        "num_warmup": call.num_warmup,
        "params": fingerprint(call.params),
        "warm_start": None if call.warm_start is None else fingerprint(call.warm_start),
        "thin": call.thin,
        "keep": [keep.streaming, _describe_layout(Layout.of(keep.example))],
        "chain_method": "vectorised" if call.vectorised else "threaded or sequential",
        "versions": [model["jax"], __version__, *map(_version, _BUILDERS)],
        "model": model["program"],
        "data": model["data"],
        "kept": kept and kept["program"] + kept["data"],
        "traces": list(call.traces),  # after the data, which a Gibbs update may read too
    }
    return json.loads(json.dumps(settings))


def models_compare(saved: dict[str, Any], wanted: dict[str, Any]) -> bool:
    """Whether equal models would have equal digests."""
    return saved.get("versions") == wanted["versions"]


def samplers_compare(saved: dict[str, Any], wanted: dict[str, Any]) -> bool:
    """Whether equal samplers would, which takes only the same JAX and hmckit."""
    return "traces" in saved and saved["versions"][:2] == wanted["versions"][:2]


def difference(saved: dict[str, Any], wanted: dict[str, Any], version: int) -> str | None:
    """Why a folder with the saved settings cannot serve this call, if it cannot."""
    skipped = {"versions", *(() if models_compare(saved, wanted) else _TRACED)}
    if not samplers_compare(saved, wanted):
        skipped |= {"traces", "rules"}
    elif len(saved["sampler"]) == len(wanted["sampler"]) == 2:  # the traces say more than names
        skipped.add("sampler")
    if version == 1:  # NumPyro models had other starts, which the saved chains do not need
        skipped |= saved.keys() & _STARTS
    for name, value in wanted.items():
        if name in skipped or saved.get(name) == value:
            continue
        if name in _TRACED:
            return _TRACED[name]
        if name == "traces":
            return "is from a run with a different sampler: what it computes differs"
        if name in (*_STARTS, "params", "warm_start"):  # a digest would tell the user nothing
            return f"is from a run with a different {name}"
        argument = "sampler" if name == "rules" else name
        return f"is from a run with a different {argument}: {saved.get(name)}, not {value}"
    return None


def _describe_layout(layout: Layout) -> list[str]:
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


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
