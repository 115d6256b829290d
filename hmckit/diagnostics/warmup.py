"""Checks on the start and the tuning: what warm-up saw, unsuitable params, caps and bias."""

from typing import Any, NamedTuple

import numpy as np

from hmckit.base import Numeric
from hmckit.diagnostics.checks import Check, Names
from hmckit.trees import namespace

_CAPPED_SHARE = 0.01  # fewer capped trajectories cost nothing in mixing
_BIAS_MARGIN = 1.25  # warm-up aims at the tolerance itself, and its estimate is noisy
_FIRST_ORDER = 0.3  # sds. A larger predicted bias can fall well short of the real one.
_FAR_BELOW = 0.6  # of the target acceptance: tuning never ends so low
_NEARLY_ALL = 0.75  # of the steps are halved: tuning leaves a few at most
_NEVER_REJECTS = 0.998  # an acceptance higher than tuning ever aims at


class WarmupReport(NamedTuple):
    """What the start and the warm-up saw, as NumPy or JAX arrays. The defaults report nothing.

    Attributes:
        capped: Whether warm-up ended at its cap.
        moved: For each chain, whether it was moved out of a mode of negligible mass.
        bias: The predicted bias in sds: 0 for none, and inf if it was not estimated.
        bias_at: Its flat coordinate.
        bad_start: Whether, under `jit`, some chain had no finite start.
        wrong_gradient: The index of a leaf whose gradient disagrees with the density, or −1.
        straightened: For each flat coordinate, whether it is a scale that a map straightened.
        stalled: Whether warm-up gave up, because `smoothness.review_step` said so.
        jump: From `smoothness.probe`.
        noise: Likewise.
        tail_index: From `power_law.probe`.
        tail_at: Its flat coordinate.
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
    bad_index: Any = None


def bad_index(found: Any) -> Check:
    """An index out of range, where no error could be raised."""
    return Check("index", found.raised, _index_message, {"found": found})


def _index_message(found: Any) -> str:
    return found.message()


def bad_start(warmup: WarmupReport) -> Check:
    """A chain with no finite start, where no error could be raised."""
    message = (
        "The log density or its gradient is not finite where some chain started. Check this "
        "fit's data and initial_position, and declare any bounds with constraints=."
    )
    return Check("start", warmup.bad_start, message)


def wrong_gradient(warmup: WarmupReport, position: Names) -> Check:
    """A leaf whose gradient is not that of the density."""
    message = (
        "The gradient for {name} disagrees with finite differences of the log density. That "
        "slows an exact sampler and biases an unadjusted one. Check any custom_vjp, custom_jvp "
        "or stop_gradient."
    )
    leaves = Names(tuple((name, ()) for name, _ in position.leaves))
    return Check("gradient", warmup.wrong_gradient >= 0, message, {}, warmup.wrong_gradient, leaves)


def unsuited_params(stats: dict[str, Numeric], target: Numeric, doubtful: Numeric) -> Check:
    """Did a run with the user's `params=` go wrong, at a step that tuning would never choose?"""
    acceptance = stats["acceptance"].mean()
    too_large = acceptance < _FAR_BELOW * target
    if "num_halved" in stats:  # halvings keep the draws right, at many times the cost
        wasteful = (stats["num_halved"] / stats["num_steps"]).mean() > _NEARLY_ALL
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
    """A warm-up that ended at its cap."""
    message = (
        "Warm-up reached its cap after {steps} steps, before the tuning had settled. "
        "The target mixes slowly. Set a larger num_warmup, or reparameterise."
    )
    return Check("warmup_cap", warmup.capped, message, {"steps": num_steps})


def moved(chains: Numeric, otherwise_doubtful: Numeric) -> Check:
    """A mode that half of the chains found by themselves is not a lucky find."""
    message = (
        "In warm-up, chains {chains} were trapped in a separate mode of negligible mass, and were "
        "moved to the best chain. There may be other modes that no chain found: compare runs from "
        "other starting points, or try sampler='tempered'."
    )
    failed = chains.sum() > namespace(chains).where(otherwise_doubtful, 0, chains.size // 2)
    return Check("moved_chains", failed, message, {"chains": chains})


def caps(capped: Numeric) -> Check:
    """Did more than a few trajectories reach their loop's cap?"""
    message = (
        f"{{count}} of {capped.size} draws reached the cap on a trajectory's steps. "
        "The step size is tiny beside the widest direction. Rescale or reparameterise, or "
        "raise the cap (max_steps or max_depth) in hmckit.recipe."
    )
    count = capped.sum()
    return Check("caps", count > int(_CAPPED_SHARE * capped.size), message, {"count": count})


def bias(
    warmup: WarmupReport, energy_ratio: Numeric, tolerance: float, position: Names
) -> list[Check]:
    """The larger of warm-up's prediction and what the energy variance over its target implies."""
    xp = namespace(warmup, energy_ratio)
    message = (
        "This sampler is unadjusted, and warm-up ended before its bias could be estimated. "
        "Raise num_warmup, or leave it out."
    )
    unknown = Check("bias", ~(warmup.bias < np.inf), message)
    # The bias grows as the step's square and the energy variance as its sixth power. At the
    # target, the bias is half of the tolerance.
    size = xp.fmax(warmup.bias, tolerance / 2 * energy_ratio ** (1 / 3))
    failed = (size > _BIAS_MARGIN * tolerance) | (warmup.bias > _FIRST_ORDER)
    message = (
        "This sampler is unadjusted, and the bias of {name} may be {size:.2g} standard deviations "
        f"or more, and so above the tolerance of {tolerance}. The step is too large for part of "
        "the target. Lower the tolerance in hmckit.recipe, or use the exact sampler='auto'."
    )
    at = xp.where(warmup.bias > 0, warmup.bias_at, -1)
    return [unknown, Check("bias", failed, message, {"size": size}, at, position).unless(unknown)]
