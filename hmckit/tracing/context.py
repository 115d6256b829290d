"""The caller's JAX settings that a run from the host cannot work under."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np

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
