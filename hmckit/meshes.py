"""Arrays that the user has divided among devices, and how our flat vectors follow them.

An array is *split* if no one device holds all of it. A mesh's axes are of two kinds. On an Auto
axis XLA decides where each value lies, and a tracer does not show that. On an Explicit one the
split is part of an array's type, and must divide its shape evenly. A flat vector of a field and a
few scalars seldom does. So our own arithmetic always runs with every axis Auto, and the user's
functions are called with the types that they were written for.
"""

import contextlib
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from hmckit.base import PyTree

Shape = tuple[int, ...]

# A position with fewer coordinates than this takes a few kilobytes, and is cheap to join.
WORTH_SPLITTING = 2**12


class SplitLeaf(NamedTuple):
    """One leaf of a position: its path in the pytree, its shape, and how it is split."""

    path: str
    shape: Shape
    spec: PartitionSpec


class Splits(NamedTuple):
    """How the leaves of a position are split over a mesh. It is hashable.

    Attributes:
        mesh: With its devices if the arrays were concrete, and otherwise abstract.
        leaves: Those that are split.
        chain_axes: The axes of the mesh that split a leading axis of chains, if there was one.
    """

    mesh: Any
    leaves: tuple[SplitLeaf, ...]
    chain_axes: tuple[Hashable, ...] = ()

    @classmethod
    def of(cls, position: PyTree, batch_axes: int = 0) -> "Splits | None":
        """None if no leaf is known to be split, other than along its leading `batch_axes`."""
        found = None
        for path, x in jax.tree.leaves_with_path(position):
            sharding = known_sharding(x)
            if sharding is None:
                continue
            entries = (*sharding.spec, *[None] * (x.ndim - len(sharding.spec)))
            spec = PartitionSpec(*entries[batch_axes:])
            if num_parts(sharding.mesh, axes_in(spec)) > 1:
                found = found or cls(sharding.mesh, (), axes_in(entries[:batch_axes]))
                leaf = SplitLeaf(jax.tree_util.keystr(path), x.shape[batch_axes:], spec)
                found = found._replace(leaves=(*found.leaves, leaf))
        return found

    @property
    def axes(self) -> tuple[Hashable, ...]:
        """The axes of the mesh that split a flat vector: those of the largest split leaf."""
        return axes_in(max(self.leaves, key=lambda leaf: math.prod(leaf.shape)).spec)

    @property
    def num_parts(self) -> int:
        """Into how many parts a flat vector is split."""
        return num_parts(self.mesh, self.axes)

    def specs(self, position: PyTree) -> list[PartitionSpec]:
        """One for each leaf. A leaf that has since changed its shape counts as whole."""
        known = {(leaf.path, leaf.shape): leaf.spec for leaf in self.leaves}
        return [
            known.get((jax.tree_util.keystr(path), x.shape), PartitionSpec())
            for path, x in jax.tree.leaves_with_path(position)
        ]

    def is_flat(self, shape: Shape) -> bool:
        """Whether the last axis of an array runs over flat coordinates, to judge by its length."""
        num_split = sum(math.prod(leaf.shape) for leaf in self.leaves)
        return len(shape) > 0 and shape[-1] >= num_split

    def spec_for(self, shape: Shape) -> PartitionSpec:
        """For any array that was computed from positions, such as a stack of draws of one leaf.

        This goes by the shape alone. A wrong guess costs time, and changes no value.
        """
        for leaf in self.leaves:
            if shape[-len(leaf.shape) :] == leaf.shape:
                return PartitionSpec(*[None] * (len(shape) - len(leaf.shape)), *leaf.spec)
        if self.is_flat(shape) and shape[-1] % self.num_parts == 0:
            return PartitionSpec(*[None] * (len(shape) - 1), self.axes)
        return PartitionSpec()

    def typed(self, function: Callable[[PyTree], Any]) -> Callable[[PyTree], Any]:
        """A function of the user's position, made to be called where every axis is Auto."""

        def call(position: PyTree) -> PyTree:
            with jax.sharding.use_abstract_mesh(abstract(self.mesh)):
                outputs = function(placed(position, self.specs(position)))
            return untyped(outputs)

        return call if is_explicit(self.mesh) else function


def known_sharding(x: Any) -> NamedSharding | None:
    """How a JAX array lies on a mesh. A tracer shows only the splits along Explicit axes."""
    if not isinstance(x, jax.Array):
        return None
    sharding = jax.typeof(x).sharding if isinstance(x, jax.core.Tracer) else x.sharding
    if not isinstance(sharding, NamedSharding) or sharding.mesh.empty:
        return None
    return None if abstract(sharding.mesh).manual_axes else sharding


