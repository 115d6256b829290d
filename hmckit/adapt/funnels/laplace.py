"""A layer for any hyperparameter: follow the normal approximation of all else along it.

It assumes no law for the effects, and none for the way in which the hyperparameter acts on them.
"""

from typing import NamedTuple

import numpy as np

from hmckit.adapt.funnels.probe import Probe, axes
from hmckit.dynamics.maps import SplineLayer, spline_basis

MAX_DIMENSION = 512  # a fit takes about 80·d gradients, and the layer's cost grows as d²
_MOST_NODES = 8  # on each side of the centre
_NEGLIGIBLE = 6.0  # a fall in the log of the marginal, beyond which lies about 0.2% of the mass
_DRAWS_EACH = 3  # for each dimension of a normal fit; a normal target would need only 1
_MOST_STEPS = 8  # of Newton's method
_MOST_WIDENING = 3.0  # of an sd in one step, which a heavy tail would make infinite
_CONVERGED = 0.03  # nats that a step gains in each dimension: the sds are within 20%


class Normal(NamedTuple):
    """An approximation to the law of the moving coordinates, given the others."""

    mean: np.ndarray  # (d,)
    root: np.ndarray  # (r, d): independent directions, each one sd long
    log_mass: float = -np.inf  # the evidence lower bound, which stands for the log marginal


def spline_layer(
    probe: Probe, scale: int, moving: np.ndarray, least_strain: float
) -> SplineLayer | None:
    """The layer that keeps the law of `moving` as it is at the centre, wherever `scale` goes."""
    nearest = np.argsort(abs(probe.draws - probe.centre)[:, scale])[: len(probe.draws) // 3 + 1]
    near = Probe.among(probe.evaluate, probe.draws[nearest], probe.gradients[nearest])
    start = probe.moved(moving, (near.centre - probe.centre)[moving]).centre
    centre = _fit_normal(probe, Normal(start, axes(moving, 2 * near.step)), moving)
    if centre is None:
        return None
    # The nodes are an sd apart, or one unit if that is less: a factor of e in a positive scale.
    free = np.append(moving, scale)
    shift = np.zeros_like(start)
    slopes = np.cov(probe.draws[:, free].T, bias=True)[-1] / probe.width[scale] ** 2
    shift[free] = slopes * min(probe.width[scale], 1)
    first = _fit_normal(probe, Normal(centre.mean - shift, centre.root), moving)
    if first is None:
        return None
    # The draws may have shown a strain by chance. This is the true one, and saves most probes.
    widths = np.linalg.svd(first.root[:, moving] @ np.linalg.inv(centre.root[:, moving]))[1]
    if 2 * np.sum(np.log(widths) ** 2) * (probe.width[scale] / shift[scale]) ** 2 < least_strain:
        return None
    below = _follow(probe, [centre, first], moving, _MOST_NODES - 1)
    above = _follow(probe, [first, centre], moving, _MOST_NODES)
    return _interpolate([*below[::-1], first, centre, *above], len(below) + 1, scale, moving)


def _follow(probe: Probe, nodes: list[Normal], moving: np.ndarray, most: int) -> list[Normal]:
    """More fits beyond two `nodes`, at equal steps, until the scale's marginal is negligible."""
    for _ in range(most):
        before, last = nodes[-2:]
        if last.log_mass < max(node.log_mass for node in nodes) - _NEGLIGIBLE:
            break
        # Guess that the next step changes the law as the last did.
        stretch = np.linalg.solve(before.root[:, moving], last.root[:, moving])
        shift = last.mean - before.mean
        root = last.root.copy()
        shift[moving] = shift[moving] @ stretch
        root[:, moving] = root[:, moving] @ stretch
        if (new := _fit_normal(probe, Normal(last.mean + shift, root), moving)) is None:
            break
        nodes = [*nodes, new]
    return nodes[2:]


def _fit_normal(probe: Probe, guess: Normal, moving: np.ndarray) -> Normal | None:
    """Newton's method, with the derivatives averaged over fixed draws from the guess.

    That makes it a variational fit, which a kink or a heavy tail does not upset.
    """
    noise = _white_noise(len(moving))
    best = guess
    for _ in range(_MOST_STEPS):
        mean, root, _ = guess
        values, gradients = probe.evaluate(mean + noise @ root)
        log_mass = values.mean() + np.linalg.slogdet(root[:, moving])[1]
        if not (log_mass > best.log_mass and np.isfinite(gradients).all()):  # it overshot
            if best is guess:
                return None
            guess = Normal((mean + best.mean) / 2, (root + best.root) / 2)
            continue
        best = Normal(mean, root, log_mass)
        forces = gradients @ root.T
        hessian = -noise.T @ forces / len(noise)
        curvatures, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        sds = curvatures.clip(_MOST_WIDENING**-2) ** -0.5
        step = forces.mean(axis=0) @ vectors * sds
        along = vectors.T @ root * sds[:, None]
        gain = np.sum(step**2 / 2 + np.log(sds) ** 2)
        guess = Normal(mean + step @ along, vectors @ along, log_mass + gain)
        if gain < _CONVERGED * len(moving):
            return guess
    return best


def _white_noise(size: int) -> np.ndarray:
    """Normal draws whose mean is exactly 0, and whose covariance is exactly the identity."""
    draws = np.random.default_rng(0).standard_normal((_DRAWS_EACH * size + 8, size))
    return np.linalg.qr(draws - draws.mean(axis=0))[0] * len(draws) ** 0.5


def _interpolate(nodes: list[Normal], middle: int, scale: int, moving: np.ndarray) -> SplineLayer:
    """Splines through the nodes, along the directions that are independent at both ends."""
    means = np.array([node.mean for node in nodes])
    roots = np.array([node.root[:, moving] for node in nodes])
    directions = np.linalg.svd(roots[0] @ np.linalg.inv(roots[-1]))[2] @ roots[-1]
    roots = roots @ np.linalg.inv(directions)
    # Between the ends they are not quite independent. Take the geometric mean of their marginal
    # and conditional sds.
    sds = ((roots**2).sum(axis=1) / (np.linalg.inv(roots) ** 2).sum(axis=2)) ** 0.25
    directions = sds[middle, :, None] * directions
    k = sds / sds[middle]
    rows = np.linalg.inv(directions).T
    # Distances are measured from the mean where each direction is narrowest: the funnel's axis.
    positions = means[:, moving] @ rows.T
    axis = np.take_along_axis(positions, k.argmin(axis=0)[None], axis=0)[0]
    drift = (positions - axis) / k - (positions[middle] - axis)

    u = means[:, scale]
    embedding = axes(moving, np.ones(means.shape[1]))
    knots = u[1:-1]
    width = u[1:2] - u[0]
    basis = spline_basis(u[:, None], knots, width)[0]
    coefficients = np.linalg.solve(basis, np.hstack([np.log(k), drift]))
    spare = (0, 2 * _MOST_NODES - 1 - len(knots))  # so that a refit changes no shape
    return SplineLayer(
        np.array([scale], np.int32),
        np.pad(knots, spare, "edge"),
        width,
        np.pad(coefficients, (spare, (0, 0))),
        directions @ embedding,
        rows @ embedding,
        -axis,
    )
