"""All the checks of one run, as a pytree that can leave `jit` and `vmap`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import or_
from typing import NamedTuple

import jax
import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.diagnostics import (
    batches,
    endpoints,
    gibbs,
    mixing,
    power_law,
    smoothness,
    tails,
    warmup,
)
from hmckit.diagnostics.blocks import normalize
from hmckit.diagnostics.checks import OF_MIXING, Check, Finding, Names, any_failed
from hmckit.diagnostics.divergences import divergences
from hmckit.diagnostics.streaming import Moments
from hmckit.trees import namespace


class Observed(NamedTuple):
    """The numbers that the checks read. Draws and moments hold lists of the leaves to check."""

    draws: list[Numeric]
    moments: Moments | None
    stats: dict[str, Numeric]
    ends: endpoints.Endpoints
    warmup: warmup.WarmupReport
    num_warmup: Numeric
    energy_target: Numeric
    target_acceptance: Numeric
    checks: tuple[Check, ...]  # the sampler's own
    gibbs_records: dict[str, Numeric]
    gibbs_started_apart: dict[str, Numeric]


class RunOptions(NamedTuple):
    """What the checks know of a run before it starts. It is hashable.

    Attributes:
        position: Names for the flat position.
        kept: Names for the draws that are checked, or the log density's if there are none.
        streamed: Names for the expectations that are checked.
        tolerance: An unadjusted sampler's tolerance of bias, and None for an exact one.
        weighted: Whether the draws may have unequal weights.
        params_given: Whether the user's `params=` took the place of tuning.
        min_ess: What the user asked for, or 0.
    """

    position: Names
    kept: Names
    streamed: Names
    tolerance: float | None
    weighted: bool
    params_given: bool
    own_step: bool
    min_ess: float


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Verdict:
    """The checks in the order of their findings, and what else a `Result` tells of its run."""

    checks: tuple[Check, ...] = ()
    failed: Numeric = None  # their flags, along a last axis
    doubtful: Numeric = False
    least_ess: Numeric = None
    moved: Numeric = None
    straightened: Numeric = None
    position: Names = field(default=Names(()), metadata={"static": True})

    def with_checks(self, checks: Sequence[Check]) -> "Verdict":
        """With these in place of its own."""
        places = np.eye(len(checks), dtype=bool)  # unlike a stack, this compiles to one kernel
        failed = reduce(or_, (x.failed & place for x, place in zip(checks, places, strict=True)))
        bare = tuple(replace(check, failed=None) for check in checks)
        return replace(self, checks=bare, failed=failed, doubtful=failed.any())

    def outcomes(self) -> list[Check]:
        """The checks, each with its flag."""
        return [replace(check, failed=self.failed[..., i]) for i, check in enumerate(self.checks)]

    def findings(self) -> tuple[Finding, ...]:
        """The checks that failed, in words."""
        return tuple(check.finding() for check in jax.device_get(self).outcomes() if check.failed)


@np.errstate(all="ignore")  # the draws of a failed run may overflow
def judge(run: Observed, setting: RunOptions) -> tuple[Verdict, Numeric]:
    """Run every check, in NumPy or JAX. Also return the draws to mark as sticky."""
    xp = namespace(run)
    stats = run.stats
    logdensity = run.stats["logdensity"]
    report = jax.tree.map(xp.asarray, run.warmup)
    position = setting.position
    mixes, sd, least_ess = _mixing(run, setting)
    disagree = any_failed(*(check for check in mixes if check.kind != "ess"))
    stuck = endpoints.stuck(run.ends, stats["acceptance"], position)
    imprecise = endpoints.imprecise(run.ends, logdensity, position)
    diverging, sticky = divergences(stats, run.draws, setting.kept, setting.tolerance is None)
    immobile = [stuck, warmup.caps(stats["capped"])]

    # Causes, the most basic first. Only the first that fails speaks, and it hides its symptoms.
    unmixed = disagree | stuck.failed | report.stalled
    unbounded = endpoints.unbounded(run.ends, logdensity, unmixed, position)
    causes = [*unbounded]
    if setting.params_given:
        target = 1.0 if setting.tolerance else run.target_acceptance
        doubtful = any_failed(*immobile, *diverging, *mixes)
        causes.append(warmup.unsuited_params(stats, target, doubtful))
    causes += [*smoothness.not_finite(stats, report), *imprecise, *smoothness.rough(report)]

    checks = [] if report.bad_index is None else [warmup.bad_index(report.bad_index)]
    checks += [warmup.bad_start(report)]
    checks += [cause.unless(*causes[:i]) for i, cause in enumerate(causes)]
    checks += [warmup.wrong_gradient(report, position)]
    checks += [check.unless(*unbounded) for check in immobile]
    for name, record in run.gibbs_records.items():
        checks += gibbs.never_changed(name, record, run.gibbs_started_apart[name])
    checks += [x.unless(*causes) for x in (*diverging, warmup.unsettled(report, run.num_warmup))]
    if setting.tolerance:
        energy_ratio = stats["energy_variance"].mean() / run.energy_target
        checks += warmup.bias(report, energy_ratio, setting.tolerance, position)
    checks += [*run.checks, *mixes]
    if run.draws:  # these vouch for the quantiles, so they speak only if all else is well
        checks.append(sd.unless(*checks))
        unseen = power_law.unseen_tail(report, least_ess, position, setting.kept)
        checks.append(unseen.unless(*checks))
    moved = xp.broadcast_to(report.moved, (len(logdensity),))
    checks.append(warmup.moved(moved, any_failed(*checks)).unless(*causes))
    verdict = Verdict(
        least_ess=least_ess, moved=moved, straightened=report.straightened, position=position
    )
    return verdict.with_checks(checks), sticky


@np.errstate(all="ignore")
def judge_again(verdict: Verdict | None, draws: PyTree, stats: dict[str, Numeric]) -> Verdict:
    """For a function of a run's draws: its own mixing, and whatever else was wrong with the run."""
    draws = jax.tree.map(lambda x: x if x.size else None, draws)
    leaves = jax.tree.leaves(draws)
    names = Names.of(draws, 2)
    mixes, found, least_ess = mixing.check_draws(leaves, normalize(stats["log_weight"]), names)
    verdict = replace(verdict or Verdict(), least_ess=least_ess)
    checks = [*(check for check in verdict.outcomes() if check.kind not in OF_MIXING), *mixes]
    checks.append(tails.noisy_sd(found, leaves, stats["logdensity"], names).unless(*checks))
    return verdict.with_checks(checks)


def _mixing(run: Observed, setting: RunOptions) -> tuple[list[Check], Check, Numeric]:
    """Of the draws or, if none were kept, of the log density and any streamed means."""
    logdensity = run.stats["logdensity"]
    min_ess = setting.min_ess
    weights = normalize(run.stats["log_weight"]) if run.draws and setting.weighted else None
    leaves = run.draws or [logdensity]
    checks, found, least = mixing.check_draws(leaves, weights, setting.kept, min_ess)
    sd = tails.noisy_sd(found, leaves, logdensity, setting.kept)
    if run.moments is None:
        return checks, sd, least
    pooled = batches.estimate(run.moments, logdensity.size)
    of_means, least_of_means = mixing.check_means(
        run.moments, pooled, logdensity.shape[1], setting.streamed, min_ess
    )
    checks = [x.unless(*(y for y in of_means if y.kind == x.kind)) for x in checks]
    return [*of_means, *checks], sd, namespace(run).minimum(least, least_of_means)
