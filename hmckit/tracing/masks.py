"""JAX has no masked arrays. Refuse a model whose hidden values would be taken as data."""

import numpy as np

from hmckit.tracing.sources import is_conversion

_MESSAGE = (
    "The model uses a NumPy masked array in a way that loses its mask, so the hidden values would "
    "count as data. Use y.compressed(), or y.filled(0) with jnp.where(y.mask, 0, terms)."
)


class MaskError(ValueError):
    """A mask would be lost."""


def explain_refusal(error: Exception) -> Exception:
    """JAX refuses most masked arrays itself, but advises `filled()`, which loses the mask too."""
    if "masked arrays are not supported" not in str(error):
        return error
    explained = MaskError(_MESSAGE)
    explained.__cause__ = error
    return explained


def check_mask(source: np.ndarray, constants: list[np.ndarray]) -> None:
    """Refuse a trace that holds a masked array's data but not its mask, as after `jnp.array`."""
    data = np.ma.getdata(source)
    mask = np.ma.getmaskarray(source)
    others = [c for c in constants if not is_conversion(c, data)]
    if len(others) == len(constants):
        return
    forms = [mask, ~mask, np.flatnonzero(mask), np.flatnonzero(~mask)]
    forms += [f(mask.any(axis)) for axis in range(mask.ndim) for f in (np.asarray, np.invert)]
    forms = [form for form in forms if form.ndim]
    if not any(is_conversion(c, form) for c in others if c.ndim for form in forms):
        raise MaskError(_MESSAGE)
