"""PyTensor graphs as JAX functions whose computation does not depend on the data's values."""

import contextlib
from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.interop.pytensor_dims import with_dims_of
from hmckit.interop.pytensor_ops import jaxify
from hmckit.interop.translation import Point
from hmckit.validate import require_extra

Values: TypeAlias = dict[Any, np.ndarray]  # by PyTensor variable

# PyMC takes a dispersion beyond this to be infinite, and switches to the limiting distribution.
_AS_GOOD_AS_INFINITE = 1e10


def to_jax(
    inputs: Values, outputs: list[Any], check_bounds: bool = False, finite_slopes: bool = False
) -> Callable[[Point], list[Any]]:
    """A function from the inputs, by name, to the outputs. It holds the data as they are now.

    Args:
        inputs: Each input variable, with an example that fixes its shape.
        outputs: The graphs.
        check_bounds: Give a log density of −∞ for invalid parameters, as `pm.sample` does.
        finite_slopes: Keep an infinity in an unused branch out of the gradient, which costs time.
    """
    pytensor = require_extra("pytensor")
    graph = pytensor.graph.FunctionGraph(outputs=outputs, clone=True, copy_inputs=False)
    if check_bounds:
        rule = require_extra("pymc.logprob.utils").local_check_parameter_to_ninf_switch
        pytensor.graph.rewriting.basic.in2out(rule).rewrite(graph)
    outputs = graph.outputs

    # PyMC would make constants of the data, and simplify the graph by their values, so that new
    # data could mean a new program. Here they become constants only if JAX needs their values:
    # first none, then those that may set a shape, and at last all of them.
    sizes, data = _parts_fixed_by_data(list(inputs), outputs)
    counts_and_masks = {v: x for v, x in data.items() if _may_set_a_shape(x)}
    for known in ({}, counts_and_masks):
        with contextlib.suppress(Exception):  # a fault of the model's recurs in the last attempt
            return _convert(inputs, outputs, data, sizes | known, finite_slopes)
    return _convert(inputs, outputs, data, sizes | data, finite_slopes)


def singular_parts(outputs: list[Any]) -> list[Any]:
    """Where an infinity or a NaN can come from: the data, and operations such as log."""
    pytensor = require_extra("pytensor")
    names = ["log", "log1p", "log1mexp", "true_div", "reciprocal", "pow", "sqrt", "gammaln"]
    singular = [getattr(pytensor.tensor, name) for name in names]

    def may_be_singular(variable: Any) -> bool:
        if variable.owner:
            return variable.owner.op in singular
        if isinstance(variable, pytensor.tensor.TensorConstant):
            return variable.data.size > 1  # a single number may be the −∞ outside a support
        return isinstance(variable, pytensor.tensor.sharedvar.TensorSharedVariable)

    return [v for v in pytensor.graph.ancestors(outputs) if may_be_singular(v)]


def is_piecewise(inputs: Collection[Any], outputs: list[Any]) -> bool:
    """Whether the graphs switch between branches that depend on the inputs.

    The branch that is not taken may then be infinite where the result is finite, and spoil the
    gradient. Nearly every density has switches for the edge of its support, for a single point or
    for a limit. Those do not count.
    """
    pytensor = require_extra("pytensor")
    tensor = pytensor.tensor
    shuffle = pytensor.tensor.elemwise.DimShuffle
    varying = set(inputs)  # the variables that depend on the inputs

    def is_infinite(variable: Any) -> bool:
        value = tensor.get_underlying_scalar_constant_value(variable, raise_not_constant=False)
        return (
            isinstance(value, np.ndarray | np.number) and abs(value.item()) >= _AS_GOOD_AS_INFINITE
        )

    def is_rare(condition: Any) -> bool:
        """Whether it can hold only at a single point, or in a limit."""
        node = condition.owner
        if node is None:
            return False
        is_conjunction = node.op in (tensor.and_, tensor.mul)
        if is_conjunction or isinstance(node.op, shuffle):
            return any(map(is_rare, node.inputs))
        return node.op == tensor.eq or any(map(is_infinite, node.inputs))

    def counts(condition: Any, branches: list[Any]) -> bool:
        if condition not in varying:  # the data choose the branch
            return varying.issuperset(branches)
        marks_the_support = any(map(is_infinite, branches))
        return not (is_rare(condition) or marks_the_support)

    loops = []
    for node in pytensor.graph.FunctionGraph(outputs=outputs, clone=False).toposort():
        is_switch = node.op == tensor.switch
        operands = node.inputs
        if is_switch:  # no gradient flows through the condition
            condition, *operands = node.inputs
        if not varying.intersection(operands):
            continue
        varying.update(node.outputs)
        if is_switch:
            if counts(condition, operands):
                return True
        elif node.op in (tensor.erf, tensor.erfc):  # PyTensor rewrites their logs as switches
            return True
        elif isinstance(node.op, pytensor.graph.op.HasInnerGraph):
            loops.append(node.op)
    return any(is_piecewise(op.inner_inputs, op.inner_outputs) for op in loops)


