"""What the host stores of the draws: all of them, a function of them, or only their statistics."""

from typing import Any

import jax
import numpy as np

from hmckit.base import PyTree
from hmckit.diagnostics.gibbs import checksums
from hmckit.diagnostics.streaming import Moments
from hmckit.driver.devices.placement import Placement, fetch
from hmckit.driver.devices.programs import Inputs, Program, family, form_of, shapes_of
from hmckit.driver.model.gibbs import gibbs_leaves
from hmckit.driver.model.kept import observe
from hmckit.driver.model.options import Options
from hmckit.driver.model.problem import Problem
from hmckit.driver.run.memory import require_room
from hmckit.engine.ring import Ring
from hmckit.tracing import settings


class Recorder:
    """Host arrays for the whole run, filled chunk by chunk."""

    def __init__(self, problem: Problem, options: Options, placement: Placement):
        self.columns = problem.columns
        self.options = options
        self.placement = placement
        self.keep = options.keep
        self.space = problem.space
        self._constants = placement.put(self.keep.constants)
        function = self.keep.function.key if self.keep.function else settings()
        self._programs = family((function, self.keep.streaming, self.space, placement))
        leaves, self.structure = jax.tree.flatten(self.keep.example)
        types = self.columns.unpack(np.zeros(sum(self.columns.sizes), self.space.dtype), 1)
        # `keep` may hide the leaves that Gibbs updates set, so checksums show if they change.
        keeps_all = not (self.keep.function or self.keep.streaming)
        self._hidden = () if keeps_all else gibbs_leaves(self.space)
        origin = np.zeros(self.space.dimension, self.space.dtype)
        types |= checksums(origin, self.space.layout, self._hidden)
        self._names = list(types)
        self._examples = [*([] if self.keep.streaming else leaves), *types.values()]
        self.arrays: list[np.ndarray] = []  # shaped (chain, draw, ...): leaves, then statistics
        self.reserve(options.num_draws)

    def reserve(self, num_draws: int) -> None:
        """Make room for so many draws, and keep those that there are."""
        old = self.arrays
        shape = (self.options.num_chains, num_draws)
        if old and old[0].shape[1] >= num_draws:
            return
        if old:
            require_room(self.options, num_draws, self.columns.num_bytes)
        self.arrays = [np.empty(shape + x.shape, x.dtype) for x in self._examples]
        for new, stored in zip(self.arrays, old, strict=False):
            new[:, : stored.shape[1]] = stored

    def add(
        self, rings: list[Ring], first: int, count: int, steps: int, moments: Moments | None
    ) -> Moments | None:
        """Store `count` draws from `first` on, of so many steps each, from consecutive rows."""
        start = first % rings[0].capacity
        join = self.placement.join
        rows = slice(start, start + count)
        chains = slice(self.options.num_chains)
        statistics = join([fetch(ring.statistics)[:, rows] for ring in rings])
        new = list(self.columns.unpack(statistics, steps).values())
        if self._hidden:
            positions = join([fetch(ring.positions)[:, rows] for ring in rings])
            new += checksums(positions, self.space.layout, self._hidden).values()
        if self.keep.function or self.keep.streaming:
            shared = np.array([first, count], np.int32), self._constants
            program = self.converter(rings[0], moments)
            groups = zip(self.placement.split(moments), rings, strict=True)
            kept = [program(part, shared, ring).each for part, ring in groups]
            if self.keep.streaming:
                moments = join(fetch(kept) if self.placement.in_numpy else kept)
        else:  # in NumPy, with nothing to compile; whole rings, so that each rounds alike
            kept = [self.space.to_user(fetch(ring.positions)) for ring in rings]
        if not self.keep.streaming:
            new = join([[x[:, rows] for x in jax.tree.leaves(part)] for part in fetch(kept)]) + new
        for stored, values in zip(self.arrays, new, strict=True):
            stored[:, first : first + count] = values[chains]
        return moments

    def converter(self, ring: Ring, moments: Moments | None) -> Program:
        """The program that applies `keep` to a group's ring."""
        keep = self.keep
        space = self.space

        def convert(moments: Any, shared: PyTree, ring: Ring) -> PyTree:
            moments, rows = observe(keep.bind(space, shared[1]), moments, ring, *shared[0])
            return moments if keep.streaming else rows, None, None

        if form_of(ring) not in self._programs:
            shared = np.zeros(2, np.int32), self._constants
            inputs = Inputs(shapes_of(moments, self.placement.group_size), shared, ring)
            self._programs[form_of(ring)] = Program(self.placement, convert, inputs)
        return self._programs[form_of(ring)]

    def keep_one(self, position: np.ndarray) -> PyTree:
        """What would be kept of one flat position."""
        keep = self.keep
        space = self.space
        if keep.function is None:
            return space.to_user(position)

        def apply(_: None, shared: PyTree, __: None) -> PyTree:
            return None, keep.bind(space, shared[1])(shared[0]), None

        inputs = Inputs(None, (position, self._constants))
        if "one" not in self._programs:
            self._programs["one"] = Program(self.placement, apply, inputs)
        return fetch(self._programs["one"](*inputs).shared)

    def stored(self) -> tuple[list[np.ndarray], dict[str, np.ndarray]]:
        """The whole arrays of the kept leaves and of the statistics, with unfilled rows too."""
        return self.arrays[: -len(self._names)], self.stats(self.arrays[0].shape[1])

    def draws(self, count: int) -> PyTree:
        """The first `count` draws, or None if none are kept."""
        leaves = [x[:, :count] for x in self.arrays[: -len(self._names)]]
        return None if self.keep.streaming else jax.tree.unflatten(self.structure, leaves)

    def stats(self, count: int) -> dict[str, np.ndarray]:
        columns = zip(self._names, self.arrays[-len(self._names) :], strict=True)
        return {name: x[:, :count] for name, x in columns}
