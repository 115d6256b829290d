"""Trace a function of the user's, and separate what it computes from its data."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.base import LogDensity, PyTree
from hmckit.dynamics.system import (
    full_precision,
    in_full_precision,
    require_scalar,
    value_and_gradient,
)
from hmckit.tracing import replay
from hmckit.tracing.arguments import check_args, first_that_works
from hmckit.tracing.constants import Packing, pack, settle
from hmckit.tracing.context import settings
from hmckit.tracing.keys import digest
from hmckit.tracing.precision import check_numbers
from hmckit.tracing.program import Constant, Listing, capture
from hmckit.tracing.rolling import rolled
from hmckit.tracing.sources import find_sources, watching

# JAX's caches of traces are keyed on this, so a new value hides all that is in them.
_trace_context = jax.make_user_context(None)


@dataclass(frozen=True, eq=False)
class Computation:
    """What a function computed when it was traced.

    Attributes:
        key: Equal keys mean the same computation, up to the values in `constants`.
        constants: The arrays and numbers that it used. Pass them to compiled programs.
        bind: `bind(constants)` is the function again. Call it at the top of a program, outside
            any loop. Like `key`, it holds no data, so it can stay in a cache.
        outputs: The function's result, as `ShapeDtypeStruct`s.
        needs_gradient_check: False if the gradient comes from JAX's own exact rules alone.
        calls_host: Whether it has a callback, whose code and data no trace can show.
        has_linalg: Whether it decomposes a matrix or solves with one.
        program: The steps. A density's value is their first output.
        packing: Where the program's constants lie in `constants`.
    """

    key: Hashable
    constants: list[Any]
    bind: Callable[[Sequence[Any]], Callable[..., Any]]
    outputs: PyTree
    needs_gradient_check: bool
    calls_host: bool
    has_linalg: bool
    program: Listing = field(repr=False)
    packing: Packing = field(repr=False)
    _as_written: Callable[[], "Computation"] | None = field(default=None, repr=False)

    def fingerprint(self) -> dict[str, str]:
        """Digests of the user's own function and data, which are the same in every process."""
        if self._as_written:
            return self._as_written().fingerprint()
        data = digest(*map(_contents, self.constants))
        return {"jax": jax.__version__, "program": self.program.digest, "data": data}


def trace(function: Callable[..., Any], *examples: PyTree, args: Any = ()) -> Computation:
    """Trace `function(*inputs, *args)`, for inputs like `examples`. Do not differentiate it."""
    return _computation(_trace(function, examples, check_args(args), function, with_rules=False))


def trace_density(
    logdensity: LogDensity,
    example: PyTree,
    args: Any = (),
    wrap: Callable[[LogDensity], LogDensity] | None = None,
    free_example: PyTree = None,
    name: str = "logdensity",
) -> Computation:
    """Trace `logdensity(position, *args)`, in full precision and with any custom gradient.

    With `wrap`, the result is `wrap(logdensity)`, for positions like `free_example`. Errors
    call the function `name`.
    """
    if not callable(logdensity):
        raise TypeError(f"{name} must be a function of the position, not {logdensity!r}.")

    def traced(wrap: Any, start: PyTree) -> _Traced:
        def scalar(position: PyTree, *args: Any) -> jax.Array:
            def density(position: PyTree) -> jax.Array:
                return require_scalar(logdensity(position, *args), name)

            return wrap(density)(position) if wrap else density(position)

        return _trace(scalar, (start,), check_args(args), roots=logdensity, with_rules=True)

    with full_precision():
        density = traced(wrap, free_example if wrap and free_example is not None else example)
    if wrap or "matmul" in density.program.traits:
        return _computation(density, as_written=lambda: _computation(traced(None, example)))
    return _computation(density)


class _Traced(NamedTuple):
    program: Listing
    constants: list[Constant]
    inputs: tuple[PyTree, ...]
    outputs: PyTree
    has_gradient: bool = False  # whether the outputs are a value and its gradient
    inexact: bool = False
    function: Any = None  # of the inputs alone


