"""Checks on the tuning: what warm-up saw, capped trajectories, and an unadjusted sampler's bias."""

from typing import NamedTuple

import numpy as np

from hmckit.base import Numeric
from hmckit.diagnostics.checks import Finding, Setting, listed
from hmckit.trees import namespace

_CAPPED_SHARE = 0.01  # fewer capped trajectories cost nothing in mixing
_BIAS_MARGIN = 1.25  # warm-up aims at the tolerance itself, and its estimate is noisy
_FIRST_ORDER = 0.3  # sds. A larger predicted bias can fall well short of the real one.


class Facts(NamedTuple):
    """What warm-up has to report, as NumPy or JAX arrays. The defaults report nothing.

    Attributes:
        capped: Whether it ended at its cap.
        moved: For each chain, whether it was moved out of a mode of negligible mass.
        bias: The predicted bias in sds: 0 for none, and inf if it was not estimated.
        bias_at: Its flat coordinate.
        bad_start: Whether, under `jit`, some chain had no finite start.
        wrong_gradient: The index of a leaf whose gradient disagrees with the density, or −1.
        neck_at: The flat coordinate of a scale whose funnel's neck the step cannot enter, or −1.
        straightened: For each flat coordinate, whether it is a scale that a map straightened.
    """

    capped: Numeric = False
    moved: Numeric = False
    bias: Numeric = 0.0
    bias_at: Numeric = 0
    bad_start: Numeric = False
    wrong_gradient: Numeric = -1
    neck_at: Numeric = -1
    straightened: Numeric = None


class BadStart(NamedTuple):
    """A chain with no finite start, where no error could be raised."""

    raised: Numeric

    def finding(self, setting: Setting) -> Finding:
        message = (
            "The log density or its gradient is not finite where some chain started. Check this "
            "fit's data and initial_position, and declare any bounds with constraints=."
        )
        return Finding("start", None, message)


class WrongGradient(NamedTuple):
    """A leaf whose gradient is not that of the density."""

    raised: Numeric
    leaf: Numeric

    def finding(self, setting: Setting) -> Finding:
        name, _ = setting.position.leaves[int(self.leaf)]
        message = (
            f"The gradient for {name} disagrees with finite differences of the log density. That "
            "slows an exact sampler and biases an unadjusted one. Check any custom_vjp, custom_jvp "
            "or stop_gradient."
        )
        return Finding("gradient", name, message)


class Neck(NamedTuple):
    """A funnel's neck that the step cannot enter, whether or not a chain tried."""

    raised: Numeric
    at: Numeric

    def finding(self, setting: Setting) -> Finding:
        name = setting.position.at(self.at)
        message = (
            f"The target narrows like a funnel along {name}, and the step is too large to enter "
            f"its neck, so the draws probably miss that tail. {setting.funnel_advice}, or try "
            "sampler='adaptive_step_hmc'."
        )
        return Finding("neck", name, message)


class Unsettled(NamedTuple):
    """A warm-up that ended at its cap."""

    raised: Numeric
    num_steps: Numeric

    def finding(self, setting: Setting) -> Finding:
        message = (
            f"Warm-up reached its cap after {self.num_steps} steps, before the tuning had settled. "
            "The target mixes slowly. Set a larger num_warmup, or reparameterise."
        )
        return Finding("warmup_cap", None, message)


class Moved(NamedTuple):
    """Chains that warm-up took out of a negligible mode."""

    raised: Numeric
    chains: Numeric

    def finding(self, setting: Setting) -> Finding:
        message = (
            f"In warm-up, chains {listed(self.chains)} were trapped in a separate mode of "
            "negligible mass, and were moved to the best chain. There may be other modes that no "
            "chain found: compare runs from other starting points."
        )
        return Finding("moved_chains", None, message)


def moved(chains: Numeric, otherwise_doubtful: Numeric) -> Moved:
    """A mode that half of the chains found by themselves is not a lucky find."""
    return Moved(chains.any() & (otherwise_doubtful | (2 * chains.sum() > chains.size)), chains)


class Caps(NamedTuple):
    """Trajectories that reached their loop's cap."""

    raised: Numeric
    num_capped: Numeric
    num_draws: Numeric

    def finding(self, setting: Setting) -> Finding:
        message = (
            f"{self.num_capped} of {self.num_draws} draws reached the cap on a trajectory's steps. "
            "The step size is tiny beside the widest direction. Rescale or reparameterise, or "
            "raise the cap (max_steps or max_depth) in hmckit.recipe."
        )
        return Finding("caps", None, message)


def caps(capped: Numeric) -> Caps:
    """Were more than a few draws capped?"""
    return Caps(capped.mean() > _CAPPED_SHARE, capped.sum(), np.int64(capped.size))


class Bias(NamedTuple):
    """An unadjusted run's bias in sds: inf if unknown. `at` is −1 if the coordinate is unknown."""

    raised: Numeric
    at: Numeric
    size: Numeric
    estimated: Numeric

    def finding(self, setting: Setting) -> Finding:
        if not self.estimated:
            message = (
                "This sampler is unadjusted, and warm-up ended before its bias could be estimated. "
                "Raise num_warmup, or leave it out."
            )
            return Finding("bias", None, message)
        name = setting.position.at(self.at) if self.at >= 0 else None
        message = (
            f"This sampler is unadjusted, and the bias of {name or 'some coordinate'} may be "
            f"{self.size:.2g} standard deviations or more, and so above the tolerance of "
            f"{setting.tolerance}. The step is too large for part of the target. Lower the "
            "tolerance in hmckit.recipe, or use the exact sampler='auto'."
        )
        return Finding("bias", name, message)


def bias(facts: Facts, energy_ratio: Numeric, tolerance: float) -> Bias:
    """The larger of warm-up's prediction and what the energy variance over its target implies."""
    xp = namespace(facts, energy_ratio)
    # The bias grows as the step's square and the energy variance as its sixth power. At the
    # target, the bias is half of the tolerance.
    size = xp.fmax(facts.bias, tolerance / 2 * energy_ratio ** (1 / 3))
    at = xp.where(facts.bias > 0, facts.bias_at, -1)
    doubtful = (size > _BIAS_MARGIN * tolerance) | (facts.bias > _FIRST_ORDER)
    return Bias(doubtful, at, size, facts.bias < np.inf)
