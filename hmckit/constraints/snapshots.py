"""Hold a user's function as it was at one call, and run it on NumPy or JAX arrays.

A function may close over numbers that the user changes later. A snapshot has its own copy of them,
so the log density and the conversion of the draws always use the same function.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any

import jax

from hmckit.base import PyTree
from hmckit.dynamics.system import full_precision, in_full_precision
from hmckit.tracing import Computation, trace


@dataclass(frozen=True)
class Formula:
    """What a function computes, apart from its numbers. Equal formulas share compiled programs."""

    key: Hashable
    bind: Callable[[Any], Callable[..., PyTree]] = field(compare=False)


@partial(jax.tree_util.register_dataclass, data_fields=["numbers"], meta_fields=["formula"])
@dataclass(frozen=True, eq=False)
class Applicable:
    """A formula with its numbers. It is a pytree, so it can be an argument of a program."""

    formula: Formula
    numbers: list[Any]

    def __call__(self, argument: PyTree) -> PyTree:
        return self.formula.bind(self.numbers)(argument)


@dataclass(frozen=True, eq=False)
class FunctionSnapshot:
    """A function of one pytree, and its trace."""

    function: Callable[[PyTree], PyTree]
    traced: Computation

    @classmethod
    def of(cls, function: Callable[[PyTree], PyTree], example: PyTree) -> "FunctionSnapshot":
        """Trace the function for arguments like `example`, with the guards that a density has."""
        with full_precision():
            return cls(function, trace(function, example))

    @property
    def for_values(self) -> Applicable:
        """The function as it was traced. Its derivatives may not be the user's."""
        return Applicable(Formula(self.traced.key, self.traced.bind), self.traced.constants)

    @property
    def for_gradients(self) -> Applicable:
        """The function with its derivatives.

        A trace drops any custom rule for a derivative. If there may be one, the user's function
        itself is called, under a key that no other program shares.
        """
        if not self.traced.needs_gradient_check:
            return self.for_values
        function = in_full_precision(self.function)
        return Applicable(Formula(object(), lambda _: function), [])

    @property
    def is_concrete(self) -> bool:
        """Whether its numbers are known now. They are not if it closes over a traced value."""
        return are_concrete(self.traced.constants)

    @cached_property
    def digest(self) -> str:
        """A name for the computation and its numbers, which is the same in every process."""
        if not self.is_concrete:
            return "traced"
        digests = self.traced.fingerprint()
        return digests["program"][:8] + digests["data"][:8]

    @cached_property
    def identity(self) -> Hashable:
        """Two snapshots have equal identities only if they compute the same values."""
        return (self.traced.key, self.digest) if self.is_concrete else object()


def are_concrete(*trees: PyTree) -> bool:
    """Whether a program could be run on these arrays now."""
    if jax.sharding.get_abstract_mesh().manual_axes:  # inside a `shard_map`
        return False
    return not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(trees))


def run_now(jitted: Any, *arguments: PyTree) -> PyTree:
    """Run a jitted function on concrete arrays, and return NumPy arrays.

    Under the user's own `jit`, a plain call would only be traced. A compiled program runs at once.
    """
    return jax.device_get(jitted.lower(*arguments).compile()(*arguments))


def apply_to_each(function: Applicable, batch: PyTree, num_axes: int) -> PyTree:
    """Apply a function over so many leading axes of a batch. NumPy arrays give NumPy arrays."""
    is_on_host = not any(isinstance(x, jax.Array) for x in jax.tree.leaves(batch))
    if is_on_host and are_concrete(function):
        return run_now(_mapped_program(num_axes), function, batch)
    return _mapped(num_axes, function, batch)


def _mapped(num_axes: int, function: Applicable, batch: PyTree) -> PyTree:
    mapped = function.__call__
    for _ in range(num_axes):
        mapped = jax.vmap(mapped)
    return mapped(batch)


@cache
def _mapped_program(num_axes: int) -> Any:
    return jax.jit(partial(_mapped, num_axes))
