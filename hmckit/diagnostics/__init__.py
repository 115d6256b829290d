"""How far to trust draws: effective sample size, R-hat, errors, and streaming expectations."""

from hmckit.diagnostics.checks import Check
from hmckit.diagnostics.convergence import ess, mcse, nested_rhat, rhat
from hmckit.diagnostics.streaming import (
    Moments,
    bin_indicators,
    init_moments,
    merge_moments,
    second_moment_errors,
    update_moments,
)
from hmckit.diagnostics.summary import Summary, summarize

__all__ = [
    "Check",
    "Moments",
    "Summary",
    "bin_indicators",
    "ess",
    "init_moments",
    "mcse",
    "merge_moments",
    "nested_rhat",
    "rhat",
    "second_moment_errors",
    "summarize",
    "update_moments",
]
