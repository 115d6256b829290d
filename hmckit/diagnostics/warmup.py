"""Checks on the start and the tuning: what warm-up saw, unsuitable params, caps and bias."""

from typing import Any, NamedTuple

import numpy as np

from hmckit.base import Numeric
from hmckit.diagnostics.checks import Check, Names
from hmckit.trees import namespace

_CAPPED_SHARE = 0.01  # fewer capped trajectories cost nothing in mixing
_BIAS_MARGIN = 1.25  # warm-up aims at the tolerance itself, and its estimate is noisy
_FIRST_ORDER = 0.3  # sds. A larger predicted bias can fall well short of the real one.
_FAR_BELOW = 0.6  # times the target acceptance: tuning never ends so low
_NEARLY_ALL = 0.75  # a share of steps that are halved, where tuning leaves a few at most
_NEVER_REJECTS = 0.998  # an acceptance higher than tuning ever aims at


class WarmupReport(NamedTuple):
    """What the start and the warm-up saw, as NumPy or JAX arrays. The defaults report nothing.

    A checkpoint stores these fields by name.

    Attributes:
        capped: Whether warm-up ended at its cap.
        moved: For each chain, whether it was moved out of a mode of negligible mass.
        bias: The predicted bias in sds: 0 for none, and inf if it was not estimated.
        bias_at: Its flat coordinate.
        bad_start: Whether, under `jit`, some chain had no finite start.
        wrong_gradient: The index of a leaf whose gradient disagrees with the density, or −1.
        straightened: For each flat coordinate, whether it is a scale whose funnel was straightened.
        stalled: Whether warm-up gave up, because `smoothness.review_step` said so.
        jump: The largest discontinuity in the log density that `smoothness.probe` found, or 0.
        noise: The typical noise in the log density that it found, or 0.
        tail_index: The Pareto k of a heavy tail that `power_law.probe` found, or 0.
        tail_at: Its flat coordinate.
        stale_map: Whether a warm start's reparameterisation does harm, but could not be dropped.
        bad_index: Under `jit`, the outcome of the check for indices out of range.
    """

    capped: Numeric = False
    moved: Numeric = False
    bias: Numeric = 0.0
    bias_at: Numeric = 0
    bad_start: Numeric = False
    wrong_gradient: Numeric = -1
    straightened: Numeric = None
    stalled: Numeric = False
    jump: Numeric = 0.0
    noise: Numeric = 0.0
    tail_index: Numeric = 0.0
    tail_at: Numeric = 0
    stale_map: Numeric = None
    bad_index: Any = None


def bad_index(found: Any) -> Check:
    """Was an index out of range? This is a finding under `jit`, where no error can be raised."""
    return Check("index", found.raised, _index_message, {"found": found})


def _index_message(found: Any) -> str:
    return found.message()


def bad_start(warmup: WarmupReport) -> Check:
    """Had a chain no finite start? This is a finding under `jit`, where no error can be raised."""
    message = (
        "The log density or its gradient is not finite where some chain started. Check this "
        "fit's data and initial_position, and declare any bounds with constraints=."
    )
    return Check("start", warmup.bad_start, message)


def wrong_gradient(warmup: WarmupReport, position: Names) -> Check:
    """Does the gradient for some leaf disagree with the density?"""
    message = (
        "The gradient for {name} disagrees with finite differences of the log density. That "
        "slows an exact sampler and biases an unadjusted one. Check any custom_vjp, custom_jvp "
        "or stop_gradient."
    )
    leaves = Names(tuple((name, ()) for name, _ in position.leaves))
    leaf = warmup.wrong_gradient
    return Check("gradient", leaf >= 0, message, {}, leaf, leaves)


def stale_warm_start(warmup: WarmupReport) -> Check:
    """Is the run slowed by a reparameterisation that was learned for another density?"""
    message = (
        "The reparameterisation in warm_start= does not suit this density and slows the chains, "
        "but num_warmup left no time to tune without it. Leave out warm_start= or num_warmup=."
    )
    return Check("warm_start", warmup.stale_map, message)


