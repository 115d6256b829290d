"""Turn a finished run into a `Result`, with whatever is doubtful about it."""

from collections.abc import Collection

import jax
import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.diagnostics.blocks import is_traced
from hmckit.diagnostics.checks import Finding, Names, Setting
from hmckit.diagnostics.convergence import ess
from hmckit.diagnostics.ends import Ends, examine
from hmckit.diagnostics.streaming import Moments, merge_moments
from hmckit.diagnostics.summary import Summary, checksum
from hmckit.diagnostics.tuning import Facts
from hmckit.driver.results.result import Result
from hmckit.driver.results.verdict import Run, judge
from hmckit.trees import Layout, flatten, leaf_name

__all__ = ["Ends", "Facts", "conclude", "examine", "least_ess", "warning_text"]

_judge_on_device = jax.jit(judge, static_argnames="setting")


def conclude(
    *,
    draws: PyTree,
    moments: Moments | None,
    stats: dict[str, Numeric],
    params: PyTree,
    num_gradients: Numeric,
    num_warmup: Numeric,
    sampler: str,
    layout: Layout,
    ends: Ends,
    facts: Facts,
    tolerance: float | None,
    energy_target: float,
    notes: tuple[Finding, ...] = (),
    min_ess: float | None = None,
    watched: Collection[str] | None = None,
) -> Result:
    """Check a run: on the device if any of it is traced, and otherwise in NumPy.

    Args:
        draws: What was kept, shaped (chain, draw, ...), or None.
        moments: Streamed moments of each chain, or None.
        stats: As in `Result`, which gains "sticky".
        params: As in `Result`.
        num_gradients: Of all chains, in warm-up and sampling together.
        num_warmup: As in `Result`.
        sampler: As in `Result`.
        layout: Of the flat, unconstrained position.
        ends: From `examine`.
        facts: From warm-up.
        tolerance: An unadjusted sampler's tolerance of bias, and None for an exact one.
        energy_target: The mean squared energy error that an unadjusted sampler aimed at.
        notes: Findings that the host made, such as an interruption.
        min_ess: The ESS that the user asked for.
        watched: Top-level names in the draws or moments that the checks skip.
    """
    traced = is_traced(draws, moments, stats, ends, facts, num_warmup)
    if not traced:
        draws, moments, stats, params, ends, facts = jax.tree.map(
            _on_host, (draws, moments, stats, params, ends, facts)
        )
        num_gradients, num_warmup = int(num_gradients), int(num_warmup)
    kept = _checked_part(draws, watched)
    means, variances = (_checked_part(x, watched) for x in (moments or (None, None))[:2])
    setting = Setting(
        position=Names(tuple(zip(layout.leaf_names(), layout.shapes, strict=True))),
        kept=Names.of(kept if jax.tree.leaves(kept) else {"logdensity": stats["logdensity"]}, 2),
        streamed=Names.of(means, 1),
        dtype=ends.coarsest_value.dtype.name,
        tolerance=tolerance,
        traced=traced,
    )
    run = Run(
        draws=jax.tree.leaves(kept),
        means=jax.tree.leaves(means),
        variances=jax.tree.leaves(variances),
        stats=stats,
        ends=ends,
        facts=facts,
        num_warmup=num_warmup,
        energy_target=energy_target,
        min_ess=float(min_ess or 0),
    )
    verdict, sticky, table = (_judge_on_device if traced else judge)(run, setting)
    with np.errstate(all="ignore"):
        expectations = moments and merge_moments(moments)
    stats = stats | {"sticky": sticky}
    result = Result(draws, stats, params, num_gradients, num_warmup, sampler, notes, expectations)
    result._verdict = verdict
    if table is not None and setting.kept == Names.of(draws, 2):
        result._summary = Summary(list(setting.kept.leaves), table)
        result._summarised = checksum(draws, stats["log_weight"])
    return result


def least_ess(result: Result) -> float:
    """The least bulk or tail ESS of what was checked: the log density if no draws were kept."""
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


def _on_host(leaf: Numeric) -> Numeric:
    return jax.device_get(leaf) if isinstance(leaf, jax.Array) else leaf


def _checked_part(tree: PyTree, skipped: Collection[str] | None) -> PyTree:
    """The tree with None for each leaf that is empty or skipped."""

    def keep(path: tuple[object, ...], leaf: Numeric) -> Numeric:
        return None if leaf.size == 0 or leaf_name(path[:1]) in (skipped or ()) else leaf

    return jax.tree.map_with_path(keep, tree)
