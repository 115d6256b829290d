"""What the host stores of the draws: all of them, a function of them, or only their statistics."""

from typing import Any

import jax
import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.diagnostics.gibbs import checksums
from hmckit.diagnostics.streaming import Moments
from hmckit.driver.devices.placement import Placement, fetch
from hmckit.driver.devices.programs import Inputs, Program, family, form_of, shapes_of
from hmckit.driver.model.gibbs import gibbs_leaves
from hmckit.driver.model.kept import Keepers, observe
from hmckit.driver.model.options import Options
from hmckit.driver.model.problem import Problem
from hmckit.driver.run.memory import require_room
from hmckit.engine.ring import Ring


class Recorder:
    """Host arrays for the whole run, shaped (chain, draw, ...) and filled chunk by chunk."""

    def __init__(self, problem: Problem, options: Options, placement: Placement):
        self._columns = problem.columns
        self._space = problem.space
        self._options = options
        self._placement = placement
        self._constants = placement.put_data(options.constants)
        self._programs = family((options.key, self._space, placement))

        # `keep` may hide the leaves that Gibbs updates set, so checksums show if they change.
        self._hidden = () if options.keeps_all else gibbs_leaves(self._space)
        row = np.zeros(sum(self._columns.sizes), self._space.dtype)
        position = np.zeros(self._space.width, self._space.dtype)
        stats = self._columns.unpack(row, 1) | checksums(position, self._space.layout, self._hidden)
        leaves = jax.tree.leaves(options.stored.example) if options.stored else []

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
        options = self._options
        kept = []
        if options.streamed or not options.keeps_all:
            program = self._converter(rings[0], moments)
            shared = np.array([first, count], np.int32), self._constants
            groups = zip(placement.split(moments), rings, strict=True)
            outputs = [program(own_moments, shared, ring).each for own_moments, ring in groups]
            by_group = [own_moments for own_moments, _ in outputs]
            moments = placement.join(fetch(by_group) if placement.in_numpy else by_group)
            kept = [rows for _, rows in outputs]
        if options.keeps_all:
            # NumPy does this, with nothing to compile. It converts whole rings, so that how a draw
            # is rounded does not depend on where a chunk ends.
            kept = [self._space.to_user(fetch(ring.positions)) for ring in rings]

        def of_gibbs(ring: Ring) -> dict[str, Any]:
            if not self._hidden:
                return {}
            return checksums(fetch(ring.positions), self._space.layout, self._hidden)

        converted = [
            Ring(None, ring.statistics, summary=(jax.tree.leaves(rows), of_gibbs(ring)))
            for ring, rows in zip(rings, kept, strict=True)
        ]
        self.add_kept(converted, first, count, steps)
        return moments

    def add_kept(self, rings: list[Ring], first: int, count: int, steps: int) -> None:
        """The same from rings whose summary has the rows of the kept leaves and the checksums."""
        first_row = first % rings[0].capacity
        by_group = jax.tree.map(lambda x: x[:, first_row : first_row + count], fetch(rings))
        new = self._placement.join(by_group)
        leaves, of_gibbs = new.summary

        def store(stored: np.ndarray, rows: np.ndarray) -> None:
            stored[:, first : first + count] = rows[: self._options.num_chains]

        for name, rows in (self._columns.unpack(new.statistics, steps) | of_gibbs).items():
            store(self._stats[name], rows)
        for stored, rows in zip(self._leaves, leaves, strict=True):
            store(stored, rows)

    def keep_one(self, position: np.ndarray) -> PyTree:
        """What would be stored of one flat position, and what would be streamed."""
        options = self._options
        space = self._space

        def kept(position: Numeric, constants: Any) -> PyTree:
            return [keep(position) for keep in Keepers.of(options, space, constants) if keep]

        if not any(keep and keep.function for keep in (options.stored, options.streamed)):
            return kept(position, self._constants)
        inputs = Inputs(None, (position, self._constants))
        if "one" not in self._programs:
            self._programs["one"] = Program(
                self._placement, lambda _, shared, __: (None, kept(*shared), None), inputs
            )
        return fetch(self._programs["one"](*inputs).shared)

    def stored(self) -> tuple[list[np.ndarray], dict[str, np.ndarray]]:
        """The whole arrays of the kept leaves and of the statistics, with unfilled rows too."""
        return self._leaves, self._stats

    def draws(self, count: int) -> PyTree:
        """The first `count` draws, or None if none are kept."""
        if not self._options.stored:
            return None
        leaves = [x[:, :count] for x in self._leaves]
        return jax.tree.unflatten(jax.tree.structure(self._options.stored.example), leaves)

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
        """The program that applies `keep` and `expectations` to a group's ring."""
        options = self._options
        space = self._space

        def convert(moments: Any, shared: PyTree, ring: Ring) -> PyTree:
            (first, count), constants = shared
            keepers = Keepers.of(options, space, constants)
            if options.keeps_all:
                keepers = keepers._replace(stored=None)
            return observe(keepers, moments, ring, first, count), None, None

        key = form_of((ring, moments))
        if key not in self._programs:
            shared = np.zeros(2, np.int32), self._constants
            inputs = Inputs(shapes_of(moments, self._placement.group_size), shared, ring)
            self._programs[key] = Program(self._placement, convert, inputs)
        return self._programs[key]
