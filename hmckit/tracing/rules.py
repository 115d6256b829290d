"""Whose code an equation comes from, and whether its derivative is one of JAX's exact rules."""

import functools
import os
import site
from typing import Any

import jax

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
# JAX's functions that have a `custom_jvp`. One that is missing here only costs a little time.
_EXACT_RULES = {"relu", "relu6", "logaddexp", "logaddexp2", "log1mexp", "softmax", "logit", "frexp"}
_EXACT_RULES |= {"xlogy", "xlog1py", "log_ndtr", "i0", "zeta", "poch", "expi", "expn", "hyp1f1"}
_EXACT_RULES |= {"sinc_maclaurin", "det", "slogdet_lu", "slogdet_qr", "pinv", "logsumexp_impl"}
# These stop the gradient of a shift that cancels.
_SHIFTED = frozenset(
    ["logsumexp", "_logsumexp_impl", "log_softmax", "_softmax", "_softmax_deprecated"]
)
LIBRARIES = (*site.getsitepackages(), site.getusersitepackages())
# JAX's jitted functions that are handed a function of the user's.
TAKE_A_FUNCTION = {"_odeint_wrapper", "_piecewise", "_call_vectorized"}


def jax_function(traced: Any) -> str | None:
    """The name of the function that a jaxpr came from, if that function is part of JAX."""
    name, path = _source(traced)
    return name if path.startswith(JAX_FOLDER) else None


def is_internal(jitted: Any) -> bool:
    """Whether a jitted function's jaxpr holds only JAX's own code."""
    return jax_function(jitted) not in (None, *TAKE_A_FUNCTION)


def may_hide_edits(jitted: Any, has_loops: bool) -> bool:
    """Whether a library's own `jit`, as around an ODE solver, may hold the user's function.

    The user did not ask for that cache, and cannot be expected to know of it.
    """
    name, path = _source(jitted)
    if path.startswith(JAX_FOLDER):
        return name in TAKE_A_FUNCTION
    return has_loops and (path.startswith(LIBRARIES) or not path)


def _source(traced: Any) -> tuple[str, str]:
    source = getattr(getattr(traced, "debug_info", None), "func_src_info", None) or ""
    name, _, path = source.partition(" at ")
    return name, path


def exact_rule(equation: Any) -> str | None:
    """The name of the JAX function whose own rule this `custom_jvp_call` carries, if any."""
    body = equation.params["call_jaxpr"].jaxpr
    name = jax_function(body)
    if not name or name.lstrip("_") not in _EXACT_RULES:
        return None
    # `jax.custom_jvp(jax.nn.relu)` has the name too, but with the real rule inside it.
    inner = [e.params.get("call_jaxpr", e.params.get("jaxpr")) for e in body.eqns]
    rewrapped = any(jax_function(getattr(x, "jaxpr", x)) == name for x in inner)
    return name if jax_function(equation.params.get("jvp_jaxpr_fun")) and not rewrapped else None


def is_from_jax(primitive: Any) -> bool:
    """Whether a primitive, and so its derivative, is JAX's own."""
    return primitive in _jax_primitives() or primitive.name in ("stage", "stop_gradient")


@functools.cache
def _jax_primitives() -> frozenset[Any]:
    from jax.extend.core import Primitive, primitives

    modules = (primitives, jax.lax, jax.lax.linalg)
    return frozenset(x for m in modules for x in vars(m).values() if isinstance(x, Primitive))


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
        frames = getattr(equation.source_info.traceback, "frames", ())
        return not any(
            f.function_name in _SHIFTED and f.file_name.startswith(JAX_FOLDER) for f in frames
        )
    return equation.primitive.name == "custom_linear_solve"
