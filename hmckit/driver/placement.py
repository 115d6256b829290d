"""Where chains run: in a batch, one after another, on threads, or across devices."""

import contextlib
import functools
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hmckit.base import PyTree
from hmckit.validate import require_choice

# XLA's older code generator compiles these many small kernels twice as fast, and they run as well.
_QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False}


class Placement(NamedTuple):
    """Chains are split into equal groups, one for each thread or device.

    A compiled function takes `(each, shared)`: two pytrees, the first with a leading axis
    of chains. Its outputs have that axis too.
    """

    num_chains: int
    num_groups: int
    vectorised: bool  # within a group
    mesh: Mesh | None

    @property
    def group_size(self) -> int:
        return -(-self.num_chains // self.num_groups)

    def over_chains(self, function: Callable[[PyTree], PyTree], each: PyTree) -> PyTree:
        """Apply a function of one chain to a group, inside a compiled function."""
        if self.group_size == 1:
            return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], each)))
        return jax.vmap(function)(each) if self.vectorised else jax.lax.map(function, each)

    def lower(self, function: Callable[..., PyTree], each: PyTree, shared: PyTree) -> Any:
        """Trace a function of a group."""
        if self.mesh is None:
            return jax.jit(function).lower(self._group(each, 0), shared)
        specs = (PartitionSpec(self.mesh.axis_names), PartitionSpec())
        sharded = jax.shard_map(
            function, mesh=self.mesh, in_specs=specs, out_specs=specs[0], check_vma=False
        )
        # Gathering the outputs lets every host pool them, and come to the same decisions.
        gathered = jax.jit(sharded, out_shardings=NamedSharding(self.mesh, specs[1]))
        return gathered.lower(self._sharded(each), self.put(shared))

    def compile(self, lowered: Any) -> Future[Any]:
        """Compile in the background."""

        def work() -> Any:
            if _platform(self.mesh) == "cpu":
                with contextlib.suppress(jax.errors.JaxRuntimeError):  # newer XLA lacks the option
                    return lowered.compile(_QUICK_COMPILE)
            return lowered.compile()

        return workers().submit(work)

    def call(self, compiled: Any, each: PyTree, shared: PyTree, threads: bool) -> list[PyTree]:
        """Run every group. Returns the outputs of each, in NumPy."""
        if self.mesh is not None:
            return [_to_host(compiled(self._sharded(each), self.put(shared)))]
        if not threads:  # all are sent off before any is waited for
            return _to_host(
                [compiled(self._group(each, i), shared) for i in range(self.num_groups)]
            )
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

        def run_group(index: int) -> PyTree:
            with jax.enable_x64(x64):  # the setting may be local to the caller's thread
                return _to_host(compiled(self._group(each, index), shared))

        others = [workers().submit(run_group, index) for index in range(1, self.num_groups)]
        return [run_group(0), *(future.result() for future in others)]

    def join(self, groups: list[PyTree]) -> PyTree:
        """One pytree for all chains, without those that only filled up a group."""
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: self.num_chains], *groups)

    def put(self, tree: PyTree) -> PyTree:
        """Copy to every device."""
        return jax.device_put(tree) if self.mesh is None else self._distribute(tree, None)

    def _group(self, each: PyTree, index: int) -> PyTree:
        start, stop = index * self.group_size, (index + 1) * self.group_size
        # A short last group is filled up with copies, so that one program serves all.
        fits = stop <= self.num_chains
        chains = slice(start, stop) if fits else np.arange(start, stop) % self.num_chains
        return jax.tree.map(lambda x: x[chains], each)

    def _sharded(self, each: PyTree) -> PyTree:
        assert self.mesh is not None
        chains = np.arange(self.num_groups * self.group_size) % self.num_chains
        return self._distribute(jax.tree.map(lambda x: x[chains], each), self.mesh.axis_names)

    def _distribute(self, tree: PyTree, axes: tuple[str, ...] | None) -> PyTree:
        assert self.mesh is not None
        sharding = NamedSharding(self.mesh, PartitionSpec(axes) if axes else PartitionSpec())

        def distribute(x: Any) -> jax.Array:
            if isinstance(x, jax.Array) and x.sharding == sharding:
                return x
            x = np.asarray(x, jax.numpy.result_type(x))
            return jax.make_array_from_callback(x.shape, sharding, lambda index: x[index])

        return jax.tree.map(distribute, tree)


def choose_placement(
    method: str, mesh: Mesh | None, num_chains: int, dimension: int, uneven: bool
) -> Placement:
    """Follow `chain_method`. "auto" goes by rule and never by timing, so that draws repeat."""
    require_choice("chain_method", method, ("auto", "vectorised", "threaded", "sequential"))
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}. "
            "Try jax.make_mesh((jax.device_count(),), ('chains',))."
        )
    on_cpu = _platform(mesh) == "cpu"
    # On a CPU, batches pay only for many chains of small and equal steps.
    batches_pay = not on_cpu or (num_chains >= 32 and dimension <= 256 and not uneven)
    vectorised = method == "vectorised" or (method == "auto" and batches_pay)
    if mesh is not None:
        return Placement(num_chains, mesh.size, vectorised, Mesh(mesh.devices, mesh.axis_names))
    threaded = method == "threaded" or (method == "auto" and on_cpu)
    group_size = -(-num_chains // _num_cores()) if threaded else num_chains
    return Placement(num_chains, -(-num_chains // group_size), vectorised, None)


@functools.cache
def workers() -> ThreadPoolExecutor:
    """The threads that run groups of chains, and compile programs side by side."""
    return ThreadPoolExecutor(max(_num_cores(), 3), thread_name_prefix="hmckit")


def _platform(mesh: Mesh | None) -> str:
    return (jax.devices() if mesh is None else mesh.devices.flat)[0].platform


def _num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _to_host(tree: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, tree)
