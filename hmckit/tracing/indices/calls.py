"""The call behind an indexing step: whose it is, and whether it chose a mode.

A jaxpr is the same for `x.at[i].add(y)` as with `mode="drop"`, so only the call can tell.
"""

import dis
import functools
import itertools
import linecache
import os
import re
from types import CodeType
from typing import NamedTuple

from jax import lax

from hmckit.tracing.replay import Path
from hmckit.tracing.rules import JAX_FOLDER, LIBRARIES

# The parts of JAX that index for ends of their own, as `jnp.bincount` and sparse matrices do.
_BUILT_ON_INDEXING = re.compile(
    r"numpy.(?!indexing|array_methods|vectorize|ufunc)|scipy|sparse|linalg|random|image|third_party"
)
_HMCKIT = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep


class _Frame(NamedTuple):
    code: CodeType
    offset: int  # of the instruction that was running

    @property
    def in_jax(self) -> bool:
        return self.code.co_filename.startswith(JAX_FOLDER)


def is_deliberate(path: Path, indices_are_data: bool) -> bool:
    """Whether JAX or the caller has chosen what an index that is out of range does here."""
    frames = _frames(path)
    inside = [frame.code for frame in itertools.takewhile(lambda f: f.in_jax, frames)]
    names = {code.co_name for code in inside}
    params = path[-1].params
    if "_segment_update" in names or any(
        _BUILT_ON_INDEXING.search(code.co_filename.removeprefix(JAX_FOLDER)) for code in inside
    ):
        return True
    caller = next((frame for frame in frames if not frame.in_jax), None)
    # A library's counters, such as an ODE solver's, are its own affair. The user's data are not.
    if caller and caller.code.co_filename.startswith(LIBRARIES) and not indices_are_data:
        return True
    # No function clips by default, but `vmap` makes a clipped gather of a dynamic slice.
    is_slice = names & {"dynamic_slice", "dynamic_update_slice"}
    if params.get("mode") == lax.GatherScatterMode.CLIP and not is_slice:
        return True
    if (fill := params.get("fill_value")) is not None and fill == 0:  # no default is zero
        return True
    if params.get("mode") == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        # JAX differentiates an update with a gather of its own.
        return path[-1].primitive.name == "gather" and "_scatter_update" in names
    return caller is not None and _passes_mode(caller)


def users_line(path: Path) -> str:
    """Such as "model.py:12, `a[group]`". Empty if no code of the user's was running."""
    outside = (frame for frame in _frames(path) if not frame.in_jax)
    for code, offset in outside:
        # PyTensor writes a graph out as a function of this name.
        if code.co_filename.startswith(_HMCKIT) or code.co_name == "jax_funcified_fgraph":
            break
        if not code.co_filename.startswith(LIBRARIES):
            number = next(line for _, end, line in code.co_lines() if offset < end) or 0
            text = linecache.getline(code.co_filename, number).strip()
            return f"{code.co_filename}:{number}" + (f", `{text}`" if text else "")
    return ""


def _frames(path: Path) -> list[_Frame]:
    """The stack when the step was traced, from the inside out."""
    frames: list[_Frame] = []
    is_shared = False  # the trace of a function such as `jnp.take` may be from another's call
    for step in path:
        own = list(map(_Frame, *step.traceback.raw_frames())) if step.traceback else []
        frames[:0] = itertools.takewhile(lambda f: f.in_jax, own) if is_shared else own
        is_shared |= step.kind == "call" and step.params.get("internal", False)
    return frames


@functools.lru_cache(maxsize=256)
def _passes_mode(caller: _Frame) -> bool:
    """Whether the call that is running has `mode=` or `fill_value=`, or may have in `**options`."""
    code = caller.code
    so_far = itertools.takewhile(lambda x: x.offset <= caller.offset, dis.get_instructions(code))
    *_, before, call = (x for x in so_far if x.opname not in ("PRECALL", "EXTENDED_ARG"))
    if call.opname == "CALL_FUNCTION_EX":
        return before.opname in ("DICT_MERGE", "BUILD_MAP", "BUILD_CONST_KEY_MAP")
    # The names of a call's keywords come just before it.
    has_keywords = before.opname == "KW_NAMES" or call.opname == "CALL_KW"
    return has_keywords and not {"mode", "fill_value"}.isdisjoint(code.co_consts[before.arg or 0])
