"""Layers for any normal prior, from the Hessian H over all the effects that it can move.

A layer's directions V and shares a solve Q·V = H·V·diag(a), where Q is the prior's precision. That
is done in two steps: change to coordinates in which H is the identity, and there take the
eigenvectors of Q. Shared means and intercepts are among the effects, so they move with their
children.
"""

from typing import NamedTuple

import numpy as np

from hmckit.adapt.funnels.priors import NormalPrior, precision_of
from hmckit.adapt.funnels.probe import Probe
from hmckit.adapt.funnels.sparse import ChildBlock
from hmckit.adapt.funnels.strain import is_slight, severity
from hmckit.dynamics.maps import DenseLayer, JointLayer, NormalLayer

# Below this share, float32 probes cannot tell a direction from noise.
_LEAST_SHARE = 1e-4
# The least sine of the angle between the directions of two priors, for them to count as distinct.
_INDEPENDENT = 1e-2
# The Hessian's eigenvalues are kept above this share of the largest, so that it can be inverted.
_LEAST_EIGENVALUE = 1e-10
# The number of directions is padded to a multiple of this, so that a refit seldom changes a shape.
_PADDING = 8


class Fitted(NamedTuple):
    """A layer, and the one or two priors that it straightens."""

    priors: list[NormalPrior]
    layer: NormalLayer


class Frame(NamedTuple):
    """Coordinates y = rows·(x − centre) of m effects, in which the Hessian is the identity."""

    core: np.ndarray  # (m,), the indices of the effects
    directions: np.ndarray  # (m, d): how x moves with each y
    rows: np.ndarray  # (m, d), dual to the directions
    gradient: np.ndarray  # (d,), at the centre


