"""The files of a folder from which a run resumes.

The manifest, `checkpoint.json`, lists the files that count, with their checksums. New files are
written first and the manifest is replaced last, so the folder is whole at every moment. The draws
are stored in segments: files that each hold a range of consecutive draws, and never change.

The folder may hold the user's files too, under any name. So a name alone never makes a file ours
to replace or remove: see `Checkpoint._wrote`.
"""

import contextlib
import errno
import hashlib
import json
import os
import re
import tempfile
from pathlib import Path
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.base import PyTree
from hmckit.driver.storage import archive, legacy
from hmckit.driver.storage.atomic import target_of_partial, write_atomically

Entry: TypeAlias = dict[str, Any]  # one file in the manifest: its name, checksum and numbering

_SEGMENT_BYTES = 2**24  # bounds the extra memory that writing or reading the draws takes
_READ_ONLY = (errno.EROFS, errno.EACCES, errno.EPERM)
_ARCHIVE_NAME = re.compile(r"(state|conclusion|draws)-[0-9.-]+\.npz")


class Checkpoint:
    """A folder and its manifest. Only `save` and `save_result` change it.

    Attributes:
        settings: What identifies the run, from `identity.describe_run`.
        segments: The manifest's entries for the draws, in order.
        state: Its entry for all else that the run has reached, or None in a new folder.
        result: Its entry for the findings and the rest of the result, once a call has ended.
    """

    def __init__(self, folder: str | os.PathLike[str]):
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, not {folder!r}.")
        if folder == "":
            raise ValueError("checkpoint is empty. Give the path of a folder, or None for none.")
        self.folder = Path(folder)
        if self.folder.is_file():
            raise ValueError(f"checkpoint must be a folder, but {self.folder} is a file.")
        self.manifest = self.folder / "checkpoint.json"
        self.format = archive.FORMAT
        self.settings: dict[str, Any] = {}
        self.segments: list[Entry] = []
        self.state: Entry | None = None
        self.result: Entry | None = None
        self._checksums_when_opened: dict[str, str] = {}

    @property
    def num_draws(self) -> int:
        return self.segments[-1]["stop"] if self.segments else 0

    def open(self) -> None:
        """Read the manifest, if there is one, and refuse a folder that is damaged."""
        if not os.path.lexists(self.manifest):
            if any(map(_is_segment, self.folder.glob("draws-*.npz"))):
                raise self.refusal(f"is damaged: {self.manifest.name} is missing")
            return
        self._read_manifest()
        for entry in self._entries():
            path = self._path(entry)
            if not path.is_file() or archive.digest(path) != entry["sha256"]:
                raise self.refusal(f"is damaged: {path.name} is missing or fails its checksum")
            self._checksums_when_opened[path.name] = entry["sha256"]

    def require_writable(self) -> None:
        """Refuse a read-only folder.

        The test is to replace the manifest by a copy, which needs every permission of a save.
        """
        try:
            if self.state:
                text = self.manifest.read_bytes()
                write_atomically(self.manifest, lambda file: file.write(text))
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
        """The state that `save` was given, in the present format."""
        assert self.state is not None
        saved = archive.read(self._path(self.state))
        if self.format <= 2:
            return legacy.state(saved, self.settings, self.format)
        return saved

    def read_result(self) -> dict[str, Any] | None:
        """What `save_result` was given, unless the run has gone on since."""
        return archive.read(self._path(self.result)) if self.result else None

    def fill(self, draws: list[np.ndarray], stats: dict[str, np.ndarray]) -> None:
        """Copy into arrays shaped (chain, draw, ...) as many saved draws as they have room for."""
        for entry in self.segments:
            saved = self._read_segment(entry)
            place = slice(entry["start"], entry["stop"])
            for array, values in zip(draws, saved["draws"], strict=True):
                _copy_what_fits(values, array[:, place])
            for name, array in stats.items():
                if name in saved["stats"]:
                    _copy_what_fits(saved["stats"][name], array[:, place])
                else:  # an earlier release did not record this statistic
                    array[:, place] = np.nan if jnp.issubdtype(array.dtype, jnp.floating) else 0

    def joined_draws(self) -> tuple[list[np.ndarray], dict[str, np.ndarray]]:
        """The kept leaves and the statistics of the whole run."""

        def for_all_draws(example: np.ndarray) -> np.ndarray:
            num_chains = len(example)
            return np.empty((num_chains, self.num_draws, *example.shape[2:]), example.dtype)

        last = self._read_segment(self.segments[-1])
        draws = jax.tree.map(for_all_draws, last["draws"])
        stats = jax.tree.map(for_all_draws, last["stats"])
        self.fill(draws, stats)
        return draws, stats

    def save(self, state: PyTree, arrays: PyTree, num_draws: int) -> None:
        """Write the state and the new draws. A failure leaves the last good checkpoint."""
        self.folder.mkdir(parents=True, exist_ok=True)
        bytes_per_draw = sum(x[:, :1].nbytes for x in jax.tree.leaves(arrays))
        draws_per_segment = max(1, _SEGMENT_BYTES // bytes_per_draw)
        segments = list(self.segments)
        for start in range(self.num_draws, num_draws, draws_per_segment):
            stop = min(start + draws_per_segment, num_draws)
            entry = self._store(f"draws-{start}-{stop}", _between(arrays, start, stop))
            segments.append(entry | {"start": start, "stop": stop})
        number = _next_number(self.state)
        state_entry = self._store(f"state-{number}", state) | {"number": number}

        # Even if writing the manifest fails, it may have reached the disk and list these files.
        # Recording them first means that a later save takes new names, and leaves them whole.
        self.format = archive.FORMAT
        self.state = state_entry
        self.segments = segments
        self.result = None
        self._write_manifest()

    def save_result(self, result: dict[str, Any]) -> None:
        """Write what was concluded from the draws that the folder has."""
        assert self.state is not None
        number = _next_number(self.result)
        stem = f"conclusion-{self.state['number']}-{number}"
        self.result = self._store(stem, result) | {"number": number}
        self._write_manifest()

    def refusal(self, reason: str) -> ValueError:
        """The error for a folder that this call cannot resume."""
        return ValueError(
            f"The checkpoint in {self.folder} {reason}. It was left untouched. "
            "To start a new run, give checkpoint= another folder."
        )

    def _read_segment(self, entry: Entry) -> dict[str, Any]:
        saved = archive.read(self._path(entry))
        return saved if isinstance(saved, dict) else legacy.segment(saved)

    def _read_manifest(self) -> None:
        name = self.manifest.name
        if not self.manifest.is_file():
            raise self.refusal(f"is damaged: {name} is not a file")
        try:
            manifest = json.loads(self.manifest.read_bytes())
            is_newer = manifest["format"] > archive.FORMAT
            checksum = manifest.pop("sha256", None)
        except (KeyError, TypeError, ValueError):
            raise self.refusal(f"is damaged: {name} is unreadable, or is not hmckit's") from None
        is_intact = checksum == _checksum(manifest)
        if is_newer:  # a later release may compute its checksum in another way
            doubt = "" if is_intact else " If no later hmckit wrote it, it is damaged."
            raise ValueError(archive.newer_format(self.manifest, manifest["format"]) + doubt)
        if not is_intact:
            raise self.refusal(f"is damaged: {name} fails its checksum")
        self.format = manifest["format"]
        self.settings = manifest["settings"]
        self.state = manifest["state"]
        self.segments = manifest["draws"]
        self.result = manifest.get("result")

    def _write_manifest(self) -> None:
        manifest = {
            "format": self.format,
            "settings": self.settings,
            "state": self.state,
            "draws": self.segments,
            "result": self.result,
        }
        text = json.dumps(manifest | {"sha256": _checksum(manifest)}, indent=1) + "\n"
        write_atomically(self.manifest, lambda file: file.write(text.encode()))
        self._remove_leftovers()

    def _remove_leftovers(self) -> None:
        """Remove our files that the manifest does not list: earlier states, and a crash's."""
        listed = {entry["file"] for entry in self._entries()}
        for name in set(os.listdir(self.folder)) - listed:
            path = self.folder / name
            with contextlib.suppress(OSError):  # a leftover that stays does no harm
                if self._wrote(path):
                    path.unlink()

    def _wrote(self, path: Path) -> bool:
        """Whether this run wrote the file, under the name that it has now.

        A copy that the user made under another name is the user's, and so is any link.
        """
        target = target_of_partial(path.name)
        if target is not None:
            return target == self.manifest.name or bool(_ARCHIVE_NAME.fullmatch(target))
        if not _ARCHIVE_NAME.fullmatch(path.name) or path.is_symlink() or not path.is_file():
            return False
        if archive.read_header(path).get("label") == self._label(path.name):
            return True
        # A file from another version has another label, or none, but its manifest listed it.
        checksum = self._checksums_when_opened.get(path.name)
        return checksum is not None and checksum == archive.digest(path)

    def _label(self, name: str) -> str:
        """What a file says of itself, so that it is known even if no manifest came to list it."""
        return f"{name} of the run {_checksum(self.settings)}"

    def _store(self, stem: str, data: Any) -> Entry:
        """Write `stem.npz`. If the user has a file of that name, try `stem.1.npz`, and so on."""
        path = self.folder / f"{stem}.npz"
        attempt = 0
        while os.path.lexists(path) and not self._wrote(path):
            attempt += 1
            path = self.folder / f"{stem}.{attempt}.npz"
        archive.write(path, data, self._label(path.name))
        return {"file": path.name, "sha256": archive.digest(path)}

    def _entries(self) -> list[Entry]:
        return [entry for entry in (self.state, self.result, *self.segments) if entry]

    def _path(self, entry: Entry) -> Path:
        return self.folder / Path(entry["file"]).name  # a manifest cannot point outside its folder


def _is_segment(path: Path) -> bool:
    """Whether the file holds a checkpoint's draws, as opposed to being named as if it did."""
    match archive.read_header(path).get("data"):
        case {"dict": [{"tuple": ["draws", _]}, {"tuple": ["stats", _]}]}:
            return True
        case {"list": _}:  # as in formats 1 and 2
            return True
    return False


def _next_number(entry: Entry | None) -> int:
    return entry["number"] + 1 if entry else 0


def _between(arrays: PyTree, start: int, stop: int) -> PyTree:
    return jax.tree.map(lambda x: x[:, start:stop], arrays)


def _copy_what_fits(values: np.ndarray, room: np.ndarray) -> None:
    room[...] = values[:, : room.shape[1]]


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
