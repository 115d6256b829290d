"""Cache keys for what is not an array: a primitive's parameters, and callbacks.

Wherever there is doubt, two things count as different. That costs a compilation, whereas the
opposite mistake would run the wrong program.
"""

import dataclasses
import enum
import functools
import hashlib
import re
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from hmckit.transfers import slabs

# The types whose `repr` says all about a value.
_PLAIN = (type(None), bool, int, float, complex, str, bytes, type, np.dtype, np.generic, enum.Enum)

# Equinox's error callbacks, and so Diffrax's, close over a traceback that is new at each trace.
# It changes no result, so the variable of this module and name is left out of comparisons.
_EQUINOX_TRACEBACK = ("equinox._errors", "stack")

# How far closures within closures are compared. A function can be in its own closure.
_MAX_DEPTH = 8


def digest(*parts: str | np.ndarray | jax.Array) -> str:
    """A short hash of texts and arrays, which is the same in every process."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            hasher.update(f"{len(part)}:{part}".encode())
            continue
        hasher.update(f"{part.dtype}{part.shape}".encode())
        for slab in slabs(part) if isinstance(part, jax.Array) else [part]:
            hasher.update(slab.tobytes())
    return hasher.hexdigest()[:32]


def without_addresses(text: str) -> str:
    """A text without the addresses in memory that `repr` gives, which differ between processes."""
    return re.sub(r"0x[0-9a-fA-F]+", "", text)


def describe(value: Any, objects: list[Hashable], hides_code: bool) -> str:
    """A parameter as text. Whatever text cannot identify is also appended to `objects`.

    With `hides_code`, a function in the parameter may be called while the program compiles, and
    read anything then. So it is never taken for the same, even as itself.
    """
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, tuple | list):
        if hasattr(value, "random_bits"):  # the functions of a key's generator read no data
            hides_code = False
        items = [describe(item, objects, hides_code) for item in value]
        return "(" + ",".join(items) + ")"
    if isinstance(value, frozenset | set):
        items = [describe(item, objects, hides_code) for item in value]
        return "{" + ",".join(sorted(items)) + "}"
    if isinstance(value, np.ndarray):
        return digest(value)

    is_function = isinstance(value, types.FunctionType | types.MethodType | functools.partial)
    objects.append(object() if is_function and hides_code else _Object(value))
    if callable(value):
        function = getattr(value, "callback_func", value)  # JAX wraps the user's callback
        return getattr(function, "__qualname__", type(function).__qualname__)
    return without_addresses(repr(value))


class _Object:
    """Equal to another that would act alike, as does a lambda that is made anew at each trace.

    A host callback reads its closure when it runs, so two closures are compared as they are now.
    """

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Object) and _alike(self.value, other.value, _MAX_DEPTH)


def _alike(ours: Any, theirs: Any, depth_left: int) -> bool:
    if ours is theirs:
        return True
    if type(ours) is not type(theirs) or depth_left == 0:
        return False
    try:
        if isinstance(ours, types.FunctionType) and not _have_same_code(ours, theirs):
            return False
        our_parts = _parts(ours)
        their_parts = _parts(theirs)
        if our_parts is None or their_parts is None:
            return isinstance(ours, Hashable) and bool(ours == theirs)
    except (AttributeError, TypeError, ValueError):
        # A closure has an empty cell, `==` gives no truth value, or a wrapper has changed.
        return False
    if len(our_parts) != len(their_parts):
        return False
    pairs = zip(our_parts, their_parts, strict=True)
    return all(_alike(our_part, their_part, depth_left - 1) for our_part, their_part in pairs)


def _have_same_code(ours: Any, theirs: Any) -> bool:
    return ours.__code__ is theirs.__code__ and ours.__globals__ is theirs.__globals__


def _parts(value: Any) -> list[Any] | None:
    """What decides how a function or a container acts. None if `==` is to compare it."""
    if isinstance(value, types.FunctionType):
        cells = zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
        closure = [
            cell.cell_contents
            for name, cell in cells
            if (value.__module__, name) != _EQUINOX_TRACEBACK
        ]
        keyword_defaults = value.__kwdefaults__ or {}
        return [value.__defaults__, *keyword_defaults.items(), *closure]
    if isinstance(value, functools.partial):
        return [value.func, value.args, *value.keywords.items()]
    if isinstance(value, tuple | list):
        return list(value)
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if type(value).__name__ == "ClosedRule":  # `custom_vmap` wraps its rule anew at each trace
        return [value.rule]
    return None
