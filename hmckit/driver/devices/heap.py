"""Keep the process's memory near what its arrays need."""

import contextlib
import ctypes


def return_freed_memory() -> None:
    """Hand the pages of freed arrays back to the system, where the C library has a way to.

    glibc keeps freed blocks of up to 32 MB in a pool for each thread. With XLA's threads, those
    pools would double what a run of a million dimensions takes.
    """
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
