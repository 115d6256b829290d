"""The user's log density and data, and the cache that spares a second call from compiling."""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit import constraints as transforms
from hmckit.base import LogDensity, PyTree
from hmckit.driver.identity import identity
from hmckit.trees import Layout


class Arguments(NamedTuple):
    """`args`, split into the numbers that are traced and everything else."""

    arrays: list[Any]
    static: tuple[Any, ...]  # None in the place of each array
    structure: Any

    @classmethod
    def of(cls, args: Any) -> "Arguments":
        if not isinstance(args, tuple | list):
            raise TypeError(
                f"args must be a tuple, not {type(args).__name__}. For one, write args=(data,)."
            )
        leaves, structure = jax.tree.flatten(tuple(args))
        arrays = [_as_array(x) for x in leaves if _is_data(x)]
        return cls(arrays, tuple(None if _is_data(x) else x for x in leaves), structure)


class Model:
    """A log density in unconstrained space, and the programs compiled for it."""

    def __init__(self, logdensity: LogDensity, layout: Layout, constraints: Any, args: Arguments):
        static, structure = args.static, args.structure
        free_density = transforms.wrap(logdensity, constraints) if constraints else logdensity

        def density(position: PyTree, arrays: list[Any]) -> Any:
            remaining = iter(arrays)
            leaves = [next(remaining) if x is None else x for x in static]
            return free_density(position, *jax.tree.unflatten(structure, leaves))

        self.layout, self.constraints = layout, constraints
        self.density = jax.jit(density)  # so that every program shares one trace of it
        self.programs: dict[Hashable, Any] = {}

    def to_user(self, vector: Any) -> PyTree:
        """The user's pytree for a flat unconstrained position."""
        free = self.layout.unflatten(vector)
        return transforms.constrain(free, self.constraints) if self.constraints else free


def load_model(logdensity: LogDensity, layout: Layout, constraints: Any, args: Arguments) -> Model:
    """The model of an earlier call, if only the values in `args` have changed since."""
    if not callable(logdensity):
        raise TypeError(f"logdensity must be a function of the position, not {logdensity!r}.")
    parts = (identity(logdensity), identity(args.static), args.structure, layout, constraints)
    slot = _slot((*parts, jax.config.jax_enable_x64))  # type: ignore[attr-defined]
    if not slot:
        slot.append(Model(logdensity, layout, constraints, args))
    return slot[0]


@functools.lru_cache(maxsize=8)
def _slot(key: Hashable) -> list[Model]:
    return []


def _is_data(value: Any) -> bool:
    number = isinstance(value, int | float | complex) and not isinstance(value, bool)
    return number or (hasattr(value, "__array__") and not isinstance(value, type))


def _as_array(value: Any) -> Any:
    return value if isinstance(value, jax.Array | int | float | complex) else np.asarray(value)
