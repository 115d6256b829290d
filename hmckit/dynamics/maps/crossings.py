"""Move a point through one layer, and carry gradients through that move by the chain rule.

A move goes toward the user's coordinates, or away from them if `inverse`. `layers.py` defines the
symbols. Below, `force` is a gradient's component along the layer's directions, and a name such as
`on_scale` is the part of the carried gradient that falls on that quantity.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

from hmckit.base import Numeric
from hmckit.dynamics.maps import bases
from hmckit.dynamics.maps.grid_layer import GridLayer, features
from hmckit.dynamics.maps.layers import (
    DenseLayer,
    JointLayer,
    Layer,
    SparseLayer,
    SplineLayer,
    Warp,
    add_at,
    spline_basis,
)
from hmckit.dynamics.metrics import inner, matmul
from hmckit.trees import namespace

# Carries the gradient of a log density from a move's end back to its start, Jacobian included.
Pullback: TypeAlias = Callable[[Numeric], Numeric]


class Crossing(NamedTuple):
    """A point's move through one layer, in either direction."""

    end: Numeric
    log_determinant: Numeric
    pullback: Pullback
    push_forward: Pullback  # the pullback of the move back, which shares nearly all of the work


def cross(layer: Layer, x: Numeric, inverse: bool) -> Crossing:
    """Move x through any kind of layer."""
    if isinstance(layer, SplineLayer):
        return _cross_spline(layer, x, inverse)
    if isinstance(layer, JointLayer):
        return _cross_joint(layer, x, inverse)
    if isinstance(layer, Warp):
        return _cross_warp(layer, x, inverse)
    if isinstance(layer, GridLayer):
        return _cross_grid(layer, x, inverse)
    return _cross_normal(layer, x, inverse)


def _sign(inverse: bool) -> int:
    """The log determinant of the move back is minus that of the move."""
    return -1 if inverse else 1


def _cross_normal(layer: DenseLayer | SparseLayer, x: Numeric, inverse: bool) -> Crossing:
    """n′ = k·(n + (1 − k)·e), whose inverse is n = n′/k + (k − 1)·e."""
    xp = namespace(layer, x)
    log_precision, slopes = layer.precision.log_and_slopes(x)
    prior_curvature = layer.share * xp.exp(log_precision)
    curvature = 1 - layer.share + prior_curvature
    k = 1 / xp.sqrt(curvature)
    distance, pull = layer.read(x)

    def stretch_and_drift(inverse: bool) -> tuple[Numeric, Numeric]:
        """Either move takes a distance n to stretch·n + drift·e."""
        if inverse:
            return 1 / k, k - 1
        return k, k * (1 - k)

    def pullback(inverse: bool, start: Numeric, gradient: Numeric) -> Numeric:
        force = layer.along(gradient)
        stretch, drift = stretch_and_drift(inverse)
        # The derivative of the distance at the move's end by log k.
        rate = k * pull - start / k if inverse else k * (start + (1 - 2 * k) * pull)
        log_k_by_log_precision = -0.5 * prior_curvature / curvature
        on_precision = log_k_by_log_precision * (force * rate + _sign(inverse))
        if layer.precision.offset.size == 1:  # all directions share one φ
            on_precision = on_precision.sum(-1, keepdims=True)
        gradient = layer.add_read_transpose(gradient, (stretch - 1) * force, drift * force)
        return add_at(gradient, layer.precision.scales, on_precision[..., None] * slopes)

    stretch, drift = stretch_and_drift(inverse)
    return Crossing(
        end=layer.shifted(x, (stretch - 1) * distance + drift * pull),
        log_determinant=-0.5 * _sign(inverse) * xp.log(curvature).sum(-1),
        pullback=partial(pullback, inverse, distance),
        push_forward=partial(pullback, not inverse, stretch * distance + drift * pull),
    )


def _cross_joint(layer: JointLayer, x: Numeric, inverse: bool) -> Crossing:
    """n′ = k·n + mean, where the mean is Σ drift·g over the two priors, and drift = (1 − φ)·k²."""
    xp = namespace(layer, x)
    rows = layer.rows.reshape(-1, x.shape[-1])
    log_precisions, slopes = layer.precision.log_and_slopes(x)
    start, first_pull, second_pull = xp.split(inner(x, rows) + layer.offsets.ravel(), 3, axis=-1)
    pulls = [first_pull, second_pull]
    phis = xp.split(xp.exp(log_precisions), 2, axis=-1)
    other_curvature = xp.maximum(1 - layer.share.sum(0), 0)
    variance = 1 / (other_curvature + layer.share[0] * phis[0] + layer.share[1] * phis[1])
    k = xp.sqrt(variance)
    drifts = [(1 - phi) * variance for phi in phis]
    mean = drifts[0] * pulls[0] + drifts[1] * pulls[1]
    end = (start - mean) / k if inverse else k * start + mean
    outer = start if inverse else end  # n′, the distance on the user's side of the layer

    def pullback(inverse: bool, gradient: Numeric) -> Numeric:
        force = inner(gradient, layer.directions)
        on_mean = -force / k if inverse else force
        stretch = 1 / k if inverse else k
        on_rows = [(stretch - 1) * force, on_mean * drifts[0], on_mean * drifts[1]]
        on_log_curvature = -0.5 * (on_mean * (outer + mean) + _sign(inverse))
        # Each φ acts through the curvature, and through its own drift.
        on_precisions = [
            (phi * variance * (share * on_log_curvature - on_mean * pull)).sum(-1)
            for phi, share, pull in zip(phis, layer.share, pulls, strict=True)
        ]
        gradient = gradient + matmul(xp.concatenate(on_rows, axis=-1), rows)
        on_scales = xp.stack(on_precisions, -1)[..., None] * slopes
        return add_at(gradient, layer.precision.scales, on_scales)

    return Crossing(
        end=x + matmul(end - start, layer.directions),
        log_determinant=_sign(inverse) * xp.log(k).sum(-1),
        pullback=partial(pullback, inverse),
        push_forward=partial(pullback, not inverse),
    )


