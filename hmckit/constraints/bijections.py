"""A change of variables that the user writes, for a leaf, a subtree or the whole position."""

import math
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.constraints.consistency import compared_quantity, consistency, returns_to
from hmckit.constraints.snapshots import FunctionSnapshot, apply_to_each, are_concrete, run_now
from hmckit.trees import Layout, flatten, leaf_name


@dataclass(frozen=True)
class Bijection:
    """The user's two functions, as `bijection` returns them."""

    forward: Callable[[PyTree], tuple[PyTree, Numeric]]
    inverse: Callable[[PyTree], PyTree]

    def value_and_log_det(self, free: PyTree) -> tuple[PyTree, Numeric]:
        """Call `forward`, check the form of its result, and sum the log determinant."""
        result = self.forward(free)
        is_pair = isinstance(result, tuple | list) and len(result) == 2
        if not is_pair or not jax.tree_util.all_leaves([result[1]]):
            raise TypeError(
                "The forward function of a bijection must return the pair (value, log_det), but "
                f"it returned {jax.tree.map(np.shape, result)}, with shapes in place of arrays."
            )
        value, log_det = result
        return value, log_det.sum() if np.ndim(log_det) else log_det


def bijection(
    forward: Callable[[PyTree], tuple[PyTree, Numeric]], inverse: Callable[[PyTree], PyTree]
) -> Bijection:
    """A change of variables of your own: a preconditioner, a flow, or a bound that moves.

    Given for a subtree, or for the whole position, it receives that whole pytree. Both functions
    are written in JAX for one position, with no batch axes. They are checked against each other
    about the start, and an inverse or a log determinant that disagrees is an error.

    Args:
        forward: `free -> (value, log_det)`, for any real `free`. `log_det` is the log of the
            absolute determinant of its Jacobian. If it is an array, it is summed.
        inverse: `value -> free`. The free pytree may have any structure and shapes.

    Returns:
        A constraint, for `sample(constraints=...)` and the other functions here.

    Raises:
        TypeError: If either argument is not a function.

    Examples:
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> def forward(free):  # high > low
        ...     high = free["low"] + jnp.exp(free["high"])
        ...     return {"low": free["low"], "high": high}, free["high"]
        >>> def inverse(value):
        ...     return {"low": value["low"], "high": jnp.log(value["high"] - value["low"])}
        >>> above = hmckit.constraints.bijection(forward, inverse)
        >>> print(hmckit.constraints.unconstrain({"low": 2.0, "high": 3.0}, above)["high"])
        0.0
    """
    for name, function in (("forward", forward), ("inverse", inverse)):
        if not callable(function):
            raise TypeError(f"The {name} of a bijection must be a function, not {function!r}.")
    return Bijection(forward, inverse)


