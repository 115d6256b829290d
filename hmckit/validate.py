"""Checks of arguments, with messages that name the argument and the fix."""

import difflib
import importlib
import numbers
from collections.abc import Collection
from typing import Any


def require_count(argument: str, value: Any, minimum: int = 1) -> int:
    """Return the value as an int. Raise unless it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{argument} must be an int, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{argument} must be at least {minimum}, not {value}.")
    return int(value)


def require_fraction(argument: str, value: float, allow_zero: bool = False) -> None:
    """Raise unless the value lies between 0 and 1."""
    if not (0 < value < 1 or (allow_zero and value == 0)):
        lowest = "at least 0" if allow_zero else "above 0"
        raise ValueError(f"{argument} must be {lowest} and below 1, not {value!r}.")


def require_choice(argument: str, value: Any, choices: Collection[str]) -> None:
    """Raise unless the value is one of the names in `choices`, and suggest the nearest."""
    if not isinstance(value, str) or value not in choices:
        close = difflib.get_close_matches(str(value).lower(), list(choices), n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"Unknown {argument} {value!r}.{hint} Choose from {', '.join(choices)}.")


def require_extra(name: str, extra: str | None = None) -> Any:
    """Import an optional library, or say how to install it and which extra has it."""
    extra = extra or name
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs {name}, which is not installed. Run: pip install {name}, or in a clone "
            f"of hmckit: pip install '.[{extra}]' (the extra hmckit[{extra}])."
        ) from error
