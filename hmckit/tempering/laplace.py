"""Fit a normal to one peak of a density, from the gradients one standard deviation either side.

Unlike the Hessian at the peak, this is right for the bulk of a mode with a kink or a flat top.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from hmckit.dynamics.metrics import matmul
from hmckit.dynamics.system import ValueAndGradient
from hmckit.tempering.modes import Modes
from hmckit.trees import select, varying_like

_MAX_PASSES = 8  # a normal mode takes two or three
_SETTLED = 0.25  # the fit ends when each axis is within e^0.25 of one standard deviation long
_MOST_CURVATURE = 1e4  # in one pass a rescaled axis changes by at most the root of this
_LEAST_CURVATURE = 1e-4  # the same limit, for an axis that grows
_ROUNDING = 1e-3  # a Newton step that loses less log density than this has not overshot
_OVERHANG = 0.25  # the power of its last correction by which an axis stops short of the factor


class _Fit(NamedTuple):
    """The fit between two passes.

    Attributes:
        centre: The best estimate of the peak.
        logdensity: The log density there.
        trial: A better estimate, which has not been evaluated yet.
        axes: The offsets from the centre at which to probe, as columns.
        factor: A triangular square root of the covariance.
        settled: Whether the last pass confirmed the one before.
        num_passes: Made so far.
    """

    centre: Array
    logdensity: Array
    trial: Array
    axes: Array
    factor: Array
    settled: Array
    num_passes: Array


def fit_mode(
    density: ValueAndGradient, peak: Array, logdensity: Array, scale: Array
) -> tuple[Modes, Array]:
    """One mode and its cost in gradients. A saddle or a slope gives an empty slot.

    The first pass probes each coordinate at the distance `scale`, and each later pass probes along
    the axes that the last one found.
    """
    axes = jnp.diag(scale)
    first = _Fit(peak, logdensity, peak, axes, axes, jnp.bool_(False), jnp.int32(0))
    fit = lax.while_loop(
        lambda fit: ~fit.settled & (fit.num_passes < _MAX_PASSES),
        lambda fit: _refine(density, fit),
        varying_like(first, first),
    )
    identity = jnp.eye(len(scale), dtype=scale.dtype)
    mode = Modes(fit.centre, fit.logdensity, fit.factor, solve_triangular(fit.factor, identity))
    empty = Modes(fit.centre, -jnp.inf, identity, identity)
    gradients_per_pass = 2 * len(scale) + 1
    return select(fit.settled, mode, empty), fit.num_passes * gradients_per_pass


def _refine(density: ValueAndGradient, fit: _Fit) -> _Fit:
    """Evaluate both ends of every axis and the trial point, and improve the shape and centre."""
    centre = fit.centre[None]
    points = jnp.concatenate([centre + fit.axes.T, centre - fit.axes.T, fit.trial[None]])
    values, gradients = jax.vmap(density)(points)
    trial_value = values[-1]
    trial_gradient = gradients[-1]

    # In the axes' own coordinates, the precision is the identity once they are right.
    ahead, behind = jnp.split(matmul(gradients[:-1], fit.axes), 2)
    precision = (behind - ahead) / 2
    root = jnp.linalg.cholesky(precision)  # this takes the symmetric part
    axes_fit = (abs(jnp.log(jnp.diag(root))) < _SETTLED).all()
    is_peak = values[:-1].max() < fit.logdensity

    # If the precision is not positive definite, each axis is only rescaled. An axis that left the
    # support has a NaN, and shrinks as far as it may.
    curvatures = jnp.nan_to_num(abs(jnp.diag(precision)), nan=_MOST_CURVATURE)
    curvatures = curvatures.clip(_LEAST_CURVATURE, _MOST_CURVATURE)
    root = jnp.where(jnp.isfinite(root).all(), root, jnp.diag(jnp.sqrt(curvatures)))
    factor = solve_triangular(root, fit.axes.T, lower=True).T

    # If the trial rose, take a Newton step from it. If it overshot, try halfway.
    newton = fit.trial + matmul(factor, matmul(trial_gradient, factor))
    advanced = fit._replace(centre=fit.trial, logdensity=trial_value, trial=newton)
    halved = fit._replace(trial=(fit.centre + fit.trial) / 2)
    moved = select(trial_value >= fit.logdensity - _ROUNDING, advanced, halved)
    return moved._replace(
        # Axes that took the whole correction would swing between long and short on a flat top.
        axes=factor * jnp.diag(root)[None] ** _OVERHANG,
        factor=factor,
        settled=axes_fit & is_peak & (fit.num_passes > 0),
        num_passes=fit.num_passes + 1,
    )