def is_split(x: Any) -> bool:
    """Whether an array is known to be split."""
    sharding = known_sharding(x)
    return sharding is not None and num_parts(sharding.mesh, axes_in(sharding.spec)) > 1


def num_devices_of(tree: PyTree) -> int:
    """Over how many devices the arrays of a tree may be split. In a `shard_map` that is 1."""
    shardings = map(known_sharding, jax.tree.leaves(tree))
    return max((x.mesh.size for x in shardings if x is not None), default=1)


def axes_in(spec: Any) -> tuple[Hashable, ...]:
    """The names of the axes in a `PartitionSpec`, in their order."""
    return tuple(jax.tree.leaves(tuple(spec)))


def num_parts(mesh: Any, axes: tuple[Hashable, ...]) -> int:
    """Into how many parts these axes of a mesh split an array."""
    return math.prod(mesh.shape[name] for name in axes)


def abstract(mesh: Any) -> Any:
    """The mesh without its devices."""
    return mesh.abstract_mesh if isinstance(mesh, Mesh) else mesh


def is_explicit(mesh: Any) -> bool:
    """Whether any axis of a mesh is Explicit."""
    return AxisType.Explicit in abstract(mesh).axis_types


def automatic(mesh: Any) -> contextlib.AbstractContextManager[object]:
    """While a program is traced, make this the current mesh, with every axis Auto."""
    mesh = abstract(mesh)
    all_auto = mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Auto))
    return jax.sharding.use_abstract_mesh(all_auto)


def untyped(tree: PyTree) -> PyTree:
    """Where every axis is Auto: the arrays as they lie, but with no split in their types."""

    def without_type(x: Any) -> Any:
        sharding = known_sharding(x)
        if sharding is None or not is_explicit(sharding.mesh):
            return x
        return jax.sharding.reshard(x, PartitionSpec())

    return jax.tree.map(without_type, tree)


def placed(tree: PyTree, specs: list[PartitionSpec]) -> PyTree:
    """The leaves split like this over the current mesh. On Auto axes, whole ones are left free."""
    mesh = jax.sharding.get_abstract_mesh()
    explicit_axes = set(mesh.explicit_axes)

    def place(x: Any, spec: PartitionSpec) -> Any:
        if explicit_axes:  # an axis that is not Explicit has no place in a type
            entries = [[name for name in axes_in([e]) if name in explicit_axes] for e in spec]
            return jax.sharding.reshard(x, PartitionSpec(*(tuple(e) or None for e in entries)))
        return jax.lax.with_sharding_constraint(x, spec) if axes_in(spec) else x

    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, map(place, leaves, specs))


def with_auto_axes(
    function: Callable[..., PyTree],
    mesh: Any,
    specs_of: Callable[[PyTree], PyTree],
    *inputs: PyTree,
) -> PyTree:
    """`function(*inputs)` where every axis is Auto, and its outputs split as `specs_of` them says.

    It is always a part of a compiled program, since a single operation would join a flat vector.
    """
    leaves, structure = jax.tree.flatten(inputs)

    @jax.jit
    def program(arrays: list[Any]) -> PyTree:
        given = [x if array is None else array for x, array in zip(leaves, arrays, strict=True)]
        with automatic(mesh):
            outputs = function(*untyped(jax.tree.unflatten(structure, given)))
            outputs = jax.tree.map(jnp.asarray, outputs)
        return as_split(outputs, mesh, specs_of(outputs))

    return program([x if isinstance(x, jax.Array) else None for x in leaves])


def as_split(tree: PyTree, mesh: Any, specs: PyTree) -> PyTree:
    """Traced arrays as the user is to get them back: split over the user's mesh by these specs."""
    with jax.sharding.use_abstract_mesh(abstract(mesh)):
        return placed(tree, jax.tree.leaves(specs))


def with_length(x: jax.Array, length: int) -> jax.Array:
    """The array with its last axis cut, or filled with zeros, to this length."""
    if length <= x.shape[-1]:
        return x if length == x.shape[-1] else x[..., :length]
    widths = [*[(0, 0, 0)] * (x.ndim - 1), (0, length - x.shape[-1], 0)]
    return jax.lax.pad(x, np.zeros((), x.dtype), widths)


def rounded_up(size: int, multiple: int) -> int:
    """The least multiple that is at least `size`."""
    return math.ceil(size / multiple) * multiple
