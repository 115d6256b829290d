"""The checks behind `SamplingWarning`. Each returns its findings, which are usually none."""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.base import Params, PyTree, State
from hmckit.diagnostics.convergence import nested_rhat
from hmckit.diagnostics.streaming import Moments
from hmckit.diagnostics.summary import Summary, summarize
from hmckit.dynamics.metrics import marginal_variances
from hmckit.trees import Layout, coordinate, flatten

_FALSE_ALARMS = 0.005  # of the R-hat check, over all coordinates together
_ENOUGH = 400  # effective draws (Vehtari et al., 2021)
_LONGER = "Raise num_draws or thin, or reparameterise."


class Finding(NamedTuple):
    """One reason to doubt a run.

    Attributes:
        kind: "divergences", "rhat", "ess", "modes", "stuck", "unbounded", "precision", "caps",
            "bias", "warmup_cap", "moved_chains", "interrupted" or "checkpoint".
        parameter: The coordinate most concerned, by its pytree path, if there is one.
        message: What was seen, its likely cause and the remedy.
    """

    kind: str
    parameter: str | None
    message: str


def num_superchains(num_chains: int) -> int:
    """Into how many groups nested R-hat divides consecutive chains."""
    return 8 if num_chains >= 64 else 4


def mixing(draws: PyTree, summary: Summary, logdensity: np.ndarray) -> list[Finding]:
    """Do the chains agree, and are there enough effective draws?"""
    (num_chains, num_draws), findings = logdensity.shape, []
    if summary.mean.size == 0:
        return mixing({"logdensity": logdensity}, summarize({"logdensity": logdensity}), logdensity)
    ess = np.fmin(summary.ess_bulk, summary.ess_tail)
    short = num_chains >= 16 and num_draws < 400
    if short:
        groups = num_superchains(num_chains)
        size = num_chains // groups
        grouped = jax.tree.map(lambda x: x[: groups * size], draws)
        rhat, label = flatten(nested_rhat(grouped, groups)), "nested R-hat"
        # At equilibrium, each chain is worth one draw at the least.
        limit = np.sqrt(1.01 + _chance_ratio(groups - 1, ess.size) / size)
        ess = np.fmax(ess, num_chains)
    else:
        rhat, label = summary.rhat, "R-hat"
        expected = 2 * num_chains / np.fmax(summary.ess_bulk, max(_ENOUGH, 20 * num_chains))
        limit = np.sqrt(1 + 1.5 * expected * _chance_ratio(2 * num_chains - 1, 2 * ess.size))
        limit = np.maximum(limit, 1.01)

    apart = _separated(draws, summary) if num_draws >= 20 and num_chains > 1 else None
    if apart:
        message = (
            f"The chains are in separate modes of {apart} (R-hat is high, though each mixes well "
            "alone), so the modes' weights are unknown. Remove any symmetry, for example with "
            "constraints.ordered, or weigh the modes with hmckit.evidence."
        )
        findings.append(Finding("modes", apart, message))
    elif (rhat > limit).any():
        worst = int(np.nanargmax(np.where(rhat > limit, rhat, 0)))
        message = (
            f"The {label} is {rhat[worst]:.3f} for {_among(summary, worst, rhat > limit)}: the "
            f"chains disagree, so they have not converged. Raise num_warmup. {_LONGER}"
        )
        findings.append(Finding("rhat", summary.name(worst), message))

    needed = np.clip(logdensity.size / 5, _ENOUGH / 4, _ENOUGH)
    ess = np.where(np.isnan(ess) & (num_draws < 8), logdensity.size, ess)
    # Each of many coordinates is one more chance of a mean that is off by 3/√needed sds.
    z = 3 * np.sqrt(np.fmax(ess, needed) / needed)[~np.isnan(ess)]
    if not short and np.sum(0.8 * np.exp(-(z**2) / 2) / z) > 0.1:
        needed *= max(1, (NormalDist().inv_cdf(0.05 / ess.size) / 3) ** 2)
    if (ess < needed).any():
        worst = int(np.nanargmin(ess))
        message = (
            f"The effective sample size (ESS) is only {ess[worst]:.0f} for "
            f"{_among(summary, worst, ess < needed)}, where {needed:.0f} is needed. The run is too "
            f"short for how slowly it mixes. {_LONGER}"
        )
        findings.append(Finding("ess", summary.name(worst), message))
    return findings


