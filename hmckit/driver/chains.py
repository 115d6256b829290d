"""The chains of one call: compile their programs on demand, and run them."""

import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.base import Kernel, Params, PyTree, State
from hmckit.driver.chunk import Chunk, flat_state, named_statistics
from hmckit.driver.identity import identity
from hmckit.driver.model import Model
from hmckit.driver.placement import Placement
from hmckit.driver.recipes import KernelFactory, Switched

_CHUNK_BYTES = 2**21  # of positions, unless chains need longer chunks to avoid waiting
_THREADS_FROM = 1.5e-3  # seconds; a shorter call gains less than it costs to wake a thread


class Block(NamedTuple):
    """New draws, shaped (chain, draw, ...), and the states after them."""

    states: State
    positions: list[np.ndarray]  # the whole chunk of each group; `rows` says which are new
    rows: slice
    statistics: dict[str, np.ndarray]


class _Program(NamedTuple):
    compiled: Future[Any]
    outputs: PyTree  # their shapes, which are known before compiling ends


def is_per_chain(params: PyTree) -> bool:
    """Whether `Params`, or a tuple of them, have a leading axis of chains."""
    return np.ndim(jax.tree.leaves(params)[0]) > 0


class Chains:
    """Everything that touches a device. Between calls, states are plain NumPy arrays."""

    def __init__(
        self, model: Model, arrays: list[Any], placement: Placement, words: np.ndarray, nbytes: int
    ):
        """`words` is the run's key, and `nbytes` the size of one draw."""
        self.model, self.placement, self.arrays = model, placement, placement.put(arrays)
        streams = np.random.SeedSequence(words.tolist()).generate_state(2 * placement.num_chains)
        self.words = streams.reshape(-1, 2)
        budget = _CHUNK_BYTES * (16 if placement.vectorised else 1)
        self.capacity = int(np.clip(budget // (nbytes * placement.num_chains), 1, 512))
        self.seconds_per_step = 0.1  # a guess, until there has been a call
        self._serial_seconds = 1e-4  # for a step of all groups, one after another
        self._found: dict[Hashable, _Program] = {}

    def init(self, factory: KernelFactory, positions: np.ndarray) -> State:
        """Start a kernel at flat positions."""
        compiled = self._init_program(factory, positions).compiled.result()
        groups = self.placement.call(compiled, (self.words, positions), self.arrays, threads=False)
        return self.placement.join(groups)

    def example_states(self, factory: KernelFactory, positions: np.ndarray) -> State:
        """Start compiling `init`, and return states of the right shapes without waiting."""
        outputs = self._init_program(factory, positions).outputs
        return jax.tree.map(lambda x: np.ones((len(positions), *x.shape[1:]), x.dtype), outputs)

    def prepare(self, factory: KernelFactory, states: State, params: Params) -> None:
        """Start compiling a kernel's chunk in the background."""
        self._chunk_program(factory, *self._inputs(factory, states, params, (0, 0, 0, 1)))

    def advance(
        self,
        factory: KernelFactory,
        states: State,
        params: Params,
        first_step: int,
        rows: slice,
        stride: int,
    ) -> Block:
        """Make one draw of `stride` steps for each of the chunk's `rows`.

        `params` may have a leading axis of chains. Keys depend on the chain and the step
        alone, so the draws do not depend on how they are split into chunks.
        """
        num_steps = (rows.stop - rows.start) * stride
        request = (first_step % 2**31, rows.start, num_steps, stride)
        inputs = self._inputs(factory, states, params, request)
        compiled = self._chunk_program(factory, *inputs).compiled.result()
        threads = self._serial_seconds * num_steps > _THREADS_FROM
        began = time.perf_counter()
        groups = self.placement.call(compiled, *inputs, threads=threads)
        self.seconds_per_step = (time.perf_counter() - began) / num_steps
        # Falls at once but rises slowly, so that one slow call does not bring in the threads.
        recent = self.seconds_per_step * (self.placement.num_groups**0.5 if threads else 1)
        self._serial_seconds = min(recent, 2 * self._serial_seconds)
        states, statistics = self.placement.join([(s, t[:, rows]) for s, _, t in groups])
        return Block(states, [x for _, x, _ in groups], rows, named_statistics(statistics, stride))

    def _inputs(
        self, factory: KernelFactory, states: State, params: Params, request: tuple[int, ...]
    ) -> tuple[PyTree, PyTree]:
        dtype, switch, per_chain = states.position.dtype, False, is_per_chain(params)
        params = jax.tree.map(lambda x: np.asarray(x, dtype), params)
        if isinstance(factory, Switched):
            switch = factory.on
            if not per_chain:  # both sides of the switch must take the same shapes
                params = jax.tree.map(lambda x: x[None].repeat(len(self.words), axis=0), params)
                per_chain = True
        own, shared = (params, None) if per_chain else (None, params)
        return (self.words, states, own), (
            shared,
            np.array([*request, switch], np.int32),
            self.arrays,
        )

    def _init_program(self, factory: KernelFactory, positions: np.ndarray) -> _Program:
        def program(each: PyTree, arrays: list[Any]) -> State:
            def init_chain(chain: PyTree) -> State:
                key = jax.random.wrap_key_data(~chain[0], impl="threefry2x32")
                return flat_state(kernel.init(key, self.model.layout.unflatten(chain[1])))

            kernel = self._kernel(factory, arrays, switch=False)
            return self.placement.over_chains(init_chain, each)

        return self._program(factory, "init", program, (self.words, positions), self.arrays)

    def _chunk_program(self, factory: KernelFactory, each: PyTree, shared: PyTree) -> _Program:
        def program(each: PyTree, shared: PyTree) -> PyTree:
            (words, states, own_params), (params, request, arrays) = each, shared
            kernel = self._kernel(factory, arrays, switch=request[-1] == 1)
            chunk = Chunk(kernel, self.model.layout, self.capacity, request[:-1])
            if kernel.loop and self.placement.vectorised and self.placement.group_size > 1:
                axes = (0, 0, None if params else 0)
                states, records = chunk.run_without_waiting(
                    kernel.loop, lambda f: jax.vmap(f, axes), words, states, params or own_params
                )
            else:
                states, records = self.placement.over_chains(
                    lambda chain: chunk.run_chain(chain[0], chain[1], params or chain[2]), each
                )
            return states, records.positions, records.statistics

        leaves, structure = jax.tree.flatten((each[2], shared[0]))
        form = (structure, *(x.shape for x in leaves))
        return self._program(factory, form, program, each, shared)

    def _kernel(self, factory: KernelFactory, arrays: list[Any], switch: Any) -> Kernel:
        def logdensity(position: PyTree) -> Any:
            return self.model.density(position, arrays)

        return (factory._replace(on=switch) if isinstance(factory, Switched) else factory)(
            logdensity
        )

    def _program(
        self,
        factory: Any,
        form: Hashable,
        program: Callable[..., Any],
        each: PyTree,
        shared: PyTree,
    ) -> _Program:
        source = factory.build if isinstance(factory, Switched) else factory
        if (id(source), form) not in self._found:
            leaves, structure = jax.tree.flatten((each, shared))
            shapes = tuple((x.shape, x.dtype) for x in leaves)
            key = (identity(source), structure, shapes, self.placement, self.capacity)
            if key not in self.model.programs:
                lowered = self.placement.lower(program, each, shared)
                self.model.programs[key] = _Program(
                    self.placement.compile(lowered), lowered.out_info
                )
            self._found[id(source), form] = self.model.programs[key]
        return self._found[id(source), form]
