"""Short digests of a pytree, which are the same in every process.

One is of its leaves and one of its structure. They are apart because folders from before version
0.4 have only the first, so what `fingerprint` computes must never change.
"""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from hmckit.base import PyTree
from hmckit.driver.storage import nodes

_DIGITS = 16  # hexadecimal, which is ample against a clash by accident


def fingerprint(tree: PyTree) -> str:
    """A digest of the leaves in their order: arrays by shape and bytes, and all else by name."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if hasattr(leaf, "dtype"):
            digest.update(f"{leaf.shape}".encode() + np.asarray(leaf).tobytes())
        else:
            digest.update(_name(leaf).encode())
    return digest.hexdigest()[:_DIGITS]


def structure_digest(tree: PyTree) -> str:
    """A digest of where each leaf is, its dtype, and the class and static data of each node.

    It ignores what changes no meaning: a list in place of a tuple, and an entry that is None.
    """
    return fingerprint(repr(sorted(_structure(tree, ()))))


def _structure(node: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], str]]:
    """The path and a description of each leaf, and of each node with a class of its own."""
    if node is None:
        return
    if nodes.is_leaf(node):
        # Plain values are described too, since `fingerprint` reads (1, 23) and (12, 3) alike.
        yield path, f"{node.dtype}{node.shape}" if hasattr(node, "dtype") else _name(node)
        return
    if not nodes.is_container(node):
        yield path, f"{type(node).__name__} {_spelled_out(nodes.static_data(node))}"
    for name, child in nodes.children_of(node).items():
        yield from _structure(child, (*path, name))


def _spelled_out(static: Any) -> str:
    """Static data as text, free of addresses and of the order of a set."""
    if isinstance(static, Mapping):
        return repr(sorted(map(_spelled_out, static.items())))
    if isinstance(static, set | frozenset):
        return repr(sorted(map(_spelled_out, static)))
    if isinstance(static, list | tuple):
        return repr(list(map(_spelled_out, static)))
    if isinstance(static, np.ndarray | jax.Array):
        return fingerprint(static)
    return _name(static)


def _name(value: Any) -> str:
    """A function's name, or any other value's repr up to its address, which differs by process."""
    return getattr(value, "__name__", None) or repr(value).partition(" at 0x")[0]
