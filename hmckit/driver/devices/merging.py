"""Compile a whole program for a CPU as one native function.

XLA runs each fused operation as a task of its own, and for a small model that costs several times
more than the arithmetic. It merges a loop only if that touches very few bytes, and the limit is a
global flag. But it also merges any call that bears the mark below, and a mark is local.

The code generator for such calls lacks some operations, and can abort on others. So only known
operations and tested versions get the mark. Everything else is compiled as usual.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from hmckit.base import PyTree

MARK = "xla_cpu_small_call"
_VERSION = tuple(int(part) for part in jax.__version__.split(".")[:2])
_TESTED = (0, 8) <= _VERSION <= (0, 12)
_LARGEST_ARRAY = 2**17  # numbers; from here, XLA's libraries and threads are worth their overhead
_LARGEST_PRODUCT = 2**12  # multiplications in a product of two matrices, which gets plain loops

_KNOWN = """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bessel_i0e bessel_i1e
    bitcast_convert_type broadcast_in_dim cbrt ceil clamp closed_call clz concatenate cond
    convert_element_type copy cos cosh cumlogsumexp cummax cummin cumprod cumsum custom_jvp_call
    custom_vmap_call digamma div dot_general dynamic_slice dynamic_update_slice empty empty2 eq erf
    erf_inv erfc exp exp2 expm1 floor gather ge gt igamma igamma_grad_a igammac integer_pow iota
    is_finite jit le lgamma log log1p logistic lt max min mul ne neg not one_minus_square
    optimization_barrier or pad platform_index polygamma polynomial pow random_unwrap random_wrap
    reduce reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum
    regularized_incomplete_beta rem reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square squeeze stack
    stage stop_gradient sub tan tanh tile transpose unstack while xor
"""
_SCATTERS = " scatter scatter-add scatter_add"  # older XLA can turn these into loops first
_OPERATIONS = frozenset((_KNOWN + _SCATTERS * (_VERSION <= (0, 10))).split())


def can_merge(jaxpr: Any, buffers: PyTree = None) -> bool:
    """Whether a traced program is safe to merge, and small enough to gain.

    It writes only a row at a time to its `buffers`, so their size does not count.
    """
    exempt = {x.shape for x in jax.tree.leaves(buffers)}

    def suits(equation: Any) -> bool:
        arrays = [x.aval for x in (*equation.invars, *equation.outvars)]
        return (
            equation.primitive.name in _OPERATIONS
            and all(x.size <= _LARGEST_ARRAY or x.shape in exempt for x in arrays)
            and not any(str(x.dtype).startswith(("complex", "bfloat", "float16")) for x in arrays)
            and not _is_large_product(equation)
        )

    takes_numbers = all(isinstance(x.dtype, np.dtype) for x in jaxpr.in_avals)  # and no keys
    return _TESTED and takes_numbers and all(map(suits, _equations(jaxpr)))


def merged(function: Callable[..., PyTree]) -> Callable[..., tuple[PyTree, jax.Array]]:
    """`function(each, shared, ring)` as a marked call. It returns each argument's first entry too.

    XLA aborts if such a call has an argument that it never reads. So those entries read them all,
    but for the ring, which `function` must rewrite: one more read would make XLA copy it.
    """

    def marked(each: PyTree, shared: PyTree, ring: PyTree) -> tuple[PyTree, jax.Array]:
        leaves, structure = jax.tree.flatten((each, shared))

        @jax.jit
        def call(given: list[jax.Array], ring: PyTree) -> tuple[PyTree, jax.Array]:
            pending = iter(given)
            arrays = [next(pending) if x.size else jnp.zeros(x.shape, x.dtype) for x in leaves]
            first_entries = jnp.stack([x.ravel()[0].astype(np.float32) for x in given])
            return function(*jax.tree.unflatten(structure, arrays), ring), first_entries

        outputs, first_entries = call([x for x in leaves if x.size], ring)
        return outputs, set_xla_metadata(first_entries, **{MARK: "true", "inlineable": "false"})

    return marked


def reads_every_argument(lowered: Any, inputs: PyTree) -> bool:
    """Whether the marked call takes just those arguments, and JAX has added nothing to that."""
    parts = lowered.compiler_ir().body.operations
    name = "mhlo.frontend_attributes"
    main = next(x for x in parts if x.operation.name == "func.func")
    tagged = [x for x in main.body.blocks[0].operations if name in x.attributes]
    counts = [len(x.operands) for x in tagged if MARK in str(x.attributes[name])]
    return counts == [sum(x.size > 0 for x in jax.tree.leaves(inputs))]


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for value in jax.tree.leaves(equation.params):
            if hasattr(value, "eqns"):
                yield from _equations(value)


def _is_large_product(equation: Any) -> bool:
    if equation.primitive.name != "dot_general":
        return False
    left, right = (x.aval for x in equation.invars)
    (summed, _), _ = equation.params["dimension_numbers"]
    terms = math.prod(left.shape[axis] for axis in summed)
    with_vector = min(left.size, right.size) <= terms
    return not with_vector and terms * equation.outvars[0].aval.size > _LARGEST_PRODUCT