def _may_set_a_shape(value: np.ndarray) -> bool:
    return value.dtype == bool or (value.ndim == 0 and value.dtype.kind in "iu")


def _convert(
    inputs: Values, outputs: list[Any], data: Values, known: Values, finite_slopes: bool
) -> Callable[[Point], list[Any]]:
    """The JAX function, with constants for what is `known`. It has been traced once, as a test."""
    data = {variable: value for variable, value in data.items() if variable not in known}
    # The function's arguments declare their shapes, so that JAX gets every shape as a constant.
    tensor = require_extra("pytensor").tensor
    shaped = {
        variable: tensor.tensor(variable.name, dtype=variable.dtype, shape=value.shape)
        for variable, value in (inputs | data).items()
    }
    arguments = {variable: with_dims_of(variable, x) for variable, x in shaped.items()}
    constants = {variable: variable.type.make_constant(value) for variable, value in known.items()}
    outputs = require_extra("pytensor.graph.replace").clone_replace(outputs, arguments | constants)
    function = jaxify(list(shaped.values()), outputs, finite_slopes)
    jax.eval_shape(function, *inputs.values(), *data.values())
    names = [variable.name for variable in inputs]
    return lambda point: function(*(point[n] for n in names), *map(jnp.asarray, data.values()))


def random_generators(outputs: list[Any]) -> list[Any]:
    """The random generators that the graphs read."""
    pytensor = require_extra("pytensor")
    random = pytensor.tensor.random.type.RandomType
    return [v for v in pytensor.graph.graph_inputs(outputs) if isinstance(v.type, random)]


def _parts_fixed_by_data(inputs: list[Any], outputs: list[Any]) -> tuple[Values, Values]:
    """The values of the largest subgraphs that read `pm.Data` and no input.

    They are computed once, here, and not again in every gradient.

    Returns:
        Those that read only the data's shapes, and those that read its values.
    """
    pytensor = require_extra("pytensor")
    tensor = pytensor.tensor
    shape = require_extra("pytensor.tensor.shape")

    def is_array(variable: Any) -> bool:
        return isinstance(variable.type, tensor.TensorType)

    graph = pytensor.graph.FunctionGraph(outputs=outputs, clone=False)
    shared = {v for v in graph.inputs if isinstance(v, pytensor.compile.SharedVariable)}
    reads_data = {v for v in shared if is_array(v)}  # these depend on data, and on no input
    reads_values = set(reads_data)  # those of them that depend on more than the data's shapes
    varying = set(inputs) | (shared - reads_data)  # these cannot be computed beforehand
    used = list(outputs)  # the outputs, and whatever the varying part of the graph reads
    for node in graph.toposort():
        if varying.intersection(node.inputs) or not all(map(is_array, node.outputs)):
            varying.update(node.outputs)
            used += node.inputs
        elif reads_data.intersection(node.inputs):
            reads_data.update(node.outputs)
            is_shape = isinstance(node.op, shape.Shape | shape.Shape_i)
            if reads_values.intersection(node.inputs) and not is_shape:
                reads_values.update(node.outputs)

    parts = [variable for variable in dict.fromkeys(used) if variable in reads_data]
    if not parts:
        return {}, {}
    values = pytensor.function([], parts, mode=pytensor.compile.Mode("py", None))()
    found = {variable: np.array(value) for variable, value in zip(parts, values, strict=True)}
    sizes = {v: x for v, x in found.items() if v not in reads_values}
    return sizes, {v: x for v, x in found.items() if v not in sizes}
