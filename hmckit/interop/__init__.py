"""Bridges to optional libraries, which are imported only when used."""

import importlib
from typing import Any


def require_extra(name: str) -> Any:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs {name}, which is not installed. Run: pip install {name}, or in a clone "
            f"of hmckit: pip install '.[{name}]' (the extra hmckit[{name}])."
        ) from error
