"""Changes of variables that straighten funnels. docs/methods/funnels.md derives them.

A map is a tuple of layers, the one nearest to the user's coordinates first. In a layer, scales
multiply a prior precision by φ. Along some directions, that prior supplies a `share` a of the
curvature, so the target's width there is k = (1 − a + a·φ)^(−½) times its usual one. With n a
point's distance from the funnel's axis, and e the pull of the data, the layer moves it to

    n′ = k·(n + (1 − k)·e).

The move changes neither e nor φ. So it has a closed inverse, and its log determinant is Σ log k.
A `JointLayer` does this for two priors on the same effects. For any other prior, a `SplineLayer`
has free functions of one scale for k and the drift.

All of this runs on NumPy or JAX arrays with any leading axes. Gradients are carried by hand, so
that warm-up can transform its draws on the host without compiling anything.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from hmckit.base import Metric, Numeric
from hmckit.dynamics.metrics import checked, inner, matmul, split
from hmckit.trees import namespace

NO_FLOOR = -1e3  # the logarithm of an sd's lower bound, if it has none
_FEW_INDICES = 4  # so few are added under masks, which compile and run sooner than a scatter

# Carries the gradient of a log density from a move's end back to its start, Jacobian included.
Pullback: TypeAlias = Callable[[Numeric], Numeric]


def links(u: Numeric) -> tuple[Numeric, Numeric]:
    """The logs of exp, sigmoid and softplus, by which scales are kept positive; and their slopes.

    Each result has a new last axis, of length 3.
    """
    xp = namespace(u)
    rounding = xp.log1p(xp.exp(-abs(u)))  # of the corner at 0
    softplus = xp.maximum(u, 0) + rounding + 1e-30
    log_sigmoid = xp.minimum(u, 0) - rounding
    slopes = xp.ones_like(u), xp.exp(-softplus), xp.exp(log_sigmoid) / softplus
    return xp.stack([u, log_sigmoid, xp.log(softplus)], -1), xp.stack(slopes, -1)


class Precision(NamedTuple):
    """A single φ, or one for each direction: a product of factors 1/sd², over exp(offset).

    A factor's sd is exp(−½·powers·links(u)) + exp(floor), where u is one of x[scales].
    """

    scales: Numeric  # (1 or directions, factors), integers
    powers: Numeric  # (1 or directions, factors, 3)
    floors: Numeric  # (1 or directions, factors)
    offset: Numeric  # (1 or directions,)

    def log_and_slopes(self, x: Numeric) -> tuple[Numeric, Numeric]:
        """The logarithm of φ, and its derivative by each of `scales`."""
        values, slopes = links(x[..., self.scales])
        xp = namespace(values)
        free = -0.5 * (self.powers * values).sum(-1)
        log_sds = xp.logaddexp(free, self.floors)
        slopes = (self.powers * slopes).sum(-1) * xp.exp(free - log_sds)
        return -2 * log_sds.sum(-1) - self.offset, slopes


class DenseLayer(NamedTuple):
    """Any directions, at O(d) each. `rows[0]` is dual to them, and `rows[1]` orthogonal."""

    precision: Precision
    share: Numeric  # (r,)
    directions: Numeric  # (r, d)
    rows: Numeric  # (2, r, d): n and e are rows·x + offsets
    offsets: Numeric  # (2, r)

    def read(self, x: Numeric) -> tuple[Numeric, Numeric]:
        both = inner(x, self.rows.reshape(-1, x.shape[-1])) + self.offsets.ravel()
        return both[..., : self.share.size], both[..., self.share.size :]

    def add_read_transpose(self, total: Numeric, distance: Numeric, pull: Numeric) -> Numeric:
        both = namespace(distance, pull).concatenate([distance, pull], axis=-1)
        return total + matmul(both, self.rows.reshape(-1, total.shape[-1]))

    def shifted(self, x: Numeric, shift: Numeric) -> Numeric:
        return x + matmul(shift, self.directions)

    def along(self, gradient: Numeric) -> Numeric:
        return inner(gradient, self.directions)


class SparseLayer(NamedTuple):
    """Single coordinates as directions, at O(1) each. No child is the neighbour of another."""

    precision: Precision
    share: Numeric  # (r,)
    children: Numeric  # (r,), integers
    neighbours: Numeric  # (r, m), integers
    weights: Numeric  # (2, r, m): n − x[children] and e are Σ weights·x[neighbours] + offsets
    offsets: Numeric  # (2, r)

    def read(self, x: Numeric) -> tuple[Numeric, Numeric]:
        near = x[..., self.neighbours]
        distance, pull = ((self.weights[i] * near).sum(-1) + self.offsets[i] for i in range(2))
        return x[..., self.children] + distance, pull

    def add_read_transpose(self, total: Numeric, distance: Numeric, pull: Numeric) -> Numeric:
        near = self.weights[0] * distance[..., None] + self.weights[1] * pull[..., None]
        return _add_at(_add_at(total, self.children, distance), self.neighbours, near)

    def shifted(self, x: Numeric, shift: Numeric) -> Numeric:
        return _add_at(x, self.children, shift)

    def along(self, gradient: Numeric) -> Numeric:
        return gradient[..., self.children]


class JointLayer(NamedTuple):
    """Two priors on the same directions: n′ = k·n − k²·Σ (φ − 1)·g, with k⁻² = 1 + Σ a·(φ − 1).

    Here n is measured from the mean where each φ is 1, and g is a prior's own pull there.
    """

    precision: Precision  # a row for each prior
    share: Numeric  # (2, r)
    directions: Numeric  # (r, d)
    rows: Numeric  # (3, r, d): n and each g are rows·x + offsets. No direction changes a g.
    offsets: Numeric  # (3, r)


class SplineLayer(NamedTuple):
    """Any dependence on one scale u: n′ = exp(s(u))·(n + t(u)), with splines s and t."""

    scales: Numeric  # (1,), the index of u
    knots: Numeric  # (k,)
    width: Numeric  # (1,), of the corner at each knot
    coefficients: Numeric  # (k + 2, 2·r): of s and then t, in the `spline_basis`
    directions: Numeric  # (r, d); none moves u
    rows: Numeric  # (r, d), dual to the directions: n is rows·x + offsets
    offsets: Numeric  # (r,)


def spline_basis(u: Numeric, knots: Numeric, width: Numeric) -> tuple[Numeric, Numeric]:
    """1, u and a rounded corner at each knot; and their slopes. The last axis of u has length 1.

    Any sum of these is linear far from the knots, as the log of a width is in a neck.
    """
    xp = namespace(u, knots)
    corners = ((u - knots) ** 2 + width**2) ** 0.5
    values = xp.ones_like(u), u, corners
    slopes = xp.zeros_like(u), xp.ones_like(u), (u - knots) / corners
    return xp.concatenate(values, axis=-1), xp.concatenate(slopes, axis=-1)


class Warp(NamedTuple):
    """Takes the skew out of some scales: u = z + bend·(√((z − knee)² + width²) − width).

    The logarithm of a scale has a long tail on one side and a wall on the other. So its slope
    by z is 1 − bend on one side and 1 + bend on the other.
    """

    scales: Numeric  # (r,), distinct integers
    knee: Numeric
    width: Numeric
    bend: Numeric  # between −1 and 1

    def unbent(self, u: Numeric) -> Numeric:
        """The z of each u."""
        lifted = u - self.knee + self.bend * self.width
        room = 1 - self.bend**2
        return self.knee + (lifted - self.bend * (lifted**2 + room * self.width**2) ** 0.5) / room


NormalLayer: TypeAlias = DenseLayer | SparseLayer | JointLayer
Layer: TypeAlias = NormalLayer | SplineLayer | Warp
Map: TypeAlias = tuple[Layer, ...]


def to_user(layers: Map, z: Numeric) -> tuple[Numeric, Numeric, Pullback]:
    """The user's coordinates of a straightened point, the log determinant, and the pullback."""
    return _through(layers[::-1], z, inverse=False)


