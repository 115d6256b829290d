"""Choose a sparse or a dense layer for each normal prior, within a budget of probes and memory.

A large block of independent children gets a sparse layer. All else works on the *core*: the
coordinates whose rows of the Hessian are probed one by one. The core takes the blocks' parents
first, then the supports of the other priors, and then, if there is room, all that is left.
"""

import numpy as np

from hmckit.adapt.funnels.dense import Fitted, dense_layers, term_of, whiten
from hmckit.adapt.funnels.priors import NormalPrior, without
from hmckit.adapt.funnels.probe import Probe
from hmckit.adapt.funnels.sparse import ChildBlock, find_block, sparse_layer

# From so many children on, a dense layer would cost more than most gradients do.
SPARSE_FROM = 128
# The most coordinates in the core, each of which takes a pair of probes.
_MAX_CORE = 1024
# The most numbers in the core's rows of the Hessian, which bounds their memory.
_MAX_ENTRIES = 2**22
# However large the dimension, the core has room for so many coordinates, to hold a few parents.
_MIN_ROOM = 32
# The most dense layers, each of which adds to the time of compiling.
_MAX_DENSE = 8


def fit_layers(probe: Probe, priors: list[NormalPrior], scales: list[int]) -> list[Fitted]:
    """Layers for priors that are given in order of importance. The outermost layer comes first."""
    d = probe.centre.size
    room = int(np.clip(_MAX_ENTRIES // d, _MIN_ROOM, _MAX_CORE))
    candidates = _independent_blocks(probe, priors)
    in_blocks = _union([block.children for block in candidates])

    core = np.zeros(0, int)
    blocks = []
    for block in candidates:
        with_parents = np.union1d(core, block.parents)
        if len(with_parents) <= room:
            blocks.append(block)
            core = with_parents

    dense_priors: list[NormalPrior] = []
    for prior in priors:
        with_support = np.union1d(core, prior.support)
        has_room = len(with_support) <= room and len(dense_priors) < _MAX_DENSE
        needs_dense = not prior.is_local and not np.isin(prior.support, in_blocks).any()
        if has_room and needs_dense:
            dense_priors.append(prior)
            core = with_support

    # The rest, such as a regression's coefficients, are in no prior but shift the data's pull.
    others = np.setdiff1d(np.arange(d), _union([core, in_blocks, np.array(scales)]))
    is_worth_probing = bool(dense_priors) or len(others) <= SPARSE_FROM
    if len(core) + len(others) <= room and is_worth_probing:
        core = np.union1d(core, others)

    hessian = probe.columns(core)
    gradient = probe.gradient()
    sparse = [
        Fitted([block.prior], sparse_layer(probe, block, core, hessian, gradient))
        for block in blocks
    ]
    # The largest block can follow the moves of the dense layers, if its diagonal is all there is.
    follower = blocks[0] if blocks and not blocks[0].coupled else None
    return sparse + _fit_dense(probe, dense_priors, core, hessian, gradient, follower)


def _fit_dense(
    probe: Probe,
    priors: list[NormalPrior],
    core: np.ndarray,
    hessian: np.ndarray,
    gradient: np.ndarray,
    follower: ChildBlock | None,
) -> list[Fitted]:
    """Dense layers, which move all of the core but for what is not linear in some prior."""
    if not priors:
        return []
    rows_of_priors = []
    nonlinear = []
    for prior in priors:
        own_hessian = hessian[np.searchsorted(core, prior.support)]
        rows, is_linear = prior.columns(prior.support, own_hessian)
        rows_of_priors.append(rows)
        nonlinear.append(prior.support[~is_linear])
    held = _union(nonlinear)
    is_moving = ~np.isin(core, held)
    if not is_moving.any() or not np.isfinite(hessian[is_moving]).all():
        return []
    frame = whiten(probe, core[is_moving], hessian[is_moving], gradient, follower)
    terms = [
        term_of(without(prior, held), frame, rows[~np.isin(prior.support, held)])
        for prior, rows in zip(priors, rows_of_priors, strict=True)
    ]
    return dense_layers(probe, frame, [term for term in terms if term.share.size])


def _independent_blocks(probe: Probe, priors: list[NormalPrior]) -> list[ChildBlock]:
    """The blocks that can have sparse layers, the largest first. None holds another's parents."""
    blocks: list[ChildBlock] = []
    for prior in priors:
        if not prior.is_local and len(prior.support) < SPARSE_FROM:
            continue
        if any(np.isin(prior.support, other.children).any() for other in blocks):
            continue
        block = find_block(probe, prior)
        if block and not _has_rival(block, priors):
            blocks.append(block)
    parents = _union([block.parents for block in blocks])
    lowest = [block for block in blocks if not np.isin(block.children, parents).any()]
    return sorted(lowest, key=lambda block: -len(block.children))


def _has_rival(block: ChildBlock, priors: list[NormalPrior]) -> bool:
    """Whether another prior ties the children together, so that the two need a joint layer."""
    if not block.coupled or block.prior.is_local or len(block.children) > _MAX_CORE:
        return False
    others = (prior for prior in priors if prior is not block.prior and not prior.is_local)
    return any(np.isin(block.children, prior.support).all() for prior in others)


def _union(sets: list[np.ndarray]) -> np.ndarray:
    """The sorted indices that are in any of the sets, of which there may be none."""
    return np.unique(np.concatenate([np.zeros(0, int), *sets])).astype(int)
