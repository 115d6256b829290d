"""All the checks of one run, as a pytree that can leave `jit` and `vmap`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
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
    undefined,
    warmup,
)
from hmckit.diagnostics.blocks import normalize
from hmckit.diagnostics.checks import OF_MIXING, Check, Finding, Names, any_failed
from hmckit.diagnostics.divergences import divergences
from hmckit.diagnostics.streaming import Moments
from hmckit.trees import namespace


class Observed(NamedTuple):
    """The numbers that the checks read. Any of them may be traced.

    Attributes:
        draws: The leaves of the draws that are to be checked.
        moments: Those of each chain's batches, with lists of the leaves to be checked, or None.
        stats: As in `Result`.
        ends: What the chains' first and last states show.
        warmup: What the start and the warm-up saw.
        num_warmup: As in `Result`.
        energy_target: The mean squared energy error that an unadjusted sampler aimed at.
        target_acceptance: The acceptance that an exact sampler aimed at.
        checks: The sampler's and the user's own.
        gibbs_records: For each leaf that Gibbs updates set, its draws or its checksums.
        gibbs_started_apart: For each such leaf, whether the chains' starts put it to a test.
    """

    draws: list[Numeric]
    moments: Moments | None
    stats: dict[str, Numeric]
    ends: endpoints.Endpoints
    warmup: warmup.WarmupReport
    num_warmup: Numeric
    energy_target: Numeric
    target_acceptance: Numeric
    checks: tuple[Check, ...]
    gibbs_records: dict[str, Numeric]
    gibbs_started_apart: dict[str, Numeric]


class RunDescription(NamedTuple):
    """What the checks know of a run before it starts. It is hashable, and static under `jit`.

    Attributes:
        position: Names for the flat position.
        kept: Names for the draws that are checked, or the log density's if there are none.
        streamed: Names for the expectations that are checked.
        tolerance: An unadjusted sampler's tolerance of bias, and None for an exact one.
        weighted: Whether the draws may have unequal weights.
        params_given: Whether the user's `params=` took the place of tuning.
        own_step: Whether the user's own adaptation or value set the step size.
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

    @property
    def smaller_step(self) -> str:
        """How the user of this run gets a smaller step, in words that follow "try"."""
        if self.params_given:
            return "a smaller step size in params="
        if self.own_step:
            return (
                "a smaller step size, through the value or the adaptation that you gave for it "
                "(lower the target of energy_variance, or raise that of dual_averaging)"
            )
        if self.tolerance:
            return "a lower tolerance in hmckit.recipe"
        return "target_acceptance=0.99 in hmckit.recipe"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Verdict:
    """The checks in the order of their findings, and what else a `Result` tells of its run.

    Attributes:
        checks: The checks, without their flags.
        failed: Their flags, in one array with the checks along its last axis.
        doubtful: Whether any of them failed.
        least_ess: The least ESS of what was checked.
        moved: For each chain, whether warm-up moved it out of a mode of negligible mass.
        straightened: For each flat coordinate, whether it is a scale whose funnel was straightened.
        position: The names of those coordinates.
    """

    checks: tuple[Check, ...] = ()
    failed: Numeric = None
    doubtful: Numeric = False
    least_ess: Numeric = None
    moved: Numeric = None
    straightened: Numeric = None
    position: Names = field(default=Names(()), metadata={"static": True})

    def with_checks(self, checks: Sequence[Check]) -> "Verdict":
        """The same verdict, with these checks in place of its own."""
        # This stacks the flags. Unlike `stack`, it compiles to one kernel.
        failed = np.zeros(len(checks), bool)
        for check, place in zip(checks, np.eye(len(checks), dtype=bool), strict=True):
            failed = (check.failed & place) | failed
        without_flags = tuple(replace(check, failed=None) for check in checks)
        return replace(self, checks=without_flags, failed=failed, doubtful=failed.any())

    def outcomes(self) -> list[Check]:
        """The checks, each with its flag."""
        return [replace(check, failed=self.failed[..., i]) for i, check in enumerate(self.checks)]

    def findings(self) -> tuple[Finding, ...]:
        """The checks that failed, in words."""
        return tuple(check.finding() for check in jax.device_get(self).outcomes() if check.failed)


