"""Whose code an equation comes from, and whether its derivative is one of JAX's exact rules."""

import functools
import os
import site
from typing import Any, NamedTuple

import jax

from hmckit.fences import fenced, is_tested_jax

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep

# The folders of installed packages. Code outside them is taken to be the user's own.
LIBRARIES = (*site.getsitepackages(), site.getusersitepackages())

# JAX's functions that have a `custom_jvp`. If one is missing here, its gradient is checked as a
# user's would be, which costs only a little time.
_EXACT_RULES = {
    *("relu", "relu6", "logaddexp", "logaddexp2", "log1mexp", "softmax", "logit", "frexp"),
    *("xlogy", "xlog1py", "log_ndtr", "i0", "zeta", "poch", "expi", "expn", "hyp1f1"),
    *("sinc_maclaurin", "det", "slogdet_lu", "slogdet_qr", "pinv", "logsumexp_impl"),
}

# These subtract a maximum before they take exponentials, and stop its gradient. The maximum
# cancels from the result, so the gradient is still exact.
_SUBTRACT_A_MAXIMUM = {
    "logsumexp",
    "_logsumexp_impl",
    "log_softmax",
    "_softmax",
    "_softmax_deprecated",
}

# JAX's jitted functions that are handed a function of the user's.
_TAKE_A_FUNCTION = {"_odeint_wrapper", "_piecewise", "_call_vectorized"}


def without_values(jaxpr: Any) -> Any:
    """The equations and variables of a jaxpr.

    Before JAX 0.12, a jaxpr that has values for its constants is a wrapper around one that has
    none. Since then the two are one class, and the attribute that unwraps is due to be removed.
    """
    return getattr(jaxpr, "jaxpr", jaxpr)


def traceback_of(equation: Any) -> Any:
    """The Python stack when an equation was traced, or None if JAX does not say."""
    source_info = getattr(equation, "source_info", None)
    return getattr(source_info, "traceback", None)


class _Source(NamedTuple):
    """The Python function that a jaxpr was traced from. Either text is empty if it is unknown."""

    name: str
    path: str


def _source(traced: Any) -> _Source:
    """JAX describes it as "name at path:line"."""
    if traced is None:
        return _Source("", "")
    debug_info = without_values(traced).debug_info
    description = debug_info.func_src_info if debug_info else None
    name, _, path = (description or "").partition(" at ")
    return _Source(name, path)


def jax_function(traced: Any) -> str | None:
    """The name of the function that a jaxpr came from, if that function is part of JAX."""
    source = _source(traced)
    return source.name if source.path.startswith(JAX_FOLDER) else None


def is_internal(jitted: Any) -> bool:
    """Whether a jitted function's jaxpr holds only JAX's own code."""
    name = jax_function(jitted)
    return name is not None and name not in _TAKE_A_FUNCTION


def may_hide_edits(jitted: Any, has_loops: bool) -> bool:
    """Whether a library's own `jit`, as around an ODE solver, may hold the user's function.

    JAX would then reuse its trace of that function, even after the data that it reads have been
    edited. The user did not ask for that cache, and cannot be expected to know of it.
    """
    source = _source(jitted)
    if source.path.startswith(JAX_FOLDER):
        # A later JAX may have renamed these functions, or have more of them.
        return source.name in _TAKE_A_FUNCTION or not is_tested_jax()
    if not source.path:
        return has_loops or not is_tested_jax()
    return has_loops and source.path.startswith(LIBRARIES)


def exact_rule(equation: Any) -> str | None:
    """The name of the JAX function whose own rule this `custom_jvp_call` carries, if any."""
    body = equation.params["call_jaxpr"]
    name = jax_function(body)
    if not name or name.lstrip("_") not in _EXACT_RULES:
        return None
    if not jax_function(equation.params.get("jvp_jaxpr_fun")):
        return None
    # A user's `jax.custom_jvp(jax.nn.relu)` has the name too, but has JAX's function inside it.
    for inner in body.eqns:
        called = inner.params.get("call_jaxpr", inner.params.get("jaxpr"))
        if jax_function(called) == name:
            return None
    return name


def is_jit(primitive: Any) -> bool:
    """Whether it calls a jitted function, whatever name this JAX gives it."""
    return primitive is _jit_primitive()


@functools.cache
def _jit_primitive() -> Any:
    from jax.extend.core.primitives import jit_p

    return jit_p


def is_from_jax(primitive: Any) -> bool:
    """Whether a primitive, and so its derivative, is JAX's own."""
    is_unexported = primitive.name in ("stage", "stop_gradient")
    return is_unexported or primitive in _jax_primitives()


@functools.cache
def _jax_primitives() -> frozenset[Any]:
    from jax.extend.core import Primitive, primitives

    modules = (primitives, jax.lax, jax.lax.linalg)
    members = [member for module in modules for member in vars(module).values()]
    return frozenset(member for member in members if isinstance(member, Primitive))


def is_linalg(primitive: Any) -> bool:
    """Whether it decomposes a matrix or solves with one, which a CPU leaves to LAPACK."""
    return primitive.name == "custom_linear_solve" or hasattr(jax.lax.linalg, f"{primitive.name}_p")


def is_indexing(primitive: Any) -> bool:
    """Whether it reads or updates an array at indices that are operands."""
    reads_or_writes = primitive.name in ("gather", "dynamic_slice", "dynamic_update_slice")
    return reads_or_writes or primitive.name.startswith("scatter")


def may_be_inexact(equation: Any) -> bool:
    """Whether a primitive of JAX's is being used in a way that can give a wrong gradient."""
    if equation.primitive.name == "stop_gradient":
        # If the stack cannot be read, the gradient is checked, which costs a few evaluations.
        name = "tell JAX's own uses of stop_gradient from yours"
        return not fenced(name, lambda: _subtracts_a_maximum(equation), fallback=False)
    return equation.primitive.name == "custom_linear_solve"


def _subtracts_a_maximum(equation: Any) -> bool:
    traceback = traceback_of(equation)
    frames = traceback.frames if traceback else ()
    return any(
        frame.function_name in _SUBTRACT_A_MAXIMUM and frame.file_name.startswith(JAX_FOLDER)
        for frame in frames
    )
