"""Refuse a run that would not fit in memory, before it begins."""

import os
from pathlib import Path

import numpy as np

from hmckit.driver.model.options import Options
from hmckit.driver.model.problem import Problem

_USABLE_SHARE = 0.9  # of the free memory
_COPIES = 3  # of the warm-up's buffers: themselves, a review's window, and its temporaries
_VECTORS_IN_A_STATE = 8  # with those of a trajectory under way


class TooLarge(MemoryError, ValueError):
    """The run that was asked for would not fit in memory."""


def require_room(options: Options, num_draws: int, row_bytes: int, warmup_bytes: int = 0) -> None:
    """Count the draws, a row of statistics for each, and each chain's buffers in the warm-up."""
    keep = options.keep
    count = options.num_chains
    available = _USABLE_SHARE * _free_memory()
    statistics = count * num_draws * row_bytes
    draws = 0 if keep.streaming else count * num_draws * keep.num_bytes
    buffers = count * warmup_bytes
    if (needed := statistics + draws + buffers) <= available:
        return
    remedy = "Lower num_chains, or lower num_draws and raise thin"
    if buffers > statistics + draws:
        remedy = f"Lower num_chains, as the warm-up's buffers take {buffers / 1e9:,.1f} GB"
    elif statistics > available:
        remedy += ", as each draw's statistics are always stored"
    else:
        remedy += (
            ", store less with keep=lambda position: ..., or store no draws with "
            "keep=hmckit.expectations()"
        )
    raise TooLarge(
        f"num_chains={count} times num_draws={num_draws} needs {needed / 1e9:,.1f} GB of memory, "
        f"but {available / 1e9:,.1f} GB are available. {remedy}."
    )


def buffer_bytes(problem: Problem, num_chains: int) -> int:
    """Of one chain."""
    setup = problem.setup(num_chains)
    numbers = _VECTORS_IN_A_STATE * setup.width
    if not problem.recipe.own:
        numbers += (setup.ring_rows + 1) * (3 * setup.width + sum(problem.columns.sizes))
        numbers += setup.dimension ** (2 if setup.own_dense else 1)
    return _COPIES * numbers * problem.space.dtype.itemsize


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
