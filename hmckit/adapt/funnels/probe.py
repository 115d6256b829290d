"""Probe a density by finite differences, around the middle of some warm-up draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from hmckit.dynamics import maps

# Points (k, d) -> their log densities (k,) and gradients (k, d).
Evaluate: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_SD_PER_MEDIAN = 1.48  # of a normal's absolute value
# In conditional sds: short enough for curvature to be local, and long enough for float32.
_STEP = 0.5
_BATCH = 2**20  # numbers in the points of one call


@dataclass(frozen=True)
class Probe:
    """A density, a centre, and the distances that suit each coordinate there."""

    evaluate: Evaluate
    draws: np.ndarray
    gradients: np.ndarray
    centre: np.ndarray
    width: np.ndarray  # marginal sds
    step: np.ndarray  # of finite differences

    @classmethod
    def among(cls, evaluate: Evaluate, draws: np.ndarray, gradients: np.ndarray) -> "Probe":
        """A probe at the mean of these draws (n, d)."""
        centre = draws.mean(axis=0)
        width = np.maximum(draws.std(axis=0), 1e-6 * abs(centre) + 1e-30)
        conditional = 1 / (_SD_PER_MEDIAN * np.median(abs(gradients), axis=0) + 1e-30)
        return cls(
            evaluate, draws, gradients, centre, width, _STEP * np.minimum(conditional, width)
        )

    def through(self, layers: maps.Map) -> "Probe":
        """The same draws and density in the coordinates that `layers` straighten."""
        draws, _, gradients = maps.straighten(layers, self.draws, 0.0, self.gradients)
        return Probe.among(maps.straightened_density(layers, self.evaluate), draws, gradients)

    def moved(self, indices: np.ndarray | int, shifts: np.ndarray | float) -> "Probe":
        """The probe with some coordinates of its centre shifted."""
        centre = self.centre.copy()
        centre[indices] += shifts
        return replace(self, centre=centre)

    def off_centre(self) -> "Probe":
        """A nearby probe at which no gradient vanishes by symmetry."""
        rng = np.random.default_rng(0)
        shifts = rng.choice([-1, 1], self.step.size) * rng.uniform(1, 2, self.step.size) * self.step
        return replace(self, centre=self.centre + shifts)

    def gradient(self) -> np.ndarray:
        """At the centre."""
        return self.evaluate(self.centre[None])[1][0]

    def along(self, index: int, shifts: np.ndarray) -> np.ndarray:
        """The gradients on a `line`."""
        return self.evaluate(self.line(index, shifts))[1]

    def either_side(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradients at the centre minus, and plus, each row of `shifts`."""
        size = max(1, _BATCH // self.centre.size)
        d = self.centre.size
        points = np.concatenate([self.centre - shifts, self.centre + shifts])
        parts = [self.evaluate(points[i : i + size])[1] for i in range(0, len(points), size)]
        before, after = np.concatenate([np.zeros((0, d)), *parts]).reshape(2, -1, d)
        return before, after

    def curvature(self, shifts: np.ndarray) -> np.ndarray:
        """The Hessian of −log p times each row of `shifts`."""
        before, after = self.either_side(shifts)
        return (before - after) / 2

    def columns(self, indices: np.ndarray) -> np.ndarray:
        """The rows (k, d) of that Hessian."""
        return self.curvature(axes(indices, self.step)) / self.step[indices, None]

    def line(self, index: int, shifts: np.ndarray) -> np.ndarray:
        """The points (k, d) with one coordinate shifted by each of `shifts`."""
        points = np.tile(self.centre, (len(shifts), 1))
        points[:, index] += shifts
        return points


def axes(indices: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """One row for each index: a shift of that coordinate alone, by its entry of `lengths`."""
    shifts = np.zeros((len(indices), lengths.size))
    shifts[np.arange(len(indices)), indices] = lengths[indices]
    return shifts
