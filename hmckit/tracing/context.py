"""The settings of JAX that a run changes, and those that a compiled program depends on."""

import contextlib
import functools
import re
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

# Every other setting counts, so that one which a later JAX adds cannot leave a stale program.
_ONLY_REPORTS = re.compile("_log|explain|cache|traceback|transfer_guard|dump|pprint|captured_const")
_NO_MESH = jax.sharding.Mesh(np.empty((), object), ())


@contextlib.contextmanager
def plain_settings() -> Iterator[None]:
    """Switch off JAX's debugging aids. A sampler meets NaN by design, and must move its draws."""
    with (
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
    ):
        yield


def no_mesh() -> contextlib.AbstractContextManager[object]:
    """Leave any `jax.set_mesh`, as a run places its own arrays."""
    is_unset = jax.sharding.get_abstract_mesh().empty
    return contextlib.nullcontext() if is_unset else jax.set_mesh(_NO_MESH)


def settings() -> Hashable:
    """JAX's settings that can change a compiled program, as this thread sees them."""
    values = [(k, v) for k, v in jax.config.values.items() if _changes_programs(k)]
    try:
        mesh: Any = jax.sharding.get_mesh()
    except (AttributeError, ValueError):  # an older JAX, or inside `jit`
        mesh = jax.sharding.get_abstract_mesh()
    return mesh, *((k, v if isinstance(v, Hashable) else repr(v)) for k, v in values)


@functools.cache
def _changes_programs(setting: str) -> bool:
    return not _ONLY_REPORTS.search(setting)
