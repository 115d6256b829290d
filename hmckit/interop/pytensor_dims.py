"""The graphs of `pymc.dims` as plain tensor graphs, which the rest of the translation can read.

`pymc.dims` builds its graphs from *xtensors*, whose axes have names. PyTensor turns them into
tensors only as it compiles. That is too late for the checks and for taking the data out of a
graph, so it is done here first.
"""

from typing import Any

from hmckit.validate import require_extra


def has_dims(variable: Any) -> bool:
    """Whether this is an xtensor. Importing their module to ask would raise a warning."""
    return hasattr(variable.type, "dims")


def without_dims(graphs: list[Any]) -> list[Any]:
    """The same values as tensors, with their axes in the order of their dims.

    The model's value variables stay the inputs. The data are copied as they are now. Graphs with
    no xtensor in them are returned as they are.
    """
    pytensor = require_extra("pytensor")
    if not any(map(has_dims, pytensor.graph.ancestors(graphs))):
        return graphs
    data = {}
    for variable in filter(has_dims, pytensor.graph.graph_inputs(graphs)):
        if isinstance(variable, pytensor.compile.SharedVariable):
            plain = pytensor.shared(variable.get_value(), variable.name, shape=variable.type.shape)
            data[variable] = with_dims_of(variable, plain)
        elif isinstance(variable, pytensor.graph.Constant):
            plain = pytensor.tensor.constant(variable.data, variable.name)
            data[variable] = with_dims_of(variable, plain)
    tensors = [graph.values if has_dims(graph) else graph for graph in graphs]
    tensors = pytensor.graph.clone_replace(tensors, data)
    return pytensor.graph.rewrite_graph(tensors, include=("lower_xtensor",))


def with_dims_of(variable: Any, tensor: Any) -> Any:
    """`tensor`, in a form that can take the place of `variable` in a graph."""
    if not has_dims(variable):
        return tensor
    return require_extra("pytensor.xtensor").as_xtensor(tensor, dims=variable.type.dims)


def as_plain_draw(variable: Any) -> Any:
    """The output of the random operation behind a variable of `pymc.dims`."""
    shuffle = require_extra("pytensor.tensor.elemwise").DimShuffle
    specify_shape = require_extra("pytensor.tensor.shape").SpecifyShape
    (draw,) = without_dims([variable])
    while isinstance(draw.owner.op, shuffle | specify_shape):
        draw = draw.owner.inputs[0]
    return draw