def to_straight(layers: Map, x: Numeric) -> tuple[Numeric, Numeric, Pullback]:
    """The inverse of `to_user`."""
    return _through(layers, x, inverse=True)


def under_metric(metric: Metric | None, x: Numeric) -> Numeric:
    """A point in the coordinates on which a metric's linear part acts."""
    return to_straight(split(checked(metric, x)).map, x)[0]


def straighten(
    layers: Map, x: Numeric, logdensity: Numeric, gradient: Numeric
) -> tuple[Numeric, Numeric, Numeric]:
    """A point with its log density and gradient, in straightened coordinates."""
    return _carry(layers, x, logdensity, gradient, inverse=True)


def restore(
    layers: Map, z: Numeric, logdensity: Numeric, gradient: Numeric
) -> tuple[Numeric, Numeric, Numeric]:
    """The inverse of `straighten`."""
    return _carry(layers[::-1], z, logdensity, gradient, inverse=False)


def straightened_density(
    layers: Map, density: Callable[[Numeric], tuple[Numeric, Numeric]]
) -> Callable[[Numeric], tuple[Numeric, Numeric]]:
    """The value and gradient in straightened coordinates, for one call of the user's."""

    def straightened(z: Numeric) -> tuple[Numeric, Numeric]:
        x, log_determinant, pullback = to_user(layers, z)
        value, gradient = density(x)
        return value + log_determinant, pullback(gradient)

    return straightened


