"""Pytrees to vectors and back. This is the one place where positions are flattened."""

import itertools
import math
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmckit.base import Numeric, PyTree
from hmckit.fences import fenced
from hmckit.meshes import Splits, is_explicit, num_devices_of, with_auto_axes

# The types of the arrays and numbers that belong to NumPy or Python, and not to JAX.
_HOST_TYPES = frozenset([np.ndarray, bool, int, float, *np.sctypeDict.values()])
# On a mesh, each leaf that is padded costs a pass over the whole vector. So neighbours with less
# than this share of it are concatenated first, which bounds the number of passes.
_SMALL_SHARE = 1 / 16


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
        ends = list(itertools.accumulate(math.prod(shape) for shape in self.shapes))
        vector = vector[..., : ends[-1]]  # any further coordinates are a kernel's own
        cuts = ends[:-1]
        # The derivative of one split is one concatenation. That of a slice for each leaf would
        # be a padded vector for each leaf.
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
                if not shape:
                    return name
                subscripts = [int(i) for i in np.unravel_index(index, shape)]
                return f"{name}{subscripts}"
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
    splits = Splits.of(leaves, batch_axes) if namespace(leaves) is jnp else None
    if splits and is_explicit(splits.mesh):
        return _flatten_typed(leaves, batch_axes, splits)
    dtype = max((x.dtype for x in leaves), key=_width)
    parts = []
    for leaf in leaves:
        batch_shape = leaf.shape[:batch_axes]
        size = math.prod(leaf.shape[batch_axes:])
        parts.append(leaf.reshape((*batch_shape, size)).astype(dtype))
    if len(parts) == 1:
        return parts[0]
    if num_devices_of(parts) > 1 and isinstance(max(parts, key=np.size), jax.core.Tracer):
        return _joined_where_they_lie(parts)
    return namespace(parts).concatenate(parts, axis=-1)


def _flatten_typed(leaves: list[Array], batch_axes: int, splits: Splits) -> Array:
    """For leaves whose splits are in their types. The vector is whole if it cannot split evenly."""

    def spec_of(vector: Array) -> jax.P:
        divides = vector.shape[-1] % splits.num_parts == 0
        return jax.P(*[None] * batch_axes, splits.axes if divides else None)

    return with_auto_axes(partial(flatten, batch_axes=batch_axes), splits.mesh, spec_of, leaves)


def _joined_where_they_lie(parts: list[Numeric]) -> Array:
    """A concatenation along the last axis, written as a sum of parts that are padded with zeros.

    XLA gathers a split array in order to concatenate it. To pad one, it only passes the few
    entries at the edge of each device's share to a neighbour.
    """
    length = sum(part.shape[-1] for part in parts)
    pieces: list[Numeric] = []
    for is_small, run in itertools.groupby(parts, lambda x: x.shape[-1] < _SMALL_SHARE * length):
        neighbours = list(run)
        pieces += [jnp.concatenate(neighbours, axis=-1)] if is_small else neighbours
    padded = []
    before = 0
    for piece in pieces:
        after = length - before - piece.shape[-1]
        widths = [*[(0, 0, 0)] * (piece.ndim - 1), (before, after, 0)]
        padded.append(jax.lax.pad(piece, np.zeros((), piece.dtype), widths))
        before += piece.shape[-1]
    return reduce(jnp.add, padded)


def _width(dtype: np.dtype) -> tuple[bool, int]:
    """Orders dtypes so that any float is wider than any integer, and then by their bytes."""
    return dtype.kind == "f", dtype.itemsize


def coordinate(draws: PyTree, index: Numeric) -> np.ndarray:
    """What `flatten(draws, 2)[:, :, index]` would give, without copying the rest."""
    for leaf in jax.tree.leaves(draws):
        shape = leaf.shape[2:]  # after the axes of chains and draws
        if index < math.prod(shape):
            subscripts = np.unravel_index(index, shape)
            return leaf[:, :, *subscripts].astype(float)
        index -= math.prod(shape)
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
        # JAX calls an array "weak" if it was made from a Python number, with no dtype chosen.
        is_weak = getattr(x, "weak_type", False)
        return hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jnp.floating) and not is_weak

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
        label = _label(entry)
        name += f"[{label}]" if isinstance(label, int) else f".{label}"
    if name.startswith("."):
        return name.removeprefix(".")
    return "x" + name


def _label(entry: Any) -> Any:
    """The attribute's name, the dict's key or the sequence's index in one entry of a path."""
    for attribute in ("name", "key", "idx"):
        if hasattr(entry, attribute):
            return getattr(entry, attribute)
    return entry


def select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """Choose between two pytrees of one structure, with no branch."""

    def choose(a: Any, b: Any) -> Any:
        return a if a is b else jnp.where(condition, a, b)

    return jax.tree.map(choose, if_true, if_false)


def varying_like(tree: PyTree, *examples: PyTree) -> PyTree:
    """`tree`, marked as varying over all the devices over which any of the examples varies.

    Inside `shard_map`, an array's type says along which axes of the mesh its value may differ. A
    loop's carry must keep its type, so a carry that starts as a constant has to be marked first.
    The mark comes from combining the tree with a condition that has that type, but always holds.
    Outside `shard_map`, the tree is returned as it is.
    """
    leaves = jax.tree.leaves(examples)
    axes = fenced("see over which devices an array varies", partial(_varying_axes, leaves), None)
    if axes is None and jax.sharding.get_abstract_mesh().manual_axes:
        # Whatever is computed from the examples varies as they do.
        always = jnp.array(True)
        for leaf in leaves:
            always |= jnp.any(leaf != leaf)
    elif axes:
        always = jax.lax.axis_index(tuple(sorted(axes, key=str))) >= 0
    else:
        return tree
    return jax.tree.map(lambda x: jnp.where(always, x, x), tree)


def _varying_axes(leaves: list[Any]) -> set[Any]:
    """The mesh axes over which any leaf varies. Releases of JAX name the attribute differently."""
    axes: set[Any] = set()
    for leaf in leaves:
        kind = jax.typeof(leaf)
        axes |= kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma
    return axes
