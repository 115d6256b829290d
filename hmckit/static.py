"""Carry the leaves of a position that are not numbers, such as a network's activation function.

JAX's loops take only arrays. So on the way in, each such *static* leaf is put in a node that has no
children, which makes it part of the pytree's structure. The other leaves keep their paths, and so
their names. The user's own functions are given the leaves back.
"""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.base import PyTree

# Equal values of these types can stand for each other. Any other value is only itself.
_PLAIN_TYPES = (str, bytes, int, bool)


@jax.tree_util.register_static
class Static:
    """A static leaf in a kernel's state. It can be called, compared and tested as its `value`."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.value(*arguments, **keywords)

    def __bool__(self) -> bool:
        return bool(self.value)

    def __eq__(self, other: object) -> bool:
        other = other.value if isinstance(other, Static) else other
        if type(self.value) in _PLAIN_TYPES:
            return type(other) is type(self.value) and other == self.value
        return other is self.value

    def __hash__(self) -> int:
        return hash(self.value) if type(self.value) in _PLAIN_TYPES else id(self.value)

    def __repr__(self) -> str:
        """With no address in it, so that it is the same in every process."""
        if type(self.value) in _PLAIN_TYPES:
            return f"Static({self.value!r})"
        return f"Static({getattr(self.value, '__name__', type(self.value).__name__)})"


@jax.tree_util.register_static
class Sealed(Static):
    """A static leaf inside `sample` or `tune`, which a kernel must leave in its node.

    The density that a kernel has there is a trace of the user's, and takes nothing but arrays.
    """


def wrapped(tree: PyTree, node: type[Static] = Static) -> PyTree:
    """The tree with each static leaf in a `node`. One with no such leaf is returned as it is.

    Beside such a leaf, a Python bool is static too, and so is an int in a dataclass, as Equinox's
    modules are. They are settings of a layer. Elsewhere an int is a start, as in `{"mean": 0}`.
    """
    are_static = [_is_static(x) for x in jax.tree.leaves(tree)]
    if all(are_static) or not any(are_static):  # with no numbers, it is refused as no position
        return tree

    def in_module(x: Any) -> Any:
        return node(x) if _is_static(x) or type(x) in (bool, int) else x

    def anywhere(x: Any) -> Any:
        if dataclasses.is_dataclass(x):
            return jax.tree.map(in_module, x)
        return node(x) if _is_static(x) or type(x) is bool else x

    return jax.tree.map(anywhere, tree, is_leaf=dataclasses.is_dataclass)


def sealed(tree: PyTree) -> PyTree:
    """The tree as the driver holds it, whether its static leaves are bare or in nodes."""
    in_nodes = wrapped(tree, Sealed)
    return _map_nodes(lambda x: Sealed(x.value), in_nodes)


def unsealed(tree: PyTree) -> PyTree:
    """A tree of the driver's, as the kernels that a user builds hold it."""
    return _map_nodes(lambda x: Static(x.value), tree)


def restored(tree: PyTree) -> PyTree:
    """The tree with its static leaves as the user gave them."""
    return _map_nodes(lambda x: x.value, tree)


def for_density(position: PyTree) -> PyTree:
    """A kernel's position, as that kernel's log density takes it."""
    return _map_nodes(lambda x: x if isinstance(x, Sealed) else x.value, position)


def has_static(tree: PyTree) -> bool:
    """Whether the tree has a static leaf in a node."""
    return any(map(_is_node, jax.tree.leaves(tree, is_leaf=_is_node)))


def on_restored(function: Callable[..., Any]) -> Callable[..., Any]:
    """A user's function, to be called with trees whose static leaves are in nodes."""
    return lambda tree, *others: function(restored(tree), *others)


def _is_node(x: Any) -> bool:
    return isinstance(x, Static)


def _map_nodes(function: Callable[[Static], Any], tree: PyTree) -> PyTree:
    if not has_static(tree):
        return tree
    return jax.tree.map(lambda x: function(x) if _is_node(x) else x, tree, is_leaf=_is_node)


def _is_static(x: Any) -> bool:
    if isinstance(x, type):  # the class `jnp.float32` has a dtype, as an array does
        return True
    if isinstance(x, numbers.Number) or hasattr(x, "dtype") or hasattr(x, "__array__"):
        return False
    return np.asarray(x).dtype.kind in "OSU" and not _hides_floats(x)


def _hides_floats(x: Any) -> bool:
    """Whether it has floats for attributes, as has a layer that nobody registered as a pytree.

    To carry that would quietly hold its weights fixed, so it is left to be refused.
    """
    attributes = getattr(x, "__dict__", {})
    values = jax.tree.leaves([value for name, value in attributes.items() if name[0] != "_"])
    arrays = [value for value in values if isinstance(value, float | np.ndarray | jax.Array)]
    return any(jnp.issubdtype(getattr(value, "dtype", float), jnp.floating) for value in arrays)
