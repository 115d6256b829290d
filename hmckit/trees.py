"""Pytrees to vectors and back. This is the one place where positions are flattened."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmckit.base import Numeric, PyTree

_HOST_TYPES = frozenset([np.ndarray, bool, int, float, *np.sctypeDict.values()])


class Layout(NamedTuple):
    """How a pytree's leaves lie in a vector. It is hashable, so it can key a cache."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        """The layout of a pytree of arrays."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(x.shape for x in leaves), tuple(x.dtype for x in leaves))

    def unflatten(self, vector: Numeric) -> PyTree:
        """Rebuild the pytree from the last axis of a NumPy or JAX array."""
        # One split differentiates to one concatenation, where each slice would need its own pad.
        *cuts, end = itertools.accumulate(map(math.prod, self.shapes))
        vector = vector[..., :end]
        parts = namespace(vector).split(vector, cuts, axis=-1) if cuts else [vector]
        leaves = [
            part.reshape(vector.shape[:-1] + shape).astype(dtype, copy=False)
            for part, shape, dtype in zip(parts, self.shapes, self.dtypes, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def leaf_names(self) -> list[str]:
        """The name of each leaf."""
        tree = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        return [leaf_name(path) for path, _ in jax.tree.leaves_with_path(tree)]

    def name(self, index: Numeric) -> str:
        """The name of one coordinate of the vector, such as `theta[2]`."""
        for name, shape in zip(self.leaf_names(), self.shapes, strict=True):
            if index < math.prod(shape):
                return name + (str(list(map(int, np.unravel_index(index, shape)))) if shape else "")
            index -= math.prod(shape)
        raise IndexError(index)


def namespace(*trees: PyTree) -> Any:
    """`jax.numpy` if any leaf is a JAX array, else `numpy`, which needs no compiling."""
    leaves = jax.tree_util.tree_leaves(trees)
    if _HOST_TYPES.issuperset(map(type, leaves)):  # several times quicker than `isinstance`
        return np
    return jnp if any(isinstance(x, Array) for x in leaves) else np


def flatten(tree: PyTree, batch_axes: int = 0) -> Numeric:
    """Join all leaves into one vector of their widest dtype, keeping leading batch axes."""
    leaves = jax.tree.leaves(tree)
    dtype = max((x.dtype for x in leaves), key=lambda t: (t.kind == "f", t.itemsize))
    parts = [
        x.reshape((*x.shape[:batch_axes], math.prod(x.shape[batch_axes:]))).astype(dtype)
        for x in leaves
    ]
    return parts[0] if len(parts) == 1 else namespace(parts).concatenate(parts, axis=-1)


def coordinate(draws: PyTree, index: Numeric) -> np.ndarray:
    """What `flatten(draws, 2)[:, :, index]` would give, without copying the rest."""
    for leaf in jax.tree.leaves(draws):
        if index < math.prod(leaf.shape[2:]):
            return leaf[:, :, *np.unravel_index(index, leaf.shape[2:])].astype(float)
        index -= math.prod(leaf.shape[2:])
    raise IndexError(index)


def as_floats(position: PyTree, argument: str = "position") -> PyTree:
    """Turn numbers and integers into arrays of the float dtype that the other leaves have.

    Narrower floats become float32, as a step or an accept test would be lost in their rounding.
    """
    leaves = jax.tree.leaves_with_path(position)
    for path, x in leaves:
        dtype = x.dtype if hasattr(x, "dtype") else np.asarray(x).dtype
        if not any(jnp.issubdtype(dtype, t) for t in (jnp.floating, jnp.integer, jnp.bool_)):
            raise TypeError(
                f"{argument} must hold real numbers, but {leaf_name(path)} is {x!r}. "
                "Pass anything that is not sampled to the log density in another way."
            )
    if not sum(np.size(x) for _, x in leaves):
        raise ValueError(f"{argument} is empty. Give an array, or a pytree of arrays.")

    def is_float_array(x: Numeric) -> bool:
        weak = getattr(x, "weak_type", False)
        return hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jnp.floating) and not weak

    given = [x.dtype for _, x in leaves if is_float_array(x)]
    default = max(given, key=lambda dtype: dtype.itemsize, default=float)
    xp = namespace(position)

    def convert(x: Numeric) -> Numeric:
        dtype = jax.dtypes.canonicalize_dtype(x.dtype if is_float_array(x) else default)
        return xp.asarray(x, dtype if dtype.itemsize >= 4 else np.float32)

    return jax.tree.map(convert, position)


def leaf_name(path: tuple[Any, ...]) -> str:
    """A pytree path as users write it, such as `layers[0].weight`. A bare array is `x`."""
    name = ""
    for entry in path:
        label = getattr(entry, "name", getattr(entry, "key", getattr(entry, "idx", entry)))
        name += f"[{label}]" if isinstance(label, int) else f".{label}"
    return name[1:] if name.startswith(".") else "x" + name


def select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """Choose between two pytrees of one structure, with no branch."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def varying_like(tree: PyTree, *examples: PyTree) -> PyTree:
    """Inside `shard_map`, mark a loop's first carry as varying over devices like its inputs."""

    def varying(x: Numeric) -> frozenset[Any]:
        kind = jax.typeof(x)  # the attribute's name depends on the release of JAX
        return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma

    axes = frozenset().union(*map(varying, jax.tree.leaves(examples)))
    if not axes:
        return tree
    always = jax.lax.axis_index(tuple(sorted(axes, key=str))) >= 0
    return jax.tree.map(lambda x: jnp.where(always, x, x), tree)
