"""Plain data in one `.npz` file: arrays, and JSON for how they nest. There is no pickle."""

import hashlib
import json
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from hmckit.adapt.default.history import Ring
from hmckit.adapt.default.state import Chains, Movers, Pace, Progress, Warming
from hmckit.adapt.energy_variance import EnergyAverage
from hmckit.adapt.funnels.necks import Neck
from hmckit.adapt.funnels.trial import Trial
from hmckit.base import Params
from hmckit.diagnostics.checks import Finding
from hmckit.diagnostics.streaming import Moments
from hmckit.diagnostics.tuning import Facts
from hmckit.driver.model.tuned import Tuning
from hmckit.dynamics.maps import DenseLayer, Precision, SparseLayer, Warp
from hmckit.dynamics.metrics import Dense, Diagonal, LowRank, Straightened

FORMAT = 2

# These names and their fields are part of the format: changing one needs a migration.
_RECORDS: dict[str, Any] = {
    record.__name__: record
    for record in (
        *(Params, Diagonal, Dense, LowRank, Moments, Finding, Facts, Tuning),
        *(Warming, Chains, Movers, Pace, Progress, Ring, EnergyAverage),
        *(Straightened, DenseLayer, SparseLayer, Warp, Precision, Trial, Neck),
    )
}
# Format 1 had these too. They are read as dicts, for `migration.py`.
_RETIRED = ("Approach", "Pooled", "Adapting", "Tuned", "Snapshot", "DualAverage")


def write(path: Path, data: Any) -> None:
    """Store nested dicts, lists, tuples, numbers, strings, arrays and hmckit's own records."""
    arrays: dict[str, Any] = {}
    header = json.dumps({"format": FORMAT, "data": _encode(data, arrays)})
    arrays["header"] = np.frombuffer(header.encode(), np.uint8)
    write_atomically(path, lambda file: np.savez(file, **arrays))


def read(path: Path) -> Any:
    """The inverse of `write`."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            if header["format"] <= FORMAT:
                return _decode(header["data"], arrays)
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged, or was not written by hmckit: {error}") from error
    raise newer_format(path, header["format"])


def newer_format(path: Path, version: Any) -> ValueError:
    """The error for a file from a later release."""
    return ValueError(
        f"{path} has format {version}, which is newer than this hmckit's format {FORMAT}. "
        "Upgrade hmckit to open it."
    )


def write_atomically(path: Path, fill: Callable[[IO[bytes]], Any]) -> None:
    """After a crash or a full disk, `path` has its old contents or all the new ones."""
    partial = path.with_name(path.name + ".partial")
    try:
        with open(partial, "wb") as file:
            fill(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    if os.name == "posix":  # the new name is durable only once its folder is
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def digest(path: Path) -> str:
    """A file's SHA-256."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        name = str(len(arrays))
        arrays[name] = np.asarray(value)
        return {"array" if isinstance(value, np.ndarray | jax.Array) else "scalar": name}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if _RECORDS.get(type(value).__name__) is type(value):
        return {type(value).__name__: {k: _encode(x, arrays) for k, x in value._asdict().items()}}
    if type(value) in (list, tuple, dict):
        items = value.items() if isinstance(value, dict) else value
        return {type(value).__name__: [_encode(x, arrays) for x in items]}
    raise TypeError(f"A {type(value).__name__} cannot be saved. Use one of hmckit.metrics.")


def _decode(node: Any, arrays: Any) -> Any:
    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    if kind in ("array", "scalar"):
        return arrays[content] if kind == "array" else arrays[content][()]
    if kind in _RECORDS or kind in _RETIRED:
        return _RECORDS.get(kind, dict)(**{name: _decode(x, arrays) for name, x in content.items()})
    return {"list": list, "tuple": tuple, "dict": dict}[kind](_decode(x, arrays) for x in content)