def streamed_mixing(moments: Moments, logdensity: np.ndarray) -> list[Finding]:
    """With no draws, judge by the log density and by how far the chains' means lie apart."""
    trace = {"logdensity": logdensity}
    findings, num_chains = mixing(trace, summarize(trace), logdensity), len(logdensity)
    if num_chains == 1:
        return findings
    between = flatten(moments.mean, 1).var(axis=0, ddof=1)
    within = flatten(moments.variance, 1).mean(axis=0)
    # Rare events, such as a bin that one chain has seen, say nothing about mixing.
    ratio = np.where(flatten(moments.variance, 1).all(axis=0), between / (within + 1e-38), 0)
    each = max(_ENOUGH / num_chains, 0.5) if logdensity.size >= _ENOUGH else logdensity.shape[1] / 4
    if ratio.max() > _chance_ratio(num_chains - 1, ratio.size) / each:
        name = Layout.of(jax.tree.map(lambda x: x[0], moments.mean)).name(ratio.argmax())
        message = (
            f"R-hat is {np.sqrt(1 + ratio.max()):.3f} for {name}: the chains' means disagree, so "
            f"they mix slowly or are in separate modes. {_LONGER}"
        )
        findings.append(Finding("rhat", name, message))
    return findings


def stuck(first: Any, last: np.ndarray, acceptance: np.ndarray, layout: Layout) -> list[Finding]:
    """Chains that hardly ever accept, and coordinates that end where they began."""
    if acceptance.shape[1] < 20:
        return []
    same = first == last
    chains = (same.mean(axis=1) > 0.5) | (acceptance.mean(axis=1) < 0.1 - 1 / acceptance.shape[1])
    frozen = same.all(axis=0) & (len(same) > 1)
    if chains.sum() <= len(chains) // 100 and not frozen.any():
        return []
    name = layout.name(frozen.argmax() if frozen.any() else same.sum(axis=0).argmax())
    which = (
        f"Chains {np.flatnonzero(chains)[:8].tolist()} are" if chains.any() else "Every chain is"
    )
    message = (
        f"{which} stuck: {name} hardly moves. The step is too large for that region, or too small "
        "for the floats to register. Check that the gradient is right, rescale, or start elsewhere."
    )
    return [Finding("stuck", name, message)]


def unbounded(
    starts: np.ndarray,
    last: np.ndarray,
    logdensity: np.ndarray,
    mixed: list[Finding],
    layout: Layout,
) -> list[Finding]:
    """A coordinate that has run far away without converging."""
    distance = abs(last).max(axis=0) / (1 + abs(starts).max(axis=0))
    # A positive parameter runs away in its logarithm, and the Jacobian rises until it overflows.
    overflow = np.log(np.finfo(last.dtype).max)
    at_overflow = (abs(abs(last).max(axis=0) - overflow) < 0.06 * overflow) & (distance > 20)
    ran_away = np.where(at_overflow, np.inf, distance * (distance > 1e5))
    # A posterior may really lie far from its start, but then the chains agree on it.
    unsettled = any(f.kind != "ess" for f in mixed) or logdensity.max() > 0.9 * overflow
    if not (ran_away.any() and unsettled):
        return []
    name = layout.name(ran_away.argmax())
    message = (
        f"{name} drifts without limit, so the density probably does not bound it: the posterior "
        "is improper or not identified in that direction. Give it a proper prior."
    )
    return [Finding("unbounded", name, message)]


