"""Layers for any normal prior, from the Hessian over all the effects that it can move.

Shared means and intercepts move with a block, so it is straightened with them integrated out.
"""

from typing import NamedTuple

import numpy as np

from hmckit.adapt.funnels.priors import NormalPrior, precision_of
from hmckit.adapt.funnels.probe import Probe
from hmckit.adapt.funnels.sparse import Leaves
from hmckit.adapt.funnels.strain import is_slight, severity
from hmckit.dynamics.maps import DenseLayer, JointLayer

_LEAST_SHARE = 1e-4  # Below this, float32 probes cannot tell a direction from noise.
_INDEPENDENT = 1e-2  # the least sine of the angle between the directions of two priors
_PADDING = 8  # directions are a multiple of this, so that a refit seldom changes a shape


class Frame(NamedTuple):
    """Coordinates y = rows·(x − centre) of the effects, in which the Hessian is the identity."""

    core: np.ndarray
    directions: np.ndarray  # (m, d)
    rows: np.ndarray  # (m, d), dual to the directions
    gradient: np.ndarray  # (d,), at the centre


class Term(NamedTuple):
    """A prior in a frame: its curvature is basis·diag(share)·basisᵀ."""

    prior: NormalPrior
    basis: np.ndarray  # (m, r), orthonormal
    share: np.ndarray
    force: np.ndarray  # (m,)

    def curvature(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Between the columns of two matrices."""
        return (left.T @ self.basis * self.share) @ (self.basis.T @ right)


def whiten(
    probe: Probe, core: np.ndarray, hessian: np.ndarray, gradient: np.ndarray, leaves: Leaves | None
) -> Frame:
    """The frame of the `core`, from its rows of the Hessian. Any `leaves` follow its moves."""
    moves = np.zeros_like(hessian)
    moves[np.arange(len(core)), core] = 1
    if leaves:
        moves[:, leaves.children] = -hessian[:, leaves.children] / leaves.curvature
    step = probe.step[core]
    scaled = step[:, None] * (hessian @ moves.T) * step
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    root = np.sqrt(abs(values).clip(1e-10 * abs(values).max()))  # the centre may be a saddle
    rows = np.zeros_like(hessian)
    rows[:, core] = (vectors * root).T / step
    return Frame(core, ((vectors / root).T * step) @ moves, rows, gradient)


def term_of(prior: NormalPrior, frame: Frame, columns: np.ndarray) -> Term:
    """`columns` are the rows of the prior's Q at its support."""
    directions = frame.directions[:, prior.support]
    curvature = directions @ columns[:, prior.support] @ directions.T
    share, basis = np.linalg.eigh((curvature + curvature.T) / 2)
    kept = share > _LEAST_SHARE
    force = directions @ prior.force(frame.gradient)[prior.support]
    return Term(prior, basis[:, kept], share[kept], force)


def dense_layers(
    probe: Probe, frame: Frame, terms: list[Term]
) -> list[tuple[list[NormalPrior], DenseLayer | JointLayer]]:
    """Layers for terms that are given in order of importance.

    A layer must not move a point off the axis of a funnel that an inner layer has straightened.
    So it keeps the inner priors' residuals fixed; and large blocks go outside, where they are
    conditioned on the small. Some terms, like the noise of the data, act on directions that are
    already taken. The first of them shares the outermost layer with the prior that it competes
    with most. Any more go innermost, and are straightened only roughly.
    """
    separate: list[Term] = []
    overlapping: list[Term] = []
    for term in terms:
        apart = _apart_from(term.basis, separate).shape == term.basis.shape
        if apart or not is_slight(severity(term.prior.log_curvatures(probe, term.share))):
            (separate if apart else overlapping).append(term)
    separate.sort(key=lambda term: (-len(term.share), term.prior.leaders[0].coordinate))
    layers: list[tuple[list[NormalPrior], DenseLayer | JointLayer]] = []
    if overlapping:
        rival = overlapping.pop(0)
        overlaps = [rival.curvature(x.basis, x.basis).diagonal() @ x.share for x in separate]
        pair = [separate.pop(int(np.argmax(overlaps))), rival]
        own = _apart_from(pair[0].basis, separate)
        span = np.hstack([own, _apart_from(rival.basis, [pair[0], *separate])])
        layers.append(([term.prior for term in pair], _joint_layer(probe, frame, pair, span)))
    spans = [_apart_from(term.basis, separate[i + 1 :]) for i, term in enumerate(separate)]
    spans += [term.basis for term in overlapping]
    pairs = zip(separate + overlapping, spans, strict=True)
    return layers + [([term.prior], _layer(probe, frame, term, span)) for term, span in pairs]


def _apart_from(basis: np.ndarray, others: list[Term]) -> np.ndarray:
    """An orthonormal basis of what is left of `basis` when the others' residuals are fixed."""
    if not others:
        return basis
    taken = np.linalg.qr(np.hstack([term.basis for term in others]))[0]
    left, sines, _ = np.linalg.svd(basis - taken @ (taken.T @ basis), full_matrices=False)
    return left[:, sines > _INDEPENDENT]


def _layer(probe: Probe, frame: Frame, term: Term, span: np.ndarray) -> DenseLayer:
    overlap = span.T @ term.basis
    share, rotation = np.linalg.eigh((overlap * term.share) @ overlap.T)
    directions = rotation.T @ span.T
    distance = (rotation.T @ overlap * term.share) @ term.basis.T / share[:, None]
    rows = np.stack([distance, directions - distance]) @ frame.rows
    off_axis = -directions @ term.force / share
    directions = directions @ frame.directions
    offsets = np.stack([off_axis, -directions @ frame.gradient - off_axis]) - rows @ probe.centre
    spare = (0, -len(share) % _PADDING)
    return DenseLayer(
        precision_of(term.prior.factors, probe.centre),
        np.pad(share.clip(0, 1), spare),
        np.pad(directions, (spare, (0, 0))),
        np.pad(rows, ((0, 0), spare, (0, 0))),
        np.pad(offsets, ((0, 0), spare)),
    )


def _joint_layer(probe: Probe, frame: Frame, terms: list[Term], span: np.ndarray) -> JointLayer:
    """Along the directions that are independent under both terms, as there always are."""
    first, second = (term.curvature(span, span) for term in terms)
    total, rotation = np.linalg.eigh(first + second)
    root = rotation[:, total > _LEAST_SHARE] / np.sqrt(total[total > _LEAST_SHARE])
    vectors = span @ root @ np.linalg.eigh(root.T @ first @ root)[1]
    vectors /= np.linalg.norm(vectors, axis=0)
    shares = np.array([term.curvature(vectors, vectors).diagonal() for term in terms])

    # Each of n and the pulls is an affine function of y, with its constant in a last column.
    identity = np.eye(len(vectors))
    distance = np.linalg.pinv(vectors) @ np.c_[identity, -frame.directions @ frame.gradient]
    affine = [distance]
    for term, share in zip(terms, shares, strict=True):
        pull = vectors.T @ np.c_[term.curvature(identity, identity), -term.force]
        affine.append((pull - share[:, None] * distance) * (share[:, None] > _LEAST_SHARE))
    rows = np.array(affine)[..., :-1] @ frame.rows
    offsets = np.array(affine)[..., -1]
    shares *= shares > _LEAST_SHARE
    spare = (0, -shares.shape[1] % _PADDING)
    return JointLayer(
        precision_of([term.prior.factors[0] for term in terms], probe.centre),
        np.pad(shares / shares.sum(axis=0).clip(1), ((0, 0), spare)),
        np.pad(vectors.T @ frame.directions, (spare, (0, 0))),
        np.pad(rows, ((0, 0), spare, (0, 0))),
        np.pad(offsets - rows @ probe.centre, ((0, 0), spare)),
    )
