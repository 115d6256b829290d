"""All the checks of one run, as a pytree that can leave `jit` and `vmap`."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.base import Numeric
from hmckit.diagnostics import ends as end_checks
from hmckit.diagnostics import mixing, tuning
from hmckit.diagnostics.blocks import normalize
from hmckit.diagnostics.checks import Alarm, Finding, Setting
from hmckit.diagnostics.divergences import divergences
from hmckit.trees import namespace


class Run(NamedTuple):
    """The numbers that the checks read. Draws and moments are lists of the leaves to check."""

    draws: list[Numeric]
    means: list[Numeric]
    variances: list[Numeric]
    stats: dict[str, Numeric]
    ends: end_checks.Ends
    facts: tuning.Facts
    num_warmup: Numeric
    energy_target: Numeric
    min_ess: Numeric


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Verdict:
    """The alarms in the order of their findings, and what else a `Result` tells of its run."""

    alarms: tuple[Alarm, ...]
    doubtful: Numeric
    least_ess: Numeric
    moved: Numeric
    straightened: Numeric
    setting: Setting = field(metadata={"static": True})

    def findings(self) -> tuple[Finding, ...]:
        """The alarms that were raised, in words."""
        alarms = jax.device_get(self.alarms)
        return tuple(alarm.finding(self.setting) for alarm in alarms if alarm.raised)


@np.errstate(all="ignore")  # the draws of a failed run may overflow
def judge(run: Run, setting: Setting) -> tuple[Verdict, Numeric, Numeric]:
    """Run every check, in NumPy or JAX. Also return the sticky draws and any summary's table."""
    xp, stats, logdensity = namespace(run), run.stats, run.stats["logdensity"]
    (num_chains, num_draws), facts = logdensity.shape, jax.tree.map(xp.asarray, run.facts)

    watched = run.draws or [logdensity]
    survey = mixing.survey(watched, normalize(stats["log_weight"]) if run.draws else None)
    apart: list[Alarm] = [mixing.disagreement(watched, survey)]
    if run.means and num_chains > 1:
        apart.append(mixing.means_apart(run.means, run.variances, num_draws))
    few_draws = mixing.few_draws(survey, num_chains, num_draws, run.min_ess)
    diverging, sticky = divergences(stats, run.draws, adjusted=setting.tolerance is None)

    unbounded = end_checks.unbounded(run.ends, logdensity, _any(apart))
    alarms: list[Alarm] = [
        tuning.BadStart(facts.bad_start),
        tuning.WrongGradient(facts.wrong_gradient >= 0, facts.wrong_gradient),
        unbounded,
        _unless(unbounded.raised, end_checks.imprecise(run.ends, logdensity)),
        _unless(unbounded.raised, end_checks.stuck(run.ends, stats["acceptance"])),
        diverging,
        tuning.Neck(facts.neck_at >= 0, facts.neck_at),
        *apart,
        few_draws,
        tuning.caps(stats["capped"]),
        _unless(unbounded.raised, tuning.Unsettled(facts.capped, xp.asarray(run.num_warmup))),
    ]
    if setting.tolerance:
        energy_ratio = stats["energy_variance"].mean() / run.energy_target
        alarms.append(tuning.bias(facts, energy_ratio, setting.tolerance))
    if run.draws:  # its message vouches for the quantiles, so it speaks only if all else is well
        alarms.append(_unless(_any(alarms), mixing.noisy_sd(survey, logdensity.size)))
    moved = xp.broadcast_to(facts.moved, (num_chains,))
    alarms.append(tuning.moved(moved, _any(alarms)))
    verdict = Verdict(
        tuple(alarms), _any(alarms), few_draws.least, moved, facts.straightened, setting
    )
    return verdict, sticky, survey.table


def _any(alarms: list[Alarm]) -> Numeric:
    flags = [alarm.raised for alarm in alarms]
    return namespace(flags).stack(flags).any()


def _unless(explained: Numeric, alarm: Any) -> Alarm:
    """Silence an alarm whose cause another one names."""
    return alarm._replace(raised=alarm.raised & ~explained)
