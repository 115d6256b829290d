"""One `.npz` file, written whole or not at all. There is no pickle."""

import contextlib
import errno
import hashlib
import json
import os
import stat
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from hmckit.driver.storage.records import decode, encode

FORMAT = 3
# What network and container mounts say of a call that they do not offer.
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES, errno.EPERM)


def write(path: Path, data: Any) -> None:
    """Store a pytree of arrays, numbers and strings."""
    arrays: dict[str, Any] = {}
    header = json.dumps({"format": FORMAT, "data": encode(data, arrays)})
    arrays["header"] = np.frombuffer(header.encode(), np.uint8)
    write_atomically(path, lambda file: np.savez(file, **arrays))


def read(path: Path) -> Any:
    """The inverse of `write`."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            if header["format"] <= FORMAT:
                return decode(header["data"], arrays)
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
    """After a crash or a full disk, `path` has its old contents or all the new ones.

    A link is followed, and a file that is there keeps its permissions.
    """
    old = path.stat() if path.exists() else None
    if old and not stat.S_ISREG(old.st_mode):  # a pipe or a device must not be replaced
        with open(path, "wb") as file:
            fill(file)
        return
    path = Path(os.path.realpath(path))
    partial = path.with_name(f"{path.name[:50]}.{os.urandom(4).hex()}.partial")
    mode = 0o600 if old else 0o666  # private until it has the old file's group and mode
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old:
                _copy_permissions(old, partial)
            fill(file)
            file.flush()
            _where_possible(os.fsync, file.fileno())
        os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    _where_possible(_sync_folder, path.parent)  # the new name is durable only once its folder is


def digest(path: Path) -> str:
    """A file's SHA-256."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _copy_permissions(old: os.stat_result, path: Path) -> None:
    for owner in (-1, old.st_uid) if hasattr(os, "chown") else ():  # only root may set the owner
        with contextlib.suppress(OSError):
            os.chown(path, owner, old.st_gid)
    _where_possible(os.chmod, path, stat.S_IMODE(old.st_mode))


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _where_possible(function: Callable[..., Any], *arguments: Any) -> None:
    try:
        function(*arguments)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
