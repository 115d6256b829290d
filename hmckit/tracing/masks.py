"""JAX has no masked arrays. Refuse a model whose hidden values would be taken as data."""

import re

import numpy as np

from hmckit import fences
from hmckit.tracing.sources import is_conversion

_NAMES_A_MASKED_ARRAY = re.compile(r"masked ?arrays?\b.* (not supported|unsupported)", re.I)
_MESSAGE = (
    "The model uses a NumPy masked array in a way that loses its mask, so the hidden values would "
    "count as data. Use y.compressed(), or y.filled(0) with jnp.where(y.mask, 0, terms)."
)


class MaskError(ValueError):
    """A mask would be lost."""


def explain_refusal(error: Exception) -> Exception:
    """JAX refuses most masked arrays itself, but advises `filled()`, which loses the mask too.

    Only its wording tells that error from others. If a later JAX words it so that it is not
    recognised, the array is still refused, with JAX's own error.
    """
    if not _NAMES_A_MASKED_ARRAY.search(str(error)):
        return error
    explained = MaskError(_MESSAGE)
    explained.__cause__ = error
    return explained


def check_mask(source: np.ndarray, constants: list[np.ndarray]) -> None:
    """Refuse a trace that holds a masked array's data but not its mask, as after `jnp.array`."""
    is_lost = fences.fenced(
        "check masked arrays",
        lambda: _loses_mask(source, constants),
        False,
        loss="A masked array's hidden values may count as data, so remove them yourself.",
    )
    if is_lost:
        raise MaskError(_MESSAGE)


def _loses_mask(source: np.ndarray, constants: list[np.ndarray]) -> bool:
    data = np.ma.getdata(source)
    others = [constant for constant in constants if not is_conversion(constant, data)]
    if len(others) == len(constants):  # the trace does not hold the data
        return False
    arrays = [constant for constant in others if constant.ndim]
    forms = _forms_of(np.ma.getmaskarray(source))
    return not any(is_conversion(array, form) for array in arrays for form in forms)


def _forms_of(mask: np.ndarray) -> list[np.ndarray]:
    """The arrays by which a model might apply a mask: flags or indices, of entries or of rows."""
    forms = [mask, ~mask, np.flatnonzero(mask), np.flatnonzero(~mask)]
    for axis in range(mask.ndim):
        has_hidden = np.asarray(mask.any(axis))
        forms += [has_hidden, ~has_hidden]
    return [form for form in forms if form.ndim]
