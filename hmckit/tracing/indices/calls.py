"""The Python call behind an indexing step: whose it is, and whether it chose a mode.

A jaxpr is the same for `x.at[i].add(y)` as with `mode="drop"`, so only the call can tell whether
an index out of range is meant. This file finds that call in the stack that JAX recorded with the
step, and reads its bytecode. Neither JAX nor Python promises that this will go on working.
"""

import dis
import functools
import itertools
import linecache
import os
import re
from types import CodeType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from hmckit.fences import fenced
from hmckit.tracing import replay
from hmckit.tracing.reader import capture
from hmckit.tracing.replay import Path
from hmckit.tracing.rules import JAX_FOLDER, LIBRARIES, is_indexing

# The files of JAX that index for purposes of their own, as `jnp.bincount` and sparse matrices do.
_BUILT_ON_INDEXING = re.compile(
    r"numpy.(?!indexing|array_methods|vectorize|ufunc)|scipy|sparse|linalg|random|image|third_party"
)

_HMCKIT_FOLDER = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep

# PyTensor writes a PyMC model out as a function of this name, which is no code of the user's.
_PYTENSOR_GRAPH = "jax_funcified_fgraph"


class _Frame(NamedTuple):
    """One level of the stack."""

    code: CodeType
    offset: int  # of the instruction that was running

    @property
    def file(self) -> str:
        return self.code.co_filename

    @property
    def in_jax(self) -> bool:
        return self.file.startswith(JAX_FOLDER)


def is_deliberate(path: Path, indices_are_data: bool) -> bool:
    """Whether JAX or the caller has chosen what an index that is out of range does here.

    If that cannot be told, the answer is yes, so that a correct model is never refused.
    """

    def attempt() -> bool:
        if _is_deliberate(path, indices_are_data):
            return True
        _require_known_answers()
        return False

    return fenced(
        "tell whether an index is out of range on purpose",
        attempt,
        fallback=True,
        loss="So an index that is out of range goes unreported. JAX clamps or drops it.",
    )


def users_line(path: Path) -> str:
    """Such as "model.py:12, `a[group]`". Empty if no code of the user's is known to have run."""
    return fenced("name the line that uses an index", lambda: _users_line(path), fallback="")


def _is_deliberate(path: Path, indices_are_data: bool) -> bool:
    step = path[-1]
    frames = _frames(path)
    in_jax = _innermost_in_jax(frames)
    jax_functions = {frame.code.co_name for frame in in_jax}
    jax_files = [frame.file.removeprefix(JAX_FOLDER) for frame in in_jax]
    caller = next((frame for frame in frames if not frame.in_jax), None)

    # `segment_sum` and its kin are documented to drop such indices.
    if "_segment_update" in jax_functions or any(map(_BUILT_ON_INDEXING.search, jax_files)):
        return True
    # A library, such as an ODE solver, may let its own counters overrun. Indices that come from
    # the user's data are checked even there.
    if caller and caller.file.startswith(LIBRARIES) and not indices_are_data:
        return True
    # No function clips unless it is asked to, but `vmap` turns a dynamic slice into a gather
    # that does.
    mode = step.params.get("mode")
    is_slice = "dynamic_slice" in jax_functions or "dynamic_update_slice" in jax_functions
    if mode == lax.GatherScatterMode.CLIP and not is_slice:
        return True
    # No function fills with zeros unless it is asked to.
    fill_value = step.params.get("fill_value")
    if fill_value is not None and fill_value == 0:
        return True
    if mode == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        # This is the mode of a plain `x[i]`, and also of the gather by which JAX differentiates
        # an update. Only the second is deliberate.
        return step.primitive.name == "gather" and "_scatter_update" in jax_functions
    return caller is not None and _passes_mode(caller)


@functools.cache
def _require_known_answers() -> None:
    """Raise an error unless `_is_deliberate` is right about some calls whose answers are known.

    A new opcode, or a new name for a function inside JAX, raises no error by itself. It would
    only make every index look like a mistake.
    """
    options: dict[str, Any] = {"mode": "drop"}
    cases = [
        (False, lambda x, i: x.at[i].add(x)),
        (True, lambda x, i: x.at[i].add(x, mode="drop")),
        (True, lambda x, i: x.at[i].add(x, **options)),
        (True, lambda x, i: jax.ops.segment_sum(x, i, 2)),
        (True, lambda x, i: jax.numpy.bincount(i, x, length=2)),
    ]
    for expected, function in cases:
        program, _ = capture(jax.make_jaxpr(function)(np.zeros(2, np.float32), np.zeros(2, int)))
        answers = {_is_deliberate(path, True) for path in _indexing_steps(program)}
        if answers != {expected}:
            raise RuntimeError("calls whose meaning is known were misread")


def _indexing_steps(program: Any) -> list[Path]:
    found = []

    def note(path: Path, _: list[Any]) -> list[None]:
        step = path[-1]
        if is_indexing(step.primitive):
            found.append(path)
        return [None] * len(step.avals)

    replay.walk(program, [None] * program.num_constants, [None] * program.num_inputs, note)
    return found


def _users_line(path: Path) -> str:
    for frame in _frames(path):
        if frame.in_jax:
            continue
        if frame.file.startswith(_HMCKIT_FOLDER) or frame.code.co_name == _PYTENSOR_GRAPH:
            break
        if not frame.file.startswith(LIBRARIES):
            number = _line_number(frame)
            text = linecache.getline(frame.file, number).strip()
            return f"{frame.file}:{number}, `{text}`" if text else f"{frame.file}:{number}"
    return ""


def _line_number(frame: _Frame) -> int:
    lines = (line for _, end, line in frame.code.co_lines() if frame.offset < end)
    return next(lines) or 0


def _frames(path: Path) -> list[_Frame]:
    """The stack when the step was traced, from the inside out.

    Each call or loop around the step recorded only its own part of the stack, so these are joined.
    JAX traces one of its own jitted functions, such as `jnp.take`, once for all callers. Inside
    one, the frames outside JAX may be those of another caller, and are left out.
    """
    frames: list[_Frame] = []
    in_jitted_jax = False
    for step in path:
        own = []
        if step.traceback:
            codes, offsets = step.traceback.raw_frames()
            own = list(map(_Frame, codes, offsets))
        if in_jitted_jax:
            own = _innermost_in_jax(own)
        frames = own + frames
        if step.kind == "call" and step.params.get("internal"):
            in_jitted_jax = True
    return frames


def _innermost_in_jax(frames: list[_Frame]) -> list[_Frame]:
    """The frames from the inside out, up to the first that is not JAX's."""
    return list(itertools.takewhile(lambda frame: frame.in_jax, frames))


@functools.lru_cache(maxsize=256)
def _passes_mode(caller: _Frame) -> bool:
    """Whether the call that is running has `mode=` or `fill_value=`, or may have in `**options`."""
    so_far = [
        instruction
        for instruction in dis.get_instructions(caller.code)
        if instruction.offset <= caller.offset
        and instruction.opname not in ("PRECALL", "EXTENDED_ARG")
    ]
    call = so_far[-1]
    before = so_far[-2]
    if call.opname == "CALL_FUNCTION_EX":  # it has `*arguments`, and `**options` if a dict is built
        return before.opname in ("DICT_MERGE", "BUILD_MAP", "BUILD_CONST_KEY_MAP")
    # The instruction just before a call with keywords loads their names. Python marks that
    # instruction until 3.12, and the call from 3.13.
    if before.opname != "KW_NAMES" and call.opname != "CALL_KW":
        return False
    keywords = caller.code.co_consts[before.arg or 0]
    return "mode" in keywords or "fill_value" in keywords
