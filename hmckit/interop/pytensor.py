"""PyTensor graphs as JAX functions whose computation does not depend on the data's values."""

import contextlib
import functools
import importlib.util
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.interop.fitting import Point
from hmckit.validate import require_extra

Values: TypeAlias = dict[Any, np.ndarray]  # by PyTensor variable


def to_jax(inputs: Values, outputs: list[Any], check_bounds: bool) -> Callable[[Point], list[Any]]:
    """A function from the inputs, by name, to the outputs. It holds the data as they are now.

    Args:
        inputs: Each input variable, with an example that fixes its shape.
        outputs: The graphs.
        check_bounds: Give a log density of −∞ for invalid parameters, as `pm.sample` does.
    """
    pytensor = require_extra("pytensor")
    graph = pytensor.graph.FunctionGraph(outputs=outputs, clone=True, copy_inputs=False)
    if check_bounds:
        rule = require_extra("pymc.logprob.utils").local_check_parameter_to_ninf_switch
        pytensor.graph.rewriting.basic.in2out(rule).rewrite(graph)
    _guard_normal_tails(graph)
    outputs = graph.outputs

    # PyMC would make constants of the data, and simplify the graph by their values, so that new
    # data could mean a new program. Here they become constants only if JAX needs their values.
    sizes, data = _parts_fixed_by_data(list(inputs), outputs)
    counts_and_masks = {v: x for v, x in data.items() if _may_set_a_shape(x)}
    for known in ({}, counts_and_masks):
        with contextlib.suppress(Exception):  # the last attempt raises any that is the model's
            return _convert(inputs, outputs, data, sizes | known)
    try:
        return _convert(inputs, outputs, data, sizes | data)
    except NotImplementedError as error:
        raise _lacking(error) from error


def _guard_normal_tails(graph: Any) -> None:
    """Keep the gradient of PyMC's normal log CDF finite, as censored and truncated models need.

    It is a switch, whose unused branch log1p(−erfc/2) is −∞ beyond 8 sds. JAX makes that a NaN.
    """
    tensor = require_extra("pytensor").tensor

    def comes_from_erfc(variable: Any, depth: int) -> bool:
        node = variable.owner
        if node is None or depth == 0:
            return False
        return node.op == tensor.erfc or any(comes_from_erfc(x, depth - 1) for x in node.inputs)

    for node in graph.toposort():
        for i in (1, 2) if node.op == tensor.switch else ():
            branch = node.inputs[i].owner
            if branch and branch.op == tensor.log1p and comes_from_erfc(branch.inputs[0], depth=3):
                x = branch.inputs[0]
                floor = np.finfo(x.dtype).eps - 1
                graph.change_node_input(node, i, tensor.log1p(tensor.maximum(x, floor)))


def _may_set_a_shape(value: np.ndarray) -> bool:
    return value.dtype == bool or (value.ndim == 0 and value.dtype.kind in "iu")


def _convert(
    inputs: Values, outputs: list[Any], data: Values, known: Values
) -> Callable[[Point], list[Any]]:
    """The JAX function, with constants for what is `known`. It has been traced once, as a test."""
    data = {variable: value for variable, value in data.items() if variable not in known}
    shaped = {
        variable: variable.type.clone(shape=value.shape)(variable.name)
        for variable, value in (inputs | data).items()
    }
    constants = {variable: variable.type.make_constant(value) for variable, value in known.items()}
    outputs = require_extra("pytensor.graph.replace").clone_replace(outputs, shaped | constants)
    function = _backend().get_jaxified_graph(list(shaped.values()), outputs)
    jax.eval_shape(function, *inputs.values(), *data.values())
    names = [variable.name for variable in inputs]
    return lambda point: function(*(point[n] for n in names), *map(jnp.asarray, data.values()))


def _lacking(error: Exception) -> NotImplementedError:
    return NotImplementedError(
        f"The model has an operation that PyMC's JAX backend lacks. {error}\nWrite that part with "
        "other operations, wrap a JAX function with pytensor.wrap_jax, or use pm.sample."
    )


def _parts_fixed_by_data(inputs: list[Any], outputs: list[Any]) -> tuple[Values, Values]:
    """The values of the largest subgraphs that read `pm.Data` and no input: (sizes, the rest).

    They are computed once, here, and not again in every gradient.
    """
    pytensor = require_extra("pytensor")
    tensor, shape = pytensor.tensor, require_extra("pytensor.tensor.shape")

    def is_array(variable: Any) -> bool:
        return isinstance(variable.type, tensor.TensorType)

    graph = pytensor.graph.FunctionGraph(outputs=outputs, clone=False)
    shared = {v for v in graph.inputs if isinstance(v, pytensor.compile.SharedVariable)}
    if any(isinstance(v.type, tensor.random.type.RandomType) for v in shared):
        raise ValueError(
            "The model draws random numbers as it runs, as pm.Minibatch and pm.Simulator do, so it "
            "has no one log density. Give it all the data, and a likelihood."
        )
    reads_data = {v for v in shared if is_array(v)}
    reads_values = set(reads_data)
    varying, used = set(inputs) | (shared - reads_data), list(outputs)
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


@functools.cache
def _backend() -> Any:
    """PyMC's JAX backend. Importing it sets float64 and 100 devices for all, which is undone."""
    with ThreadPoolExecutor(1) as pool:  # a new thread sees past any `with jax.enable_x64`
        x64 = pool.submit(lambda: jax.config.jax_enable_x64).result()  # type: ignore[attr-defined]
    flags = os.environ.get("XLA_FLAGS")
    try:
        backend = require_extra("pymc.sampling.jax")
    finally:
        jax.config.update("jax_enable_x64", x64)
        os.environ.pop("XLA_FLAGS", None)
        if flags is not None:
            os.environ["XLA_FLAGS"] = flags

    # Every truncated or censored normal needs erfcx, which PyTensor borrows from another library.
    if importlib.util.find_spec("tensorflow_probability") is None:
        erfcx = require_extra("pytensor.scalar.math").Erfcx
        backend.jax_funcify.register(erfcx, lambda op, **_: _erfcx)
    return backend


def _erfcx(x: Any) -> Any:
    """exp(x²)·erfc(x). It stops short of overflow, which an unused branch would make a NaN."""
    x = jnp.asarray(x, jnp.result_type(x, float))
    x = jnp.maximum(x, 1 - math.sqrt(math.log(jnp.finfo(x.dtype).max)))
    return 2 * jnp.exp(x**2 + jax.scipy.special.log_ndtr(-math.sqrt(2) * x))
