"""One run at a time in a checkpoint folder.

The locks are the operating system's, on open files. So they end with their process, even after
`kill -9`, and a file that is left behind blocks nobody. There are two. That on the file `lock`
reaches the other hosts of a network mount. That on the folder holds against a user who may not
open the file.
"""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_HELD = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[OSError | None]:
    """Make the folder if need be, and hold it, or refuse if another run does.

    Yields:
        None, or the reason why the file could not be locked.
    """
    path = folder / "lock"
    is_new = not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(error.errno, f"Cannot write checkpoint {folder}: {error}") from error
    shared = not os.access(folder, os.W_OK)  # those who can only read need not exclude each other
    with contextlib.ExitStack() as stack:
        if is_new:
            stack.callback(_remove, folder)  # only if the run wrote nothing
        with contextlib.suppress(OSError):
            _lock(_open(stack, folder, os.O_RDONLY), folder, shared)
        problem = None
        try:
            _lock_file(stack, path, shared)
            stack.callback(_remove, path)
        except OSError as error:  # the file stays, as it may be another run's
            problem = error
        yield problem


def _lock_file(stack: contextlib.ExitStack, path: Path, shared: bool) -> None:
    while True:
        try:
            descriptor = _open(stack, path, os.O_RDWR | os.O_CREAT)
        except PermissionError:  # it is another user's
            descriptor = _open(stack, path, os.O_RDONLY)
            _lock(descriptor, path.parent, shared=True)  # all that NFS grants to a reader
        _lock(descriptor, path.parent, shared)
        # The last holder may have removed the file between our opening and locking it.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return


def _open(stack: contextlib.ExitStack, path: Path, flags: int) -> int:
    descriptor = os.open(path, flags, 0o666)
    stack.callback(os.close, descriptor)
    return descriptor


def _lock(descriptor: int, folder: Path, shared: bool) -> None:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in _HELD:
            raise
        raise ValueError(
            f"The checkpoint in {folder} is locked: it is in use by another run. Wait for that to "
            "end, or give checkpoint= another folder. Result.load can still read it."
        ) from None


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.rmdir() if path.is_dir() else path.unlink()
