"""Carry the leaves that Gibbs updates set in the flat position, as floats.

A run holds each position as one vector of floats. An integer or a boolean leaf is converted back
whenever the user's code is to see it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit import constraints as supports
from hmckit.base import Numeric, PyTree
from hmckit.constraints.positions import Resolved
from hmckit.constraints.supports import Constraint
from hmckit.diagnostics.checks import Check
from hmckit.driver.model.density import Space
from hmckit.kernels.gibbs import Entries, Swept, Update, both_fit, is_held, sweep
from hmckit.tracing import Computation, trace
from hmckit.trees import as_floats, leaf_name, namespace

_EXACT_IN_FLOAT32 = 2**24  # float32 holds every integer up to this, and only some beyond it
_WIDER_FLOATS = (
    'Subtract an offset, or use float64: jax.config.update("jax_enable_x64", True), with a start '
    "that holds no float32."
)


@dataclass(frozen=True)
class Updated(Constraint):
    """In place of a constraint: the leaf is as it is, in its own dtype if that is not a float."""

    dtype: np.dtype | None
    requirement = "be finite"

    def forward(self, free: Numeric) -> tuple[Numeric, Numeric]:
        xp = namespace(free)
        value = free if self.dtype is None else xp.round(free).astype(self.dtype)
        # An integer cannot show a NaN, so the log Jacobian passes it on to the density.
        log_jacobian = xp.where(xp.isnan(free).any(), np.nan, 0)
        return value, log_jacobian.astype(free.dtype)

    def inverse(self, value: Numeric) -> Numeric:
        return value

    def fits(self, shape: tuple[int, ...]) -> bool:
        return True


def with_updated(constraints: Any, updates: Sequence[Update], position: PyTree, args: Any) -> Any:
    """The user's constraints, but for the leaves that the updates set."""
    traced = trace(partial(sweep, updates), example_key(), position, args=args)
    leaves = list(supports.resolve(constraints, position).leaves)
    for i, (path, leaf) in enumerate(jax.tree.leaves_with_path(position)):
        if path[0].key not in traced.outputs.entries:
            continue
        dtype = jnp.result_type(leaf)
        if jnp.issubdtype(dtype, jnp.floating):
            leaves[i] = Updated(None)
        else:
            _require_exact_start(leaf_name(path), leaf, position)
            leaves[i] = Updated(dtype)
    return Resolved(tuple(leaves))


def gibbs_leaves(space: Space) -> tuple[int, ...]:
    """The numbers of the leaves that the updates set."""
    leaves = space.constraints.leaves if space.constraints else ()
    return tuple(i for i, leaf in enumerate(leaves) if isinstance(leaf, Updated))


def has_discrete_leaves(space: Space) -> bool:
    """Whether the updates set any leaf to integers or booleans."""
    return any(space.constraints.leaves[i].dtype is not None for i in gibbs_leaves(space))


def lost_values(space: Space, logdensities: Numeric) -> Check:
    """Did an update give a value that could not be held? Its step then has a NaN log density."""
    count = namespace(logdensities).isnan(logdensities).sum()
    exact_up_to = 2 ** (np.finfo(space.dtype).nmant + 1)
    message = (
        "The log density is NaN at {count} draws. Either an update in gibbs= left the support, or "
        "it gave a value that its entry cannot hold, and the chain stayed where it was. A value "
        "must fit the dtype that the entry starts with, so start from a wide enough one. It is "
        f"also carried in {space.dtype}, which holds every integer only up to {exact_up_to:,}. "
    )
    advice = _WIDER_FLOATS if space.dtype == np.float32 else "Subtract an offset."
    return Check("precision", count > 0, message + advice, {"count": count})


def trace_sweep(updates: Sequence[Update], space: Space, args: Any) -> Computation:
    """All the updates as one, from a key and the unconstrained position to a `Swept` of floats."""

    def update(key: jax.Array, free: Entries, *args: Any) -> Swept:
        position = supports.constrain(free, space.constraints)
        entries, fits = sweep(updates, key, position, *args)
        old = {name: free[name] for name in entries}
        new = jax.tree.map(lambda value, like: value.astype(like.dtype), entries, old)
        for value, carried in zip(jax.tree.leaves(entries), jax.tree.leaves(new), strict=True):
            if jnp.issubdtype(value.dtype, jnp.integer):
                fits = both_fit(fits, is_held(value, carried))
        if fits is None:
            return Swept(new, None)
        # A chain stays where it is rather than take a value that no update gave it.
        return Swept(jax.tree.map(partial(jnp.where, fits), new, old), fits)

    free = space.layout.unflatten(np.zeros(space.width, space.dtype))
    return trace(update, example_key(), free, args=args)


def example_key() -> Any:
    """The shape and dtype of the keys that a run gives to the user's functions."""
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def _require_exact_start(name: str, leaf: Any, position: PyTree) -> None:
    """Refuse an integer start that the position's floats would round."""
    if isinstance(leaf, jax.core.Tracer):
        return
    start = np.asarray(leaf)
    if abs(start.astype(float)).max(initial=0) <= _EXACT_IN_FLOAT32:
        return
    floats = jax.tree.leaves(jax.eval_shape(as_floats, jax.tree.map(_zero_like, position)))
    dtype = max((x.dtype for x in floats), key=lambda dtype: dtype.itemsize)
    is_rounded = start.astype(dtype).astype(start.dtype) != start
    if is_rounded.any():
        raise ValueError(
            f"{name} starts at {start[is_rounded][0]}, but a run carries the integers that gibbs= "
            f"sets in {dtype}, which cannot hold that one. {_WIDER_FLOATS}"
        )


def _zero_like(leaf: Any) -> Any:
    """A leaf of the same type whose value JAX cannot refuse as too large."""
    return 0 if isinstance(leaf, int) else leaf
