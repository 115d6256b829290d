"""Layers for many children that are independent given a few parents, in O(d) time and memory."""

from typing import NamedTuple

import numpy as np

from hmckit.adapt.funnels.priors import NormalPrior, precision_of
from hmckit.adapt.funnels.probe import Probe
from hmckit.dynamics.maps import SparseLayer

_COLOURS = 37  # groups probed at once; a prime, so that no regular layout falls into one group
_COUPLED = 0.02  # the relative change in a diagonal entry when other signs are probed with it
_DATA_NEIGHBOURS = 3  # the coordinates besides its parents that a child's data are read from


class Leaves(NamedTuple):
    """The independent children of a prior, with the diagonals of its Q and of the Hessian."""

    prior: NormalPrior
    children: np.ndarray
    prior_curvature: np.ndarray
    curvature: np.ndarray
    coupled: bool  # through the data


def find_leaves(probe: Probe, prior: NormalPrior) -> Leaves | None:
    """None if the children depend on each other, as in a random walk."""
    children = prior.support
    if not prior.is_local:
        # A row of Q responds to as many colours as it has entries, and a parent's has the most.
        probes = _coloured(children, probe.width, seed=0)
        response = abs(prior.neck.curvature(probes)[:, children])
        degree = (response > 1e-4 * response.max(axis=0)).sum(axis=0)
        children = children[degree <= np.median(degree)]
    deep, other = (_diagonal(prior.neck, children, probe.width, 1, seed) for seed in (1, 2))
    if not np.mean(abs(other / deep - 1) < _COUPLED) > 0.95:
        return None
    curvature = _diagonal(probe, children, probe.step, _COLOURS, seed=1)
    coupled = (
        np.median(abs(_diagonal(probe, children, probe.step, 1, 2) / curvature - 1)) > _COUPLED
    )
    own = (deep - curvature) / prior.gain[children]
    if not np.all(own > 0):
        return None
    return Leaves(prior, children, own, np.maximum(curvature, own), bool(coupled))


def sparse_layer(
    probe: Probe, leaves: Leaves, core: np.ndarray, hessian: np.ndarray, gradient: np.ndarray
) -> SparseLayer:
    """Each child's normal law given the `core`, whose rows of the Hessian are `hessian`."""
    prior = leaves.prior
    children = leaves.children
    parents = np.flatnonzero(np.isin(core, prior.support))
    rows, linear = prior.columns(core[parents], hessian[parents])
    on_distance = np.zeros((len(core), len(children)))
    on_distance[parents[linear]] = rows[linear][:, children] / leaves.prior_curvature
    on_mean = hessian[:, children] / leaves.curvature

    reach = probe.width[core, None] / probe.width[children]
    is_parent = abs(on_distance) * reach > 1e-4
    count = min(len(core), is_parent.sum(axis=0).max() + _DATA_NEIGHBOURS)
    nearest = np.argsort(-np.where(is_parent, np.inf, abs(on_mean) * reach), axis=0)[:count]
    distance, mean = (np.take_along_axis(w, nearest, 0).T for w in (on_distance, on_mean))
    neighbours = core[nearest.T]
    weights = np.stack([distance, mean - distance])

    off_axis = -prior.force(gradient)[children] / leaves.prior_curvature
    pull = -gradient[children] / leaves.curvature - off_axis
    offsets = np.stack([off_axis - probe.centre[children], pull])
    return SparseLayer(
        precision_of(prior.factors, probe.centre),
        leaves.prior_curvature / leaves.curvature,
        children.astype(np.int32),
        neighbours.astype(np.int32),
        weights,
        offsets - (weights * probe.centre[neighbours]).sum(axis=-1),
    )


def _coloured(
    indices: np.ndarray, lengths: np.ndarray, seed: int, colours: int = _COLOURS
) -> np.ndarray:
    """Shifts with random signs, in which each index appears once."""
    shifts = np.zeros((min(colours, len(indices)), lengths.size))
    signs = np.random.default_rng(seed).choice([-1, 1], len(indices))
    shifts[np.arange(len(indices)) % colours, indices] = signs * lengths[indices]
    return shifts


def _diagonal(
    probe: Probe, indices: np.ndarray, lengths: np.ndarray, colours: int, seed: int
) -> np.ndarray:
    """The Hessian's diagonal, which is exact if no two indices of one colour are coupled."""
    shifts = _coloured(indices, lengths, seed, colours)
    own = np.arange(len(indices)) % colours, indices
    return probe.curvature(shifts)[own] / shifts[own]
