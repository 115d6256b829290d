"""Refuse a run that would not fit in memory, before it begins."""

import os
from pathlib import Path

import jax
import numpy as np

from hmckit.driver.model.options import Options
from hmckit.driver.model.problem import Problem
from hmckit.engine.setup import Setup

_USABLE_SHARE = 0.9  # of the free memory
_COPIES = 3  # of the warm-up's buffers: themselves, a review's window, and its temporaries
_VECTORS_IN_A_STATE = 8  # with those of a trajectory under way
_VECTORS_IN_A_ROW = 3  # of the warm-up's history: a position, a gradient and a momentum
_GB = 1e9  # bytes


class TooLarge(MemoryError, ValueError):
    """The run that was asked for would not fit in memory."""


def require_room(options: Options, num_draws: int, row_bytes: int, warmup_bytes: int = 0) -> None:
    """Count the draws, a row of statistics for each, and each chain's buffers in the warm-up."""
    keep = options.keep
    count = options.num_chains
    statistics = count * num_draws * row_bytes
    draws = 0 if keep.streaming else count * num_draws * keep.num_bytes
    buffers = count * warmup_bytes
    needed = statistics + draws + buffers
    available = _USABLE_SHARE * _free_memory()
    if needed <= available:
        return
    remedy = "Lower num_chains, or lower num_draws and raise thin"
    if buffers > statistics + draws:
        remedy = (
            f"Lower num_chains, as the chains' states, params and warm-up buffers take "
            f"{buffers / _GB:,.1f} GB"
        )
    elif statistics > available:
        remedy += ", as each draw's statistics are always stored"
    else:
        remedy += (
            ", store less with keep=lambda position: ..., or store no draws with "
            "keep=hmckit.expectations()"
        )
    raise TooLarge(
        f"num_chains={count} times num_draws={num_draws} needs {needed / _GB:,.1f} GB of memory, "
        f"but {available / _GB:,.1f} GB are available. {remedy}."
    )


def buffer_bytes(problem: Problem, num_chains: int) -> int:
    """What one chain holds during the warm-up, apart from its draws."""
    setup = problem.setup(num_chains)
    itemsize = problem.space.dtype.itemsize
    state = _VECTORS_IN_A_STATE * setup.width * itemsize
    return _COPIES * (state + _review_numbers(problem, setup) * itemsize + _users_bytes(problem))


def _review_numbers(problem: Problem, setup: Setup) -> int:
    """The numbers in one chain's ring of recent draws and in its own metric, if it has them."""
    num_rows = problem.recipe.warm_up.ring_rows(setup)
    if not num_rows:
        return 0
    row = _VECTORS_IN_A_ROW * setup.width + sum(problem.columns.sizes)
    metric = setup.dimension**2 if setup.per_chain_dense else setup.dimension
    return (num_rows + 1) * row + metric


def _users_bytes(problem: Problem) -> int:
    """Those of one chain's state, params and memory under the user's transforms."""
    if not problem.recipe.warm_up.has_transforms:
        return 0
    assert problem.traced_sampler is not None
    _, state, _, params_and_memory = problem.traced_sampler.outputs
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves((state, params_and_memory)))


def _free_memory() -> float:
    """The least of the limits that this system reports, in bytes."""

    def installed() -> float:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")

    def allowed_to_container() -> float:
        return float(Path("/sys/fs/cgroup/memory.max").read_text())

    def free_on_linux() -> float:
        after_label = Path("/proc/meminfo").read_text().split("MemAvailable:")[1]
        kibibytes = float(after_label.split()[0])
        return 1024 * kibibytes

    limits = [np.inf]
    for read in (installed, allowed_to_container, free_on_linux):
        try:
            limits.append(read())
        except (AttributeError, IndexError, OSError, ValueError):  # this system has no such limit
            continue
    return min(limits)
