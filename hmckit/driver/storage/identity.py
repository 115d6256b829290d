"""What identifies a run, so that a checkpoint is resumed only by the call that wrote it.

The manifest keeps these as its "settings". Code that the user wrote is identified by a digest of
its trace: the program that JAX records when it calls the function. A trace changes with the
version of JAX, so across versions only names and values can be compared.
"""

import json
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from hmckit.base import PyTree
from hmckit.driver.devices.placement import fetch
from hmckit.driver.model.density import Keep
from hmckit.driver.model.starts import Origin
from hmckit.driver.storage.digests import fingerprint, structure_digest
from hmckit.tracing import Computation
from hmckit.trees import Layout, leaf_name
from hmckit.version import __version__

RunIdentity: TypeAlias = dict[str, Any]  # the manifest's settings

# The settings that digest the model's traces, and what a difference in each means.
_OF_THE_MODEL = {
    "model": "is from a different model or different args (data): the computation differs",
    "data": "is from a different model or different args (data): the numbers differ",
    "kept": "is from a run with a different keep",
    "averaged": "is from a run with different expectations",
}
_STARTS = ("initial_position", "initial_positions")
_DIGESTED = (*_STARTS, "params", "warm_start")  # their stored values would tell a user nothing
_MODEL_BUILDERS = ("numpyro", "pymc", "pytensor")  # they write parts of a model's trace
_OWN_SAMPLER = "custom"


class SamplerIdentity(NamedTuple):
    """What is known of a sampler without tracing it.

    Attributes:
        summary: Its name and a digest of its values, in the form that every format has stored.
        structure: A digest of how its options, or a `Sampler`'s starting params, are nested.
        bounds: Its option of that name, if any.
    """

    summary: list[Any]
    structure: str
    bounds: Any = None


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
    sampler: SamplerIdentity
    warm_start: PyTree = None
    rules: Mapping[str, Any] | None = None
    traces: Sequence[str] = ()
    expectations: Keep | None = None


def describe_recipe(name: str, target: float, options: Mapping[str, Any]) -> SamplerIdentity:
    """Identify a sampler with the default warm-up by its name, target and options."""
    summary = [name, target, sorted(options), fingerprint(options)]
    return SamplerIdentity(summary, structure_digest(options), options.get("bounds"))


def describe_sampler(sampler: Any) -> SamplerIdentity:
    """Identify a `Sampler` by its params and the names of its functions."""
    summary = [_OWN_SAMPLER, fingerprint(tuple(sampler))]
    return SamplerIdentity(summary, structure_digest(sampler.params))


def digest_of(traced: Computation) -> str:
    """What a function of the user's computes, and from which numbers, in any process."""
    digests = traced.fingerprint()
    names = [leaf_name(path) for path, _ in jax.tree.leaves_with_path(traced.outputs)]
    return fingerprint([digests["program"], digests["data"], *names])


def describe_run(call: Call) -> RunIdentity:
    """The manifest's settings, in the order in which differences are reported."""
    origin = call.origin
    space = origin.space
    keep = call.keep
    model = call.density.fingerprint()
    averaged = call.expectations
    settings = {
        "key": call.key.tolist(),
        "constraints": repr(space.constraints and list(space.constraints.leaves)),
        "position": _describe_layout(space.layout),
        "num_chains": call.num_chains,
        # In float32, so that the last bits of a transform to unconstrained space do not count.
        origin.argument: fingerprint(fetch(origin.points).astype(np.float32)),
        "sampler": call.sampler.summary,
        "rules": call.rules,
        "num_warmup": call.num_warmup,
        "params": fingerprint(call.params),
        "warm_start": None if call.warm_start is None else fingerprint(call.warm_start),
        "structure": {
            "sampler": call.sampler.structure,
            "params": structure_digest(call.params),
            "warm_start": structure_digest(call.warm_start),
        },
        "thin": call.thin,
        "keep": [keep.streaming, _describe_layout(Layout.of(keep.example))],
        "expectations": _describe_layout(Layout.of(averaged.example)) if averaged else None,
        "chain_method": "vectorised" if call.vectorised else "threaded or sequential",
        "versions": [model["jax"], __version__, *map(_version, _MODEL_BUILDERS)],
        "model": model["program"],
        "data": model["data"],
        "kept": _digest_of_keep(keep),
        "averaged": _digest_of_keep(averaged) if averaged else None,
        # A Gibbs update may read the data too, and then new data should be reported as such.
        "traces": list(call.traces),
    }
    return json.loads(json.dumps(settings))  # as it will be read back, with lists for tuples