def scale_mask(layers: Map, dimension: int) -> Numeric:
    """For each coordinate, whether it is a scale that the map reads. None if there is no map."""
    if not layers:
        return None
    xp = namespace(layers)
    readers = (x if isinstance(x, SplineLayer | Warp) else x.precision for x in layers)
    scales = xp.concatenate([reader.scales.ravel() for reader in readers])
    return _add_at(xp.zeros(dimension, np.int32), scales, xp.ones_like(scales)) > 0


def switched(layers: Map, on: Numeric) -> Map:
    """`layers` if `on` is true, and otherwise the identity, in layers of the same form.

    The classes, shapes and dtypes never change, so `on` may be traced. Only the indices survive
    in a map that is switched off, so it is the identity even if `layers` held a NaN.
    """
    xp = namespace(layers, on)

    def choose(given: Numeric, neutral: Numeric) -> Numeric:
        return given if given is neutral else xp.where(on, given, neutral)

    return tuple(jax.tree.map(choose, layer, _neutral(layer)) for layer in layers)


def is_identity(layers: Map) -> Numeric:
    """Whether no layer moves any point, as after `switched(layers, False)`. It may be traced."""
    xp = namespace(layers)
    moves = xp.asarray(False)
    for layer in layers:
        for strength in _strengths(layer):
            moves = moves | xp.any(strength != 0)
    return ~moves


def _neutral(layer: Layer) -> Layer:
    """A layer of the same form that moves nothing. It has the same indices, and zeros for the rest.

    Widths are the exception, since a corner of no width has no slope at its knot.
    """
    xp = namespace(layer)
    zeros = jax.tree.map(lambda x: x if x.dtype.kind == "i" else xp.zeros_like(x), layer)
    if isinstance(layer, SplineLayer | Warp):
        return zeros._replace(width=xp.ones_like(layer.width))
    return zeros


def _strengths(layer: Layer) -> tuple[Numeric, ...]:
    """The arrays that say how far a layer moves points. If all are zero, it is the identity."""
    if isinstance(layer, SplineLayer):
        return (layer.coefficients,)
    if isinstance(layer, Warp):
        return (layer.bend,)
    if isinstance(layer, JointLayer):
        return layer.share, layer.rows[1:], layer.offsets[1:]  # the last two give the pulls g
    return (layer.share,)


