"""Read the state of a format 1 checkpoint as one of today's."""

from typing import Any

import numpy as np

from hmckit.diagnostics.tuning import Facts
from hmckit.driver.model.tuned import Tuning, in_dtype


def from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    """A finished warm-up carries over whole. An unfinished one begins again from its chains."""
    stage, position, tuning = saved["stage"], saved["states"][0], None
    if "stride" in stage:
        moved = np.isin(np.arange(len(position)), stage["moved"])
        tuning = Tuning(
            params=in_dtype(stage["params"], position.dtype),
            stride=stage["stride"],
            num_steps=saved["num_steps"],
            num_gradients=saved["num_gradients"],
            facts=Facts(stage["capped"], moved, *(stage["bias"] or (0.0, 0))),
            fell_back=stage["used_fallback"],
        )
    first = position if saved["first_positions"] is None else saved["first_positions"]
    new = {"tuning": tuning, "warm-up": None, "spent": saved["num_gradients"], "nesting": None}
    return saved | new | {"first_positions": first, "origins": saved["probe"][0]}
