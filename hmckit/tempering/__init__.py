"""The tuning of `hmckit.tempered`, and the evidence from its draws."""

from hmckit.tempering.evidence import log_evidence
from hmckit.tempering.records import initial_params
from hmckit.tempering.sampler import Tempered
from hmckit.tempering.transforms import (
    adaptation,
    find_modes,
    fit_reference,
    tune_ladder,
    tune_scales,
    tune_steps,
    tune_sweeps,
)

__all__ = [
    "Tempered",
    "adaptation",
    "find_modes",
    "fit_reference",
    "initial_params",
    "log_evidence",
    "tune_ladder",
    "tune_scales",
    "tune_steps",
    "tune_sweeps",
]
