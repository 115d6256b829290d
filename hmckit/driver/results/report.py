"""Turn a finished run into a `Result`, with whatever is doubtful about it."""

from typing import Any

import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.diagnostics.checks import Finding, is_traced
from hmckit.diagnostics.convergence import ess
from hmckit.driver.results.assess import assess, on_host
from hmckit.driver.results.result import Result
from hmckit.trees import flatten


def make_result(
    *,
    draws: PyTree,
    params: PyTree,
    num_gradients: Numeric,
    num_warmup: Numeric,
    sampler: str,
    notes: tuple[Finding, ...] = (),
    **run: Any,
) -> Result:
    """A checked result. `notes` are findings that the host made, and `run` is as in `assess`."""
    verdict, stats, expectations = assess(draws=draws, params=params, num_warmup=num_warmup, **run)
    if not is_traced(verdict):
        draws, params = on_host((draws, params))
        num_gradients = int(num_gradients)
        num_warmup = int(num_warmup)
    result = Result(draws, stats, params, num_gradients, num_warmup, sampler, notes, expectations)
    result._verdict = verdict
    return result


def least_ess(result: Result) -> float:
    """The least ESS of what was checked. It is exact if it is near a limit or `min_ess`."""
    if result._verdict is not None:
        return float(result._verdict.least_ess)
    draws = result.stats["logdensity"] if result.draws is None else result.draws
    sizes = flatten([ess(draws, "bulk"), ess(draws, "tail")])
    return float(np.fmin.reduce(sizes, initial=np.inf))


def warning_text(result: Result) -> str | None:
    """The text of a run's one `SamplingWarning`, if it needs one."""
    messages = [finding.message for finding in result.findings]
    if result.doubtful:
        return "\n- ".join(["These draws may be wrong.", *messages])
    return " ".join(messages) or None
