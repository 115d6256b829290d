"""What the host stores of the draws: all of them, a function of them, or only their statistics."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hmckit.adapt.default.block import named_statistics
from hmckit.adapt.default.history import STATISTICS, Ring
from hmckit.base import PyTree
from hmckit.diagnostics.streaming import Moments
from hmckit.driver.devices.placement import Placement, fetch
from hmckit.driver.devices.programs import Inputs, Program, family, form_of, shapes_of
from hmckit.driver.model.options import Options
from hmckit.driver.run.keeping import add_moments, kept_rows
from hmckit.tracing import settings

_USABLE_SHARE = 0.9  # of the free memory


class TooLarge(MemoryError, ValueError):
    """The draws that were asked for would not fit in memory."""


class Recorder:
    """Host arrays for the whole run, filled chunk by chunk."""

    def __init__(self, options: Options, placement: Placement):
        self.options, self.placement, self.keep = options, placement, options.keep
        self.space, self._constants = options.origin.space, placement.put(self.keep.constants)
        function = self.keep.function.key if self.keep.function else settings()
        self._programs = family((function, self.keep.streaming, self.space, placement))
        leaves, self.structure = jax.tree.flatten(self.keep.example)
        types = named_statistics(np.zeros(len(STATISTICS), self.space.dtype), 1)
        self._examples = [*([] if self.keep.streaming else leaves), *types.values()]
        self.arrays: list[np.ndarray] = []  # shaped (chain, draw, ...): leaves, then statistics
        self.reserve(options.num_draws)

    def reserve(self, num_draws: int) -> None:
        """Make room for so many draws, and keep those that there are."""
        old, shape = self.arrays, (self.options.num_chains, num_draws)
        if old and old[0].shape[1] >= num_draws:
            return
        if old:
            require_room(self.options, num_draws)
        self.arrays = [np.empty(shape + x.shape, x.dtype) for x in self._examples]
        for new, stored in zip(self.arrays, old, strict=False):
            new[:, : stored.shape[1]] = stored

    def add(
        self, rings: list[Ring], first: int, count: int, stride: int, moments: Moments | None
    ) -> Moments | None:
        """Store `count` draws from `first` on, which lie in consecutive rows of the rings."""
        start, join = first % rings[0].capacity, self.placement.join
        rows, chains = slice(start, start + count), slice(self.options.num_chains)
        statistics = join([fetch(ring.statistics)[:, rows] for ring in rings])
        new = list(named_statistics(statistics, stride).values())
        if self.keep.function or self.keep.streaming:
            shared = np.array([rows.start, rows.stop], np.int32), self._constants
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
        keep, space = self.keep, self.space

        def convert(moments: Any, shared: PyTree, ring: Ring) -> PyTree:
            (start, stop), function = shared[0], keep.bind(space, shared[1])
            if keep.streaming:
                add = partial(add_moments, function, start=start, stop=stop)
                return jax.vmap(add)(moments, ring), None, None
            return jax.vmap(partial(kept_rows, function, start=start, stop=stop))(ring), None, None

        if form_of(ring) not in self._programs:
            shared = np.zeros(2, np.int32), self._constants
            inputs = Inputs(shapes_of(moments, self.placement.group_size), shared, ring)
            self._programs[form_of(ring)] = Program(self.placement, convert, inputs)
        return self._programs[form_of(ring)]

    def keep_one(self, position: np.ndarray) -> PyTree:
        """What would be kept of one flat position."""
        keep, space = self.keep, self.space
        if keep.function is None:
            return space.to_user(position)

        def apply(_: None, shared: PyTree, __: None) -> PyTree:
            return None, keep.bind(space, shared[1])(shared[0]), None

        inputs = Inputs(None, (position, self._constants))
        if "one" not in self._programs:
            self._programs["one"] = Program(self.placement, apply, inputs)
        return fetch(self._programs["one"](*inputs).shared)

    def draws(self, count: int) -> PyTree:
        """The first `count` draws, or None if none are kept."""
        leaves = [x[:, :count] for x in self.arrays[: -len(STATISTICS)]]
        return None if self.keep.streaming else jax.tree.unflatten(self.structure, leaves)

    def stats(self, count: int) -> dict[str, np.ndarray]:
        columns = zip(STATISTICS, self.arrays[-len(STATISTICS) :], strict=True)
        return {name: x[:, :count] for name, x in columns}


def require_room(options: Options, num_draws: int) -> None:
    """Refuse a run whose draws would not fit in memory."""
    keep, for_statistics = options.keep, len(STATISTICS) * options.origin.space.dtype.itemsize
    for_draws = 0 if keep.streaming else keep.num_bytes
    needed, available = (
        options.num_chains * num_draws * (for_draws + for_statistics),
        _free_memory(),
    )
    if needed <= _USABLE_SHARE * available:
        return
    remedy = ", as each draw's statistics are always stored."
    if options.num_chains * num_draws * for_statistics < _USABLE_SHARE * available:
        remedy = (
            ", store less with keep=lambda position: ..., or store "
            "no draws with keep=hmckit.expectations()."
        )
    raise TooLarge(
        f"num_chains={options.num_chains} times num_draws={num_draws} needs {needed / 1e9:,.1f} GB "
        f"of memory, but {available / 1e9:,.1f} GB are available. Lower num_chains, or lower "
        f"num_draws and raise thin{remedy}"
    )


def _free_memory() -> float:
    """The least of the limits that this system reports, in bytes."""

    def free_on_linux() -> float:
        return 1024 * float(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])

    limits = [np.inf]
    for read in (
        lambda: os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
        lambda: float(Path("/sys/fs/cgroup/memory.max").read_text()),
        free_on_linux,
    ):
        try:
            limits.append(read())
        except (AttributeError, IndexError, OSError, ValueError):
            continue
    return min(limits)
