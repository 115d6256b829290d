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


class _Jumps(NamedTuple):
    steps: Array
    distance: Array

    @property
    def tunes(self) -> str:
        return "length"

    def converted(self, change: Change) -> "_Jumps":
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
    """
    require_count("pilot_steps", pilot_steps)

    def init(params: Params, state: State) -> _Jumps:
        if not hasattr(state.extra, "shape"):  # other kernels keep nothing there, or a tuple
            raise ValueError("fixed_distance tunes hmckit.fdhmc only. For others use chees.")
        return _Jumps(
            like_logdensity(0, state), bounded(like_logdensity(params.length, state), LARGEST)
        )

    def update(tuning: _Jumps, params: Params, state: State, info: Info) -> tuple[Params, _Jumps]:
        info = full_info(info, state.logdensity.dtype)
        d = state.momentum.size
        steps = tuning.steps + 1
        mean_speed = math.sqrt(2) * math.exp(math.lgamma(d / 2 + 1) - math.lgamma((d + 1) / 2))
        jump = jnp.where(info.diverged, tuning.distance, bounded(state.extra, LARGEST))
        jump = pooled(jump, axis_name)
        rate = jnp.where(steps <= pilot_steps, 2 / (steps + 1), 0)
        distance = jnp.maximum(tuning.distance + rate * (jump - tuning.distance), 1 / LARGEST)
        pilot = bounded(10 * like_logdensity(params.step_size, state) * mean_speed, LARGEST)
        length = jnp.where(steps < pilot_steps, pilot, distance)
        return params._replace(length=length), _Jumps(steps, distance)

    return Adaptation(init, update, lambda tuning, params: params._replace(length=tuning.distance))
