"""Carry the leaves that Gibbs updates set in the flat position, as floats."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit import constraints as transforms
from hmckit.base import Numeric, PyTree
from hmckit.constraints.positions import Resolved
from hmckit.constraints.supports import Constraint
from hmckit.driver.model.density import Space
from hmckit.kernels.gibbs import Entries, Update, sweep
from hmckit.tracing import Computation, trace
from hmckit.trees import namespace


@dataclass(frozen=True)
class Updated(Constraint):
    """In place of a constraint: the leaf is as it is, in its own dtype if that is not a float."""

    dtype: np.dtype | None
    requirement = "be finite"

    def forward(self, free: Numeric) -> tuple[Numeric, Numeric]:
        xp = namespace(free)
        value = free if self.dtype is None else xp.round(free).astype(self.dtype)
        return value, xp.where(xp.isnan(free).any(), np.nan, 0).astype(free.dtype)

    def inverse(self, value: Numeric) -> Numeric:
        return value

    def fits(self, shape: tuple[int, ...]) -> bool:
        return True


def with_updated(constraints: Any, updates: Sequence[Update], position: PyTree, args: Any) -> Any:
    """The user's constraints, but for the leaves that the updates set."""
    changed = trace(lambda *x: sweep(updates, *x), _key(), position, args=args).outputs[0]
    leaves = list(transforms.resolve(constraints, position).leaves)
    for i, (path, leaf) in enumerate(jax.tree.leaves_with_path(position)):
        if path[0].key in changed:
            dtype = jnp.result_type(leaf)
            leaves[i] = Updated(None if jnp.issubdtype(dtype, jnp.floating) else dtype)
    return Resolved(tuple(leaves))


def gibbs_leaves(space: Space) -> tuple[int, ...]:
    leaves = space.constraints.leaves if space.constraints else ()
    return tuple(i for i, leaf in enumerate(leaves) if isinstance(leaf, Updated))


def trace_sweep(updates: Sequence[Update], space: Space, args: Any) -> Computation:
    """All the updates as one, of a key and the unconstrained position."""

    def update(key: jax.Array, free: Entries, *args: Any) -> Entries:
        changed, fit = sweep(updates, key, transforms.constrain(free, space.constraints), *args)

        def as_float(value: jax.Array, like: jax.Array) -> jax.Array:
            # An integer that its dtype or a float would change makes the density NaN.
            rounded = value.astype(like.dtype)
            return jnp.where(fit & (rounded.astype(value.dtype) == value), rounded, np.nan)

        return jax.tree.map(as_float, changed, {name: free[name] for name in changed})

    free = space.layout.unflatten(np.zeros(space.dimension, space.dtype))
    return trace(update, _key(), free, args=args)


def _key() -> Any:
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
