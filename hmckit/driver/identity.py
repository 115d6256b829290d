"""Cache keys for functions and options, which need not be hashable themselves."""

import functools
import hashlib
import types
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np


def identity(value: Any, depth: int = 3) -> Hashable:
    """A cache key that changes when a value does, or the data that a function refers to.

    Without the second part, changing a global array between two calls would quietly sample
    the old posterior again.
    """
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.shape, hashlib.sha1(value.tobytes()).digest()
    if isinstance(value, tuple | list):
        return tuple(identity(x, depth) for x in value)
    if isinstance(value, dict):
        return tuple((name, identity(x, depth)) for name, x in value.items())
    if isinstance(value, functools.partial):
        return identity((value.func, value.args, value.keywords), depth)
    own = value if _is_hashable(value) else _Same(value)
    return (own, identity(_referents(value), depth - 1)) if depth else own


def _referents(value: Any) -> list[Any]:
    """The floats, arrays and functions that a callable may read."""
    found: list[Any] = []
    if isinstance(value, types.MethodType):
        found = [value.__func__, *getattr(value.__self__, "__dict__", {}).values()]
    elif isinstance(value, types.FunctionType) and not _is_library(value):
        found = [value.__globals__.get(name) for name in sorted(_names(value.__code__))]
        found += [_contents(cell) for cell in value.__closure__ or ()]
    elif callable(value) and not isinstance(value, type | types.FunctionType):
        found = list(getattr(value, "__dict__", {}).values())
    # Ints and lists are left out: those are more often counters and logs than data.
    nested = [y for x in found for y in (_items(x) if isinstance(x, dict | tuple) else [x])]
    kinds = (float, np.ndarray, np.floating, jax.Array, types.FunctionType)
    return [x for x in nested if isinstance(x, kinds) and not isinstance(x, jax.core.Tracer)]


def _items(container: Any) -> list[Any]:
    return list(container.values() if isinstance(container, dict) else container)


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return set(code.co_names).union(*inner)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _is_library(function: Callable[..., Any]) -> bool:
    return (function.__module__ or "").partition(".")[0] in ("jax", "numpy")


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


class _Same:
    """Compares by identity, and keeps the object alive so that its id is not reused."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value
