"""PyTensor's JAX backend, amended to give the gradients that PyTensor itself would."""

import contextvars
import functools
import operator
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from hmckit.interop import special
from hmckit.validate import require_extra

Function: TypeAlias = Callable[..., Any]

# The scalar operations whose translation is replaced, by the names of PyTensor's classes.
_SPECIAL: dict[str, Function] = {
    "BetaInc": special.betainc,
    "Erfcx": special.erfcx,
    "Erfcinv": special.erfcinv,
    "Log1mexp": special.log1mexp,
    "Softplus": jax.nn.softplus,
}
# The operations whose slope is always finite, so that `_with_finite_slopes` can skip them.
_BOUNDED_SLOPE = {
    *("Add", "Sub", "Neg", "Abs", "Switch", "Clip", "Cast", "Second", "Identity"),
    *("Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Sigmoid", "Softplus"),
}

# The backend's table of operations is global, and PyMC's own samplers must find it unchanged. So
# the amendments apply only inside `jaxify`, where this holds its argument. Elsewhere it is None.
_finite_slopes = contextvars.ContextVar[bool | None]("finite_slopes", default=None)


def jaxify(inputs: list[Any], outputs: list[Any], finite_slopes: bool = False) -> Function:
    """The graph as a JAX function. With `finite_slopes`, see `_with_finite_slopes`."""
    token = _finite_slopes.set(finite_slopes)
    try:
        return _backend().get_jaxified_graph(inputs, outputs)
    finally:
        _finite_slopes.reset(token)


@functools.cache
def _backend() -> Any:
    """PyMC's JAX backend, with the amendments registered.

    Importing it turns on float64 and asks for 100 CPU devices in the whole process.
    Both are undone.
    """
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

    def amend(kind: type, ours: Function) -> None:
        theirs = backend.jax_funcify.dispatch(kind)

        def convert(*arguments: Any, **options: Any) -> Function:
            in_jaxify = _finite_slopes.get() is not None
            translate = ours if in_jaxify else theirs
            return translate(*arguments, **options)

        backend.jax_funcify.register(kind, convert)

    amend(require_extra("pytensor.tensor.elemwise").Elemwise, _elementwise)
    amend(require_extra("pymc.distributions.dist_math").SplineWrapper, _spline)
    amend(require_extra("pymc.distributions.continuous").TruncatedNormalRV, _truncated_normal)
    return backend


def _elementwise(op: Any, node: Any, **_: Any) -> Function:
    """An elementwise operation, with each of its outputs in the full shape of the inputs."""
    function = _scalar(op.scalar_op, node)
    if len(node.outputs) == 1:
        return function

    def broadcast(*inputs: Any) -> list[Any]:
        # One output of a fused operation may depend on only some of the inputs.
        outputs = function(*inputs)
        shape = jnp.broadcast_shapes(*map(jnp.shape, [*outputs, *inputs]))
        return [jnp.broadcast_to(output, shape) for output in outputs]

    return broadcast


def _scalar(op: Any, node: Any, **_: Any) -> Function:
    """A scalar operation, as a function of arrays."""
    name = type(op).__name__
    dtype = node.outputs[0].dtype
    if name == "Composite":
        return _scalar_graph(op.fgraph)
    if name in _SPECIAL:
        function = _with_dtype(_SPECIAL[name], dtype)
    elif name == "Abs" and node.inputs[0].dtype.startswith("float"):
        function = _absolute
    elif name == "Mul":
        function = _product
    else:
        try:
            function = _backend().jax_funcify(op, node=node)
        except (NotImplementedError, AttributeError):
            if not _numpy_name(op).startswith("scipy.special."):
                raise
            function = _with_dtype(_through_scipy(op, dtype), dtype)
    if _finite_slopes.get() and name not in _BOUNDED_SLOPE and dtype.startswith("float"):
        return _with_finite_slopes(function)
    return function


def _absolute(x: Any) -> Any:
    """|x| with a slope of 0 at 0, as in PyTensor. JAX's own has a slope of 1 there."""
    return x * jnp.sign(x)


def _product(*factors: Any) -> Any:
    """Multiply one factor at a time. The backend would first stack three or more into an array."""
    return functools.reduce(operator.mul, factors)


def _numpy_name(op: Any) -> str:
    """The name of the NumPy or SciPy function that computes a scalar operation, or ""."""
    specification = getattr(op, "nfunc_spec", None)  # the name, and counts of inputs and outputs
    return specification[0] if specification else ""


