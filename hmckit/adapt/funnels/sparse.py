"""Layers for many children that are independent given a few parents, in O(d) time and memory.

Such a *block* of children needs only the diagonal of the Hessian. If no two children are coupled,
a probe that moves many of them at once gives the diagonal entry of each. So the children are dealt
into a few groups, called colours, and each colour takes one pair of probes.
"""

from typing import NamedTuple

import numpy as np

from hmckit.adapt.funnels.priors import NormalPrior, precision_of
from hmckit.adapt.funnels.probe import Probe
from hmckit.dynamics.maps import SparseLayer

# The number of colours is a prime, so that no regular layout of the children falls into one.
_COLOURS = 37
# A child is coupled to others if its diagonal entry changes by this share with their signs.
_COUPLED = 0.02
# The share of children that their prior must leave uncoupled. The rest are put down to rounding.
_MOSTLY = 0.95
# An entry of Q is taken for zero below this relative size, which float32 probes cannot resolve.
_NEGLIGIBLE = 1e-4
# Besides its parents, a child's pull is read from so many coordinates, such as an intercept.
_DATA_NEIGHBOURS = 3


class ChildBlock(NamedTuple):
    """The children of a prior that are independent under it, given their parents.

    Attributes:
        prior_curvature: The diagonal of Q, for each child.
        curvature: The diagonal of the Hessian, which includes that.
        coupled: Whether the data tie the children to each other, though the prior does not.
    """

    prior: NormalPrior
    children: np.ndarray
    prior_curvature: np.ndarray
    curvature: np.ndarray
    coupled: bool

    @property
    def parents(self) -> np.ndarray:
        return np.setdiff1d(self.prior.support, self.children)


def find_block(probe: Probe, prior: NormalPrior) -> ChildBlock | None:
    """A prior's block, or None if its children depend on each other, as in a random walk."""
    children = prior.support if prior.is_local else _without_parents(probe, prior)
    # With one colour, all children move at once. Then only an uncoupled child shows the same
    # curvature under two sets of signs. In the neck, that curvature is the prior's.
    in_neck = _diagonal(prior.neck, children, probe.width, colours=1, seed=1)
    with_other_signs = _diagonal(prior.neck, children, probe.width, colours=1, seed=2)
    is_uncoupled = abs(with_other_signs / in_neck - 1) < _COUPLED
    if not np.mean(is_uncoupled) > _MOSTLY:
        return None
    curvature = _diagonal(probe, children, probe.step, colours=_COLOURS, seed=1)
    all_at_once = _diagonal(probe, children, probe.step, colours=1, seed=2)
    coupled = np.median(abs(all_at_once / curvature - 1)) > _COUPLED
    prior_curvature = (in_neck - curvature) / prior.gain[children]
    if not np.all(prior_curvature > 0):
        return None
    curvature = np.maximum(curvature, prior_curvature)
    return ChildBlock(prior, children, prior_curvature, curvature, bool(coupled))


def _without_parents(probe: Probe, prior: NormalPrior) -> np.ndarray:
    """The support, less the parents, which are those whose rows of Q have the most entries."""
    shifts = _coloured(prior.support, probe.width, seed=0)
    response = abs(prior.neck.curvature(shifts)[:, prior.support])
    # A coordinate responds to about as many colours as its row has entries.
    num_entries = (response > _NEGLIGIBLE * response.max(axis=0)).sum(axis=0)
    return prior.support[num_entries <= np.median(num_entries)]


def sparse_layer(
    probe: Probe, block: ChildBlock, core: np.ndarray, hessian: np.ndarray, gradient: np.ndarray
) -> SparseLayer:
    """The layer for each child's normal distribution given the `core` coordinates.

    `hessian` has the rows of the core, and `gradient` is that at the centre. A child's distance n
    from its prior's mean is (Q·x)ᵢ/Qᵢᵢ, and its distance from its full conditional mean is
    (H·x)ᵢ/Hᵢᵢ, each up to a constant. The pull e is the second less the first.
    """
    prior = block.prior
    children = block.children
    parents = np.flatnonzero(np.isin(core, prior.support))
    rows, is_linear = prior.columns(core[parents], hessian[parents])
    # The weight of each core coordinate in each child's two distances.
    in_prior = np.zeros((len(core), len(children)))
    in_prior[parents[is_linear]] = rows[is_linear][:, children] / block.prior_curvature
    in_full = hessian[:, children] / block.curvature

    # Each child keeps its parents, and the few others that move it furthest in its own sds.
    in_sds = probe.width[core, None] / probe.width[children]
    is_parent = abs(in_prior) * in_sds > _NEGLIGIBLE
    count = min(len(core), is_parent.sum(axis=0).max() + _DATA_NEIGHBOURS)
    importance = np.where(is_parent, np.inf, abs(in_full) * in_sds)
    nearest = np.argsort(-importance, axis=0)[:count]
    neighbours = core[nearest.T]
    prior_weights = np.take_along_axis(in_prior, nearest, 0).T
    full_weights = np.take_along_axis(in_full, nearest, 0).T
    weights = np.stack([prior_weights, full_weights - prior_weights])

    # The constants follow from the values of n and e at the centre.
    distance = -prior.force(gradient)[children] / block.prior_curvature
    pull = -gradient[children] / block.curvature - distance
    at_centre = np.stack([distance - probe.centre[children], pull])
    return SparseLayer(
        precision_of(prior.factors, probe.centre),
        share=block.prior_curvature / block.curvature,
        children=children.astype(np.int32),
        neighbours=neighbours.astype(np.int32),
        weights=weights,
        offsets=at_centre - (weights * probe.centre[neighbours]).sum(axis=-1),
    )


def _coloured(
    indices: np.ndarray, lengths: np.ndarray, seed: int, colours: int = _COLOURS
) -> np.ndarray:
    """A shift for each colour, which moves that colour's indices with random signs."""
    shifts = np.zeros((min(colours, len(indices)), lengths.size))
    signs = np.random.default_rng(seed).choice([-1, 1], len(indices))
    shifts[np.arange(len(indices)) % colours, indices] = signs * lengths[indices]
    return shifts


def _diagonal(
    probe: Probe, indices: np.ndarray, lengths: np.ndarray, colours: int, seed: int
) -> np.ndarray:
    """The Hessian's diagonal, which is exact if no two indices of one colour are coupled."""
    shifts = _coloured(indices, lengths, seed, colours)
    colour = np.arange(len(indices)) % colours
    return probe.curvature(shifts)[colour, indices] / shifts[colour, indices]
