"""Find the user's own arrays behind the constants of a trace.

A trace holds only what JAX made of them: no mask, 32 bits, and perhaps an earlier conversion.
JAX has no hook on that conversion, so we watch what it is handed, and look around the function.
"""

import contextlib
import functools
import sys
import types
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from hmckit.tracing.rules import JAX_FOLDER

# Looking around is a second line of defence, and must stay quick beside the trace.
_MAX_VISITS = 2000
_MAX_ITEMS = 200
_JITTED = type(jax.jit(abs))
_watched: weakref.WeakSet[Any] = weakref.WeakSet()


@contextlib.contextmanager
def watching(handed: list[Any], function: Any, args: tuple[Any, ...]) -> Iterator[None]:
    """Collect what JAX is handed while `function` is traced."""
    is_jitted = isinstance(function, _JITTED)
    leaves = jax.tree.leaves(args) if is_jitted else []
    is_plain = all(type(x) in (np.ndarray, int, float) or isinstance(x, jax.Array) for x in leaves)
    if is_jitted and is_plain and function in _watched:
        yield  # JAX has its trace, and is handed only the arguments. A hook would double the time.
        handed += leaves
        return
    with _hooked(handed):
        yield
    if is_jitted:
        _watched.add(function)


@contextlib.contextmanager
def _hooked(handed: list[Any]) -> Iterator[None]:
    """Collect the arguments of this thread's calls into JAX, through a hook that is free."""

    def observe(frame: types.FrameType, event: str, _: Any) -> None:
        if event == "call" and (caller := frame.f_back):
            from_outside = not caller.f_code.co_filename.startswith(JAX_FOLDER)
            if from_outside and frame.f_code.co_filename.startswith(JAX_FOLDER):
                handed.extend(frame.f_locals.values())

    # A debugger may hold the first hook, which is the cheaper, and a profiler the second.
    hooks = [(sys.gettrace, sys.settrace), (sys.getprofile, sys.setprofile)]
    free = [(current, install) for current, install in hooks if current() is None]
    if not free:
        yield
        return
    current, install = free[0]
    install(observe)
    try:
        yield
    finally:
        if current() is observe:  # a breakpoint in the model takes the hook over
            install(None)


def find_sources(handed: list[Any], *roots: Any) -> list[np.ndarray]:
    """The arrays of numbers that JAX was handed, or that `roots` refer to. Some may be unused."""
    arrays = {id(x): x for x in [*_arrays_in(handed), *_arrays_near(roots)]}
    return [x for x in arrays.values() if x.dtype.kind in "biufc"]


def is_conversion(constant: np.ndarray, source: np.ndarray) -> bool:
    """Whether a constant holds a source's values, as far as its dtype can."""
    castable = np.can_cast(source.dtype, constant.dtype, "same_kind") and source.dtype.kind != "c"
    if constant.size != source.size or not castable:
        return False
    with np.errstate(all="ignore"):
        converted = source.astype(constant.dtype)
    return np.array_equal(constant.ravel(), converted.ravel(), equal_nan=True)


def _arrays_in(values: Any, depth: int = 4) -> Iterator[np.ndarray]:
    for value in values:
        if isinstance(value, np.ndarray):
            yield value
        elif isinstance(value, np.integer) or hasattr(type(value), "to_numpy"):
            yield np.asarray(value)
        elif isinstance(value, dict) and depth and len(value) <= _MAX_ITEMS:
            yield from _arrays_in(value.values(), depth - 1)
        elif isinstance(value, tuple | list) and depth:
            yield from _joined(value)
            yield from _arrays_in(value if len(value) <= _MAX_ITEMS else (), depth - 1)


def _joined(items: Any) -> list[np.ndarray]:
    """What `jnp.array` would make of a list, before it converts it."""
    first = items
    while isinstance(first, tuple | list) and first:
        first = first[0]
    if len(items) < 2 or not isinstance(first, float | np.number | np.ndarray):
        return []
    try:
        if any(isinstance(x, np.ma.MaskedArray) for x in items):
            return [np.ma.stack(items)]
        return [np.array(items)] if len(set(map(type, items))) == 1 else []
    except (TypeError, ValueError):  # ragged, or with tracers inside
        return []


def _arrays_near(roots: tuple[Any, ...]) -> list[np.ndarray]:
    queue = list(roots)
    seen = {id(root) for root in roots}
    for visits, value in enumerate(queue):
        if visits > _MAX_VISITS:
            break
        for child in _referents(value):
            if not isinstance(child, int | float | str) and id(child) not in seen:
                seen.add(id(child))
                queue.append(child)
    return [value for value in queue if isinstance(value, np.ndarray)]


def _referents(value: Any) -> list[Any]:
    if isinstance(value, dict | tuple | list):
        items = value.values() if isinstance(value, dict) else value
        return list(items) if len(value) <= _MAX_ITEMS else []
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.FunctionType):
        if (value.__module__ or "").partition(".")[0] in ("jax", "numpy", "scipy", "pandas"):
            return []
        found = [value.__defaults__, *map(value.__globals__.get, _names(value.__code__))]
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # it is empty
                found.append(cell.cell_contents)
        return found
    if isinstance(value, type | types.ModuleType | np.ndarray):
        return []
    return list(getattr(value, "__dict__", {}).values())


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return set(code.co_names).union(*inner)