def precision(last: State, params: Any, logdensity: np.ndarray, layout: Layout) -> list[Finding]:
    """Floats too coarse for a coordinate's scale, or for the accept test."""
    dtype = last.position.dtype
    remedy = (
        "" if dtype == np.float64 else ", or use float64: jax.config.update('jax_enable_x64', True)"
    )
    metric = params.metric if isinstance(params, Params) else None
    scale = np.sqrt(np.asarray(marginal_variances(metric), float))
    # The gradient shows a narrow direction that the marginal scale does not.
    typical_gradient = np.median(abs(last.gradient.astype(float)), axis=0)
    spacing = np.spacing(abs(last.position)).astype(float)
    coarseness = np.median(spacing * np.maximum(1 / scale, typical_gradient / 3), axis=0)
    if coarseness.max() > 0.1:
        index = coarseness.argmax()
        name = layout.name(index)
        message = (
            f"{dtype} has too little precision for {name}: near {last.position[0, index]:.6g} its "
            f"values are {spacing[0, index]:.2g} apart, which is not small beside the posterior's "
            f"width. Centre and rescale it{remedy}."
        )
        return [Finding("precision", name, message)]
    height = np.median(abs(logdensity))
    if np.spacing(height) > 0.2:
        message = (
            f"{dtype} has too little precision for a log density of size {height:.3g}, whose "
            f"rounding upsets the accept test. Subtract a constant from each of its terms{remedy}."
        )
        return [Finding("precision", None, message)]
    return []


def caps(stats: dict[str, np.ndarray]) -> list[Finding]:
    """Trajectories that reached their loop's cap."""
    capped = stats["capped"]
    if capped.mean() <= 0.01:
        return []
    message = (
        f"{capped.sum()} of {capped.size} draws reached the cap on a trajectory's steps. The step "
        "size is tiny beside the widest direction. Rescale or reparameterise, or raise the cap "
        "(max_steps or max_depth) in hmckit.recipe."
    )
    return [Finding("caps", None, message)]


def bias(
    predicted: tuple[float, int] | None, energy_ratio: float, tolerance: float, layout: Layout
) -> list[Finding]:
    """An unadjusted run's bias. `energy_ratio` is its energy variance over the target."""
    if predicted and predicted[0] == np.inf:
        message = (
            "This sampler is unadjusted, and warm-up ended before its bias could be estimated. "
            "Raise num_warmup, or leave it out."
        )
        return [Finding("bias", None, message)]
    size, name = (predicted[0], layout.name(predicted[1])) if predicted else (0.0, None)
    size = max(size, tolerance * float(energy_ratio) ** (1 / 3) / 2)
    if size <= 1.25 * tolerance:
        return []
    message = (
        f"This sampler is unadjusted, and the bias of {name or 'some coordinate'} may be "
        f"{size:.2g} standard deviations, above the tolerance of {tolerance}. The step is too "
        "large for part of the target. Lower the tolerance in hmckit.recipe, or use the exact "
        "sampler='auto'."
    )
    return [Finding("bias", name, message)]


def _chance_ratio(freedom: int, num_tests: int) -> float:
    """How large χ²/freedom gets by chance in so many tests (Wilson and Hilferty, 1931)."""
    z, variance = NormalDist().inv_cdf(1 - _FALSE_ALARMS / num_tests), 2 / (9 * freedom)
    return (1 - variance + z * variance**0.5) ** 3


def _among(summary: Summary, worst: int, failing: np.ndarray) -> str:
    others = int(failing.sum()) - 1
    return summary.name(worst) + (f" (and {others} more)" if others else "")


def _separated(draws: PyTree, summary: Summary) -> str | None:
    """A coordinate with a gap between chains that each move freely on their own side."""
    for index in np.argsort(-np.nan_to_num(summary.rhat))[:10]:
        if not (summary.rhat[index] > 1.05 and np.isfinite(summary.sd[index])):
            break
        values = coordinate(draws, index) / summary.sd[index]
        variance, jumps = values.var(axis=1), (np.diff(values, axis=1) ** 2).mean(axis=1)
        order = values.mean(axis=1).argsort()
        gaps, widths = np.diff(values.mean(axis=1)[order]), np.sqrt(variance[order])
        mobile = np.median(jumps / (variance + 1e-300)) > 30 / max(values.shape[1], 100)
        if mobile and (gaps > 2 * (widths[1:] + widths[:-1])).any():
            return summary.name(int(index))
    return None
