"""Find the user's own arrays, the *sources*, from which JAX made the constants of a trace.

A trace holds only JAX's copy of an array. That has no mask, has 32 bits, and may date from before
an edit. JAX does not say what it copied, so the sources are found in two ways: by watching the
arguments of each call into JAX, and by searching the function's closure, globals and attributes.
"""

import contextlib
import functools
import sys
import types
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from hmckit.fences import fenced, report
from hmckit.tracing.rules import JAX_FOLDER

# The search must stay quick beside the trace, so it stops after this many objects.
_MAX_VISITS = 2000
# For the same reason, a list or a dict with more items than this is not opened.
_MAX_ITEMS = 200
# How many lists or dicts deep an argument of a call into JAX is opened.
_MAX_NESTING = 4
# The functions of these packages hold no data of the user's, and are not searched.
_NOT_SEARCHED = ("jax", "numpy", "scipy", "pandas")

_WATCHING = "watch which arrays a model hands to JAX"
_WITHOUT_WATCHING = (
    "So only arrays in args, closures, globals and attributes are checked for a lost mask, lost "
    "precision or an edit in place."
)

_JITTED = type(jax.jit(abs))
# The jitted functions that have been watched once.
_watched: weakref.WeakSet[Any] = weakref.WeakSet()


@contextlib.contextmanager
def watching(handed: list[Any], function: Any, args: tuple[Any, ...]) -> Iterator[None]:
    """Append to `handed` all that is passed to JAX while `function` is traced."""
    is_jitted = isinstance(function, _JITTED) and not isinstance(function, types.FunctionType)
    if is_jitted and function in _watched:
        leaves = jax.tree.leaves(args)
        if all(map(_is_plain, leaves)):
            # JAX reuses its trace, and so is handed only the arguments. To watch for those would
            # double the time.
            yield
            handed += leaves
            return
    with _hooked(handed):
        yield
    if is_jitted:
        _watched.add(function)


def _is_plain(leaf: Any) -> bool:
    return type(leaf) in (np.ndarray, int, float) or isinstance(leaf, jax.Array)


@contextlib.contextmanager
def _hooked(handed: list[Any]) -> Iterator[None]:
    """Have Python show us each call that this thread makes, and keep the arguments of JAX's."""
    errors: list[Exception] = []
    has_seen_a_call = False

    def observe(frame: types.FrameType, event: str, _: Any) -> None:
        nonlocal has_seen_a_call
        try:
            if event == "call" and not errors and _enters_jax(frame):
                handed.extend(frame.f_locals.values())
                has_seen_a_call = True
        except Exception as error:  # Python would raise it in the middle of the user's function
            errors.append(error)

    remove = fenced(_WATCHING, functools.partial(_install, observe), None, loss=_WITHOUT_WATCHING)
    if remove is None:
        yield
        return
    try:
        yield
    finally:
        remove()
    if errors:
        report(_WATCHING, errors[0], _WITHOUT_WATCHING)
    elif not has_seen_a_call:  # the trace itself begins with one
        report(_WATCHING, "no call into JAX was seen", _WITHOUT_WATCHING)


def _enters_jax(frame: types.FrameType) -> bool:
    """Whether a frame is that of a function of JAX's, called from outside JAX."""
    caller = frame.f_back
    if caller is None or caller.f_code.co_filename.startswith(JAX_FOLDER):
        return False
    return frame.f_code.co_filename.startswith(JAX_FOLDER)


def _install(observe: Callable[..., None]) -> Callable[[], None]:
    """Install a hook that Python calls at each call, and return the function that removes it.

    Python has two such hooks. A debugger may hold the first, which is the cheaper, and a profiler
    the second. Neither is ever taken from its holder.
    """
    hooks = [(sys.gettrace, sys.settrace), (sys.getprofile, sys.setprofile)]
    for current, install in hooks:
        if current() is None:
            install(observe)
            return functools.partial(_remove, observe, current, install)
    raise RuntimeError("a debugger and a profiler hold both of Python's hooks")


def _remove(observe: Callable, current: Callable, install: Callable) -> None:
    if current() is observe:  # if not, a breakpoint in the model has taken the hook over
        install(None)


def find_sources(handed: list[Any], *roots: Any) -> list[np.ndarray]:
    """The arrays of numbers that JAX was handed, or that `roots` refer to. Some may be unused."""
    nearby: list[np.ndarray] = fenced(
        "search a model's closure for its arrays", functools.partial(_arrays_near, roots), []
    )
    by_id = {id(array): array for array in [*_arrays_in(handed), *nearby]}
    return [array for array in by_id.values() if array.dtype.kind in "biufc"]


def is_conversion(constant: np.ndarray, source: np.ndarray) -> bool:
    """Whether a constant holds a real source's values, as far as its dtype can."""
    can_cast = np.can_cast(source.dtype, constant.dtype, "same_kind")
    if constant.size != source.size or source.dtype.kind == "c" or not can_cast:
        return False
    with np.errstate(all="ignore"):
        converted = source.astype(constant.dtype)
    return np.array_equal(constant.ravel(), converted.ravel(), equal_nan=True)


def _arrays_in(values: Iterable[Any], depth_left: int = _MAX_NESTING) -> Iterator[np.ndarray]:
    """The arrays among the arguments of calls, and inside their lists and dicts."""
    for value in values:
        if isinstance(value, np.ndarray):
            yield value
        elif isinstance(value, np.integer) or hasattr(type(value), "to_numpy"):
            yield np.asarray(value)
        elif isinstance(value, dict | tuple | list) and depth_left:
            if not isinstance(value, dict):
                yield from _joined(value)
            yield from _arrays_in(_items_of(value), depth_left - 1)


def _items_of(container: dict | tuple | list) -> list[Any]:
    """What a container holds, or nothing if it is too long to go through."""
    if len(container) > _MAX_ITEMS:
        return []
    return list(container.values() if isinstance(container, dict) else container)


def _joined(items: Any) -> list[np.ndarray]:
    """The array, if any, that `jnp.array` would make of a list before it narrows it to 32 bits."""
    first = items
    while isinstance(first, tuple | list) and first:
        first = first[0]
    if len(items) < 2 or not isinstance(first, float | np.number | np.ndarray):
        return []
    try:
        if any(isinstance(item, np.ma.MaskedArray) for item in items):
            return [np.ma.stack(items)]
        are_of_one_type = len(set(map(type, items))) == 1
        return [np.array(items)] if are_of_one_type else []
    except (TypeError, ValueError):  # it is ragged, or has tracers inside
        return []


def _arrays_near(roots: tuple[Any, ...]) -> list[np.ndarray]:
    """The arrays that can be reached from `roots`, searching the nearest objects first."""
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
    """The objects that `value` refers to, through which a model could reach its data."""
    if isinstance(value, dict | tuple | list):
        return _items_of(value)
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.FunctionType):
        return _referents_of_function(value)
    if isinstance(value, type | types.ModuleType | np.ndarray):
        return []
    return list(getattr(value, "__dict__", {}).values())


def _referents_of_function(function: types.FunctionType) -> list[Any]:
    """Its defaults, the globals that it names, and its closure."""
    package, _, _ = (function.__module__ or "").partition(".")
    if package in _NOT_SEARCHED:
        return []
    found: list[Any] = [function.__defaults__]
    found += [function.__globals__.get(name) for name in _names(function.__code__)]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # the cell is empty
            found.append(cell.cell_contents)
    return found


def _names(code: types.CodeType) -> set[str]:
    """The global names in a function's code, and in that of the functions defined inside it."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names |= _names(constant)
    return names