class _Crossing(NamedTuple):
    """A point's move through one layer, in either direction."""

    end: Numeric
    log_determinant: Numeric
    pullback: Pullback
    push_forward: Pullback  # that of the move back, which shares nearly all its work


def _through(layers: Map, x: Numeric, inverse: bool) -> tuple[Numeric, Numeric, Pullback]:
    total = 0.0
    pullbacks = []
    for layer in layers:
        x, log_determinant, pullback, _ = _cross(layer, x, inverse)
        total += log_determinant
        pullbacks.append(pullback)

    def pull_back(gradient: Numeric) -> Numeric:
        for pullback in reversed(pullbacks):
            gradient = pullback(gradient)
        return gradient

    return x, total, pull_back


def _carry(
    layers: Map, x: Numeric, logdensity: Numeric, gradient: Numeric, inverse: bool
) -> tuple[Numeric, Numeric, Numeric]:
    for layer in layers:
        x, log_determinant, _, push_forward = _cross(layer, x, inverse)
        logdensity = logdensity - log_determinant
        gradient = push_forward(gradient)
    return x, logdensity, gradient


def _cross(layer: Layer, x: Numeric, inverse: bool) -> _Crossing:
    if isinstance(layer, SplineLayer):
        return _follow(layer, x, inverse)
    if isinstance(layer, JointLayer):
        return _move_jointly(layer, x, inverse)
    return _bend(layer, x, inverse) if isinstance(layer, Warp) else _move(layer, x, inverse)


def _follow(layer: SplineLayer, x: Numeric, inverse: bool) -> _Crossing:
    xp = namespace(layer, x)
    basis = spline_basis(x[..., layer.scales], layer.knots, layer.width)
    (s, t), (ds, dt) = (xp.split(matmul(b, layer.coefficients), 2, axis=-1) for b in basis)
    k = xp.exp(s)
    start = inner(x, layer.rows) + layer.offsets
    end = start / k - t if inverse else k * (start + t)
    rate = ds * (start if inverse else end) + k * dt  # of n′, by u

    def pullback(inverse: bool, gradient: Numeric) -> Numeric:
        force = inner(gradient, layer.directions)
        on_scale = -(force * rate / k + ds) if inverse else force * rate + ds
        gradient = gradient + matmul(((1 / k if inverse else k) - 1) * force, layer.rows)
        return _add_at(gradient, layer.scales, on_scale.sum(-1, keepdims=True))

    return _Crossing(
        x + matmul(end - start, layer.directions),
        (-1 if inverse else 1) * s.sum(-1),
        partial(pullback, inverse),
        partial(pullback, not inverse),
    )


def _bend(warp: Warp, x: Numeric, inverse: bool) -> _Crossing:
    xp = namespace(warp, x)
    start = x[..., warp.scales]
    z = warp.unbent(start) if inverse else start
    root = xp.sqrt((z - warp.knee) ** 2 + warp.width**2)
    slope = 1 + warp.bend * (z - warp.knee) / root
    rate = warp.bend * warp.width**2 / (root**3 * slope)  # of log(slope), by z

    def pullback(inverse: bool, gradient: Numeric) -> Numeric:
        own = gradient[..., warp.scales]
        carried = (own - rate) / slope if inverse else slope * own + rate
        return _add_at(gradient, warp.scales, carried - own)

    sign = -1 if inverse else 1
    return _Crossing(
        _add_at(x, warp.scales, sign * warp.bend * (root - warp.width)),
        sign * xp.log(slope).sum(-1),
        partial(pullback, inverse),
        partial(pullback, not inverse),
    )


