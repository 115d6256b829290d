"""Run the chains of a model whose data or leaves are split over a mesh, or that names one.

XLA partitions each program, so every chain runs on all the devices that the model uses. Any other
axes of the mesh may share out the chains. A `vmap` then stands in for the usual `shard_map`, inside
which the density could not use the mesh as it was written to.
"""

import math
import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hmckit.base import PyTree, SamplingWarning
from hmckit.driver.devices.split_vectors import SplitVectors, shaped_like
from hmckit.engine.setup import LARGEST_DENSE
from hmckit.meshes import Shape, Splits, automatic, axes_in, num_parts, rounded_up
from hmckit.tracing import Computation
from hmckit.transfers import to_host

GROUP_AXIS = "groups of chains"  # the name of that `vmap`'s axis


class ModelMesh(NamedTuple):
    """The devices that a model needs.

    Attributes:
        mesh: The user's, but with every axis Auto.
        chain_axes: Its axes that share out the chains.
        splits: How the position is split, if it is.
    """

    mesh: Mesh
    chain_axes: tuple[Hashable, ...]
    splits: Splits | None

    @classmethod
    def of(
        cls, functions: list[Computation], splits: Splits | None, for_chains: Mesh | None
    ) -> "ModelMesh | None":
        """None if the user's functions can run anywhere. `for_chains` is the argument `mesh`."""
        homes = [x.home for x in functions if x.home and isinstance(x.home.mesh, Mesh)]
        meshes = ([splits.mesh] if splits else []) + [home.mesh for home in homes]
        if not meshes:
            return None
        mesh = Mesh(meshes[0].devices, meshes[0].axis_names)
        if for_chains is None:
            return cls(mesh, (), splits)
        if any(Mesh(x.devices, x.axis_names) != mesh for x in (for_chains, *meshes)):
            warnings.warn(
                "mesh= is not used, since the data or the position are sharded over another mesh, "
                f"of shape {dict(mesh.shape)}, and stay there. To share out the chains too, make "
                "one mesh with a further axis for them, and use it for both.",
                SamplingWarning,
                stacklevel=6,
            )
            return cls(mesh, (), splits)
        used = {name for home in homes for name in home.axes}
        used.update(
            name for leaf in (splits.leaves if splits else ()) for name in axes_in(leaf.spec)
        )
        return cls(mesh, tuple(name for name in mesh.axis_names if name not in used), splits)

    @property
    def num_groups(self) -> int:
        """Into how many parts the chains are split."""
        return num_parts(self.mesh, self.chain_axes)

    def stored(self, like: Any, by_chain: bool) -> jax.ShapeDtypeStruct:
        """How an array like this one lies between programs. A flat vector may be longer there."""
        shape = like.shape
        if not by_chain and _lies_on(like, self.mesh):  # the user's own arrays stay as they are
            return jax.ShapeDtypeStruct(shape, like.dtype, sharding=like.sharding)
        own_shape = shape[1:] if by_chain else shape
        spec = PartitionSpec()
        if self._is_flat(own_shape):
            assert self.splits is not None
            shape = (*shape[:-1], rounded_up(shape[-1], self.splits.num_parts))
            spec = PartitionSpec(*[None] * (len(own_shape) - 1), self.splits.axes)
        elif self.splits and math.prod(own_shape) > LARGEST_DENSE:
            spec = self.splits.spec_for(own_shape)
        if by_chain:
            spec = PartitionSpec(self.chain_axes or None, *spec)
        return jax.ShapeDtypeStruct(shape, like.dtype, sharding=NamedSharding(self.mesh, spec))

    def put(self, x: Any, by_chain: bool) -> Any:
        """Put one array where a program expects it."""
        if not hasattr(x, "dtype"):
            x = np.asarray(x, jnp.result_type(x))
        return self.wrapped(put_as(x, self.stored(x, by_chain)), x.shape, by_chain)

    def zeros(self, shape: Shape, dtype: np.dtype) -> Any:
        """Zeros with a leading axis of chains."""
        form = self.stored(jax.ShapeDtypeStruct(shape, dtype), by_chain=True)
        return self.wrapped(jnp.zeros(form.shape, dtype, device=form.sharding), shape, True)

    def wrapped(self, stored: jax.Array, shape: Shape, by_chain: bool) -> Any:
        """A stored array, as the host is to see it."""
        is_flat = self._is_flat(shape[1:] if by_chain else shape)
        is_ours = isinstance(stored.sharding, NamedSharding) and stored.sharding.mesh == self.mesh
        is_split = is_ours and not stored.sharding.is_fully_replicated
        return SplitVectors(stored, shape[-1]) if is_flat and is_split else stored

    def by_group(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """`function(each, shared, ring)` of one group's chains, as a function of them all."""
        count = self.num_groups

        def split(x: jax.Array) -> jax.Array:
            return x.reshape(count, len(x) // count, *x.shape[1:])

        def join(x: jax.Array) -> jax.Array:
            return x.reshape(count * x.shape[1], *x.shape[2:])

        def of_all(each: PyTree, shared: PyTree, ring: PyTree) -> PyTree:
            if count == 1 or not jax.tree.leaves((each, ring)):
                return function(each, shared, ring)
            of_groups = jax.vmap(
                function, (0, None, 0), axis_name=GROUP_AXIS, spmd_axis_name=self.chain_axes
            )
            each, ring = jax.tree.map(split, (each, ring))
            each, shared, ring = of_groups(each, shared, ring)
            each, ring = jax.tree.map(join, (each, ring))
            return each, jax.tree.map(lambda x: x[0], shared), ring

        return of_all

    def on_stored(self, function: Callable[..., PyTree], shapes: PyTree) -> Callable[..., PyTree]:
        """A function of arrays with these shapes, made to take them as they are stored."""

        def call(*stored: PyTree) -> PyTree:
            with automatic(self.mesh):
                return function(*jax.tree.map(shaped_like, stored, shapes))

        return call

    def _is_flat(self, shape: Shape) -> bool:
        # The host works on a metric that may be dense, so vectors as short as that stay whole.
        return bool(self.splits and self.splits.is_flat(shape) and shape[-1] > LARGEST_DENSE)


def put_beside(x: Any, mesh: Mesh) -> jax.Array:
    """An array on the mesh's devices stays as it is. Any other is copied to each of them."""
    return x if _lies_on(x, mesh) else put_on(x, NamedSharding(mesh, PartitionSpec()))


def _lies_on(x: Any, mesh: Mesh) -> bool:
    is_named = isinstance(x, jax.Array) and isinstance(x.sharding, NamedSharding)
    return is_named and list(x.sharding.mesh.devices.flat) == list(mesh.devices.flat)


def put_as(x: Any, form: jax.ShapeDtypeStruct) -> jax.Array:
    """An array in a form from `ModelMesh.stored`. Each device is sent only its own part."""
    if isinstance(x, SplitVectors):
        x = x.stored if x.stored.shape == form.shape else np.asarray(x)
    if np.shape(x) != form.shape:
        filled = np.zeros(form.shape, form.dtype)
        filled[..., : x.shape[-1]] = to_host(x) if isinstance(x, jax.Array) else x
        x = filled
    return put_on(x, form.sharding)


def put_on(x: Any, sharding: jax.sharding.Sharding) -> jax.Array:
    """`jax.device_put`, which also serves a sharding over several hosts."""
    if isinstance(x, jax.Array) and x.sharding == sharding:
        return x
    spans_hosts = isinstance(x, jax.Array) and not x.is_fully_addressable
    if sharding.is_fully_addressable or spans_hosts:
        return jax.device_put(x, sharding)
    # The mesh has several hosts. Each holds the whole array, and sends its devices theirs.
    if jnp.issubdtype(jnp.result_type(x), jax.dtypes.prng_key):
        words = put_on(jax.random.key_data(x), sharding)
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(x))
    x = np.asarray(x, jnp.result_type(x))
    return jax.make_array_from_callback(x.shape, sharding, lambda index: x[index])
