"""See past JAX's cache of converted arrays, which does not notice an edit in place.

When JAX is handed a 64-bit NumPy array, the *source*, it works with a 32-bit copy, its
*conversion*. It hands out the same conversion for as long as anything refers to it, even if the
source has been edited since. So a new trace can hold old data. Such a conversion is *stale*.
"""

import gc
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.fences import fenced
from hmckit.tracing import rules
from hmckit.tracing.sources import is_conversion


class _Stale(NamedTuple):
    source: np.ndarray
    conversion: np.ndarray


def originals(sources: Sequence[np.ndarray], values: Sequence[Any]) -> dict[int, np.ndarray]:
    """The source to use in place of each of a trace's `values` that may be stale, by its id."""
    wide = converted_by_jax(sources)
    if not wide:
        return {}
    name = "tell JAX's copies of arrays apart by identity"
    found = fenced(name, partial(_by_identity, wide, values), fallback=None)
    return _by_value(wide, sources, values) if found is None else found


def require_current(wide: list[np.ndarray]) -> None:
    """See that no conversion is stale, for a function whose constants cannot be replaced.

    `wide` is from `converted_by_jax`. What keeps a conversion alive is most often the trace of an
    earlier call, in JAX's caches.
    """
    if not _stale_ones(wide):
        return
    jax.clear_caches()
    gc.collect()
    still_stale = _stale_ones(wide)
    if still_stale:
        raise _refusal(still_stale[0].source)


def converted_by_jax(sources: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The sources that are *wide*: plain arrays of 64 bits or more, which JAX may narrow."""
    return [x for x in sources if type(x) is np.ndarray and x.dtype.itemsize >= 8]


def _by_identity(wide: list[np.ndarray], values: Sequence[Any]) -> dict[int, np.ndarray]:
    """Ask JAX for each source's conversion again, and see which of the values comes back."""
    ids = set(map(id, values))
    conversions = _traced_conversions(wide)
    pairs = zip(conversions, wide, strict=True)
    found = {id(conversion): source for conversion, source in pairs if id(conversion) in ids}
    if len(found) < len(wide):
        # Either some source was not used, or JAX gives a new object each time.
        again = _traced_conversions(wide)
        for first, second, source in zip(conversions, again, wide, strict=True):
            if first is not second and not _is_current(np.asarray(first), source):
                raise RuntimeError("an out-of-date copy came back as a new object")
    return found


def _traced_conversions(wide: list[np.ndarray]) -> list[Any]:
    """The object that stands for each source in a new trace."""
    with np.errstate(over="ignore"):
        closed = jax.make_jaxpr(lambda: wide)()
    jaxpr = rules.without_values(closed)
    values = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    return [atom.val if hasattr(atom, "val") else values[atom] for atom in jaxpr.outvars]


def _by_value(
    wide: list[np.ndarray], sources: Sequence[np.ndarray], values: Sequence[Any]
) -> dict[int, np.ndarray]:
    """Recognise a stale conversion by its numbers. Refuse to guess if another array has them."""
    found: dict[int, np.ndarray] = {}
    for stale in _stale_ones(wide):
        has_a_twin = any(is_conversion(stale.conversion, other) for other in sources)
        for value in values:
            if not np.array_equal(np.asarray(value), stale.conversion, equal_nan=True):
                continue
            if has_a_twin or id(value) in found:
                raise _refusal(stale.source)
            found[id(value)] = stale.source
    return found


def _stale_ones(wide: list[np.ndarray]) -> list[_Stale]:
    """The sources for which JAX gives other numbers than they hold now."""
    found = []
    for source in wide:
        with np.errstate(over="ignore"), jax.ensure_compile_time_eval():
            conversion = np.array(jax.device_put(source))
        if not _is_current(conversion, source):
            found.append(_Stale(source, conversion))
    return found


def _is_current(conversion: np.ndarray, source: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        return np.array_equal(conversion, source.astype(conversion.dtype), equal_nan=True)


def _refusal(source: np.ndarray) -> ValueError:
    return ValueError(
        f"A {source.dtype} array of shape {source.shape} has been edited in place, but JAX still "
        "holds a copy from before the edit, and would use that. Give the model a new array, as in "
        "y = y.copy()."
    )