def models_compare(saved: RunIdentity, wanted: RunIdentity) -> bool:
    """Whether equal models would have equal traces, which takes the same versions of all."""
    return saved.get("versions") == wanted["versions"]


def samplers_compare(saved: RunIdentity, wanted: RunIdentity) -> bool:
    """Whether equal samplers would have equal traces, which takes the same JAX and hmckit."""
    return "traces" in saved and _jax_and_hmckit(saved) == _jax_and_hmckit(wanted)


def structures_compare(saved: RunIdentity) -> bool:
    """Whether the folder says how its options and params were nested, as from version 0.4."""
    return "structure" in saved


def difference(saved: RunIdentity, wanted: RunIdentity, version: int) -> str | None:
    """Why a folder of that format and with the saved settings cannot serve this call, or None."""
    skipped = _not_to_compare(saved, wanted, version)
    for name, value in wanted.items():
        if name not in skipped and saved.get(name) != value:
            return _in_words(name, saved.get(name), value)
    return None


def _not_to_compare(saved: RunIdentity, wanted: RunIdentity, version: int) -> set[str]:
    """The settings that may differ although the call is the same."""
    skipped = {"versions"}
    if not models_compare(saved, wanted):
        skipped.update(_OF_THE_MODEL)
    if not samplers_compare(saved, wanted):
        skipped.update(["traces", "rules"])
    elif _is_own_sampler(saved) and _is_own_sampler(wanted):
        skipped.add("sampler")  # the traces decide, so a function may have been renamed
    if not structures_compare(saved):
        skipped.add("structure")
    if version == 1:  # NumPyro models had other starts then, which the saved chains do not need
        skipped.update(saved.keys() & _STARTS)
    return skipped


def _in_words(name: str, saved: Any, wanted: Any) -> str:
    """The reason for a refusal, where the setting of that name differs."""
    if name in _OF_THE_MODEL:
        return _OF_THE_MODEL[name]
    if name == "traces":
        return "is from a run with a different sampler: what it computes differs"
    if name == "structure":
        argument = next(x for x in wanted if saved.get(x) != wanted[x])
        return (
            f"is from a run with a different {argument}: the names, nesting, classes or types of "
            "its values differ"
        )
    if name in _DIGESTED:
        return f"is from a run with a different {name}"
    argument = "sampler" if name == "rules" else name
    return f"is from a run with a different {argument}: {saved}, not {wanted}"


def _is_own_sampler(settings: RunIdentity) -> bool:
    """Whether `describe_sampler` made its summary. A recipe's has more items."""
    match settings["sampler"]:
        case [name, _]:
            return name == _OWN_SAMPLER
    return False


def _jax_and_hmckit(settings: RunIdentity) -> list[str]:
    """Their versions, which come before those of the libraries that build models."""
    return settings["versions"][:2]


def _digest_of_keep(keep: Keep) -> str | None:
    if keep.function is None:
        return None
    digests = keep.function.fingerprint()
    return digests["program"] + digests["data"]


def _describe_layout(layout: Layout) -> list[str]:
    """A line for each leaf, such as `theta: float32[8]`."""
    leaves = zip(layout.leaf_names(), layout.dtypes, layout.shapes, strict=True)
    return [f"{name}: {dtype}{list(shape)}" for name, dtype, shape in leaves]


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