class Term(NamedTuple):
    """A prior in a frame, where its precision Q is basis·diag(share)·basisᵀ."""

    prior: NormalPrior
    basis: np.ndarray  # (m, r), orthonormal
    share: np.ndarray  # (r,)
    force: np.ndarray  # (m,), the prior's part of the gradient at the centre

    def curvature(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """leftᵀ·Q·right."""
        return (left.T @ self.basis * self.share) @ (self.basis.T @ right)


def whiten(
    probe: Probe,
    core: np.ndarray,
    hessian: np.ndarray,
    gradient: np.ndarray,
    follower: ChildBlock | None,
) -> Frame:
    """The frame of the `core`, from its rows of the Hessian.

    The children of a `follower` move with the core, so as to stay at their conditional means. That
    integrates them out, and leaves the Schur complement as the core's Hessian.
    """
    moves = np.zeros_like(hessian)  # a row for each core coordinate: how x moves with it
    moves[np.arange(len(core)), core] = 1
    if follower:
        moves[:, follower.children] = -hessian[:, follower.children] / follower.curvature
    step = probe.step[core]
    scaled = step[:, None] * (hessian @ moves.T) * step  # in these units its entries are alike
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    sizes = abs(values)  # the centre may be a saddle
    root = np.sqrt(sizes.clip(_LEAST_EIGENVALUE * sizes.max()))
    rows = np.zeros_like(hessian)
    rows[:, core] = (vectors * root).T / step
    directions = ((vectors / root).T * step) @ moves
    return Frame(core, directions, rows, gradient)


def term_of(prior: NormalPrior, frame: Frame, columns: np.ndarray) -> Term:
    """A prior in a frame. `columns` are the rows of its Q, for the coordinates of its support."""
    directions = frame.directions[:, prior.support]
    curvature = directions @ columns[:, prior.support] @ directions.T
    share, basis = np.linalg.eigh((curvature + curvature.T) / 2)
    is_kept = share > _LEAST_SHARE
    force = directions @ prior.force(frame.gradient)[prior.support]
    return Term(prior, basis[:, is_kept], share[is_kept], force)


def dense_layers(probe: Probe, frame: Frame, terms: list[Term]) -> list[Fitted]:
    """Layers for terms that are given in order of importance. The outermost layer comes first.

    A layer must not move a point off the axis of a funnel that an inner layer has straightened.
    So it moves only in directions that keep the inner priors' residuals fixed. Terms with many
    directions go outside, where they are conditioned on those with few.

    Some terms, such as the noise of the data, act on directions that are already taken. The first
    of them shares the outermost layer with the prior that it competes with most. Any more go
    innermost, and are straightened only roughly.
    """
    separate: list[Term] = []
    overlapping: list[Term] = []
    for term in terms:
        keeps_all_directions = _apart_from(term.basis, separate).shape == term.basis.shape
        if keeps_all_directions:
            separate.append(term)
        elif not is_slight(severity(term.prior.log_curvatures(probe, term.share))):
            overlapping.append(term)
    separate.sort(key=lambda term: (-len(term.share), term.prior.leaders[0].coordinate))

    layers = []
    if overlapping:
        rival = overlapping.pop(0)
        # Two terms compete by the trace of the product of their precisions.
        overlaps = [rival.curvature(x.basis, x.basis).diagonal() @ x.share for x in separate]
        host = separate.pop(int(np.argmax(overlaps)))
        host_span = _apart_from(host.basis, separate)
        rival_span = _apart_from(rival.basis, [host, *separate])
        joint = _joint_layer(probe, frame, [host, rival], np.hstack([host_span, rival_span]))
        layers.append(Fitted([host.prior, rival.prior], joint))
    for place, term in enumerate(separate):
        span = _apart_from(term.basis, separate[place + 1 :])
        layers.append(Fitted([term.prior], _layer(probe, frame, term, span)))
    for term in overlapping:
        layers.append(Fitted([term.prior], _layer(probe, frame, term, term.basis)))
    return layers


def _apart_from(basis: np.ndarray, others: list[Term]) -> np.ndarray:
    """An orthonormal basis of what is left of `basis` when the others' residuals are fixed."""
    if not others:
        return basis
    taken, _ = np.linalg.qr(np.hstack([term.basis for term in others]))
    remainder = basis - taken @ (taken.T @ basis)
    left, sines, _ = np.linalg.svd(remainder, full_matrices=False)
    return left[:, sines > _INDEPENDENT]


def _layer(probe: Probe, frame: Frame, term: Term, span: np.ndarray) -> DenseLayer:
    """The layer for one term, along the eigenvectors v of its Q within the columns of `span`.

    Along v, the distance from the prior's mean is n = vᵀQ·y/a, and the distance from the full
    conditional mean is n + e = vᵀy, each up to a constant.
    """
    overlap = span.T @ term.basis
    share, rotation = np.linalg.eigh((overlap * term.share) @ overlap.T)
    vectors = rotation.T @ span.T  # a row for each v
    distance_rows = (rotation.T @ overlap * term.share) @ term.basis.T / share[:, None]
    pull_rows = vectors - distance_rows
    rows = np.stack([distance_rows, pull_rows]) @ frame.rows
    directions = vectors @ frame.directions

    # The constants follow from the values of n and e at the centre.
    distance = -vectors @ term.force / share
    pull = -directions @ frame.gradient - distance
    offsets = np.stack([distance, pull]) - rows @ probe.centre
    return DenseLayer(
        precision_of(term.prior.factors, probe.centre),
        share=_padded(share.clip(0, 1), axis=0),
        directions=_padded(directions, axis=0),
        rows=_padded(rows, axis=1),
        offsets=_padded(offsets, axis=1),
    )


def _joint_layer(probe: Probe, frame: Frame, terms: list[Term], span: np.ndarray) -> JointLayer:
    """The layer for two terms, along directions in `span` that are independent under both.

    There always are such directions: whiten the sum of the two precisions, and the eigenvectors of
    the first are then those of the second too.
    """
    first, second = (term.curvature(span, span) for term in terms)
    total, rotation = np.linalg.eigh(first + second)
    is_kept = total > _LEAST_SHARE
    whitener = rotation[:, is_kept] / np.sqrt(total[is_kept])
    _, common = np.linalg.eigh(whitener.T @ first @ whitener)
    vectors = span @ whitener @ common
    vectors /= np.linalg.norm(vectors, axis=0)
    shares = np.array([term.curvature(vectors, vectors).diagonal() for term in terms])
    has_share = shares > _LEAST_SHARE

    # The distance n and each slope g are affine functions of y. A last column holds the constant.
    identity = np.eye(len(vectors))
    distance = np.linalg.pinv(vectors) @ np.c_[identity, -frame.directions @ frame.gradient]
    functions = [distance]
    for term, share, is_felt in zip(terms, shares, has_share, strict=True):
        slope_here = vectors.T @ np.c_[term.curvature(identity, identity), -term.force]
        slope_at_mean = slope_here - share[:, None] * distance
        functions.append(np.where(is_felt[:, None], slope_at_mean, 0))
    affine = np.array(functions)
    rows = affine[..., :-1] @ frame.rows
    offsets = affine[..., -1] - rows @ probe.centre

    shares = np.where(has_share, shares, 0)
    shares /= shares.sum(axis=0).clip(1)  # errors in the probes may take their sum above 1
    return JointLayer(
        precision_of([term.prior.factors[0] for term in terms], probe.centre),
        share=_padded(shares, axis=1),
        directions=_padded(vectors.T @ frame.directions, axis=0),
        rows=_padded(rows, axis=1),
        offsets=_padded(offsets, axis=1),
    )


def _padded(array: np.ndarray, axis: int) -> np.ndarray:
    """The array with zeros added along its axis of directions. Those directions move nothing."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, -array.shape[axis] % _PADDING)
    return np.pad(array, widths)