def unsuited_params(stats: dict[str, Numeric], target: Numeric, doubtful: Numeric) -> Check:
    """Did a run with the user's `params=` go wrong, at a step that tuning would never choose?

    `target` is the acceptance that tuning aims at, and `doubtful` says if another check failed.
    """
    acceptance = stats["acceptance"].mean()
    too_large = acceptance < _FAR_BELOW * target
    if "num_halved" in stats:  # halvings keep the draws right, at many times the cost
        steps = namespace(stats).maximum(stats["num_steps"], 1)
        wasteful = (stats["num_halved"] / steps).mean() > _NEARLY_ALL
        too_large = too_large | wasteful
        doubtful = doubtful | wasteful
    too_small = (acceptance > _NEVER_REJECTS) & (target < 1)
    message = (
        "params= does not suit this density: its step is far too {large:small|large}. params= is "
        "used as it is, so it fits only the posterior that it was tuned for. Pass it as "
        "warm_start= to tune it again, or leave it out."
    )
    return Check("params", doubtful & (too_large | too_small), message, {"large": too_large})


def unsettled(warmup: WarmupReport, num_steps: Numeric) -> Check:
    """Did warm-up end at its cap?"""
    message = (
        "Warm-up reached its cap after {steps} steps, before the tuning had settled. "
        "The target mixes slowly. Set a larger num_warmup, or reparameterise."
    )
    return Check("warmup_cap", warmup.capped, message, {"steps": num_steps})


def moved(chains: Numeric, otherwise_doubtful: Numeric) -> Check:
    """Did warm-up have to move so many chains to the best mode that there may be better ones?

    A mode that half of the chains found by themselves was easy to find, so that is no finding. In a
    run that fails another check, any chain that was moved is reported.
    """
    message = (
        "In warm-up, chains {chains} were trapped in a separate mode of negligible mass, and were "
        "moved to the best chain. There may be other modes that no chain found: compare runs from "
        "other starting points, or try sampler='tempered'."
    )
    allowed = namespace(chains).where(otherwise_doubtful, 0, chains.size // 2)
    return Check("moved_chains", chains.sum() > allowed, message, {"chains": chains})


def caps(capped: Numeric) -> Check:
    """Did more than a few trajectories reach their loop's cap?"""
    message = (
        f"{{count}} of {capped.size} draws reached the cap on a trajectory's steps. "
        "The step size is tiny beside the widest direction. Rescale or reparameterise, or "
        "raise the kernel's cap (max_steps or max_depth)."
    )
    count = capped.sum()
    return Check("caps", count > int(_CAPPED_SHARE * capped.size), message, {"count": count})


def bias(
    warmup: WarmupReport,
    energy_ratio: Numeric,
    tolerance: float,
    position: Names,
    smaller_step: str,
) -> list[Check]:
    """May an unadjusted sampler's bias exceed its tolerance, or is that bias unknown?

    There are two estimates, and the larger counts: warm-up's prediction, and what the energy
    errors during sampling imply.

    Args:
        warmup: It holds the prediction.
        energy_ratio: The mean squared energy error during sampling, over its target.
        tolerance: The bias to allow, in sds.
        position: The names of the coordinates.
        smaller_step: How the user of this sampler gets a smaller step, in words that follow "try".
    """
    xp = namespace(warmup, energy_ratio)
    message = (
        "This sampler is unadjusted, and warm-up ended before its bias could be estimated. "
        "Raise num_warmup, or leave it out."
    )
    unpredicted = Check("bias", ~(warmup.bias < np.inf), message)
    message = (
        "This sampler is unadjusted, and its bias cannot be estimated, since some of its energy "
        f"errors are NaN. Try {smaller_step}, or use the exact sampler='auto'."
    )
    unmeasured = Check("bias", xp.isnan(energy_ratio), message).unless(unpredicted)

    # The bias grows as the step's square and the energy variance as its sixth power. At the
    # target, the bias is half of the tolerance.
    implied = tolerance / 2 * energy_ratio ** (1 / 3)
    size = xp.fmax(warmup.bias, implied)
    failed = (size > _BIAS_MARGIN * tolerance) | (warmup.bias > _FIRST_ORDER)
    message = (
        "This sampler is unadjusted, and the bias of {name} may be {size:.2g} standard deviations "
        f"or more, and so above the tolerance of {tolerance}. The step is too large for part of "
        f"the target. Try {smaller_step}, or use the exact sampler='auto'."
    )
    at = xp.where(warmup.bias > 0, warmup.bias_at, -1)
    too_large = Check("bias", failed, message, {"size": size}, at, position)
    return [unpredicted, unmeasured, too_large.unless(unpredicted, unmeasured)]