def _move(layer: DenseLayer | SparseLayer, x: Numeric, inverse: bool) -> _Crossing:
    xp = namespace(layer, x)
    log_precision, slopes = layer.precision.log_and_slopes(x)
    prior = layer.share * xp.exp(log_precision)
    curvature = 1 - layer.share + prior
    k = 1 / xp.sqrt(curvature)
    distance, pull = layer.read(x)

    def stretch_and_drift(inverse: bool) -> tuple[Numeric, Numeric]:
        """The point goes to n′ = stretch·n + drift·e."""
        return (1 / k, k - 1) if inverse else (k, k * (1 - k))

    def pullback(inverse: bool, n: Numeric, gradient: Numeric) -> Numeric:
        force = layer.along(gradient)
        stretch, drift = stretch_and_drift(inverse)
        rate = k * pull - n / k if inverse else k * (n + (1 - 2 * k) * pull)  # of n′, by log k
        on_precision = -0.5 * prior / curvature * (force * rate + (-1 if inverse else 1))
        if layer.precision.offset.size == 1:
            on_precision = on_precision.sum(-1, keepdims=True)
        gradient = layer.add_read_transpose(gradient, (stretch - 1) * force, drift * force)
        return _add_at(gradient, layer.precision.scales, on_precision[..., None] * slopes)

    stretch, drift = stretch_and_drift(inverse)
    return _Crossing(
        layer.shifted(x, (stretch - 1) * distance + drift * pull),
        (0.5 if inverse else -0.5) * xp.log(curvature).sum(-1),
        partial(pullback, inverse, distance),
        partial(pullback, not inverse, stretch * distance + drift * pull),
    )


def _move_jointly(layer: JointLayer, x: Numeric, inverse: bool) -> _Crossing:
    xp = namespace(layer, x)
    rows = layer.rows.reshape(-1, x.shape[-1])
    log_precisions, slopes = layer.precision.log_and_slopes(x)
    start, *pulls = xp.split(inner(x, rows) + layer.offsets.ravel(), 3, axis=-1)
    phis = xp.split(xp.exp(log_precisions), 2, axis=-1)
    rest = xp.maximum(1 - layer.share.sum(0), 0)
    variance = 1 / (rest + layer.share[0] * phis[0] + layer.share[1] * phis[1])
    k = xp.sqrt(variance)
    drifts = [(1 - phi) * variance for phi in phis]
    mean = drifts[0] * pulls[0] + drifts[1] * pulls[1]
    end = (start - mean) / k if inverse else k * start + mean
    moved = start if inverse else end  # n′

    def pullback(inverse: bool, gradient: Numeric) -> Numeric:
        force = inner(gradient, layer.directions)
        sign = -1 if inverse else 1
        on_moved = -force / k if inverse else force
        on_rows = [((1 / k if inverse else k) - 1) * force, *(on_moved * x for x in drifts)]
        on_curvature = -0.5 * (on_moved * (moved + mean) + sign)
        on_precisions = [
            (phi * variance * (share * on_curvature - on_moved * pull)).sum(-1)
            for phi, share, pull in zip(phis, layer.share, pulls, strict=True)
        ]
        gradient = gradient + matmul(xp.concatenate(on_rows, axis=-1), rows)
        on_scales = xp.stack(on_precisions, -1)[..., None] * slopes
        return _add_at(gradient, layer.precision.scales, on_scales)

    return _Crossing(
        x + matmul(end - start, layer.directions),
        (-1 if inverse else 1) * xp.log(k).sum(-1),
        partial(pullback, inverse),
        partial(pullback, not inverse),
    )


def _add_at(x: Numeric, indices: Numeric, values: Numeric) -> Numeric:
    """A copy of x, with `values` added at `indices` of its last axis. They may repeat."""
    if (xp := namespace(x, indices, values)) is np:
        total = np.array(x, np.result_type(x, values))
        np.add.at(total, (..., indices), values)  # type: ignore[arg-type]
        return total
    if indices.size > _FEW_INDICES:
        return xp.asarray(x).at[..., indices].add(values)
    values = xp.broadcast_to(values, x.shape[:-1] + indices.shape)
    for place in np.ndindex(indices.shape):
        x = x + xp.where(np.arange(x.shape[-1]) == indices[place], values[..., *place, None], 0)
    return x