@dataclass(frozen=True, eq=False, repr=False)
class TracedBijection:
    """A bijection for one node of a position, as its functions were at one call.

    It compares equal to another only if both compute the same values from the same numbers. So it
    can key a cache of programs, and its `repr` can identify a checkpoint.

    The driver expects a free position to have the same leaves as the user's. So if the user's free
    pytree has another structure, its numbers are *packed* into the value's leaves, in order.

    Attributes:
        path: Of the node that it covers.
        value_layout: Of that node.
        free_layout: Of the pytree that the user's inverse returns.
        to_value: `packed free -> (value, log_det)`.
        to_free: `value -> packed free`.
    """

    path: tuple[Any, ...]
    value_layout: Layout
    free_layout: Layout
    to_value: FunctionSnapshot
    to_free: FunctionSnapshot

    @classmethod
    def of(cls, given: Bijection, path: tuple[Any, ...], value: PyTree) -> "TracedBijection":
        """Trace the functions for values like this one, which is a pytree of float arrays."""
        name = _name_of(path)
        value_layout = Layout.of(value)
        dtype = max(value_layout.dtypes, key=lambda dtype: dtype.itemsize)

        def inverse(value: PyTree) -> PyTree:
            return jax.tree.map(lambda x: jnp.asarray(x, dtype), given.inverse(value))

        unpacked = _snapshot(inverse, value, f"the inverse of the bijection for {name}")
        free_layout = Layout.of(unpacked.traced.outputs)
        packed_layout = _packed_layout(free_layout, value_layout, name)

        def to_value(packed: PyTree) -> tuple[PyTree, Numeric]:
            free = _laid_out(packed, free_layout)
            found, log_det = given.value_and_log_det(free)
            return _like(found, value_layout, name), jnp.asarray(log_det, dtype)

        def to_free(value: PyTree) -> PyTree:
            return _laid_out(inverse(value), packed_layout)

        backward = unpacked if packed_layout == free_layout else FunctionSnapshot.of(to_free, value)
        about = f"the forward function of the bijection for {name}"
        onward = _snapshot(to_value, backward.traced.outputs, about)
        return cls(path, value_layout, free_layout, onward, backward)

    @cached_property
    def _identity(self) -> Hashable:
        return self.path, self.to_value.identity, self.to_free.identity

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedBijection) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        return f"bijection({self.to_value.digest})"

    @property
    def name(self) -> str:
        return _name_of(self.path)

    def forward(self, packed: PyTree, differentiable: bool) -> tuple[PyTree, Numeric]:
        """The value, and the log determinant summed over any leading axes."""
        function = self.to_value.for_gradients if differentiable else self.to_value.for_values
        num_axes = _num_batch_axes(packed, self._packed_layout)
        value, log_dets = apply_to_each(function, packed, num_axes)
        return value, log_dets.sum()

    def checked_inverse(self, value: PyTree) -> PyTree:
        """The packed free pytree, for any leading axes. Functions that disagree are an error.

        A traced value gives no centre to check about, so the check is then made about 0. If the
        functions' own numbers are traced too, no error can be raised. A failed check then makes
        the result NaN, so that the run reports a bad start.
        """
        num_axes = _num_batch_axes(value, self.value_layout)
        if not are_concrete(value, self.to_value.for_values, self.to_free.for_values):
            free = apply_to_each(self.to_free.for_values, value, num_axes)
            return jax.tree.map(lambda x: jnp.where(self._agrees_about_zero, x, np.nan), free)

        rows = jax.tree.map(lambda x: _with_one_batch_axis(np.asarray(x), num_axes), value)
        free = apply_to_each(self.to_free.for_values, rows, 1)
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(free)):
            raise ValueError(
                f"The inverse of the bijection for {self.name} is not finite at the start. Start "
                "strictly inside the set of values that its forward function can give."
            )
        self._require_agreement(jax.tree.map(lambda x: x[0], free), "the start")
        if not run_now(returns_to, self.to_value.for_values, free, rows).all():
            raise ValueError(
                f"In the bijection for {self.name}, forward(inverse(value)) is not the value at "
                "the start. Either the start is not a value that the forward function can give, "
                "or the inverse is wrong there."
            )
        batch_shape = jax.tree.leaves(value)[0].shape[:num_axes]
        return jax.tree.map(lambda x: x.reshape(batch_shape + x.shape[1:]), free)

    def unpacked(self, packed: PyTree) -> PyTree:
        """One free point, as the user's inverse returns it."""
        return _laid_out(packed, self.free_layout)

    @property
    def _packed_layout(self) -> Layout:
        return Layout.of(self.to_free.traced.outputs)

    @cached_property
    def _agrees_about_zero(self) -> Numeric:
        zero = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self.to_free.traced.outputs)
        if self.to_value.is_concrete and self.to_free.is_concrete:
            self._require_agreement(zero, "0")
            return True
        found = consistency(self.to_value.for_gradients, self.to_free.for_gradients, zero)
        return ~(found.round_trip.is_wrong | found.log_det.is_wrong)

    def _require_agreement(self, centre: PyTree, where: str) -> None:
        functions = self.to_value.for_gradients, self.to_free.for_gradients
        round_trip, log_det, is_complete = run_now(consistency, *functions, centre)
        if round_trip.is_wrong:
            raise ValueError(
                f"The inverse of the bijection for {self.name} does not undo its forward function. "
                f"Near {where}, a free coordinate of {round_trip.expected:.6g} came back as "
                f"{round_trip.given:.6g}. Correct one of the two functions."
            )
        if log_det.is_wrong:
            quantity = compared_quantity(_size(self.free_layout), _size(self.value_layout))
            raise ValueError(
                f"The log determinant of the bijection for {self.name} disagrees with its forward "
                f"function. Near {where}, {quantity} is {log_det.given:.6g}, but the Jacobian "
                f"gives {log_det.expected:.6g}. Return log |det ∂value/∂free|, summed over all "
                "coordinates, and not that of the inverse."
            )
        if not is_complete:
            warnings.warn(
                f"The log determinant of the bijection for {self.name} could not be checked, as "
                "JAX has no accurate derivative of its functions. If it is wrong, so are the "
                "draws. Try the same functions on a small size, where less is needed of them.",
                stacklevel=2,
            )


