"""Keep a kernel's state split over devices when its position is.

JAX hands back a split array only if its length divides evenly. So the flat momentum of such a
position ends in a few zeros, its *filler*. A step cuts them off first, so they change no draw.
"""

import contextlib
import contextvars
import math
from collections.abc import Iterator

import jax
from jax.sharding import PartitionSpec

from hmckit.base import PyTree, State
from hmckit.meshes import WORTH_SPLITTING, Splits, num_devices_of, rounded_up, with_length

_fills = contextvars.ContextVar("whether a momentum gets a filler", default=True)


def num_parts_of(position: PyTree, batch_axes: int = 0) -> int:
    """Into how many parts a flat vector of this position may be split."""
    splits = Splits.of(position, batch_axes)
    if splits:
        return splits.num_parts
    # Under `jit`, a position on an Auto mesh does not show whether it is split.
    traced = [x for x in jax.tree.leaves(position) if isinstance(x, jax.core.Tracer)]
    size = sum(math.prod(x.shape[batch_axes:]) for x in traced)
    return num_devices_of(traced) if size >= WORTH_SPLITTING else 1


def with_filler(momentum: jax.Array, num_parts: int) -> jax.Array:
    """A momentum whose last axis divides into so many parts."""
    if not _fills.get():
        return momentum
    return with_length(momentum, rounded_up(momentum.shape[-1], num_parts))


@contextlib.contextmanager
def without_filler() -> Iterator[None]:
    """For states that stay inside a run, whose shapes must not depend on where they lie."""
    token = _fills.set(False)
    try:
        yield
    finally:
        _fills.reset(token)


def specs_of_states(splits: Splits, tree: PyTree, batch_axes: int = 0) -> PyTree:
    """How each array is split, in a tree that holds states. Those may have an axis of chains."""

    def of_state(state: State) -> State:
        leading = [splits.chain_axes or None] * batch_axes
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[batch_axes:], x.dtype), state)
        specs = jax.tree.map(lambda x: splits.spec_for(x.shape), one)
        of_leaves = jax.tree.unflatten(jax.tree.structure(one.position), splits.specs(one.position))
        specs = specs._replace(position=of_leaves, gradient=of_leaves)
        return jax.tree.map(lambda spec: PartitionSpec(*leading, *spec), specs)

    def of_node(node: PyTree) -> PyTree:
        return of_state(node) if isinstance(node, State) else splits.spec_for(node.shape)

    return jax.tree.map(of_node, tree, is_leaf=lambda node: isinstance(node, State))
