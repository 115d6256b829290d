"""The record of a warm-up that checkpoints of formats 1 and 2 hold."""

from typing import Any, NamedTuple

from hmckit.base import Numeric


class Facts(NamedTuple):
    """The forerunner of `warmup.WarmupReport`."""

    capped: Numeric = False
    moved: Numeric = False
    bias: Numeric = 0.0
    bias_at: Numeric = 0
    bad_start: Numeric = False
    wrong_gradient: Numeric = -1
    neck_at: Numeric = -1
    straightened: Numeric = None
    bad_index: Any = None
