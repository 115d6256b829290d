"""Go on without a speed-up or a safeguard that cannot work in this JAX or this Python.

Some of hmckit reads what neither of them promises to keep, such as the parameters of a primitive
or the frames of the stack. Each such reading is *fenced*: it is one function, called through
`fenced`, with a plain fallback. docs/compatibility.md lists them all.
"""

import logging
import platform
import re
import warnings
from collections.abc import Callable
from typing import TypeVar

import jax

_Value = TypeVar("_Value")
_Fallback = TypeVar("_Fallback")

# The releases of JAX, as (major, minor), on which the tests have been run.
OLDEST_TESTED_JAX = (0, 8)
NEWEST_TESTED_JAX = (0, 12)

_LOGGER = logging.getLogger("hmckit")

# Why each fence has fallen back in this process, by its name. It is reported only the first time.
failures: dict[str, str] = {}


def fenced(
    name: str,
    attempt: Callable[[], _Value],
    fallback: _Fallback,
    *,
    loss: str | None = None,
    lets_through: tuple[type[Exception], ...] = (),
) -> _Value | _Fallback:
    """What `attempt()` returns, or `fallback` if it raises an error.

    A mistake of the user's must not be taken for a broken fence. So call the user's code outside
    `attempt`, and let `attempt` return what it finds wrong, for the caller to raise.

    Args:
        name: What is attempted, to follow "hmckit cannot", such as "check indices".
        attempt: The code that relies on what is not promised.
        fallback: The result if that fails.
        loss: What the user then has to live with, in whole sentences. It is given once as a
            warning. Leave it out if only a little speed is lost.
        lets_through: Errors of hmckit's own by which `attempt` refuses the user's input.
    """
    # A warning is raised as an error only if the user has asked for that.
    not_failures: tuple[type[Exception], ...] = (Warning, MemoryError, *lets_through)
    try:
        return attempt()
    except not_failures:
        raise
    except Exception as error:
        report(name, error, loss)
        return fallback


def report(name: str, cause: Exception | str, loss: str | None = None) -> None:
    """Say, once in a process, that a fence has fallen back. The arguments are as in `fenced`."""
    if name in failures:
        return
    error = cause if isinstance(cause, Exception) else None
    reason = f"{type(cause).__name__}: {cause}" if error else str(cause)
    failures[name] = reason.partition("\n")[0]
    versions = f"JAX {jax.__version__} and Python {platform.python_version()}"
    message = f"hmckit cannot {name} with {versions} ({failures[name]})."
    _LOGGER.info(message, exc_info=error)
    if loss:
        warnings.warn(f"{message} {loss}", stacklevel=2)


def jax_release() -> tuple[int, ...]:
    """The major and minor version of JAX, such as (0, 10)."""
    numbers = re.findall(r"\d+", jax.__version__)
    return tuple(int(number) for number in numbers[:2])


def is_tested_jax() -> bool:
    """Whether this release of JAX is one on which the tests have been run.

    A fence catches only what fails with an error. What could fail without one asks this first.
    """
    return OLDEST_TESTED_JAX <= jax_release() <= NEWEST_TESTED_JAX


def is_callback_error(error: Exception) -> bool:
    """Whether a compiled program stopped because a Python callback in it raised an error.

    Only the wording of JAX's error tells. If that changes, the answer is False, and the caller
    should let the error through as it is.
    """
    is_from_a_program = isinstance(error, jax.errors.JaxRuntimeError | ValueError)
    return is_from_a_program and "callback" in str(error).lower()