@np.errstate(all="ignore")  # the draws of a failed run may overflow
def judge(run: Observed, description: RunDescription) -> tuple[Verdict, Numeric]:
    """Run every check, in NumPy or JAX. Also return the draws to mark as sticky.

    One fault often fails many checks. So a check that names a cause comes first, and silences
    those that would only report its symptoms.
    """
    xp = namespace(run)
    report = jax.tree.map(xp.asarray, run.warmup)
    # A NaN acceptance has a check of its own. To the others it is a rejection.
    stats = run.stats | {"acceptance": xp.nan_to_num(run.stats["acceptance"])}
    position = description.position
    tolerance = description.tolerance
    smaller_step = description.smaller_step

    of_mixing, of_sd, least_ess = _mixing(run, description)
    stuck = endpoints.stuck(run.ends, stats["acceptance"], position)
    immobile = [stuck, warmup.caps(stats["capped"])]
    diverging, sticky = divergences(
        stats, run.draws, description.kept, tolerance is None, smaller_step
    )

    # The causes, with the most basic first.
    disagreeing = [check for check in of_mixing if check.kind in ("modes", "rhat")]
    unmixed = any_failed(*disagreeing, stuck) | report.stalled
    unbounded = endpoints.unbounded(run.ends, stats["logdensity"], unmixed, position)
    causes = [*unbounded]
    if description.params_given:
        target = 1.0 if tolerance else run.target_acceptance
        slow = [check for check in of_mixing if check.kind != "undefined"]
        went_wrong = any_failed(*immobile, *diverging, *slow)
        causes.append(warmup.unsuited_params(stats, target, went_wrong))
    causes += smoothness.not_finite(stats, report)
    causes += [endpoints.lost(run.ends, position), smoothness.unknown_acceptance(run.stats)]
    causes += endpoints.imprecise(run.ends, stats["logdensity"], position, run.energy_target)
    causes += smoothness.rough(report)

    checks = []
    if report.bad_index is not None:
        checks.append(warmup.bad_index(report.bad_index))
    checks.append(warmup.bad_start(report))
    checks += _first_to_fail(causes)
    checks.append(warmup.wrong_gradient(report, position))
    if report.stale_map is not None:
        checks.append(warmup.stale_warm_start(report))
    checks += [check.unless(*unbounded) for check in immobile]
    for name, record in run.gibbs_records.items():
        checks += gibbs.never_changed(name, record, run.gibbs_started_apart[name])
    symptoms = [*diverging, warmup.unsettled(report, run.num_warmup)]
    checks += [check.unless(*causes) for check in symptoms]
    if tolerance:
        energy_ratio = stats["energy_variance"].mean() / run.energy_target
        checks += warmup.bias(report, energy_ratio, tolerance, position, smaller_step)
    checks += [*run.checks, *of_mixing]
    if run.draws:  # their messages say that the quantiles hold, which needs all else to be well
        checks.append(of_sd.unless(*checks))
        unseen_tail = power_law.unseen_tail(report, least_ess, position, description.kept)
        checks.append(unseen_tail.unless(*checks))

    num_chains = len(stats["logdensity"])
    moved = xp.broadcast_to(report.moved, (num_chains,))
    checks.append(warmup.moved(moved, any_failed(*checks)).unless(*causes))
    verdict = Verdict(
        least_ess=least_ess, moved=moved, straightened=report.straightened, position=position
    )
    return verdict.with_checks(checks), sticky


@np.errstate(all="ignore")
def judge_again(verdict: Verdict | None, draws: PyTree, stats: dict[str, Numeric]) -> Verdict:
    """Judge a function of a run's draws by its own mixing. The run's other checks remain."""
    draws = jax.tree.map(lambda x: x if x.size else None, draws)
    leaves = jax.tree.leaves(draws)
    names = Names.of(draws, 2)
    of_mixing, found, least_ess = mixing.check_draws(leaves, normalize(stats["log_weight"]), names)
    verdict = replace(verdict or Verdict(), least_ess=least_ess)
    checks = [check for check in verdict.outcomes() if check.kind not in OF_MIXING]
    checks += [undefined.unusable_weights(stats["log_weight"]), *of_mixing]
    checks.append(tails.noisy_sd(found, leaves, stats["logdensity"], names).unless(*checks))
    return verdict.with_checks(checks)


def _first_to_fail(checks: list[Check]) -> list[Check]:
    """The same checks, each silenced by those before it."""
    return [check.unless(*checks[:i]) for i, check in enumerate(checks)]


def _mixing(run: Observed, description: RunDescription) -> tuple[list[Check], Check, Numeric]:
    """Judge the draws or, if none were kept, the log density and any streamed means.

    Returns:
        The checks of mixing, the check of the sds, and the least ESS.
    """
    logdensity = run.stats["logdensity"]
    log_weights = run.stats["log_weight"]
    min_ess = description.min_ess
    bad_weights = undefined.unusable_weights(log_weights)
    weights = normalize(log_weights) if run.draws and description.weighted else None
    leaves = run.draws or [logdensity]
    of_draws, found, least_ess = mixing.check_draws(leaves, weights, description.kept, min_ess)
    of_sd = tails.noisy_sd(found, leaves, logdensity, description.kept)
    if run.moments is None:
        return [bad_weights, *of_draws], of_sd, least_ess

    _, num_draws = logdensity.shape
    pooled = batches.estimate(run.moments, logdensity.size)
    of_means, least_of_means = mixing.check_means(
        run.moments, pooled, num_draws, description.streamed, min_ess
    )
    checks = [bad_weights, *(check.unless(bad_weights) for check in of_means)]
    # The log density's findings would only repeat those of the same kind for the means.
    for check in of_draws:
        checks.append(check.unless(*(other for other in of_means if other.kind == check.kind)))
    return checks, of_sd, namespace(run).minimum(least_ess, least_of_means)