def _cross_spline(layer: SplineLayer, x: Numeric, inverse: bool) -> Crossing:
    """n′ = k·(n + t(u)), with k = exp(s(u))."""
    xp = namespace(layer, x)
    basis, basis_slopes = spline_basis(x[..., layer.scales], layer.knots, layer.width)
    s, t = xp.split(matmul(basis, layer.coefficients), 2, axis=-1)
    s_slope, t_slope = xp.split(matmul(basis_slopes, layer.coefficients), 2, axis=-1)
    k = xp.exp(s)
    start = inner(x, layer.rows) + layer.offsets
    end = start / k - t if inverse else k * (start + t)
    outer = start if inverse else end  # n′, the distance on the user's side of the layer
    rate = s_slope * outer + k * t_slope  # the derivative of n′ by u

    def pullback(inverse: bool, gradient: Numeric) -> Numeric:
        force = inner(gradient, layer.directions)
        if inverse:
            on_scale = -(force * rate / k + s_slope)
            stretch = 1 / k
        else:
            on_scale = force * rate + s_slope
            stretch = k
        gradient = gradient + matmul((stretch - 1) * force, layer.rows)
        return add_at(gradient, layer.scales, on_scale.sum(-1, keepdims=True))

    return Crossing(
        end=x + matmul(end - start, layer.directions),
        log_determinant=_sign(inverse) * s.sum(-1),
        pullback=partial(pullback, inverse),
        push_forward=partial(pullback, not inverse),
    )


def _cross_warp(warp: Warp, x: Numeric, inverse: bool) -> Crossing:
    """u = z + bend·(root − width), with root = √((z − knee)² + width²)."""
    xp = namespace(warp, x)
    start = x[..., warp.scales]
    z = warp.unbent(start) if inverse else start
    root = xp.sqrt((z - warp.knee) ** 2 + warp.width**2)
    slope = 1 + warp.bend * (z - warp.knee) / root  # the derivative of u by z
    rate = warp.bend * warp.width**2 / (root**3 * slope)  # the derivative of log(slope) by z

    def pullback(inverse: bool, gradient: Numeric) -> Numeric:
        force = gradient[..., warp.scales]
        carried = (force - rate) / slope if inverse else slope * force + rate
        return add_at(gradient, warp.scales, carried - force)

    return Crossing(
        end=add_at(x, warp.scales, _sign(inverse) * warp.bend * (root - warp.width)),
        log_determinant=_sign(inverse) * xp.log(slope).sum(-1),
        pullback=partial(pullback, inverse),
        push_forward=partial(pullback, not inverse),
    )


def _cross_grid(layer: GridLayer, x: Numeric, inverse: bool) -> Crossing:
    """y = m + exp(s + φ·a)·(L·z + c + φ·t), where y are the modes. See `grid_layer.py`."""
    xp = namespace(layer, x)
    scalars = layer.scalars

    def times_l(vector: Numeric, inverse: bool = False, transposed: bool = False) -> Numeric:
        """Each factor of L is symmetric, so inverting or transposing it reverses their order."""
        if inverse != transposed:
            vector = vector + layer.stiff.change(vector, inverse)
        for indices, block in ((scalars, layer.mixing), (layer.coarse_modes, layer.coarse)):
            vector = add_at(vector, indices, block.change(vector[..., indices], inverse))
        if inverse == transposed:
            vector = vector + layer.stiff.change(vector, inverse)
        return vector

    if inverse:
        centred = bases.to_modes(layer.pieces, x) - layer.mean
        phi, slopes = features(centred[..., scalars] * xp.exp(-layer.log_sd[scalars]))
    else:
        w = times_l(x)
        phi, slopes = features(w[..., scalars])
    log_sd = layer.log_sd + matmul(phi, layer.log_sd_changes)
    sd = xp.exp(log_sd)
    shift = layer.offset + matmul(phi, layer.shifts)
    if inverse:
        shifted = centred / sd
        end = times_l(shifted - shift, inverse=True)
    else:
        shifted = w + shift
        end = bases.to_sites(layer.pieces, layer.mean + sd * shifted)

    def on_scalars(force: Numeric) -> Numeric:
        """What a force on the shifted modes, and the Jacobian, add to the scalars' gradient."""
        on_phi = inner(force * shifted + 1, layer.log_sd_changes) + inner(force, layer.shifts)
        above, below = xp.split(on_phi * slopes, 2, axis=-1)
        return above + below

    def to_straight(gradient: Numeric) -> Numeric:
        force = sd * bases.to_modes(layer.pieces, gradient)
        return times_l(add_at(force, scalars, on_scalars(force)), transposed=True)

    def to_user(gradient: Numeric) -> Numeric:
        on_w = times_l(gradient, inverse=True, transposed=True)
        return bases.to_sites(layer.pieces, add_at(on_w, scalars, -on_scalars(on_w)) / sd)

    of_l = sum(part.log_factors.sum() for part in (layer.mixing, layer.coarse, layer.stiff))
    return Crossing(
        end=end,
        log_determinant=_sign(inverse) * (log_sd.sum(-1) + of_l),
        pullback=to_user if inverse else to_straight,
        push_forward=to_straight if inverse else to_user,
    )
