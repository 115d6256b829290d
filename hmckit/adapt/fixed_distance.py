"""The distance of fixed-distance HMC, by its authors' rule."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hmckit.adapt.limits import LARGEST, bounded
from hmckit.adapt.pooling import like_logdensity, pooled
from hmckit.adapt.units import Change
from hmckit.base import Adaptation, Info, Params, State
from hmckit.parts import full_info
from hmckit.validate import require_count

# The pilot's distance, in steps at the mean speed. It is the authors' value.
_PILOT_LENGTH = 10


class _MeanDistance(NamedTuple):
    """The running mean of how far the pilot's proposals ended from their starts."""

    steps: Array
    distance: Array

    @property
    def tunes(self) -> str:
        return "length"

    def converted(self, change: Change) -> "_MeanDistance":
        return self._replace(distance=change.convert(self.distance))


def fixed_distance(pilot_steps: int = 100, *, axis_name: Hashable | None = None) -> Adaptation:
    """Tune `length` for `fdhmc` (Afshar and Cripps, Section 5).

    A pilot travels D* = 10·ε·E‖p‖, which is too far on purpose. D is then the mean distance
    of its proposals from their starts. Chain it after `dual_averaging`, which the authors
    aim at 0.65, and leave steps after the pilot to tune ε again.

    Args:
        pilot_steps: The pilot's length, for which the authors take 500. Its later steps count
            for more.
        axis_name: The named axis of chains to pool over.

    Returns:
        An `Adaptation`.

    Raises:
        TypeError: If `pilot_steps` is not an int.
        ValueError: If `pilot_steps` is below 1, or the transform is given a kernel other than
            `fdhmc`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.fdhmc(lambda x: -0.5 * jnp.sum((x / 10) ** 2))
        >>> state = kernel.init(key, jnp.ones(3))
        >>> transform = hmckit.adapt.fixed_distance()
        >>> _, params, _ = hmckit.warmup(key, kernel, state, hmckit.Params(5.0), transform, 200)
        >>> bool(10 < params.length < 40)
        True
    """
    require_count("pilot_steps", pilot_steps)

    def init(params: Params, state: State) -> _MeanDistance:
        # `fdhmc` keeps its last proposal's distance in `extra`. Other kernels keep no array there.
        if not hasattr(state.extra, "shape"):
            raise ValueError("fixed_distance tunes hmckit.fdhmc only. For others use chees.")
        length = bounded(like_logdensity(params.length, state), LARGEST)
        return _MeanDistance(steps=like_logdensity(0, state), distance=length)

    def update(
        tuning: _MeanDistance, params: Params, state: State, info: Info
    ) -> tuple[Params, _MeanDistance]:
        info = full_info(info, state.logdensity.dtype)
        steps = tuning.steps + 1
        reached = jnp.where(info.diverged, tuning.distance, bounded(state.extra, LARGEST))
        reached = pooled(reached, axis_name)
        # This rate weighs step t in proportion to t. After the pilot, the mean stays as it is.
        rate = jnp.where(steps <= pilot_steps, 2 / (steps + 1), 0)
        distance = jnp.maximum(tuning.distance + rate * (reached - tuning.distance), 1 / LARGEST)

        step_size = like_logdensity(params.step_size, state)
        pilot = bounded(_PILOT_LENGTH * step_size * _mean_speed(state.momentum.size), LARGEST)
        length = jnp.where(steps < pilot_steps, pilot, distance)
        return params._replace(length=length), _MeanDistance(steps, distance)

    def final(tuning: _MeanDistance, params: Params) -> Params:
        return params._replace(length=tuning.distance)

    return Adaptation(init, update, final)


def _mean_speed(dimension: int) -> float:
    """E‖p‖ for the momentum of `fdhmc`, whose length is χ with d + 1 degrees of freedom."""
    log_ratio = math.lgamma(dimension / 2 + 1) - math.lgamma((dimension + 1) / 2)
    return math.sqrt(2) * math.exp(log_ratio)
