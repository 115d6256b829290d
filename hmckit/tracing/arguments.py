"""`args` reach a model as they were given. If it fails on them, they are converted step by step.

A model may use NumPy or pandas on its data, so nothing is converted that need not be. Each *stage*
is a list of conversions, which are applied in order to every leaf of `args`.
"""

import functools
import numbers
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.tracing.masks import MaskError, explain_refusal

T = TypeVar("T")
Conversion = Callable[[Any], Any]
_OPERATORS = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"]
_COMPARISONS = ["lt", "le", "gt", "ge", "eq", "ne"]
# An error with any of these words comes from the type of some data, which a conversion may cure.
# They only choose which error to show, so no run depends on JAX's keeping them.
_WORDS_ABOUT_TYPES = ("unsupported operand", "requires ndarray", "no attribute 'at'", "pandas")
_DATES = (
    "args hold dates or durations, which JAX cannot compute with. Make them numbers first, as in "
    '(t - t.min()) / np.timedelta64(1, "D").'
)


def check_args(args: Any) -> tuple[Any, ...]:
    """`args` as a tuple."""
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, not {type(args).__name__}. For one, write args=(data,)."
        )
    return tuple(args)


def first_that_works(attempt: Callable[[Callable[[], Any]], T], args: tuple[Any, ...]) -> T:
    """Call `attempt` with ever more converted arguments, until one does not fail.

    It is given a function that makes them, to call inside its trace.
    """
    leaves = jax.tree.leaves(args) if _is_pytree(args) else []
    arrays = [id(x) for x in leaves if isinstance(x, np.ndarray | jax.Array)]
    has_repeated_array = len(set(arrays)) < len(arrays)
    if has_repeated_array:
        args = jax.tree.map(_alias, args)
    errors: list[Exception] = []
    for conversions in _stages(leaves):
        try:
            return attempt(functools.partial(_convert, args, conversions))
        except MaskError:
            raise
        except Exception as error:  # any of the model's own errors may be due to a type
            errors.append(error)
    # The model's real fault is the first error that is not about types, if there is one.
    real_faults = [error for error in errors if not _is_about_types(error)]
    fault = explain_refusal((real_faults or errors)[0])
    if isinstance(fault, TypeError) and any(map(_holds_dates, leaves)):
        fault.add_note(_DATES)
    raise fault


def _is_pytree(args: Any) -> bool:
    try:
        jax.tree.structure(args)
    except (TypeError, ValueError):  # a dict whose keys cannot be sorted
        return False
    return True


def _alias(value: Any) -> Any:
    """A new object for the same data. JAX would make one constant of an array given twice."""
    if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
        return jax.device_put(value, may_alias=False)
    return value.view() if isinstance(value, np.ndarray) else value


def _is_about_types(error: Exception) -> bool:
    if isinstance(error, jax.errors.TracerArrayConversionError):  # NumPy was handed a tracer
        return True
    return any(words in str(error) for words in _WORDS_ABOUT_TYPES)


def _stages(leaves: list[Any]) -> list[tuple[Conversion, ...]]:
    """The lists of conversions that are worth a try, the mildest first."""
    has_pandas = any(map(_is_pandas, leaves))
    stages: list[tuple[Conversion, ...]] = [()]
    if has_pandas:
        stages += [(_to_mixing_pandas,)]
    if any(_is_array(x) and not _is_plain_array(x) for x in leaves):
        stages += [(_to_numpy,)]
    if has_pandas and any(isinstance(x, np.ndarray) for x in leaves):
        stages += [(_to_mixing_pandas, _to_jax)]
    if any(map(_is_frame, leaves)):
        stages += [(_to_columns, _to_numpy), (_to_columns, _to_numpy, _to_jax)]
    if any(map(_is_array, leaves)):
        stages += [(_to_numpy, _to_jax)]
    if any(map(_is_number, leaves)):
        stages += [(_to_numpy, _to_jax, _number_to_jax)]
    return stages


def _convert(args: tuple[Any, ...], conversions: tuple[Conversion, ...]) -> tuple[Any, ...]:
    for conversion in conversions:
        args = jax.tree.map(conversion, args)
    return args


def _is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def _is_frame(value: Any) -> bool:
    return _is_pandas(value) and value.ndim == 2


def _is_plain_array(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype != object


def _is_array(value: Any) -> bool:
    """Whether NumPy can make an array of it, and it is not JAX's already."""
    return hasattr(value, "__array__") and not isinstance(value, type | jax.Array)


def _holds_dates(value: Any) -> bool:
    dtypes = value.dtypes if _is_frame(value) else [getattr(value, "dtype", None)]
    kinds = {getattr(dtype, "kind", None) for dtype in dtypes}
    return "M" in kinds or "m" in kinds  # NumPy's codes for a date and for a duration


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | complex) and not isinstance(value, bool)


def _to_numpy(value: Any) -> Any:
    keeps_mask = isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)
    if not _is_array(value) or keeps_mask:
        return value
    array = np.asarray(value)
    # A slice of a table of mixed types holds its numbers as objects.
    holds_numbers = array.dtype == object and all(isinstance(x, numbers.Real) for x in array.flat)
    return np.array(array.tolist()) if holds_numbers else array


def _to_jax(value: Any) -> Any:
    numeric = type(value) is np.ndarray and value.dtype.kind in "biufc"
    return jax.device_put(value) if numeric else value


def _number_to_jax(value: Any) -> Any:
    return jnp.asarray(value) if _is_number(value) else value


@jax.tree_util.register_pytree_node_class
class _Columns(dict):
    """A DataFrame's columns, by key or by attribute."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"A pandas DataFrame's columns have no attribute {name!r}.")
        return self[name]

    def __len__(self) -> int:
        """The number of rows, as for a DataFrame."""
        return len(next(iter(self.values())))

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return tuple(self.values()), tuple(self.keys())

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], columns: Any) -> "_Columns":
        return cls(zip(names, columns, strict=True))


def _to_columns(value: Any) -> Any:
    return _Columns(value.items()) if _is_frame(value) else value


def _to_mixing_pandas(value: Any) -> Any:
    if not _is_pandas(value):
        return value
    series, frame = _mixing_types()
    return series(value) if value.ndim == 1 else frame(value)


@functools.cache
def _mixing_types() -> tuple[type, type]:
    """A Series and a DataFrame that become arrays when they meet a JAX array, and only then.

    So `df["y"] - mu` works, while `df["y"].std()` still means what it does in pandas.
    """
    pandas = sys.modules["pandas"]

    def mixing(base: type, name: str) -> Callable[[Any, Any], Any]:
        def operator(self: Any, other: Any) -> Any:
            if isinstance(other, jax.Array):
                return getattr(jnp.asarray(self.to_numpy()), name)(other)
            return getattr(base, name)(self, other)

        return operator

    def subclass(base: type, **members: Any) -> type:
        reflected = [f"r{name}" for name in _OPERATORS]
        for name in [*_OPERATORS, *reflected, *_COMPARISONS]:
            members[f"__{name}__"] = mixing(base, f"__{name}__")
        members["__jax_array__"] = lambda self: jnp.asarray(self.to_numpy())
        members["_constructor"] = property(type)  # so that pandas's results are of this type too
        return type(base.__name__, (base,), members)

    series = subclass(pandas.Series, _constructor_expanddim=property(lambda _: frame))
    frame: type = subclass(pandas.DataFrame, _constructor_sliced=series)
    return series, frame
