"""A site is a step that indexes: a gather, a scatter, or a dynamic slice or its update."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from hmckit.tracing.program import Step
from hmckit.tracing.replay import Path


class Axis(NamedTuple):
    """An axis of length `size`, of which `width` entries are used from each index on."""

    size: int
    width: int


class IndexSite(NamedTuple):
    """Where a step is, and the axes that it indexes."""

    path: Path
    axes: list[Axis]

    @property
    def fills(self) -> bool:
        """Whether it reads a fill value when out of range, as `jnp.take` does."""
        return self.path[-1].params.get("fill_value") is not None


def index_operands(step: Step, operands: Sequence[Any]) -> Sequence[Any]:
    """A scalar for each axis of a dynamic slice, or else one array with a column for each."""
    first = {"dynamic_slice": 1, "dynamic_update_slice": 2}.get(step.primitive.name)
    return operands[first:] if first else operands[1:2]


def indexed_axes(step: Step, operands: Sequence[Any]) -> list[Axis]:
    """The axes of the first operand that the indices refer to, in their order."""
    name = step.primitive.name
    params = step.params
    shape = operands[0].shape
    if name == "dynamic_slice":
        return list(map(Axis, shape, params["slice_sizes"]))
    if name == "dynamic_update_slice":
        return list(map(Axis, shape, operands[1].shape))
    numbers = params["dimension_numbers"]
    if name == "gather":
        return [Axis(shape[i], params["slice_sizes"][i]) for i in numbers.start_index_map]
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    windows = (operands[2].shape[i] for i in numbers.update_window_dims)
    widths = [1 if i in single else next(windows) for i in range(len(shape))]
    return [Axis(shape[i], widths[i]) for i in numbers.scatter_dims_to_operand_dims]
