"""Cache keys for what is not an array: a primitive's parameters, and callbacks."""

import dataclasses
import enum
import functools
import hashlib
import re
import types
from collections.abc import Hashable
from typing import Any

import numpy as np

_PLAIN = (type(None), bool, int, float, complex, str, bytes, type, np.dtype, np.generic, enum.Enum)
# Equinox's error callbacks, and so Diffrax's, hold a traceback that is new at each trace.
_TRACEBACK = ("equinox._errors", "stack")


def digest(*parts: str | np.ndarray) -> str:
    """A short name for texts and arrays, the same in every process."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            hasher.update(f"{len(part)}:{part}".encode())
        else:
            hasher.update(f"{part.dtype}{part.shape}".encode() + part.tobytes())
    return hasher.hexdigest()[:32]


def describe(value: Any, objects: list[Hashable], hides_code: bool) -> str:
    """A parameter as text with no address in it. What text cannot pin down joins `objects`.

    With `hides_code`, a function in it may run while the program compiles, and read anything.
    """
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, tuple | list):
        hides_code &= not hasattr(value, "random_bits")  # a key's generator reads no data
        return f"({','.join(describe(x, objects, hides_code) for x in value)})"
    if isinstance(value, frozenset | set):
        return f"{{{','.join(sorted(describe(x, objects, hides_code) for x in value))}}}"
    if isinstance(value, np.ndarray):
        return digest(value)
    is_function = isinstance(value, types.FunctionType | types.MethodType | functools.partial)
    objects.append(object() if is_function and hides_code else _Object(value))
    if callable(value):
        function = getattr(value, "callback_func", value)
        return getattr(function, "__qualname__", type(function).__qualname__)
    return re.sub(r"0x[0-9a-fA-F]+", "", repr(value))


class _Object:
    """Equal to another that would act alike: a lambda made anew at each trace, for instance.

    A host callback reads its closure when it runs, so two are compared as they are now.
    """

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Object) and _alike(self.value, other.value)


def _alike(a: Any, b: Any, depth: int = 8) -> bool:
    if a is b:
        return True
    if type(a) is not type(b) or not depth:  # a function can be in its own closure
        return False
    if isinstance(a, types.FunctionType) and (
        a.__code__ is not b.__code__ or a.__globals__ is not b.__globals__
    ):
        return False
    try:
        ours = _parts(a)
        theirs = _parts(b)
        if ours is None or theirs is None:
            return isinstance(a, Hashable) and bool(a == b)
    except (TypeError, ValueError):  # an empty cell, or `==` that gives no truth value
        return False
    return len(ours) == len(theirs) and all(
        _alike(x, y, depth - 1) for x, y in zip(ours, theirs, strict=True)
    )


def _parts(value: Any) -> list[Any] | None:
    if isinstance(value, types.FunctionType):
        named = zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
        cells = [c.cell_contents for name, c in named if (value.__module__, name) != _TRACEBACK]
        return [value.__defaults__, *(value.__kwdefaults__ or {}).items(), *cells]
    if isinstance(value, functools.partial):
        return [value.func, value.args, *value.keywords.items()]
    if isinstance(value, tuple | list):
        return list(value)
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if type(value).__name__ == "ClosedRule":  # `custom_vmap` wraps its rule anew at each trace
        return [value.rule]
    return None
