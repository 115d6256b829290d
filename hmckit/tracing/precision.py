"""Refuse data that 32 bits would destroy, such as timestamps, and let harmless rounding pass.

A *series* is a vector of data, or a column or a row of a table. Its *steps* are the differences
between neighbouring values.
"""

from typing import Any

import jax
import numpy as np

from hmckit.tracing.program import Hoisted, Listing

# A series is destroyed if rounding changes most of its steps by more than this fraction.
_STEP_ERROR = 0.1
# It is not, if rounding is below this fraction of its range. Its steps are then lost only because
# many sorted values lie close together.
_RANGE_ERROR = 1e-5
# Steps this small beside the values are float64's own rounding.
_FLOAT64_NOISE = 1e-14
# Below this size, values that differ only in their last digits are more often one number
# computed in several ways, like `np.diff(grid)`, than measurements with an offset.
_OFFSET = 1000.0
# A shorter row of a table holds different quantities, and is not a series.
_MIN_ROW = 8

_FLOAT32 = np.finfo(np.float32)
_WHOLE = 2.0**24  # beyond this, float32 cannot hold every integer
_LARGEST = float(_FLOAT32.max)
_SMALLEST = float(_FLOAT32.tiny)
_USE_64_BITS = 'turn on 64 bits with jax.config.update("jax_enable_x64", True)'
# These primitives pass on some or all of the values of their first operand, with no arithmetic.
_MOVES = ("device_put", "stage", "copy", "reshape", "squeeze", "transpose", "broadcast_in_dim")
_SELECTS = ("slice", "dynamic_slice", "gather", "convert_element_type")


def precision_loss(data: np.ndarray, as_float: bool) -> str | None:
    """An error message, if converting an array to 32-bit floats or integers destroys it."""
    if not data.size or data.dtype.kind not in "iuf" or data.dtype == np.float32:
        return None
    loss = _float_loss(data) if as_float else _integer_loss(data)
    if loss is None:
        return None
    remedy = _USE_64_BITS
    if _has_64_bits():
        remedy = "keep them in 64 bits. If JAX has met this array in 32 bits before, use a copy"
    return f"The model uses {data.dtype} data of shape {data.shape}, {loss}, or {remedy}."


def check_numbers(handed: list[Any]) -> None:
    """Refuse separate numbers, such as a time and its origin, that float32 cannot tell apart."""
    given: list[Any] = []
    for item in handed:
        given += item if isinstance(item, tuple) else [item]
    large = np.unique([x for x in given if isinstance(x, float) and _WHOLE < abs(x) < _LARGEST])
    if large.size < 2 or _has_64_bits():
        return
    # They are sorted, so each needs comparing only with the next.
    differs = np.diff(large) > _FLOAT64_NOISE * abs(large[1:])
    is_merged = differs & (np.diff(large.astype(np.float32)) == 0)
    if is_merged.any():
        first = is_merged.argmax()
        raise ValueError(
            f"The model uses the numbers {large[first]} and {large[first + 1]}, but float32 loses "
            f"their differences. Subtract an offset from both first, or {_USE_64_BITS}."
        )


def _has_64_bits() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def _integer_loss(data: np.ndarray) -> str | None:
    limits = np.iinfo(np.uint32 if data.dtype.kind == "u" else np.int32)
    if data.dtype.kind == "f" or limits.min <= data.min() <= data.max() <= limits.max:
        return None
    worst = data.max() if data.max() > limits.max else data.min()
    return (
        f"whose value {worst} would wrap around in {limits.dtype}. Subtract an offset or "
        "renumber the values in NumPy first"
    )


def _float_loss(data: np.ndarray) -> str | None:
    if not data.ndim:  # a lone number has no differences to lose, and 1e300 is meant as infinity
        return None
    size = max(float(data.max()), -float(data.min()))
    if not np.isfinite(size):
        data = np.where(np.isfinite(data), data, np.nan)
        size = float(np.fmax.reduce(abs(data), axis=None, initial=0))
    if size > _LARGEST or 0 < size < _SMALLEST:
        fate = "overflow to infinity" if size > 1 else "underflow to zero"
        return (
            f"with values of size {size:.3g} that would {fate} in float32. Rescale them or take "
            "logs in NumPy first"
        )
    series = _destroyed_series(data, size)
    if series is None:
        return None
    centre = np.nanmean(series)
    width = np.nanmax(series) - np.nanmin(series)
    return (
        f"with values near {centre:.6g} that span only {width:.3g}. In float32 they round to "
        f"multiples of {np.spacing(np.float32(abs(centre))):.3g}, which loses their differences. "
        "Centre them in NumPy first, as in t - t[0]"
    )


def _destroyed_series(data: np.ndarray, size: float) -> np.ndarray | None:
    """A column or a row whose differences float32 cannot hold, if there is one."""
    data = data.squeeze()
    if not data.ndim or (data.ndim > 1 and size < _OFFSET):
        return None
    for rows in _as_rows(data):
        low = np.fmin.reduce(rows, axis=1).astype(float)
        high = np.fmax.reduce(rows, axis=1).astype(float)
        sizes = np.maximum(abs(low), abs(high))
        rounding = sizes * _FLOAT32.eps / 2
        is_narrow = (high > low) & (rounding > _RANGE_ERROR * (high - low))
        for i in np.flatnonzero(is_narrow):
            series = rows[i].astype(float)
            # Small values count as measurements only in a vector, where most of them differ.
            is_varied = data.ndim == 1 and np.unique(series).size > max(series.size / 2, _MIN_ROW)
            if (sizes[i] >= _OFFSET or is_varied) and _loses_steps(series, sizes[i]):
                return series
    return None


def _as_rows(data: np.ndarray) -> list[np.ndarray]:
    """Matrices whose rows are all the series in the data."""
    table = data.reshape(-1, data.shape[-1])
    if data.ndim == 1:
        return [table]
    if table.shape[1] < _MIN_ROW:
        return [table.T]
    return [table.T, table]


def _loses_steps(series: np.ndarray, size: float) -> bool:
    """Whether float32 changes most of the steps, of those that are not float64's own noise."""
    steps = np.diff(series)
    rounded = np.diff(series.astype(np.float32).astype(float))
    real = abs(steps) > _FLOAT64_NOISE * size
    lost = real & (abs(rounded - steps) > _STEP_ERROR * abs(steps))
    return 2 * lost.sum() > real.sum()


def made_float(program: Listing) -> set[int | Hoisted]:
    """The operands that a program converts to floats before it does any arithmetic on them.

    The steps are read backwards, so that each conversion is followed to the operand it began as.
    A slot is the number by which later steps refer to an input or to a step's output.
    """
    found: set[int | Hoisted] = set()
    slot = program.num_inputs + sum(len(step.avals) for step in program.steps)
    for step in reversed(program.steps):
        slot -= len(step.avals)  # that of this step's first output
        name = step.primitive.name
        converts = name == "convert_element_type" and step.params["new_dtype"].kind == "f"
        passes_on = name in _MOVES + _SELECTS and slot in found
        reached = []
        if step.kind in ("call", "scan", "checkpoint"):
            (body,) = step.bodies
            # The step's operands are the body's constants, and then its inputs.
            places = [
                x.number if isinstance(x, Hoisted) else body.num_constants + x
                for x in made_float(body)
            ]
            reached = [step.operands[i] for i in places if i < len(step.operands)]
        elif converts or passes_on:
            reached = [step.operands[0]]
        found.update(x for x in reached if isinstance(x, int | Hoisted))
    return {x for x in found if isinstance(x, Hoisted) or x < program.num_inputs}
