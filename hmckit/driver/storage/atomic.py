"""Write a file so that a crash or a full disk never leaves half of it.

The bytes go to a partial file beside the target, which takes the target's name once it is whole.
"""

import contextlib
import errno
import hashlib
import os
import stat
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

# What network and container mounts say of a call that they do not offer.
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES, errno.EPERM)
_LONGEST_STEM = 50  # characters of up to four bytes, which leaves a name within 255 bytes
_PRIVATE = 0o600
_AS_UMASK_ALLOWS = 0o666
_SAME_OWNER = -1  # for os.chown


def write_atomically(path: Path, fill: Callable[[IO[bytes]], Any]) -> None:
    """Let `fill` write the file. Whatever happens, it has its old contents or all the new ones.

    A symbolic link is followed, and a file that is already there keeps its permissions.
    """
    old = path.stat() if path.exists() else None
    if old and not stat.S_ISREG(old.st_mode):  # a pipe or a device must not be replaced
        with open(path, "wb") as file:
            fill(file)
        return

    path = Path(os.path.realpath(path))
    partial = path.with_name(_partial_name(path.name[:_LONGEST_STEM], os.urandom(4).hex()))
    # Nobody else may read a replacement before it has the old file's group and mode.
    mode = _PRIVATE if old else _AS_UMASK_ALLOWS
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old:
                _copy_permissions(old, partial)
            fill(file)
            file.flush()
            with _where_supported():
                os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    with _where_supported():
        _sync_folder(path.parent)  # the new name survives a power cut only after this


def target_of_partial(name: str) -> str | None:
    """If `write_atomically` made up this name, the name that the file was to get."""
    parts = name.rsplit(".", 3)
    if len(parts) < 4:
        return None
    stem, nonce, _, _ = parts
    return stem if name == _partial_name(stem, nonce) else None


def _partial_name(stem: str, nonce: str) -> str:
    """A name that holds its own checksum, so that no file of a user's is mistaken for it."""
    checksum = hashlib.sha256(os.fsencode(f"hmckit {stem} {nonce}")).hexdigest()[:8]
    return f"{stem}.{nonce}.{checksum}.partial"


def _copy_permissions(old: os.stat_result, path: Path) -> None:
    if hasattr(os, "chown"):
        # The group is set apart from the owner, since only root may set the owner.
        with contextlib.suppress(OSError):
            os.chown(path, _SAME_OWNER, old.st_gid)
        with contextlib.suppress(OSError):
            os.chown(path, old.st_uid, old.st_gid)
    with _where_supported():
        os.chmod(path, stat.S_IMODE(old.st_mode))


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _where_supported() -> Iterator[None]:
    """Skip a call that the file system does not offer, but let any other failure through."""
    try:
        yield
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
