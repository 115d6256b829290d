"""A scale's marginal law: how much of it lies in the neck, and how to take the skew out of it.

Once straightened, a scale is nearly independent of its children. So the density along one line is
its marginal, and no chain need have been there.
"""

from typing import NamedTuple

import numpy as np

from hmckit.adapt.funnels.priors import Prior
from hmckit.adapt.funnels.site import Site
from hmckit.dynamics.maps import Warp

MISSED_MASS = 0.005  # less than this would not show in 4,000 draws
STABLE = 4.0  # leapfrog's limit on step² × curvature
BLOCKING = 64.0  # Σ (step² × curvature)² at which the mean energy error is 2: few are accepted
_REACH = 10.0  # in the log of the precision; beyond it lies under 1% of any flat neck
_NODES, _POINTS = 16, 128  # at which the gradient is probed, and between which it is integrated
# The shares of a normal below −2.5, −2, ... 2.5 sds.
_NORMAL_SHARES = np.array([6, 23, 67, 159, 309, 500, 691, 841, 933, 977, 994]) / 1000
_BENDS = np.linspace(-0.8, 0.8, 17)  # so the slopes of a warp's two sides differ 9 times at most
_WIDTHS = np.array([1.0, 2.0])  # of its knee, in sds; a sharper one is itself hard to cross


class Marginal(NamedTuple):
    """A scale's law on a grid."""

    coordinate: int
    values: np.ndarray
    mass: np.ndarray

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        return np.interp(shares, self.mass.cumsum() - self.mass / 2, self.values)


class Neck(NamedTuple):
    """The same, with the largest step that still moves at each value, as a whitened time."""

    coordinate: int
    mass: np.ndarray
    largest_step: np.ndarray

    def mass_beyond(self, step: float) -> float:
        """The share of the posterior that this step cannot enter."""
        return float(self.mass[self.largest_step < step].sum())


def reach_of(prior: Prior) -> float:
    """How far from the centre its first scale may have some mass."""
    return _REACH / abs(prior.leaders[0].powers).max()


def measure_marginal(straight: Site, index: int, reach: float) -> Marginal:
    """Of one coordinate, out to `reach` from the centre. The grid is finest where the draws are."""
    width = straight.width[index]
    edge = np.arcsinh(max(reach / width, 4))
    nodes, shifts = (width * np.sinh(np.linspace(-edge, edge, n)) for n in (_NODES, _POINTS))
    heights, gradients = straight.evaluate(straight.line(index, nodes))
    finite = np.isfinite(heights + gradients[:, index])
    if finite.sum() < 2:
        raise np.linalg.LinAlgError
    slopes, gaps = np.interp(shifts, nodes[finite], gradients[finite, index]), np.gradient(shifts)
    inside = np.interp(shifts, nodes, finite) > 0.5
    heights = np.where(inside, np.cumsum(slopes * gaps) - slopes * gaps / 2, -np.inf)
    mass = np.exp(heights - heights.max()) * gaps
    return Marginal(index, straight.centre[index] + shifts, mass / mass.sum())


def curvature_change(prior: Prior, share: np.ndarray, log_precision: np.ndarray) -> np.ndarray:
    """The log of each direction's curvature in the user's coordinates, relative to the centre's."""
    change = np.log(1 - share + share * np.exp(log_precision))
    return change - log_precision if prior.non_centred else change


def neck_of(site: Site, prior: Prior, share: np.ndarray, marginal: Marginal) -> Neck:
    """`share` is the prior's part of the curvature along each of its directions."""
    law, own = prior.leaders[0].log_precision, share[:1] if prior.is_local else share
    log_precision = law(marginal.values) - law(site.centre[marginal.coordinate])
    curvature = np.exp(curvature_change(prior, own, log_precision[:, None]))
    excess = ((curvature - 1).clip(0) ** 2).sum(axis=1)
    stiffness = np.maximum(curvature.max(axis=1) / STABLE, np.sqrt(excess / BLOCKING))
    narrower = curvature.max(axis=1) > STABLE  # if not, the step was tuned on the like of it
    return Neck(marginal.coordinate, marginal.mass, np.where(narrower, stiffness**-0.5, np.inf))


def unskewing(marginals: list[Marginal]) -> Warp:
    """The warp under which these scales' quantiles are most like a normal's."""
    fits = np.array([_best_bend(marginal.quantiles(_NORMAL_SHARES)) for marginal in marginals])
    return Warp(np.array([marginal.coordinate for marginal in marginals], np.int32), *fits.T)


def _best_bend(quantiles: np.ndarray) -> np.ndarray:
    grid = np.meshgrid(quantiles[2:-2], _WIDTHS * (quantiles[7] - quantiles[3]) / 2, _BENDS)
    choices = np.reshape(grid, (3, -1))
    straight = Warp(None, *choices).unbent(quantiles[:, None])
    likeness = np.linspace(-1, 1, len(quantiles)) @ straight / straight.std(axis=0)
    return choices[:, likeness.argmax()]
