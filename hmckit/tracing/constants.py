"""Make a trace's constants safe to use: true to the user's data, and safe from later edits."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.tracing.masks import check_mask
from hmckit.tracing.precision import made_float, precision_loss
from hmckit.tracing.program import Constant, Hoisted, Listing
from hmckit.tracing.sources import is_conversion


def settle(
    program: Listing, constants: list[Constant], find_sources: Callable[[], list[np.ndarray]]
) -> None:
    """Replace each new NumPy constant by a private copy, and check it against its source."""
    new = {i: c for i, c in enumerate(constants) if not c.settled and _is_on_host(c.value)}
    sizes = {c.aval.size for c in new.values()}
    sources = [x for x in find_sources() if x.size in sizes] if new else []
    originals = _originals(sources, [c.value for c in new.values()])
    with np.errstate(over="ignore"):
        for constant in new.values():
            value = originals.get(id(constant.value), constant.value)
            constant.value = np.array(value, constant.aval.dtype)
    for source in sources:
        if np.ma.is_masked(source):
            check_mask(source, [c.value for c in new.values()])
        else:
            _check_precision(np.asarray(source), program, {i: c.value for i, c in new.items()})
    for constant in new.values():
        constant.settled = True


def _is_on_host(value: Any) -> bool:
    is_array = hasattr(value, "__array__") and not isinstance(value, jax.Array | jax.Ref)
    return is_array or isinstance(value, int | float | complex)


def _originals(sources: list[np.ndarray], converted: list[Any]) -> dict[int, np.ndarray]:
    """The source of each converted array, by the latter's id.

    JAX reuses a conversion for as long as anything refers to it, even if the source has been
    edited since. That also tells whose conversion it is: ask for another, and see which comes.
    """
    arrays = [x for x in sources if type(x) is np.ndarray and x.dtype.itemsize >= 8]
    if not arrays:
        return {}
    with np.errstate(over="ignore"):
        closed = jax.make_jaxpr(lambda: arrays)()
    values = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    results = [x.val if hasattr(x, "val") else values.get(x) for x in closed.jaxpr.outvars]
    ids = set(map(id, converted))
    return {id(y): x for y, x in zip(results, arrays, strict=True) if id(y) in ids}


def _check_precision(source: np.ndarray, program: Listing, values: dict[int, np.ndarray]) -> None:
    """Raise an error if the program holds the source in 32 bits, and that destroys it."""
    narrow = {i: x for i, x in values.items() if x.size == source.size and x.itemsize == 4}
    if not narrow or not (precision_loss(source, True) or precision_loss(source, False)):
        return
    for i, value in narrow.items():
        if not is_conversion(value, source):
            continue
        loss = precision_loss(source, as_float=value.dtype.kind == "f")
        if not loss and Hoisted(i) in made_float(program):
            loss = precision_loss(source, as_float=True)
        if loss:
            raise ValueError(loss)


def _pick(vector: Any, index: int) -> jax.Array:
    return jax.lax.index_in_dim(vector, index, keepdims=False)


class Packing(NamedTuple):
    """Where each constant is among a program's arguments. Numbers share a vector for each dtype."""

    places: tuple[tuple[int, int | None], ...]

    def unpack(self, arguments: Sequence[Any], pick: Callable[..., Any] = _pick) -> list[Any]:
        """The constants, one by one."""
        return [arguments[i] if j is None else pick(arguments[i], j) for i, j in self.places]


def pack(constants: list[Constant]) -> tuple[Packing, list[Any]]:
    """Few arguments that hold all the constants, since each one adds to the cost of a call."""
    arguments: list[Any] = []
    vectors: dict[np.dtype, int] = {}
    places: list[tuple[int, int | None]] = []
    for constant in constants:
        if constant.is_number and isinstance(constant.value, np.ndarray):
            i = vectors.setdefault(constant.value.dtype, len(arguments))
            if i == len(arguments):
                arguments.append([])
            places.append((i, len(arguments[i])))
            arguments[i].append(constant.value)
        else:
            places.append((len(arguments), None))
            arguments.append(constant.value)
    for dtype, i in vectors.items():
        arguments[i] = np.array(arguments[i], dtype)
    return Packing(tuple(places)), arguments