def _name_of(path: tuple[Any, ...]) -> str:
    return leaf_name(path) if path else "the position"


def _size(layout: Layout) -> int:
    return sum(map(math.prod, layout.shapes))


def _snapshot(function: Callable[[PyTree], PyTree], example: PyTree, what: str) -> FunctionSnapshot:
    try:
        return FunctionSnapshot.of(function, example)
    except Exception as error:
        error.add_note(f"This came from {what}, which is traced by JAX for one position.")
        raise


def _packed_layout(free: Layout, value: Layout, name: str) -> Layout:
    """A layout with the value's structure that holds the free numbers.

    Each of the value's leaves takes as many as it has room for. One that is not filled is a vector.
    """
    remaining = _size(free)
    if not 0 < remaining <= _size(value):
        raise ValueError(
            f"The inverse of the bijection for {name} turns {_size(value)} numbers into "
            f"{remaining}. It must return at least one, and no more than it is given."
        )
    if free.structure == value.structure:
        return free
    shapes = []
    for shape in value.shapes:
        taken = min(math.prod(shape), remaining)
        shapes.append(shape if taken == math.prod(shape) else (taken,))
        remaining -= taken
    return Layout(value.structure, tuple(shapes), (free.dtypes[0],) * len(shapes))


def _laid_out(tree: PyTree, layout: Layout) -> PyTree:
    """The numbers of one pytree, in order, in another layout."""
    if jax.tree.structure(tree) == layout.structure:
        return tree
    return layout.unflatten(flatten(tree))


def _like(found: PyTree, layout: Layout, name: str) -> PyTree:
    """What the forward function returned, in the value's dtypes. Its shapes must be the value's."""
    leaves, structure = jax.tree.flatten(found)
    if structure != layout.structure or tuple(map(np.shape, leaves)) != layout.shapes:
        raise ValueError(
            f"The forward function of the bijection for {name} must return a value shaped like "
            f"the start, {layout.structure.unflatten(layout.shapes)}, but it returned one shaped "
            f"{jax.tree.map(np.shape, found)}."
        )
    pairs = zip(leaves, layout.dtypes, strict=True)
    return layout.structure.unflatten([jnp.asarray(leaf, dtype) for leaf, dtype in pairs])


def _num_batch_axes(batch: PyTree, layout: Layout) -> int:
    return np.ndim(jax.tree.leaves(batch)[0]) - len(layout.shapes[0])


def _with_one_batch_axis(x: np.ndarray, num_axes: int) -> np.ndarray:
    return x.reshape(math.prod(x.shape[:num_axes]), *x.shape[num_axes:])
