"""A pytree in one `.npz` file, with no pickle.

The file holds numbered arrays, and a header of JSON that says how they nest.
"""

import contextlib
import hashlib
import json
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from hmckit.driver.storage.atomic import write_atomically
from hmckit.driver.storage.records import decode, encode

FORMAT = 3


def write(path: Path, data: Any, label: str | None = None) -> None:
    """Store a pytree of arrays, numbers and strings.

    The `label` goes into the header, where `read_header` finds it without reading the arrays.
    """
    arrays: dict[str, Any] = {}
    header = {"format": FORMAT, "label": label, "data": encode(data, arrays)}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    write_atomically(path, lambda file: np.savez(file, **arrays))


def read(path: Path) -> Any:
    """The pytree that `write` stored."""
    with open(path, "rb") as file, _errors_as_damage(path):
        _require_checksums(file)
        with np.load(file, allow_pickle=False) as arrays:
            header = _header_of(arrays)
            if header["format"] <= FORMAT:
                return decode(header["data"], arrays)
    raise ValueError(newer_format(path, header["format"]))


def read_header(path: Path) -> dict[str, Any]:
    """The header of a file that `write` made. For any other file it is empty."""
    if not path.is_file():
        return {}
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as arrays:
            return _header_of(arrays)
    except Exception:  # another program's file can fail in as many ways as a damaged one
        return {}


def damaged(path: Path, cause: object) -> ValueError:
    """The error for a file whose contents are not as hmckit wrote them."""
    return ValueError(
        f"{path} is damaged, or was not written by hmckit ({cause}). Restore it from a copy, or "
        "sample again."
    )


def newer_format(path: Path, version: Any) -> str:
    """What to tell a user whose file is from a later release."""
    return (
        f"{path} has format {version}, which is newer than this hmckit's format {FORMAT}. "
        "Upgrade hmckit to open it."
    )


def digest(path: Path) -> str:
    """A file's SHA-256."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _header_of(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    return dict(json.loads(arrays["header"].tobytes()))


def _require_checksums(file: IO[bytes]) -> None:
    """Test every array against the checksum that the zip format keeps for it.

    NumPy alone would not: it reads only as many bytes as an array's stored shape asks for, and
    the checksum is tested only at the last byte. So a damaged shape could give wrong numbers.
    """
    with zipfile.ZipFile(file) as members:
        broken = members.testzip()
    if broken is not None:
        raise ValueError(f"{broken} fails its checksum")
    file.seek(0)


@contextlib.contextmanager
def _errors_as_damage(path: Path) -> Iterator[None]:
    """Damaged bytes make `zipfile` and NumPy raise errors of many types, which neither lists."""
    try:
        yield
    except MemoryError:  # a sound file can be too large for this machine
        raise
    except Exception as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from error
