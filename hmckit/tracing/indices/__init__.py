"""Find an index that is out of range, which JAX would clamp or drop without a word.

`proof` clears most sites in NumPy, and compiles nothing. `calls` excuses those whose author chose
what happens out of range. `probe` runs the density to judge the few that are left.
"""

import functools
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.tracing.computation import Computation
from hmckit.tracing.indices.calls import users_line
from hmckit.tracing.indices.probe import first_that_matters
from hmckit.tracing.indices.proof import unproven
from hmckit.trees import Layout, flatten

_QUICK_TO_COMPILE = {"xla_backend_optimization_level": 0}  # the probe runs only a few times


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BadIndex:
    """An index that is out of range and changes the density, if `raised`.

    Attributes:
        axis: Which of `axes` it overruns, or −1 for none.
        lowest: The lowest index into that axis, after JAX has added the size to negative ones.
        highest: The highest.
        axes: The size of each axis whose indices were in doubt, and the user's line.
    """

    axis: Numeric
    lowest: Numeric
    highest: Numeric
    axes: tuple[tuple[int, str], ...] = field(metadata={"static": True})

    @property
    def raised(self) -> Numeric:
        """Whether there is such an index."""
        return self.axis >= 0

    def message(self) -> str:
        """The fault in words."""
        size, line = self.axes[self.axis]
        lowest = int(self.lowest)
        highest = int(self.highest)
        index = highest if highest >= size else lowest - size
        text = f"Index {index} is out of range for an axis of size {size} in the log density"
        text += f", at {line}. " if line else ". "
        if lowest >= 1 and highest == size:
            text += "The indices seem to be numbered from 1, but Python counts from 0: subtract 1. "
        return text + (
            "JAX raises no error for this, so the draws would be of another model. Check the data "
            "against the array's shape. If it is meant, mask those terms with jnp.where, or "
            'choose a mode, as in x.at[i].get(mode="clip") or x.at[i].add(y, mode="drop").'
        )


def check_indices(density: Computation, position: PyTree) -> BadIndex | None:
    """Raise an `IndexError` if the density depends on an index that is out of range here.

    Under `jit` or `vmap` nothing can be raised, so the outcome is returned. None means sound.
    """
    if "indexing" not in density.program.traits:
        return None
    constants = density.packing.unpack(density.constants, pick=np.take)
    doubts = unproven(density.program, constants, jax.tree.leaves(position))
    if not doubts:
        return None

    program = density.program
    packing = density.packing
    layout = Layout.of(position)
    sites = list(doubts.values())

    def probe(constants: list[Any], point: Numeric) -> tuple[Numeric, ...]:
        return first_that_matters(program, packing.unpack(constants), sites, layout, point)

    point = flatten(position)
    # Under `jit` even a constant becomes a tracer.
    given = [*density.constants, point, jax.device_put(0)]
    is_traced = any(isinstance(x, jax.core.Tracer) for x in given)
    compiled = jax.jit(probe, compiler_options=None if is_traced else _QUICK_TO_COMPILE)
    compiled = _cache((density.key, tuple(doubts))).setdefault(is_traced, compiled)
    axes = tuple((axis.size, users_line(site.path)) for site in sites for axis in site.axes)
    axis, lowest, highest = compiled(density.constants, point)
    found = BadIndex(axis, lowest, highest, axes)
    if is_traced:
        return found
    if (found := jax.device_get(found)).raised:
        raise IndexError(found.message())
    return None


@functools.lru_cache(maxsize=16)
def _cache(key: Hashable) -> dict[bool, Any]:
    return {}
