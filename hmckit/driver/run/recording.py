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
    """Host arrays for the whole run, shaped (chain, draw, ...) and filled chunk by chunk."""

    def __init__(self, problem: Problem, options: Options, placement: Placement):
        self._columns = problem.columns
        self._space = problem.space
        self._options = options
        self._placement = placement
        self._keep = options.keep
        self._constants = placement.put(self._keep.constants)
        function = self._keep.function.key if self._keep.function else settings()
        self._programs = family((function, self._keep.streaming, self._space, placement))

        # `keep` may hide the leaves that Gibbs updates set, so checksums show if they change.
        self._keeps_all = not (self._keep.function or self._keep.streaming)
        self._hidden = () if self._keeps_all else gibbs_leaves(self._space)
        row = np.zeros(sum(self._columns.sizes), self._space.dtype)
        position = np.zeros(self._space.width, self._space.dtype)
        stats = self._columns.unpack(row, 1) | checksums(position, self._space.layout, self._hidden)
        leaves = [] if self._keep.streaming else jax.tree.leaves(self._keep.example)

        def without_draws(example: Any) -> np.ndarray:
            return np.empty((options.num_chains, 0, *example.shape), example.dtype)

        self._leaves = [without_draws(x) for x in leaves]
        self._stats = {name: without_draws(x) for name, x in stats.items()}
        self._grow(options.num_draws)

    def reserve(self, num_draws: int) -> None:
        """Make room for so many draws, and keep those that there are."""
        if num_draws > self._stats["logdensity"].shape[1]:
            require_room(self._options, num_draws, self._columns.num_bytes)
            self._grow(num_draws)

    def add(
        self, rings: list[Ring], first: int, count: int, steps: int, moments: Moments | None
    ) -> Moments | None:
        """Store `count` draws from number `first` on, which took `steps` each.

        They lie in consecutive rows of the rings. Returns the moments with those draws taken in.
        """
        placement = self._placement
        first_row = first % rings[0].capacity

        def new_rows(by_group: list[PyTree]) -> PyTree:
            rows = jax.tree.map(lambda x: x[:, first_row : first_row + count], fetch(by_group))
            return placement.join(rows)

        def store(stored: np.ndarray, new: np.ndarray) -> None:
            stored[:, first : first + count] = new[: self._options.num_chains]

        stats = self._columns.unpack(new_rows([ring.statistics for ring in rings]), steps)
        if self._hidden:
            positions = new_rows([ring.positions for ring in rings])
            stats |= checksums(positions, self._space.layout, self._hidden)
        for name, new in stats.items():
            store(self._stats[name], new)

        if self._keeps_all:
            # NumPy does this, with nothing to compile. It converts whole rings, so that how a draw
            # is rounded does not depend on where a chunk ends.
            kept = [self._space.to_user(fetch(ring.positions)) for ring in rings]
        else:
            program = self._converter(rings[0], moments)
            shared = np.array([first, count], np.int32), self._constants
            groups = zip(placement.split(moments), rings, strict=True)
            kept = [program(own_moments, shared, ring).each for own_moments, ring in groups]
        if self._keep.streaming:
            return placement.join(fetch(kept) if placement.in_numpy else kept)
        leaves = new_rows([jax.tree.leaves(group) for group in kept])
        for stored, new in zip(self._leaves, leaves, strict=True):
            store(stored, new)
        return None

    def keep_one(self, position: np.ndarray) -> PyTree:
        """What would be kept of one flat position."""
        keep = self._keep
        space = self._space
        if keep.function is None:
            return space.to_user(position)

        def apply(_: None, shared: PyTree, __: None) -> PyTree:
            position, constants = shared
            return None, keep.bind(space, constants)(position), None

        inputs = Inputs(None, (position, self._constants))
        if "one" not in self._programs:
            self._programs["one"] = Program(self._placement, apply, inputs)
        return fetch(self._programs["one"](*inputs).shared)

    def stored(self) -> tuple[list[np.ndarray], dict[str, np.ndarray]]:
        """The whole arrays of the kept leaves and of the statistics, with unfilled rows too."""
        return self._leaves, self._stats

    def draws(self, count: int) -> PyTree:
        """The first `count` draws, or None if none are kept."""
        if self._keep.streaming:
            return None
        leaves = [x[:, :count] for x in self._leaves]
        return jax.tree.unflatten(jax.tree.structure(self._keep.example), leaves)

    def stats(self, count: int) -> dict[str, np.ndarray]:
        """The statistics of the first `count` draws."""
        return {name: x[:, :count] for name, x in self._stats.items()}

    def _grow(self, num_draws: int) -> None:
        def grown(old: np.ndarray) -> np.ndarray:
            num_chains, num_old, *shape = old.shape
            new = np.empty((num_chains, num_draws, *shape), old.dtype)
            new[:, :num_old] = old
            return new

        self._leaves = [grown(x) for x in self._leaves]
        self._stats = {name: grown(x) for name, x in self._stats.items()}

    def _converter(self, ring: Ring, moments: Moments | None) -> Program:
        """The program that applies `keep` to a group's ring."""
        keep = self._keep
        space = self._space

        def convert(moments: Any, shared: PyTree, ring: Ring) -> PyTree:
            (first, count), constants = shared
            moments, rows = observe(keep.bind(space, constants), moments, ring, first, count)
            return moments if keep.streaming else rows, None, None

        if form_of(ring) not in self._programs:
            shared = np.zeros(2, np.int32), self._constants
            inputs = Inputs(shapes_of(moments, self._placement.group_size), shared, ring)
            self._programs[form_of(ring)] = Program(self._placement, convert, inputs)
        return self._programs[form_of(ring)]
