"""The user's log density and `keep`, traced as they are at this call."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hmckit import constraints as supports
from hmckit.base import LogDensity, Numeric, PyTree
from hmckit.dynamics.system import differentiate
from hmckit.meshes import Splits
from hmckit.tracing import Computation, trace, trace_density
from hmckit.trees import Layout, flatten


class Space(NamedTuple):
    """How a flat unconstrained vector becomes the user's position.

    Attributes:
        layout: How the unconstrained pytree lies in the vector.
        constraints: One for each leaf, as `constraints.resolve` gives them, or None for none.
        splits: How the user's leaves are split over a mesh, if any is known to be.
    """

    layout: Layout
    constraints: Any
    splits: Splits | None = None

    @property
    def leaf_sizes(self) -> list[int]:
        """How many coordinates each leaf has."""
        return [int(np.prod(shape)) for shape in self.layout.shapes]

    @property
    def width(self) -> int:
        """The length of the vector."""
        return sum(self.leaf_sizes)

    @property
    def dtype(self) -> np.dtype:
        """That of the vector, which is the widest of the leaves'."""
        return max(self.layout.dtypes, key=lambda dtype: dtype.itemsize)

    def to_user(self, vector: Numeric) -> PyTree:
        """The position as the user's functions take it. The vector may have leading batch axes."""
        free = self.layout.unflatten(vector)
        return supports.constrain(free, self.constraints) if self.constraints else free

    def example(self) -> PyTree:
        """A position in the user's space, for its shapes."""
        return self.to_user(np.zeros(self.width, self.dtype))

    def trace_density(self, logdensity: LogDensity, args: Any) -> Computation:
        """The log density of the unconstrained pytree."""
        wrap = partial(supports.wrap, constraints=self.constraints) if self.constraints else None
        free = self.layout.unflatten(np.zeros(self.width, self.dtype))
        return trace_density(logdensity, self.example(), args, wrap, free, splits=self.splits)


class Expectations(NamedTuple):
    """The value of `keep=` that `expectations` returns."""

    function: Callable[[PyTree], PyTree] | None


def expectations(function: Callable[[PyTree], PyTree] | None = None) -> Expectations:
    """For `sample(keep=...)`: store no draws, only the mean and variance of `function(position)`.

    They arrive, weighted and pooled over chains, in `result.expectations`. The default
    function is the position itself. To store some draws as well, give `sample` the function as
    `expectations=`, beside `keep=`.

    Args:
        function: A function from a position to a pytree of arrays, or None for the position.

    Returns:
        A value for `keep=` of `sample`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> def logdensity(x):
        ...     return -0.5 * jnp.sum((x - 3.0) ** 2)
        >>> keep = hmckit.expectations(lambda x: x**2)
        >>> result = hmckit.sample(0, logdensity, jnp.zeros(2), keep=keep)
        >>> print(result.draws, result.expectations.mean.round())
        None [10. 10.]
    """
    return Expectations(function)


class Keep(NamedTuple):
    """What is kept of a draw.

    Attributes:
        function: Of the user's position. None keeps the position itself.
        streaming: Whether only the mean and variance of its values are kept.
        example: One draw's values, for their shapes and dtypes.
    """

    function: Computation | None
    streaming: bool
    example: PyTree

    @classmethod
    def of(cls, keep: Any, space: Space, name: str = "keep") -> "Keep":
        """Check and trace `keep`, or the argument of `sample` that has this `name`."""
        streaming = isinstance(keep, Expectations)
        function = keep.function if streaming else keep
        if function is None:
            return cls(None, streaming, space.example())
        if not callable(function):
            raise TypeError(f"{name} must be a function of the position, not {function!r}.")
        if function is expectations:
            raise TypeError(f"{name} must be hmckit.expectations(), with its parentheses.")

        def as_arrays(position: PyTree) -> PyTree:
            return jax.tree.map(jnp.asarray, function(position))

        try:
            traced = trace(as_arrays, space.example(), splits=space.splits)
        except Exception as error:
            error.add_note(f"This came from {name}, which must map a position to JAX arrays.")
            raise
        if not jax.tree.leaves(traced.outputs):
            raise ValueError(f"{name} must return some arrays, but returned {traced.outputs}.")
        return cls(traced, streaming, traced.outputs)

    @classmethod
    def of_expectations(cls, function: Any, space: Space) -> "Keep | None":
        """The same for the argument `expectations`, which may be None."""
        if function is None:
            return None
        streamed = function if isinstance(function, Expectations) else Expectations(function)
        return cls.of(streamed, space, "expectations")

    @property
    def constants(self) -> list[Any]:
        """The function's data, to be passed to compiled programs."""
        return self.function.constants if self.function else []

    @property
    def num_bytes(self) -> int:
        """The size of one draw's values."""
        return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(self.example))

    def bind(self, space: Space, constants: Sequence[Any]) -> Callable[[Numeric], PyTree]:
        """The function of a flat unconstrained position."""
        if self.function is None:
            return space.to_user
        function = self.function.bind(constants)
        return lambda vector: function(space.to_user(vector))


def flat_value_and_gradient(
    logdensity: LogDensity, layout: Layout, vector: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A pytree's log density at a flat position, with a flat gradient."""
    value, gradient = differentiate(logdensity)(layout.unflatten(vector))
    return value.astype(vector.dtype), flatten(gradient)
