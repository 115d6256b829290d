"""PyTensor graphs as JAX functions whose computation does not depend on the data's values."""

import functools
import importlib.util
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.interop.fitting import Point
from hmckit.validate import require_extra


def to_jax(
    inputs: dict[Any, np.ndarray], outputs: list[Any], check_bounds: bool
) -> Callable[[Point], list[Any]]:
    """A function from the inputs, by name, to the outputs. It holds the data as they are now.

    Args:
        inputs: Each input variable, with an example that fixes its shape.
        outputs: The graphs.
        check_bounds: Give a log density of −∞ for invalid parameters, as `pm.sample` does.
    """
    backend, pytensor = _backend(), require_extra("pytensor")
    if check_bounds:
        rule = require_extra("pymc.logprob.utils").local_check_parameter_to_ninf_switch
        graph = pytensor.graph.FunctionGraph(outputs=outputs, clone=True, copy_inputs=False)
        pytensor.graph.rewriting.basic.in2out(rule).rewrite(graph)
        outputs = graph.outputs

    # PyMC would make constants of the data, and simplify the graph by their values, so that new
    # data could mean a new program. Only sizes become constants here, since JAX needs those.
    sizes, data = _parts_fixed_by_data(list(inputs), outputs)
    shaped = {
        variable: variable.type.clone(shape=value.shape)(variable.name)
        for variable, value in (inputs | data).items()
    }
    constants = {variable: variable.type.make_constant(value) for variable, value in sizes.items()}
    outputs = pytensor.clone_replace(outputs, shaped | constants)
    try:
        function = backend.get_jaxified_graph(list(shaped.values()), outputs)
    except NotImplementedError as error:
        raise _lacking(error) from error
    names = [variable.name for variable in inputs]

    def evaluate(point: Point) -> list[Any]:
        try:
            return function(*(point[name] for name in names), *map(jnp.asarray, data.values()))
        except NotImplementedError as error:
            raise _lacking(error) from error

    return evaluate


def _lacking(error: Exception) -> NotImplementedError:
    return NotImplementedError(
        f"The model has an operation that PyMC's JAX backend lacks. {error}\nWrite that part with "
        "other operations, wrap a JAX function with pytensor.wrap_jax, or use pm.sample."
    )


def _parts_fixed_by_data(inputs: list[Any], outputs: list[Any]) -> tuple[dict[Any, Any], ...]:
    """The values of the largest subgraphs that read `pm.Data` and no input: (sizes, the rest).

    They are computed once, here, and not again in every gradient.
    """
    pytensor = require_extra("pytensor")
    tensor, shape = pytensor.tensor, require_extra("pytensor.tensor.shape")

    def is_array(variable: Any) -> bool:
        return isinstance(variable.type, tensor.TensorType)

    def is_count(variable: Any) -> bool:
        return variable.ndim == 0 and np.dtype(variable.dtype).kind in "iu"

    graph = pytensor.graph.FunctionGraph(outputs=outputs, clone=False)
    shared = {v for v in graph.inputs if isinstance(v, pytensor.compile.SharedVariable)}
    reads_data = {v for v in shared if is_array(v)}
    reads_values = {v for v in reads_data if not is_count(v)}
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
    sizes = {v: x for v, x in found.items() if v not in reads_values or is_count(v)}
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
