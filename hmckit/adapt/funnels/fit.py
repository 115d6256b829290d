"""Fit a layer to every prior that can have one."""

import numpy as np

from hmckit.adapt.funnels.dense import dense_layers, term_of, whiten
from hmckit.adapt.funnels.priors import NormalPrior, without
from hmckit.adapt.funnels.probe import Probe
from hmckit.adapt.funnels.sparse import Leaves, find_leaves, sparse_layer
from hmckit.dynamics.maps import NormalLayer

SPARSE_FROM = 128  # children; beyond this a dense layer costs more than most gradients
_MAX_CORE = 1024  # coordinates whose rows of the Hessian are probed one by one,
_MAX_ENTRIES = 2**22  # and the numbers in those rows
_MAX_DENSE = 8  # layers, each of which adds to the time of compiling


def fit_layers(
    probe: Probe, priors: list[NormalPrior], scales: list[int]
) -> list[tuple[list[NormalPrior], NormalLayer]]:
    """The outermost comes first. The priors are given in order of importance."""
    d = probe.centre.size
    blocks = _independent_blocks(probe, priors)
    in_blocks = _union([leaves.children for leaves in blocks])
    room = int(np.clip(_MAX_ENTRIES // d, 32, _MAX_CORE))
    core = np.zeros(0, int)
    for leaves in list(blocks):
        parents = np.union1d(core, np.setdiff1d(leaves.prior.support, leaves.children))
        if len(parents) <= room:
            core = parents
        else:
            blocks = [other for other in blocks if other is not leaves]
    small: list[NormalPrior] = []
    for prior in priors:
        fits = len(np.union1d(core, prior.support)) <= room and len(small) < _MAX_DENSE
        if fits and not prior.is_local and not np.isin(prior.support, in_blocks).any():
            small.append(prior)
            core = np.union1d(core, prior.support)
    others = np.setdiff1d(np.arange(d), _union([core, in_blocks, np.array(scales)]))
    if len(core) + len(others) <= room and (small or len(others) <= SPARSE_FROM):
        core = np.union1d(core, others)

    hessian = probe.columns(core)
    gradient = probe.gradient()
    layers: list[tuple[list[NormalPrior], NormalLayer]] = [
        ([leaves.prior], sparse_layer(probe, leaves, core, hessian, gradient)) for leaves in blocks
    ]
    if not small:
        return layers
    probed = [p.columns(p.support, hessian[np.searchsorted(core, p.support)]) for p in small]
    held = _union([p.support[~linear] for p, (_, linear) in zip(small, probed, strict=True)])
    moving = ~np.isin(core, held)
    if not moving.any() or not np.isfinite(hessian[moving]).all():
        return layers
    following = blocks[0] if blocks and not blocks[0].coupled else None
    frame = whiten(probe, core[moving], hessian[moving], gradient, following)
    terms = [
        term_of(without(prior, held), frame, columns[~np.isin(prior.support, held)])
        for prior, (columns, _) in zip(small, probed, strict=True)
    ]
    return [*layers, *dense_layers(probe, frame, [term for term in terms if term.share.size])]


def _independent_blocks(probe: Probe, priors: list[NormalPrior]) -> list[Leaves]:
    """The priors that get sparse layers, the largest first. No block holds another's parents."""
    blocks: list[Leaves] = []
    for prior in priors:
        if not prior.is_local and len(prior.support) < SPARSE_FROM:
            continue
        if any(np.isin(prior.support, other.children).any() for other in blocks):
            continue
        if (leaves := find_leaves(probe, prior)) and not _has_rival(leaves, priors):
            blocks.append(leaves)
    parents = _union([np.setdiff1d(b.prior.support, b.children) for b in blocks])
    lowest = [leaves for leaves in blocks if not np.isin(leaves.children, parents).any()]
    return sorted(lowest, key=lambda leaves: -len(leaves.children))


def _has_rival(leaves: Leaves, priors: list[NormalPrior]) -> bool:
    """Whether another prior ties the children together, so that the two need a joint layer."""
    if not leaves.coupled or leaves.prior.is_local or len(leaves.children) > _MAX_CORE:
        return False
    others = (prior for prior in priors if prior is not leaves.prior and not prior.is_local)
    return any(np.isin(leaves.children, prior.support).all() for prior in others)


def _union(sets: list[np.ndarray]) -> np.ndarray:
    return np.unique(np.concatenate([np.zeros(0, int), *sets])).astype(int)
