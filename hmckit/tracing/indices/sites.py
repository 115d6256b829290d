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
    """Where a step is, the axes that it indexes, and whether its indices come from data alone."""

    path: Path
    axes: list[Axis]
    indexes_by_data: bool

    @property
    def fills(self) -> bool:
        """Whether it reads a fill value when out of range, as `jnp.take` does."""
        return self.path[-1].params.get("fill_value") is not None


def index_operands(step: Step, operands: Sequence[Any]) -> Sequence[Any]:
    """A scalar for each axis of a dynamic slice, or else one array with a column for each."""
    if step.primitive.name == "dynamic_slice":  # of an array, at these starts
        return operands[1:]
    if step.primitive.name == "dynamic_update_slice":  # of an array, by an update, at these starts
        return operands[2:]
    return [operands[1]]


def indexed_axes(step: Step, operands: Sequence[Any]) -> list[Axis]:
    """The axes of the first operand that the indices refer to, in their order."""
    name = step.primitive.name
    params = step.params
    shape = operands[0].shape
    if name == "dynamic_slice":
        return list(map(Axis, shape, params["slice_sizes"]))
    if name == "dynamic_update_slice":
        update = operands[1]
        return list(map(Axis, shape, update.shape))
    numbers = params["dimension_numbers"]
    if name == "gather":
        return [Axis(shape[i], params["slice_sizes"][i]) for i in numbers.start_index_map]
    # A scatter writes one entry along some axes, and a window of its updates along the others.
    updates = operands[2]
    single_axes = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    windows = (updates.shape[i] for i in numbers.update_window_dims)
    widths = [1 if i in single_axes else next(windows) for i in range(len(shape))]
    return [Axis(shape[i], widths[i]) for i in numbers.scatter_dims_to_operand_dims]