def _scalar_graph(graph: Any) -> Function:
    """Several scalar operations that PyTensor has fused, each translated by `_scalar`."""
    typify = require_extra("pytensor.link.jax.dispatch").jax_typify
    return require_extra("pytensor.link.utils").fgraph_to_python(
        graph, _scalar, type_conversion_fn=typify, squeeze_output=True
    )


def _with_dtype(function: Function, dtype: str) -> Function:
    def call(*inputs: Any) -> Any:
        return function(*(jnp.asarray(x, jax.dtypes.canonicalize_dtype(dtype)) for x in inputs))

    return call


def _with_slopes(function: Function, slope: Function) -> Function:
    """An elementwise function whose derivative in input i is `slope(i, *inputs)`."""

    def rule(inputs: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        value = ruled(*inputs)
        moving = [(i, t) for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
        changes = [(slope(i, *inputs) * t).astype(value.dtype) for i, t in moving]
        return value, sum(changes, jnp.zeros_like(value))

    ruled = jax.custom_jvp(function)
    ruled.defjvp(rule, symbolic_zeros=True)
    return ruled


def _with_finite_slopes(function: Function) -> Function:
    """The function, with a slope of 0 wherever its own is not finite.

    PyMC's densities compute both branches of a switch, and the unused one is often infinite, as
    is the log CDF at the edge of a support. PyTensor leaves such a branch out of the gradient.
    JAX multiplies its slope by zero, which gives NaN.
    """

    def call(*inputs: Any) -> Any:
        traced = [i for i, x in enumerate(inputs) if isinstance(x, jax.core.Tracer)]

        if not traced:
            return function(*inputs)
        # Only the traced inputs go through the rule. The others stay plain numbers, so that x**2
        # is still a square. A rule may not close over a tracer, so those are replaced by None.
        constants = [None if i in traced else x for i, x in enumerate(inputs)]

        def of_traced(*values: Any) -> Any:
            changed = dict(zip(traced, values, strict=True))
            return function(*(changed.get(i, x) for i, x in enumerate(constants)))

        def slope(i: int, *values: Any) -> Any:
            def along(x: Any) -> Any:
                return of_traced(*values[:i], x, *values[i + 1 :])

            _, found = jax.jvp(along, (values[i],), (jnp.ones_like(values[i]),))
            return jnp.where(jnp.isfinite(found), found, 0)

        return _with_slopes(of_traced, slope)(*(inputs[i] for i in traced))

    return call


def _through_scipy(op: Any, dtype: str) -> Function:
    """A special function that JAX lacks: SciPy gives its values, and PyTensor its derivatives."""
    pytensor = require_extra("pytensor")
    ufunc = getattr(require_extra("scipy.special"), _numpy_name(op).removeprefix("scipy.special."))

    def slope(i: int, *inputs: Any) -> Any:
        symbols = [pytensor.tensor.scalar(dtype=dtype) for _ in inputs]
        try:
            derivative = pytensor.grad(pytensor.tensor.elemwise.Elemwise(op)(*symbols), symbols[i])
        except (pytensor.gradient.NullTypeGradError, NotImplementedError):
            raise NotImplementedError(
                f"{op} has no derivative in its argument number {i + 1}."
            ) from None
        function = jaxify(symbols, [derivative])
        return jnp.vectorize(lambda *x: function(*x)[0])(*inputs)

    return _with_slopes(functools.partial(special.on_host, ufunc), slope)


def _truncated_normal(op: Any, node: Any, **_: Any) -> Function:
    """Draws from a truncated normal, a common prior that the backend cannot draw from."""
    size = node.inputs[1].data  # a random operation's inputs are its generator, size and parameters

    def draw(generator: Any, _: Any, mu: Any, sigma: Any, lower: Any, upper: Any) -> Any:
        rest, key = jax.random.split(generator["jax_state"])
        standard_lower = (lower - mu) / sigma
        standard_upper = (upper - mu) / sigma
        shape = None if size is None else tuple(size)
        standard = jax.random.truncated_normal(key, standard_lower, standard_upper, shape)
        return {"jax_state": rest}, mu + sigma * standard

    return draw


def _spline(op: Any, **_: Any) -> Function:
    """The broken line of `pm.Interpolated`, which is 0 beyond its ends."""
    knots = op.spline.get_knots()
    heights = op.spline.get_coeffs()
    if len(heights) != len(knots):
        raise NotImplementedError("Only splines of degree 1 are supported.")
    return lambda x: jnp.interp(x, np.asarray(knots), np.asarray(heights), left=0.0, right=0.0)
