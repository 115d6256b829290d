"""A folder from which a run resumes.

`checkpoint.json` names the files that count, with their checksums. New files are written
first and the manifest is replaced last, so the folder is whole at every moment.
"""

import contextlib
import hashlib
import json
import os
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hmckit.driver.storage import archive
from hmckit.driver.storage.lock import locked
from hmckit.driver.storage.settings import difference, is_comparable

_INTERVAL = 1.0  # seconds between writes, at least
_COST = 0.05  # the share of a run's time that writing may take
_SEGMENT_BYTES = 2**24


class Checkpoint:
    """A folder. As a context it holds the lock, and it changes nothing else until `save`."""

    def __init__(self, folder: str | os.PathLike[str]):
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, not {folder!r}.")
        if folder == "":
            raise ValueError("checkpoint is empty. Give the path of a folder, or None for none.")
        self.folder, self.manifest = Path(folder), Path(folder) / "checkpoint.json"
        self.failure: OSError | None = None
        self.format, self.settings = archive.FORMAT, dict[str, Any]()
        self.segments: list[dict[str, Any]] = []
        self.state: dict[str, Any] | None = None
        self.same_program = False  # known from its trace, and not only from its values
        self._next_write, self._held = 0.0, contextlib.ExitStack()
        if self.folder.is_file():
            raise ValueError(f"checkpoint must be a folder, but {self.folder} is a file.")

    def __enter__(self) -> "Checkpoint":
        if jax.process_index() == 0:  # it writes for all hosts
            self._held.enter_context(locked(self.folder))
        return self

    def __exit__(self, *error: object) -> None:
        self._held.close()

    def open(self, settings: dict[str, Any]) -> None:
        """Refuse a folder that is damaged, or from a run with other settings."""
        settings = json.loads(json.dumps(settings))
        if self.manifest.exists():
            self.read_manifest()
            if reason := difference(self.settings, settings, self.format):
                raise self.refusal(reason)
            self.same_program = is_comparable(self.settings, settings)
            self.verify()
        elif any(self.folder.glob("draws-*.npz")):
            raise self.refusal(f"is damaged: {self.manifest.name} is missing")
        self.settings = settings

    @property
    def num_draws(self) -> int:
        return self.segments[-1]["stop"] if self.segments else 0

    @property
    def due(self) -> bool:
        due = time.monotonic() >= self._next_write
        if jax.process_count() == 1:
            return due
        from jax.experimental.multihost_utils import broadcast_one_to_all

        return bool(broadcast_one_to_all(due))  # all hosts take part in a save

    def load(self, arrays: list[np.ndarray]) -> Any:
        """Fill arrays shaped (chain, draw, ...) with the saved draws, and return the state."""
        for segment in self.segments:
            for stored, saved in zip(
                arrays, archive.read(self.folder / segment["file"]), strict=True
            ):
                place = stored[:, segment["start"] : segment["stop"]]
                place[...] = saved[:, : place.shape[1]]
        return self.load_state()

    def load_state(self) -> Any:
        assert self.state is not None
        return archive.read(self.folder / self.state["file"])

    def save(self, state: Any, arrays: list[np.ndarray], num_draws: int) -> None:
        """Write the state and the new draws. A failure leaves the last good checkpoint."""
        began = time.monotonic()
        if jax.process_index() == 0:  # every host holds the same data
            try:
                self._write(state, arrays, num_draws)
                self.failure = None
            except OSError as error:
                if not self.manifest.exists():
                    raise OSError(
                        error.errno, f"Cannot write checkpoint {self.folder}: {error}"
                    ) from error
                self.failure = error
        ended = time.monotonic()
        self._next_write = ended + max(_INTERVAL, (ended - began) / _COST)

    def refusal(self, reason: str) -> ValueError:
        """The error for a folder that this call cannot resume."""
        return ValueError(
            f"The checkpoint in {self.folder} {reason}. It was left untouched. "
            "To start a new run, give checkpoint= another folder."
        )

    def read_manifest(self) -> None:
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
        self.format, self.settings = manifest["format"], manifest["settings"]
        self.state, self.segments = manifest["state"], manifest["draws"]

    def verify(self) -> None:
        assert self.state is not None
        for entry in [self.state, *self.segments]:
            path = self.folder / Path(entry["file"]).name
            if not path.is_file() or archive.digest(path) != entry["sha256"]:
                raise self.refusal(f"is damaged: {path.name} is missing or fails its checksum")

    def _write(self, state: Any, arrays: list[np.ndarray], num_draws: int) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        segments = list(self.segments)
        rows = max(1, _SEGMENT_BYTES // sum(x[:, :1].nbytes for x in arrays))
        for start in range(self.num_draws, num_draws, rows):
            stop = min(start + rows, num_draws)
            entry = self._store(f"draws-{start}-{stop}.npz", [x[:, start:stop] for x in arrays])
            segments.append(entry | {"start": start, "stop": stop})
        number = self.state["number"] + 1 if self.state else 0
        entry = self._store(f"state-{number}.npz", state) | {"number": number}

        manifest = {"format": archive.FORMAT, "settings": self.settings}
        manifest |= {"state": entry, "draws": segments}
        text = json.dumps(manifest | {"sha256": _checksum(manifest)}, indent=1) + "\n"
        # From here the manifest on disk may name these files, so they are never written again.
        self.state, self.segments = entry, segments
        archive.write_atomically(self.manifest, lambda file: file.write(text.encode()))
        current = {item["file"] for item in [entry, *segments]}
        for pattern in ("state-[0-9]*.npz*", "draws-[0-9]*-[0-9]*.npz*"):
            for path in self.folder.glob(pattern):
                if path.name not in current:
                    path.unlink()

    def _store(self, name: str, data: Any) -> dict[str, Any]:
        archive.write(self.folder / name, data)
        return {"file": name, "sha256": archive.digest(self.folder / name)}


def _checksum(manifest: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()
