"""Where a block of draws is recorded: a ring of rows, and the columns of their statistics."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmckit.base import Info, Numeric
from hmckit.parts import further_fields, standard_info
from hmckit.trees import namespace

STANDARD = ("logdensity", *Info._fields, "energy_variance")  # the first columns, of any kernel
_AVERAGED = ("acceptance", "energy_variance")
_FLAGS_AND_COUNTS: dict[str, Any] = {
    "diverged": bool,
    "capped": bool,
    "num_gradients": "i4",
    "num_steps": "i4",
}


class Ring(NamedTuple):
    """Draw n of each chain is in row n modulo the capacity. One spare row takes idle writes."""

    positions: Numeric  # (chain, row, coordinate)
    statistics: Numeric  # in one array, since each write to a row costs
    motions: Numeric = None  # the gradient, then the momentum on arrival times the time taken

    @property
    def capacity(self) -> int:
        return self.positions.shape[1] - 1

    def zeros(self) -> "Ring":
        """For a ring of shapes."""
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), self)


History: TypeAlias = Sequence[Ring]  # one for each group of chains that runs apart


class Columns(NamedTuple):
    """How the statistics of a draw lie in a row of floats.

    Where a draw is several steps, flags and the counts named `num_…` cover them all, the
    acceptance and the energy variance are means, and the rest are the last step's.
    """

    fields: tuple[tuple[str, tuple[int, ...], np.dtype], ...]  # each one's name, shape and dtype
    dtype: np.dtype

    @classmethod
    def of(cls, further: dict[str, Any], dtype: np.dtype) -> "Columns":
        """For a kernel whose info has these further fields."""
        fields = [(name, (), np.dtype(_FLAGS_AND_COUNTS.get(name, dtype))) for name in STANDARD]
        fields += [(name, x.shape, x.dtype) for name, x in further.items() if name not in STANDARD]
        return cls(tuple(fields), dtype)

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for _, shape, _ in self.fields]

    @property
    def num_bytes(self) -> int:
        return sum(self.sizes) * self.dtype.itemsize

    def accumulate(self, earlier: Array, row: Array) -> Array:
        """The row of a draw, from that of its earlier steps and that of one more."""
        adds = [n.startswith("num_") or n in _AVERAGED or t == np.bool_ for n, _, t in self.fields]
        return row + jnp.where(np.repeat(adds, self.sizes), earlier, 0)

    def ring(self, num_chains: int, capacity: int, width: int, motions: bool) -> Ring:
        """The shapes of a ring, for flat positions of this width."""
        widths = Ring(width, sum(self.sizes), 2 * width if motions else None)
        shape = num_chains, capacity + 1
        return jax.tree.map(lambda n: jax.ShapeDtypeStruct((*shape, n), self.dtype), widths)

    def pack(self, logdensity: Array, info: Any) -> Array:
        """The row of one step. A further field that this info lacks is zero."""
        standard = standard_info(info)
        further = further_fields(info)
        squared_error = jnp.where(standard.diverged, 0, jnp.square(standard.energy_error))
        values = [logdensity, *standard, squared_error]
        values += [further.get(n, np.zeros(s)) for n, s, _ in self.fields[len(STANDARD) :]]
        values = [jnp.asarray(x, self.dtype).ravel() for x in values]
        if any(x.size != 1 for x in values):
            return jnp.concatenate(values)
        row = values[0]  # XLA would compile a kernel for each entry of a concatenation
        for place, value in zip(np.eye(len(values), dtype=bool)[1:], values[1:], strict=True):
            row = jnp.where(place, value, row)
        return row

    def unpack(self, rows: Numeric, steps_per_draw: Numeric) -> dict[str, Numeric]:
        """Split rows by name, and give each statistic its own shape and dtype again."""
        named = {}
        start = 0
        steps = namespace(rows).asarray(steps_per_draw, rows.dtype)
        for (name, shape, dtype), size in zip(self.fields, self.sizes, strict=True):
            column = rows[..., start : start + size].reshape(rows.shape[:-1] + shape)
            named[name] = (column / steps if name in _AVERAGED else column).astype(dtype)
            start += size
        return named
