"""Draws have no derivative. Under `jax.grad` they may be stopped, and must not pass for zero.

The run itself sees no tangents. Those of its outputs come from an operation that refuses to be
evaluated or transposed, and which `stop_gradient` leaves unused.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from hmckit.base import PyTree


def undifferentiable(function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """`function(*inputs)`, whose outputs raise an error if their derivative is ever used."""
    sources = [x for x in jax.tree.leaves(inputs) if _is_traced_float(x)]
    stopped = jax.tree.map(lambda x: lax.stop_gradient(x) if _is_traced_float(x) else x, inputs)
    outputs = function(*stopped)
    if not sources:
        return outputs
    leaves, structure = jax.tree.flatten(outputs)
    floats = iter(_marked([x for x in leaves if _is_float(x)], sources))
    return jax.tree.unflatten(structure, [next(floats) if _is_float(x) else x for x in leaves])


def _is_float(x: Any) -> bool:
    return isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jnp.floating)


def _is_traced_float(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer) and _is_float(x)


@jax.custom_jvp
def _marked(outputs: list[jax.Array], sources: list[jax.Array]) -> list[jax.Array]:
    """The outputs as they are, but known to JAX to depend on the sources."""
    return outputs


@_marked.defjvp
def _with_refusal(primals: PyTree, tangents: PyTree) -> PyTree:
    outputs = _marked(*primals)
    _, of_sources = tangents
    tangent = _refusal.bind(sum(x.sum().astype(np.float32) for x in of_sources))
    return outputs, [jnp.broadcast_to(tangent.astype(x.dtype), x.shape) for x in outputs]


def _refuse(*_: Any) -> NoReturn:
    raise TypeError(
        "The results of hmckit.sample and hmckit.tune have no derivative. Pass them through "
        "jax.lax.stop_gradient, as in Monte Carlo EM: draws = stop_gradient(result.draws). In "
        "forward mode, stop the inputs (args, and whatever the density closes over) instead."
    )


_refusal = Primitive("derivative_of_draws")
_refusal.def_impl(_refuse)
_refusal.def_abstract_eval(lambda x: x)
mlir.register_lowering(_refusal, _refuse)
batching.defvectorized(_refusal)
ad.primitive_transposes[_refusal] = lambda x, _: [None] if type(x) is ad.Zero else _refuse()
