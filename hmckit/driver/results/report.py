"""Turn a finished run into a `Result`, with whatever is doubtful about it."""

from collections.abc import Iterator

import jax
import numpy as np

from hmckit.base import PyTree
from hmckit.diagnostics import checks
from hmckit.diagnostics.checks import Finding
from hmckit.diagnostics.divergences import divergences
from hmckit.diagnostics.streaming import merge_moments
from hmckit.driver.results.result import Result
from hmckit.driver.runner import Runner
from hmckit.driver.starts import Origin
from hmckit.driver.tuning.default import DefaultWarmup, Tuned


@np.errstate(all="ignore")  # the draws of a failed run may overflow
def conclude(runner: Runner, origin: Origin, wanted: int) -> Result:
    """The result of the draws made, which are fewer than `wanted` after Ctrl-C."""
    (warming, made, moments, first_positions), recorder = runner.carry, runner.recorder
    tuned, count, layout = warming.stage, min(made, wanted), origin.layout
    recipe = runner.warmup.recipe_for(tuned) if isinstance(runner.warmup, DefaultWarmup) else None
    stats = {name: x[:, :count] for name, x in recorder.statistics.items()}
    result = Result(
        draws=recorder.draws(count),
        stats=stats,
        params=_in_dtype(tuned.params, origin.points.dtype),
        num_gradients=warming.num_gradients + int(stats["num_gradients"].sum(dtype=np.int64)),
        num_warmup=warming.num_steps,
        sampler=recipe.name if recipe else "custom",
        expectations=moments and merge_moments(moments),
    )

    last, tolerance = warming.states, recipe.tolerance if recipe else None
    if moments is None:
        mixing = checks.mixing(result.draws, result.summary(), stats["logdensity"])
    else:
        mixing = checks.streamed_mixing(moments, stats["logdensity"])
    findings = checks.unbounded(origin.points, last.position, stats["logdensity"], mixing, layout)
    if not findings:  # running away causes both of these
        findings += checks.precision(last, tuned.params, stats["logdensity"], layout)
        findings += checks.stuck(first_positions, last.position, stats["acceptance"], layout)
    findings += [
        *divergences(stats, result.draws, unadjusted=tolerance is not None),
        *mixing,
        *checks.caps(stats),
        *_warmup_findings(tuned, warming.num_steps),
    ]
    if recipe and tolerance:
        energy = stats["energy_variance"].mean() / last.momentum.shape[1] / recipe.target
        findings += checks.bias(tuned.bias, energy, tolerance, layout)
    if count < wanted:
        message = f"The run was interrupted after {count} of {wanted} draws, which are returned."
        findings.insert(0, Finding("interrupted", None, message))
    if runner.checkpoint and runner.checkpoint.failure:
        message = (
            f"The checkpoint could not be brought up to date ({runner.checkpoint.failure}). The "
            "last good one remains. This result is whole: keep it with result.save."
        )
        findings.append(Finding("checkpoint", None, message))
    result.findings = tuple(findings)
    return result


def _in_dtype(params: PyTree, dtype: np.dtype) -> PyTree:
    """The values that the kernel saw."""
    return jax.tree.map(lambda x: np.asarray(x, dtype)[()], params)


def _warmup_findings(tuned: Tuned, num_steps: int) -> Iterator[Finding]:
    if tuned.moved:
        yield Finding(
            "moved_chains",
            None,
            f"In warm-up, chains {list(tuned.moved)} were trapped in a separate mode of negligible "
            "mass, and were moved to the best chain. There may be other modes that no chain "
            "found: compare runs from other starting points.",
        )
    if tuned.capped:
        yield Finding(
            "warmup_cap",
            None,
            f"Warm-up reached its cap after {num_steps} steps, before the tuning had settled. "
            "The target mixes slowly. Set a larger num_warmup, or reparameterise.",
        )