def _trace(
    function: Callable[..., Any], examples: tuple, args: tuple, roots: Any, with_rules: bool
) -> _Traced:
    inputs = jax.tree.map(_abstract, examples)
    handed: list[Any] = []

    def attempt(make_args: Callable[[], tuple]) -> _Traced:
        handed.clear()
        plain = applied = lambda *inputs: function(*inputs, *make_args())
        traced = _trace_once(applied, inputs)
        traits = traced.program.traits
        # A rule can read data that the density does not. JAX's own rules read none.
        has_gradient = with_rules and "custom rule" in traits
        if has_gradient:
            applied = partial(value_and_gradient, applied)
            if "cached body" not in traits:
                traced = _trace_once(applied, inputs)
        # JAX traces the body of a loop, a branch or a solver only once, whatever it reads.
        if "cached body" in traits | traced.program.traits:
            with _trace_context(object()):
                traced = _trace_once(applied, inputs)
        inexact = bool(traits & {"custom rule", "inexact"})
        return traced._replace(has_gradient=has_gradient, inexact=inexact, function=plain)

    with jax.disable_jit(False):
        with watching(handed, roots, args):
            traced = first_that_works(attempt, args)
        settle(traced.program, traced.constants, partial(find_sources, handed, args, roots))
    check_numbers(handed)
    return traced


def _trace_once(function: Callable[..., Any], inputs: tuple[PyTree, ...]) -> _Traced:
    def logdensity(*position: PyTree) -> PyTree:  # a new function, which is in no cache
        return function(*position)

    with np.errstate(over="ignore"):  # `settle` has more to say about that
        jaxpr, outputs = jax.make_jaxpr(logdensity, return_shape=True)(*inputs)
    return _Traced(*capture(jaxpr), inputs, outputs)


def _abstract(example: Any) -> Any:
    if isinstance(example, jax.core.Tracer) and jax.sharding.get_abstract_mesh().manual_axes:
        return example  # its type says over which devices it varies
    example = example if hasattr(example, "dtype") else np.asarray(example)
    dtype = jax.dtypes.canonicalize_dtype(example.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(example.shape, dtype)


def _computation(
    traced: _Traced, as_written: Callable[[], Computation] | None = None
) -> Computation:
    bind = _bind_with_gradient if traced.has_gradient else _bind_function
    outputs = traced.outputs[0] if traced.has_gradient else traced.outputs
    program = traced.program
    constants = traced.constants
    packing, arguments = pack(constants)
    structure = jax.tree.structure(traced.outputs)
    trees = jax.tree.structure(traced.inputs), structure
    placement = tuple(_sharding(x) for x in arguments)
    key: tuple = (
        program.digest,
        program.objects,
        bind.__name__,
        packing,
        trees,
        placement,
        settings(),
    )
    bound: Callable[..., Any] = partial(bind, program, packing, structure)
    if jax.sharding.get_abstract_mesh().manual_axes:
        # In a `shard_map`, a trace holds only for inputs that vary over the same devices. No
        # program is cached there, so the function itself can run.
        key = (*key, object())

        def bound(_: Any) -> Any:
            return in_full_precision(traced.function)

    traits = traced.inexact, "callback" in program.traits, "linalg" in program.traits
    return Computation(key, arguments, bound, outputs, *traits, program, packing, as_written)


def _sharding(value: Any) -> Hashable:
    is_concrete = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
    return value.sharding if is_concrete and value.committed else None


def _contents(value: Any) -> np.ndarray:
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, jax.Array) and not value.is_fully_addressable:
        from jax.experimental.multihost_utils import process_allgather

        value = process_allgather(value, tiled=True)
    return np.asarray(jax.device_get(value))


def _bind_function(
    program: Listing, packing: Packing, structure: Any, constants: Sequence[Any]
) -> Callable[..., PyTree]:
    rest, known = replay.prepare(program, packing.unpack(constants))
    call = partial(_call, rolled(rest), structure, known)
    return lambda *inputs: call(inputs)


def _bind_with_gradient(
    program: Listing, packing: Packing, structure: Any, constants: Sequence[Any]
) -> LogDensity:
    """A density whose derivative is the gradient that was traced. XLA removes the indirection."""
    rest, known = replay.prepare(program, packing.unpack(constants))
    call = partial(_call, rolled(rest), structure)
    density = jax.custom_jvp(lambda known, position: call(known, position)[0])

    def rule(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        value, gradient = call(*primals)
        pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[1]), strict=True)
        moving = [
            (g, t) for g, t in pairs if not isinstance(t, jax.custom_derivatives.SymbolicZero)
        ]
        changes = (jnp.sum(g * t).astype(value.dtype) for g, t in moving)
        return value, sum(changes, start=jnp.zeros_like(value))

    density.defjvp(rule, symbolic_zeros=True)
    return partial(density, known)


def _call(run: Callable, structure: Any, constants: Sequence[Any], inputs: PyTree) -> PyTree:
    outputs = run(constants, jax.tree.leaves(inputs))
    return jax.tree.unflatten(structure, map(jnp.asarray, outputs))
