"""One run at a time in a checkpoint folder.

The lock is the operating system's, on an open file. So it ends with its process, even after
`kill -9`, and a file that is left behind blocks nobody.
"""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_HELD = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)
_READ_ONLY = (errno.EROFS, errno.EACCES, errno.EPERM)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder if need be, and hold it, or refuse if another run does."""
    path, is_new = folder / "lock", not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = _acquire(path)
    except OSError as error:
        if is_new or error.errno not in (*_READ_ONLY, errno.ENOSPC):
            raise OSError(error.errno, f"Cannot write checkpoint {folder}: {error}") from error
        descriptor = None  # it can still be read, and no run can write to it
    try:
        yield
    finally:
        if descriptor is not None:
            with contextlib.suppress(OSError):
                path.unlink()
                if is_new:
                    folder.rmdir()  # only if the run wrote nothing
            os.close(descriptor)


def _acquire(path: Path) -> int:
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno not in _HELD:  # this file system has no locks
                return descriptor
            os.close(descriptor)
            raise ValueError(
                f"The checkpoint in {path.parent} is locked: it is in use by another run. Wait for "
                "that to end, or give checkpoint= another folder. Result.load can still read it."
            ) from None
        # The last holder may have removed the file between our opening and locking it.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
