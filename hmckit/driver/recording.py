"""What is kept of the draws: all of them, a function of them, or only their moments."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.base import PyTree
from hmckit.diagnostics.streaming import Moments, init_moments, update_moments
from hmckit.driver.chains import Block
from hmckit.driver.chunk import STATISTICS, typed_statistics
from hmckit.driver.identity import identity
from hmckit.driver.model import Model


class Expectations(NamedTuple):
    """The value of `keep=` that `expectations` returns."""

    function: Callable[[PyTree], PyTree] | None


def expectations(function: Callable[[PyTree], PyTree] | None = None) -> Expectations:
    """For `sample(keep=...)`: store no draws, only the mean and variance of `function(position)`.

    They arrive, weighted and pooled over chains, in `result.expectations`. The default
    function is the position itself.

    Examples:
        >>> keep = hmckit.expectations(lambda x: x**2)
        >>> result = hmckit.sample(key, lambda x: -0.5 * x**2, 0.0, keep=keep, progress=False)
        >>> result.draws is None, round(float(result.expectations.mean))
        (True, 1)
    """
    return Expectations(function)


class TooLarge(MemoryError, ValueError):
    """The draws that were asked for would not fit in memory."""


class Recorder:
    """Host arrays for the whole run, filled chunk by chunk."""

    def __init__(self, model: Model, keep: Any, start: np.ndarray, num_chains: int, num_draws: int):
        self.streaming = isinstance(keep, Expectations)
        function = keep.function if self.streaming else keep
        if function is not None and not callable(function):
            raise TypeError(f"keep must be a function of the position, not {function!r}.")
        self._convert: Callable[..., Any] = model.to_user  # in NumPy, with nothing to compile
        self._keep: Callable[..., Any] = model.to_user
        self.example = model.to_user(start)
        if keep is not None:
            key = ("keep", identity(function), self.streaming)
            if key not in model.programs:
                model.programs[key] = _compile_keep(model, function, self.streaming, start)
            self._keep, self.example, self._convert = model.programs[key]

        leaves, self.structure = jax.tree.flatten(self.example)
        self.draw_bytes = sum(x.size * x.dtype.itemsize for x in leaves)
        stored = 0 if self.streaming else self.draw_bytes
        _require_room(num_chains, num_draws, stored + len(STATISTICS) * start.dtype.itemsize)
        shape = (num_chains, num_draws)
        self.leaves = [] if self.streaming else [np.empty(shape + x.shape, x.dtype) for x in leaves]
        types = typed_statistics(dict.fromkeys(STATISTICS, start[:0]))
        self.statistics = {name: np.empty(shape, x.dtype) for name, x in types.items()}

    @property
    def arrays(self) -> list[np.ndarray]:
        """Everything shaped (chain, draw, ...), in a fixed order."""
        return [*self.leaves, *self.statistics.values()]

    def empty_moments(self) -> Moments | None:
        """Moments for each chain, if that is what is kept."""
        if not self.streaming:
            return None
        count = len(self.statistics["logdensity"])
        moments = init_moments(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self.example))
        return jax.tree.map(lambda x: np.repeat(x[None], count, axis=0), moments)

    def add(self, block: Block, first: int, moments: Moments | None) -> Moments | None:
        """Store a block as the draws from `first` on."""
        draws = slice(first, first + block.rows.stop - block.rows.start)
        for name, column in typed_statistics(block.statistics).items():
            self.statistics[name][:, draws] = column
        # Whole chunks are converted, so that rounding cannot depend on where a chunk was cut.
        positions = np.concatenate(block.positions)[: len(block.states.position)]
        if self.streaming:
            log_weights = np.full(positions.shape[:2], -np.inf, positions.dtype)
            log_weights[:, block.rows] = block.statistics["log_weight"]
            return jax.device_get(self._convert(moments, positions, log_weights))
        for stored, new in zip(self.leaves, jax.tree.leaves(self._convert(positions)), strict=True):
            stored[:, draws] = np.asarray(new)[:, block.rows]
        return None

    def probe(self, positions: np.ndarray) -> list[np.ndarray]:
        """What would be kept of the first of some positions."""
        return [np.asarray(x) for x in jax.tree.leaves(self._keep(positions[0]))]

    def draws(self, count: int) -> PyTree:
        """The first `count` draws, or None if none are kept."""
        leaves = [x[:, :count] for x in self.leaves]
        return None if self.streaming else jax.tree.unflatten(self.structure, leaves)


def _compile_keep(
    model: Model, function: Any, streaming: bool, start: np.ndarray
) -> tuple[Any, PyTree, Any]:
    @jax.jit
    def keep(vector: jax.Array) -> PyTree:
        position = model.to_user(vector)
        return jax.tree.map(jnp.asarray, position if function is None else function(position))

    def accumulate(moments: Moments, positions: jax.Array, log_weights: jax.Array) -> Moments:
        def add(moments: Moments, draw: tuple[jax.Array, jax.Array]) -> tuple[Moments, None]:
            return update_moments(moments, keep(draw[0]), draw[1]), None

        return jax.lax.scan(add, moments, (positions, log_weights))[0]

    convert = jax.jit(jax.vmap(accumulate if streaming else jax.vmap(keep)))
    return keep, jax.eval_shape(keep, start), convert


def _require_room(num_chains: int, num_draws: int, bytes_per_draw: int) -> None:
    needed, available = num_chains * num_draws * bytes_per_draw, _available_memory()
    if needed > 0.9 * available:
        raise TooLarge(
            f"num_chains={num_chains} times num_draws={num_draws} needs {needed / 1e9:,.1f} GB of "
            f"memory, but {available / 1e9:,.1f} GB are available. Lower num_draws and raise thin, "
            "store less with keep=lambda position: ..., or store no draws with "
            "keep=hmckit.expectations()."
        )


def _available_memory() -> float:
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
