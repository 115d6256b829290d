"""Rules for `Params.length`, from a window of warm-up draws."""

from typing import NamedTuple

import numpy as np

from hmckit.adapt.decoherence_length import DECOHERENCE_PER_SAMPLE
from hmckit.driver.tuning.history import Snapshot, centred


class Mixing(NamedTuple):
    """How the slowest features move: each coordinate, and its distance from its mean."""

    jump: float  # 1 minus the correlation between successive draws
    slope: float  # d log(jump) / d log(length): 2 in free flight, 0 once more length is no use
    mean_jump: float  # the same as `jump`, but for the average coordinate


def measure_mixing(window: Snapshot, recent: int) -> Mixing:
    """From the last `recent` transitions of a window."""
    deviation = centred(window.position)
    jumps, rates = [], []
    for feature, derivative in ((deviation, 1), (abs(deviation), np.sign(deviation[:, -recent:]))):
        variance = feature.var(axis=1).mean(axis=0) + 1e-30 * abs(feature).max(axis=(0, 1)) ** 2
        variance[variance == 0] = 1
        change = np.diff(feature[:, -recent - 1 :], axis=1)
        jumps.append((change**2).mean(axis=(0, 1)) / (2 * variance))
        rates.append((change * derivative * window.jump_rate[:, -recent:]).mean((0, 1)) / variance)
    jump, rate = np.concatenate(jumps).clip(1e-4, 2), np.concatenate(rates)
    weight = (jump.min() / jump) ** 4  # a soft minimum, as the hard one is mostly noise
    slowest = weight @ jump / weight.sum()
    return Mixing(float(slowest), float(weight @ rate / (weight @ jump)), float(jumps[0].mean()))


def trajectory_factor(mixing: Mixing) -> float:
    """Lengthen trajectories while the slowest feature is slow, and gains in step with the cost."""
    gain = mixing.slope * 2 / (2 - min(mixing.jump, 1))  # d log(ESS) / d log(length)
    if mixing.jump < 0.5 and gain > 0.7:
        return float(np.clip((0.6 / mixing.jump) ** 0.5, 1, 1 + gain))
    return 0.8 if gain < 0.4 else 1.0


def decoherence_factor(mixing: Mixing, distance_per_draw: float, length: float) -> float:
    """Move halfway, in logs, to the paper's L = 0.4·l. The whole way would oscillate."""
    draws_per_sample = 2 / max(mixing.mean_jump, 1e-3) - 1
    wanted = DECOHERENCE_PER_SAMPLE * max(draws_per_sample, 1) * distance_per_draw
    return float(np.clip(wanted / length, 1 / 4, 4) ** 0.5)
