"""Let only one run at a time use a checkpoint folder.

The locks are the operating system's, on open files. So they end with their process, even after
`kill -9`, and a file that is left behind blocks nobody. A run takes two. The lock on the file
named `lock` reaches the other hosts of a network mount. The lock on the folder itself holds
against a user who has no permission to open that file.
"""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_HELD = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)  # how systems say that another has the lock
# The user may have a file named `lock` too. It serves as well, but only ours is removed after.
_OUR_TEXT = b"hmckit locks this file while a run uses the folder.\n"


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[OSError | None]:
    """Make the folder if need be, and hold it, or refuse if another run does.

    Yields:
        None, or the reason why the file could not be locked.
    """
    is_new = not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(error.errno, f"Cannot write checkpoint {folder}: {error}") from error
    shared = not os.access(folder, os.W_OK)  # those who can only read need not exclude each other
    with contextlib.ExitStack() as stack:
        if is_new:
            stack.callback(_remove_if_empty, folder)
        with contextlib.suppress(OSError):
            _lock(_open(stack, folder, os.O_RDONLY), folder, shared)
        problem = None
        try:
            _lock_file(stack, folder / "lock", shared)
        except OSError as error:  # the file stays, as it may be another run's
            problem = error
        yield problem


def _lock_file(stack: contextlib.ExitStack, path: Path, shared: bool) -> None:
    """Hold the file until `stack` closes.

    The last holder removes it as it ends, which may be between any two of these steps. Then they
    begin again.
    """
    while True:
        is_created = _create(path)
        try:
            descriptor = _open_for_locking(stack, path)
            _lock(descriptor, path.parent, shared)
            is_still_there = os.path.samestat(os.fstat(descriptor), path.stat())
        except FileNotFoundError:
            if path.is_symlink():  # it points nowhere, and trying again will not change that
                raise
            continue
        if is_still_there:
            stack.callback(_remove_if_ours, path, descriptor, is_created)
            return


def _create(path: Path) -> bool:
    """Make the lock file unless its name is taken, and say whether it was made."""
    if os.path.lexists(path):
        return False
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
    except FileExistsError:
        return False
    with contextlib.suppress(OSError), open(descriptor, "wb") as file:  # the disk may be full
        file.write(_OUR_TEXT)
    return True


def _open_for_locking(stack: contextlib.ExitStack, path: Path) -> int:
    try:
        return _open(stack, path, os.O_RDWR)
    except PermissionError:  # it is another user's
        descriptor = _open(stack, path, os.O_RDONLY)
        # NFS grants a reader only a shared lock. Taking that first shows whether a run holds it.
        _lock(descriptor, path.parent, shared=True)
        return descriptor


def _open(stack: contextlib.ExitStack, path: Path, flags: int) -> int:
    descriptor = os.open(path, flags)
    stack.callback(os.close, descriptor)
    return descriptor


def _lock(descriptor: int, folder: Path, shared: bool) -> None:
    """Take the lock without waiting, or refuse the folder if another run has it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            kind = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
            fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in _HELD:
            raise
        raise ValueError(
            f"The checkpoint in {folder} is locked: it is in use by another run. Wait for that to "
            "end, or give checkpoint= another folder. Result.load can still read it."
        ) from None


def _remove_if_ours(path: Path, descriptor: int, is_created: bool) -> None:
    with contextlib.suppress(OSError):
        if path.is_symlink() or not path.is_file():
            return
        text = os.read(descriptor, len(_OUR_TEXT) + 1)
        had_no_room = is_created and not text
        if text == _OUR_TEXT or had_no_room:
            path.unlink()


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
