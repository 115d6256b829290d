"""The settings of JAX that a run changes, and those that a compiled program depends on."""

import contextlib
import contextvars
import functools
import re
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

from hmckit.fences import fenced

# The settings that affect only what JAX logs or stores. Every other one is taken to change
# programs, so that a setting which a later JAX adds cannot leave a stale program in use.
_ONLY_REPORTS = re.compile("_log|explain|cache|traceback|transfer_guard|dump|pprint|captured_const")
_left_mesh: contextvars.ContextVar[Any] = contextvars.ContextVar("the user's mesh", default=None)


@contextlib.contextmanager
def plain_settings() -> Iterator[None]:
    """Switch off JAX's debugging aids for the length of a run.

    A sampler meets NaN by design, moves its draws between devices, and divides floats by counts.
    """
    with (
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@contextlib.contextmanager
def no_mesh() -> Iterator[None]:
    """Leave any `jax.set_mesh` of the user's, since a run places its own arrays."""
    if jax.sharding.get_abstract_mesh().empty:
        yield
        return
    without_axes = jax.sharding.Mesh(np.empty((), object), ())
    token = _left_mesh.set(_current_mesh())
    try:
        with jax.set_mesh(without_axes):
            yield
    finally:
        _left_mesh.reset(token)


def users_mesh() -> Any:
    """The mesh that `no_mesh` has left, or None."""
    return _left_mesh.get()


def settings() -> Hashable:
    """JAX's settings that can change a compiled program, as this thread sees them."""
    unlike_any_other = object()
    loss = "So each call compiles again."
    return fenced("list JAX's settings", _settings, unlike_any_other, loss=loss)


def _settings() -> Hashable:
    values = tuple(
        (name, value if isinstance(value, Hashable) else repr(value))
        for name, value in jax.config.values.items()
        if _changes_programs(name)
    )
    return _current_mesh(), values


def _current_mesh() -> Any:
    try:
        return jax.sharding.get_mesh()
    except (AttributeError, ValueError):  # an older JAX, or inside `jit`
        return jax.sharding.get_abstract_mesh()


@functools.cache
def _changes_programs(setting: str) -> bool:
    return not _ONLY_REPORTS.search(setting)
