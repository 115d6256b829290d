"""The default's rule for `Params.length`: of a trajectory, or of the direction's decoherence."""

from dataclasses import dataclass
from typing import Any

from hmckit.adapt.decoherence_length import DECOHERENCE_PER_SAMPLE
from hmckit.base import Numeric
from hmckit.engine.setup import Setup
from hmckit.engine.state import Run
from hmckit.engine.warmup.observations import Observations, is_near_one
from hmckit.engine.warmup.rule import Refit, Rule
from hmckit.trees import namespace

# If the slowest feature's decorrelation is below this, a longer trajectory may pay.
SLOW = 0.5
# The length then grows to what would give this decorrelation in free flight.
_WANTED_DECORRELATION = 0.6
# A longer trajectory pays while d log(ESS) / d log(length) is near 1. Above this, the length grows.
_WORTH_GROWING = 0.7
# Below this, the length is multiplied by `_SHRINK`.
_WORTH_SHRINKING = 0.4
_SHRINK = 0.8
# The least length grows with the target's nonlinearity, until that reaches this value.
_CURVED = 0.25
# It is then longer than a Gaussian's by this fraction.
_CURVED_EXTRA = 0.67
# If more than this share of trajectories diverge, the target is taken to have walls.
_MANY_DIVERGENCES = 0.1
# The length is then cut until a trajectory meets so many walls on average.
_WANTED_WALLS = 0.4
# The most that one refit changes its estimate of the decoherence length by, as a factor.
_LARGEST_DECOHERENCE_CHANGE = 4
# The most steps in a trajectory of "auto". With its jitter, that is under a kernel's cap of 1,024.
_LONGEST_TRAJECTORY = 680


@dataclass(frozen=True)
class LengthRule(Rule):
    """Go as far as the slowest feature needs, while that gains in step with its cost."""

    def offer(self, setup: Setup, run: Run, value: Any) -> Run:
        return run.with_status(length=value)

    def refit(self, setup: Setup, run: Run, seen: Observations) -> Refit:
        if setup.spec.has_trajectories:
            length = _trajectory_length(setup, seen)
        elif setup.spec.has_decoherence:
            length = _decoherence_length(setup, seen)
        else:
            return Refit(run, is_steady=True)
        return Refit(run.with_status(length=length), is_near_one(length / seen.before.length))

    def limit(self, setup: Setup, run: Run, narrowest_scale: Numeric) -> Run:
        if not setup.spec.lengthens_draws:
            return run
        # "auto" meets slow mixing with more transitions in a draw, and not with capped ones.
        longest = setup.length_of(_LONGEST_TRAJECTORY, run.status.step.size)
        return run.with_status(length=namespace(run.status).minimum(run.status.length, longest))


def _trajectory_length(setup: Setup, seen: Observations) -> Numeric:
    xp = namespace(seen.mixing)
    length = seen.before.length
    decorrelation = seen.mixing.decorrelation

    # The ESS of a draw is c / (2 − c) for a decorrelation c. This is d log(ESS) / d log(length).
    gain = seen.mixing.slope * 2 / (2 - xp.minimum(decorrelation, 1))
    growth = xp.minimum(xp.sqrt(_WANTED_DECORRELATION / decorrelation), 1 + gain)
    factor = xp.where((decorrelation < SLOW) & (gain > _WORTH_GROWING), growth, 1)
    factor = xp.where(gain < _WORTH_SHRINKING, _SHRINK, factor)

    curved = xp.minimum(seen.new.curvature.nonlinearity / _CURVED, 1)
    least = setup.first_length * seen.new.narrowest_scale * (1 + _CURVED_EXTRA * curved)
    least = xp.minimum(least, 2 * length)  # a length that walls have cut recovers by degrees
    without_walls = xp.maximum(length * factor * seen.new.length_factor, least)

    # If walls are met at a steady rate, the share of trajectories that meet none is e^(−walls).
    divergence_rate = seen.measured.divergence_rate
    walls = -xp.log1p(-xp.clip(divergence_rate, _MANY_DIVERGENCES, 1 - _MANY_DIVERGENCES))
    between_walls = length * xp.minimum(1, _WANTED_WALLS / walls)
    return xp.where(divergence_rate > _MANY_DIVERGENCES, between_walls, without_walls)


def _decoherence_length(setup: Setup, seen: Observations) -> Numeric:
    """Move towards the paper's L = 0.4·l, where l is the distance between effective samples."""
    xp = namespace(seen.mixing)
    before = seen.before
    draws_per_sample = xp.maximum(2 / seen.mixing.mean_decorrelation - 1, 1)
    distance_per_draw = before.steps_per_draw * before.step.size
    wanted = DECOHERENCE_PER_SAMPLE * draws_per_sample * distance_per_draw
    most = _LARGEST_DECOHERENCE_CHANGE
    # Go halfway, in logarithms. Going the whole way would oscillate.
    length = before.length * xp.sqrt(xp.clip(wanted / before.length, 1 / most, most))
    return xp.maximum(
        length * seen.new.length_factor, setup.first_length * seen.new.narrowest_scale
    )
