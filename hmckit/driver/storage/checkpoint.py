"""The files of a folder from which a run resumes.

`checkpoint.json` names the files that count, with their checksums. New files are written
first and the manifest is replaced last, so the folder is whole at every moment.
"""

import errno
import hashlib
import json
import os
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.base import PyTree
from hmckit.driver.storage import archive, legacy

_SEGMENT_BYTES = 2**24
_READ_ONLY = (errno.EROFS, errno.EACCES, errno.EPERM)
_OWN_FILES = (
    "state-[0-9]*.npz*",
    "conclusion-[0-9]*-[0-9]*.npz*",
    "draws-[0-9]*-[0-9]*.npz*",
    "checkpoint.json.*.partial",
)


class Checkpoint:
    """A folder and its manifest. Only `save` and `save_result` change it."""

    def __init__(self, folder: str | os.PathLike[str]):
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, not {folder!r}.")
        if folder == "":
            raise ValueError("checkpoint is empty. Give the path of a folder, or None for none.")
        self.folder = Path(folder)
        self.manifest = Path(folder) / "checkpoint.json"
        self.format = archive.FORMAT
        self.settings = dict[str, Any]()
        self.segments: list[dict[str, Any]] = []
        self.state: dict[str, Any] | None = None
        self.result: dict[str, Any] | None = None
        if self.folder.is_file():
            raise ValueError(f"checkpoint must be a folder, but {self.folder} is a file.")

    @property
    def num_draws(self) -> int:
        return self.segments[-1]["stop"] if self.segments else 0

    def open(self) -> None:
        """Read the manifest, if there is one, and refuse a folder that is damaged."""
        if self.manifest.exists():
            self._read_manifest()
            for entry in self._entries():
                path = self._path(entry)
                if not path.is_file() or archive.digest(path) != entry["sha256"]:
                    raise self.refusal(f"is damaged: {path.name} is missing or fails its checksum")
        elif any(self.folder.glob("draws-*.npz")):
            raise self.refusal(f"is damaged: {self.manifest.name} is missing")

    def require_writable(self) -> None:
        """Replace any manifest by itself, which needs every permission that a save does."""
        try:
            if self.state:
                text = self.manifest.read_bytes()
                archive.write_atomically(self.manifest, lambda file: file.write(text))
            else:
                tempfile.TemporaryFile(dir=self.folder).close()
        except OSError as error:
            if error.errno in _READ_ONLY:  # a full disk may have room by the next save
                raise OSError(
                    error.errno,
                    f"Cannot write checkpoint {self.folder}: it is read-only ({error.strerror}), "
                    f"and this call needs more draws than the {self.num_draws} in it. Give "
                    "checkpoint= a copy that you can write, or read it with Result.load.",
                ) from error

    def read_state(self) -> dict[str, Any]:
        """What `save` was given, in today's form."""
        assert self.state is not None
        saved = archive.read(self._path(self.state))
        return saved if self.format >= 3 else legacy.state(saved, self.settings, self.format)

    def read_result(self) -> dict[str, Any] | None:
        """What `save_result` was given, unless the run has gone on since."""
        return self.result and archive.read(self._path(self.result))

    def fill(self, draws: list[np.ndarray], stats: dict[str, np.ndarray]) -> None:
        """Copy into arrays shaped (chain, draw, ...) as many saved draws as they have room for."""
        for entry in self.segments:
            saved = self._read_segment(entry)
            place = slice(entry["start"], entry["stop"])
            pairs = list(zip(draws, saved["draws"], strict=True))
            for name, stored in stats.items():
                if name in saved["stats"]:
                    pairs.append((stored, saved["stats"][name]))
                else:  # an earlier release did not record it
                    stored[:, place] = np.nan if jnp.issubdtype(stored.dtype, jnp.floating) else 0
            for stored, values in pairs:
                stored[:, place] = values[:, : stored[:, place].shape[1]]

    def joined_draws(self) -> tuple[list[np.ndarray], dict[str, np.ndarray]]:
        """The kept leaves and the statistics of the whole run."""
        last = self._read_segment(self.segments[-1])
        draws, stats = jax.tree.map(
            lambda x: np.empty((len(x), self.num_draws, *x.shape[2:]), x.dtype),
            (last["draws"], last["stats"]),
        )
        self.fill(draws, stats)
        return draws, stats

    def save(self, state: PyTree, arrays: PyTree, num_draws: int) -> None:
        """Write the state and the new draws. A failure leaves the last good checkpoint."""
        self.folder.mkdir(parents=True, exist_ok=True)
        segments = list(self.segments)
        rows = max(1, _SEGMENT_BYTES // sum(x[:, :1].nbytes for x in jax.tree.leaves(arrays)))
        for start in range(self.num_draws, num_draws, rows):
            stop = min(start + rows, num_draws)
            entry = self._store(f"draws-{start}-{stop}.npz", _between(arrays, start, stop))
            segments.append(entry | {"start": start, "stop": stop})
        number = self.state["number"] + 1 if self.state else 0
        entry = self._store(f"state-{number}.npz", state) | {"number": number}
        # From here the manifest on disk may name these files, so they are never written again.
        self.format = archive.FORMAT
        self.state = entry
        self.segments = segments
        self.result = None
        self._write_manifest()

    def save_result(self, result: dict[str, Any]) -> None:
        """Write what was concluded from the draws that the folder has."""
        assert self.state is not None
        number = self.result["number"] + 1 if self.result else 0
        name = f"conclusion-{self.state['number']}-{number}.npz"
        self.result = self._store(name, result) | {"number": number}
        self._write_manifest()

    def refusal(self, reason: str) -> ValueError:
        """The error for a folder that this call cannot resume."""
        return ValueError(
            f"The checkpoint in {self.folder} {reason}. It was left untouched. "
            "To start a new run, give checkpoint= another folder."
        )

    def _read_segment(self, entry: dict[str, Any]) -> dict[str, Any]:
        saved = archive.read(self._path(entry))
        return saved if isinstance(saved, dict) else legacy.segment(saved)

    def _read_manifest(self) -> None:
        try:
            manifest = json.loads(self.manifest.read_bytes())
            newer = manifest["format"] > archive.FORMAT
            intact = newer or manifest.pop("sha256") == _checksum(manifest)
        except (KeyError, TypeError, ValueError):
            newer = intact = False
        if newer:
            raise archive.newer_format(self.manifest, manifest["format"])
        if not intact:
            raise self.refusal(f"is damaged: {self.manifest.name} fails its checksum")
        self.format = manifest["format"]
        self.settings = manifest["settings"]
        self.state = manifest["state"]
        self.segments = manifest["draws"]
        self.result = manifest.get("result")

    def _write_manifest(self) -> None:
        manifest = {"format": self.format, "settings": self.settings, "state": self.state}
        manifest |= {"draws": self.segments, "result": self.result}
        text = json.dumps(manifest | {"sha256": _checksum(manifest)}, indent=1) + "\n"
        archive.write_atomically(self.manifest, lambda file: file.write(text.encode()))
        current = {entry["file"] for entry in self._entries()}
        for pattern in _OWN_FILES:
            for path in self.folder.glob(pattern):
                if path.name not in current:
                    path.unlink()

    def _entries(self) -> list[dict[str, Any]]:
        return [entry for entry in (self.state, self.result, *self.segments) if entry]

    def _path(self, entry: dict[str, Any]) -> Path:
        return self.folder / Path(entry["file"]).name

    def _store(self, name: str, data: Any) -> dict[str, Any]:
        archive.write(self.folder / name, data)
        return {"file": name, "sha256": archive.digest(self.folder / name)}


def _between(arrays: PyTree, start: int, stop: int) -> PyTree:
    return jax.tree.map(lambda x: x[:, start:stop], arrays)


def _checksum(manifest: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()
