"""Trace and run a function whose data or inputs are split over a mesh, or that names a mesh."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hmckit.base import PyTree
from hmckit.meshes import (
    Splits,
    abstract,
    axes_in,
    is_explicit,
    is_split,
    known_sharding,
    placed,
    untyped,
)
from hmckit.tracing.context import users_mesh
from hmckit.tracing.program import Listing
from hmckit.tracing.recording import Recording


class Home(NamedTuple):
    """The mesh on which a function must run. It holds no data, so it can stay in a cache.

    Attributes:
        mesh: With its devices, unless all that showed it was traced.
        input_specs: How each input was split in the trace. None if nothing was said of that.
        constant_specs: How each of the packed constants is split.
        axes: Those of the mesh over which the function splits anything.
    """

    mesh: Any
    input_specs: tuple[PartitionSpec, ...] | None
    constant_specs: tuple[PartitionSpec, ...]
    axes: frozenset[Hashable]

    def entered(self) -> contextlib.AbstractContextManager[object]:
        """The context in which the function's steps can be run."""
        return jax.sharding.use_abstract_mesh(abstract(self.mesh))

    def constants_as_traced(self, constants: Sequence[Any]) -> list[Any]:
        """Within `entered`: the constants with the types that the steps expect."""
        if not is_explicit(self.mesh):
            return list(constants)
        return placed(list(constants), list(self.constant_specs))

    def inputs_as_traced(self, inputs: PyTree) -> PyTree:
        """Within `entered`: the inputs with the types that the steps expect."""
        whole = [PartitionSpec()] * len(jax.tree.leaves(inputs))
        return placed(inputs, list(self.input_specs or whole))

    def bind(self, bind: Callable[..., Any], constants: Sequence[Any]) -> Callable[..., PyTree]:
        """`bind(constants)`, made to run on this mesh whatever the kind of the current one."""
        with self.entered():
            function = bind(self.constants_as_traced(constants))

        def call(*inputs: PyTree) -> PyTree:
            outside = jax.sharding.get_abstract_mesh()
            with self.entered():
                outputs = function(*(inputs if outside.empty else self.inputs_as_traced(inputs)))
            return outputs if outside.empty or is_explicit(outside) else untyped(outputs)

        return call


def record_on_mesh(
    record: Callable[[tuple[PyTree, ...]], Recording],
    examples: tuple[PyTree, ...],
    splits: Splits | None,
) -> tuple[Recording, Any]:
    """`record(examples)`, and the mesh that had to be the current one for that, if any.

    `splits` are those of the last example, which is a position. Some operations, such as a slice,
    refuse an array whose split is in its type, so the function is also tried on a whole position.
    Only if that fails is it given the mesh that the user had set, which a run has left.
    """
    attempts: list[tuple[Any, tuple[PyTree, ...]]] = [(None, examples)]
    if splits:
        current = jax.sharding.get_abstract_mesh()  # which will not be so when the function runs
        attempts = [(None if current.empty else current, examples)]
        attempts.insert(0, (splits.mesh, (*examples[:-1], _split_like(examples[-1], splits))))
    if users_mesh() is not None:
        attempts.append((users_mesh(), examples))

    def attempt(mesh: Any, inputs: tuple[PyTree, ...]) -> tuple[Recording, Any]:
        on_mesh = jax.sharding.use_abstract_mesh(abstract(mesh)) if mesh else None
        with on_mesh or contextlib.nullcontext():
            return record(inputs), mesh

    # No error is stored. Its traceback would keep the failed trace alive, and with it JAX's
    # 32-bit copy of the data, which a later call would be given even in 64 bits.
    for arguments in attempts if splits else attempts[:-1]:
        with contextlib.suppress(Exception):
            return attempt(*arguments)
    return attempt(*attempts[0 if splits else -1])  # this may raise the user's own error


def home_of(recording: Recording, constants: Sequence[Any], traced_on: Any) -> Home | None:
    """None if the function can run on any device, or in the `shard_map` that it is called in."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        return None
    needed = [known_sharding(x).mesh for x in constants if is_split(x)]  # type: ignore[union-attr]
    named = list(_shardings_named_in(recording.program))
    needed += [mesh for mesh, _ in named]
    if traced_on is not None:
        needed.insert(0, traced_on)
    if not needed:
        return None

    # A step names only an abstract mesh. Its devices are those of some array, or the user's.
    shardings = list(map(known_sharding, constants))
    known = [*needed, *(x.mesh for x in shardings if x is not None), users_mesh()]
    alike = [x for x in known if isinstance(x, Mesh) and abstract(x) == abstract(needed[0])]
    mesh = alike[0] if alike else needed[0]

    def spec_of(sharding: Any) -> PartitionSpec:
        return sharding.spec if isinstance(sharding, NamedSharding) else PartitionSpec()

    of_inputs = [getattr(x, "sharding", None) for x in jax.tree.leaves(recording.inputs)]
    input_specs = tuple(map(spec_of, of_inputs)) if any(of_inputs) else None
    constant_specs = tuple(map(spec_of, shardings))
    specs = [*(input_specs or ()), *constant_specs, *(spec for _, spec in named)]
    axes = frozenset(name for spec in specs for name in axes_in(spec))
    return Home(mesh, input_specs, constant_specs, axes)


def _split_like(position: PyTree, splits: Splits) -> PyTree:
    """Stand-ins for the leaves of a position, which say how each is split."""
    leaves, structure = jax.tree.flatten(position)
    stand_ins = [
        jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=NamedSharding(abstract(splits.mesh), spec))
        for x, spec in zip(leaves, splits.specs(position), strict=True)
    ]
    return jax.tree.unflatten(structure, stand_ins)


def _shardings_named_in(program: Listing) -> Iterator[tuple[Any, PartitionSpec]]:
    """The meshes and specs of each `shard_map`, and of each step that splits an array."""
    for step in program.steps:
        params = step.params
        if step.primitive.name == "shard_map" and "mesh" in params:
            specs = PartitionSpec(), *params.get("in_specs", ()), *params.get("out_specs", ())
            yield from ((params["mesh"], x) for x in specs if isinstance(x, PartitionSpec))
        for value in params.values():
            if isinstance(value, NamedSharding) and axes_in(value.spec):
                yield value.mesh, value.spec
        for body in step.bodies:
            yield from _shardings_named_in(body)
