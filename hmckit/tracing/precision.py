"""Refuse data that 32 bits would destroy, such as timestamps, and let harmless rounding pass."""

from typing import Any

import jax
import numpy as np

from hmckit.tracing.program import Hoisted, Listing

# A series is destroyed if most of the steps between its neighbours change by this fraction,
_STEP_ERROR = 0.1
# unless that is only because many sorted values lie close together in a far wider range.
_RANGE_ERROR = 1e-5
# Steps this small beside the values are float64's own rounding.
_FLOAT64_NOISE = 1e-14
# Below this size, values that differ only in their last digits are more often one number
# computed in several ways, like `np.diff(grid)`, than measurements with an offset.
_OFFSET = 1000.0
_MIN_ROW = 8  # a shorter row of a table holds different quantities, not a series

_FLOAT32 = np.finfo(np.float32)
_WHOLE, _LARGEST = 2.0**24, float(_FLOAT32.max)  # beyond the first, it skips even integers
_USE_64_BITS = 'turn on 64 bits with jax.config.update("jax_enable_x64", True)'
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
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        remedy = "keep them in 64 bits. If JAX has met this array in 32 bits before, use a copy"
    return f"The model uses {data.dtype} data of shape {data.shape}, {loss}, or {remedy}."


def check_numbers(handed: list[Any]) -> None:
    """Refuse separate numbers, such as a time and its origin, that float32 cannot tell apart."""
    given = (x for item in handed for x in (item if isinstance(item, tuple) else [item]))
    large = np.unique([x for x in given if isinstance(x, float) and _WHOLE < abs(x) < _LARGEST])
    if large.size > 1 and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        merged = (np.diff(large.astype(np.float32)) == 0) & (
            np.diff(large) > _FLOAT64_NOISE * abs(large[1:])
        )
        if merged.any():
            a, b = large[merged.argmax() :][:2]
            raise ValueError(
                f"The model uses the numbers {a} and {b}, but float32 loses their differences. "
                f"Subtract an offset from both first, or {_USE_64_BITS}."
            )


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
    if size > float(_FLOAT32.max) or 0 < size < float(_FLOAT32.tiny):
        fate = "overflow to infinity" if size > 1 else "underflow to zero"
        return (
            f"with values of size {size:.3g} that would {fate} in float32. Rescale them or take "
            "logs in NumPy first"
        )
    if (series := _destroyed_series(data, size)) is None:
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
    table = data.reshape(-1, data.shape[-1])
    for lines in [table] if data.ndim == 1 else [table.T, table][: 1 + (len(table.T) >= _MIN_ROW)]:
        low, high = (f.reduce(lines, axis=1).astype(float) for f in (np.fmin, np.fmax))
        sizes = np.maximum(abs(low), abs(high))
        narrow = (high > low) & (sizes * _FLOAT32.eps / 2 > _RANGE_ERROR * (high - low))
        for i in np.flatnonzero(narrow):
            series = lines[i].astype(float)
            varied = data.ndim == 1 and np.unique(series).size > max(series.size / 2, _MIN_ROW)
            if (sizes[i] >= _OFFSET or varied) and _loses_steps(series, sizes[i]):
                return series
    return None


def _loses_steps(series: np.ndarray, size: float) -> bool:
    steps = np.diff(series)
    rounded = np.diff(series.astype(np.float32).astype(float))
    real = abs(steps) > _FLOAT64_NOISE * size
    lost = real & (abs(rounded - steps) > _STEP_ERROR * abs(steps))
    return 2 * lost.sum() > real.sum()


def made_float(program: Listing) -> set[int | Hoisted]:
    """The operands that a program converts to floats before it does any arithmetic on them."""
    found: set[int | Hoisted] = set()
    slot = program.num_inputs + sum(len(step.avals) for step in program.steps)
    for step in reversed(program.steps):
        slot -= len(step.avals)
        name = step.primitive.name
        reached = []
        if step.kind in ("call", "scan", "checkpoint"):
            size = step.bodies[0].num_constants
            inner = [x + size if isinstance(x, int) else x.number for x in made_float(*step.bodies)]
            reached = [step.operands[i] for i in inner if i < len(step.operands)]
        elif (name in _MOVES + _SELECTS and slot in found) or (
            name == "convert_element_type" and step.params["new_dtype"].kind == "f"
        ):
            reached = [step.operands[0]]
        found.update(x for x in reached if isinstance(x, int | Hoisted))
    return {x for x in found if isinstance(x, Hoisted) or x < program.num_inputs}
