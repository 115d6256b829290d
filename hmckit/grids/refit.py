"""Improve a `GridLayer` at one draw. `dynamics/maps/grid_layer.py` defines the symbols.

The draw is carried to the centre of the scalars and to each node, by the layer as it is. At each
of those places the modes' curvatures give their sds. Their means are then moved until the draw
feels the same whitened force at every node as at the centre, since under a perfect layer the
scalars and the modes do not feel each other.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from hmckit.base import Numeric
from hmckit.control import choose, map_rows, when
from hmckit.dynamics import maps
from hmckit.dynamics.maps import bases
from hmckit.dynamics.maps.grid_layer import NODE_DISTANCE, GridLayer, Rescaling
from hmckit.dynamics.metrics import matmul
from hmckit.grids import curvature
from hmckit.grids.curvature import Whitened
from hmckit.grids.places import Place, is_mode, node_offsets, place_at, recentred, with_scalars
from hmckit.trees import namespace

Density = Callable[[Numeric], tuple[Numeric, Numeric]]  # of a flat position: value and gradient

# In one refit, an sd may widen at most by the first factor and narrow at most by the second. Too
# wide an sd would send the next probes where the density may not be finite.
_MOST_WIDENING = 4
_MOST_NARROWING = 100
# In one refit, what a node does to an sd may change at most by this factor.
_MOST_AT_A_NODE = 2
# A Newton step moves the modes by at most so many sds, in the root mean square.
_LONGEST_STEP = 3
# The whitened force has a mean square of 1 in the typical set. Above this, the draw is too far from
# it to show how the scalars act there.
_FAR_FORCE = 4
# Such a draw tries these shares of a Newton step. On an exponential wall, one step is too short.
_SHARES_OF_A_STEP = (0, 1 / 16, 1 / 4, 1, 4)


class Refitted(NamedTuple):
    """What a refit gives.

    Attributes:
        layer: The new one.
        position: As it was if `is_near`, and otherwise nearer to the typical set.
        is_near: Whether the position was near enough to that set to fit the nodes.
        num_gradients: Those that were spent.
    """

    layer: GridLayer
    position: Numeric
    is_near: Numeric
    num_gradients: Numeric


def refit(
    seed: Numeric,
    density: Density,
    layer: GridLayer,
    position: Numeric,
    centre: Numeric,
    rate: Numeric,
) -> Refitted:
    """The layer about a new centre, moved by the share `rate` towards what suits a position."""
    xp = namespace(layer, position)
    whitened = _whitened(layer, position)
    layer = recentred(layer, centre, layer.log_sd[layer.scalars])
    draw = Place(layer.mean, layer.log_sd).modes_of(whitened)

    layer, at_centre = _refit_centre(seed, density, layer, draw, rate)
    is_near = (at_centre.near.force**2).mean() < _FAR_FORCE
    position = when(~is_near, lambda: _descended(density, layer, at_centre), position)
    if layer.scalars.size:
        zeros = xp.zeros_like(layer.shifts)
        changes, shifts = when(
            is_near, lambda: _refit_nodes(density, layer, at_centre, rate), (zeros, zeros)
        )
        layer = layer._replace(log_sd_changes=changes, shifts=shifts)
        whitened = xp.where(is_near, at_centre.whitened, _whitened(layer, position))
        layer = _with_scalars_refitted(density, layer, whitened, rate)

    at_a_place = 2 + curvature.NUM_PROBES + curvature.NUM_ITERATIONS
    for_stiff = curvature.POWER_ITERATIONS * len(layer.stiff.directions)
    num_nodes = len(layer.shifts)
    further = xp.where(is_near, num_nodes * at_a_place, len(_SHARES_OF_A_STEP))
    return Refitted(layer, position, is_near, at_a_place + for_stiff + 2 * num_nodes + further)


def carried_to_centre(layer: GridLayer, position: Numeric) -> Numeric:
    """The modes of a flat position, once the layer has taken its scalars to their centre."""
    return Place(layer.mean, layer.log_sd).modes_of(_whitened(layer, position))


def _whitened(layer: GridLayer, position: Numeric) -> Numeric:
    """The modes in their own means and sds, with zeros for the scalars."""
    modes = bases.to_modes(layer.pieces, position)
    return place_at(layer, modes[layer.scalars]).whitened(modes)


def whitened_near(density: Density, layer: GridLayer, draw: Numeric, log_sd: Numeric) -> Whitened:
    """The density near the modes `draw`, in the units of these sds."""
    xp = namespace(log_sd)

    def gradient(modes: Numeric) -> Numeric:
        _, of_sites = density(bases.to_sites(layer.pieces, modes))
        return bases.to_modes(layer.pieces, of_sites)

    return Whitened.at(gradient, draw, xp.where(is_mode(layer), xp.exp(log_sd), 0))


def _log_widening(curvatures: Numeric) -> Numeric:
    """The change in log sd that would make a curvature 1, within the limits of one refit."""
    xp = namespace(curvatures)
    most = math.log(_MOST_WIDENING)
    wanted = xp.clip(-0.5 * xp.log(curvatures), -math.log(_MOST_NARROWING), most)
    return xp.where(xp.isnan(wanted), -most, wanted)


def _shortened(step: Numeric) -> Numeric:
    xp = namespace(step)
    size = xp.sqrt((step**2).mean())
    return xp.where(xp.isfinite(size), step / xp.maximum(size / _LONGEST_STEP, 1), 0)


class _AtCentre(NamedTuple):
    """What each node is compared with.

    Attributes:
        near: The density near the draw.
        whitened: The draw.
        newton_step: From it to the mode, in whitened units.
        log_ratios: Gives the log of each band's curvature at the centre over that at a node. Both
            come from the same probes, so most of their noise cancels.
    """

    near: Whitened
    whitened: Numeric
    newton_step: Numeric
    log_ratios: Callable[[Whitened], Numeric]


def _refit_centre(
    seed: Numeric, density: Density, layer: GridLayer, draw: Numeric, rate: Numeric
) -> tuple[GridLayer, _AtCentre]:
    """Fit s, the stiff directions and m."""
    xp = namespace(layer)
    old = layer
    near = whitened_near(density, old, draw, old.log_sd)
    curvatures = curvature.band_curvatures(seed, near, old.pieces, old.stiff)
    widening = xp.where(is_mode(old), rate * _log_widening(curvatures), 0)
    factor = xp.exp(widening)

    def log_ratios(at_node: Whitened) -> Numeric:
        in_old_units = at_node.widened(1 / factor)
        return xp.log(
            curvatures / curvature.band_curvatures(seed, in_old_units, old.pieces, old.stiff)
        )

    near = near.widened(factor)
    stiff = curvature.stiffest(seed, near, old.stiff)
    layer = old._replace(log_sd=old.log_sd + widening, shifts=old.shifts / factor, stiff=stiff)

    # The mean is one Newton step from the draw. The solve begins at the mean that is known so far.
    known = _shortened(-Place(layer.mean, layer.log_sd).whitened(draw))
    further = curvature.solve(near, stiff, near.force - near.product(known))
    step = _shortened(known + rate * further)
    layer = layer._replace(mean=draw + near.sd * step)
    return layer, _AtCentre(near, -step, known + further, log_ratios)


def _descended(density: Density, layer: GridLayer, centre: _AtCentre) -> Numeric:
    """The highest of a few points along the Newton step, which is far quicker than a chain."""
    near = centre.near
    xp = namespace(layer)
    # At the mode the force is 0, and in the typical set it is 1. So stop that much short.
    step = near.sd * centre.newton_step * (1 - (near.force**2).mean() ** -0.5)

    def point_at(share: Numeric) -> Numeric:
        return bases.to_sites(layer.pieces, near.draw + xp.where(share > 0, share * step, 0))

    shares = xp.asarray(_SHARES_OF_A_STEP, step.dtype)
    values = map_rows(lambda share: _value_if_finite(*density(point_at(share))), shares)
    return point_at(shares[values.argmax()])


def _value_if_finite(value: Numeric, gradient: Numeric) -> Numeric:
    xp = namespace(gradient)
    return xp.where(xp.isfinite(value) & xp.isfinite(gradient).all(), value, -xp.inf)


def _refit_nodes(
    density: Density, layer: GridLayer, centre: _AtCentre, rate: Numeric
) -> tuple[Numeric, Numeric]:
    """Fit a and t."""
    xp = namespace(layer)
    most = math.log(_MOST_AT_A_NODE)

    def refit_node(node: tuple[Numeric, Numeric, Numeric]) -> tuple[Numeric, Numeric]:
        offset, log_sd_change, shift = node
        whitened = with_scalars(layer, centre.whitened + shift, offset)

        def near_node(log_sd_change: Numeric) -> Whitened:
            place = Place(layer.mean, layer.log_sd + log_sd_change)
            return whitened_near(density, layer, place.modes_of(whitened), place.log_sd)

        widening = xp.clip(centre.log_ratios(near_node(log_sd_change)) / 2, -most, most)
        widening = xp.where(is_mode(layer) & xp.isfinite(widening), widening, 0)
        log_sd_change = log_sd_change + rate * widening
        return log_sd_change, near_node(log_sd_change).force - centre.near.force

    def solved(force: Numeric) -> Numeric:
        return _shortened(curvature.solve(centre.near, layer.stiff, force))

    # A bend is far smaller than a slope, and the error of a slope's solve would swamp it. So the
    # two are solved for apart. While the centre still travels, bends are not carried along.
    old = [layer.log_sd_changes, layer.shifts]
    slopes = [(x - _at_opposite_nodes(x)) / 2 for x in old]
    changes, shifts = choose(_is_travelling(rate), slopes, old)
    changes, forces = map_rows(refit_node, (node_offsets(layer), changes, shifts))
    above, below = xp.split(forces / 2, 2)
    bend, slope = xp.split(map_rows(solved, xp.concatenate([above + below, above - below])), 2)
    return changes, shifts + rate * xp.concatenate([bend + slope, bend - slope])


def _is_travelling(rate: Numeric) -> Numeric:
    """A chain that travels alone takes each refit whole. Those of a shared layer are averaged."""
    return rate == 1


def _at_opposite_nodes(rows: Numeric) -> Numeric:
    return namespace(rows).roll(rows, len(rows) // 2, axis=0)


def _with_scalars_refitted(
    density: Density, layer: GridLayer, whitened: Numeric, rate: Numeric
) -> GridLayer:
    """Refit the scalars with the nodes' effects and without them, and keep the roomier.

    Far from the posterior, nodes that were fitted to one draw can hold the scalars tighter than
    no nodes would. The chain would then hardly move, and would seem to have arrived.
    """
    xp = namespace(layer)

    def with_share(share: Numeric) -> GridLayer:
        changes = share * layer.log_sd_changes
        return layer._replace(log_sd_changes=changes, shifts=share * layer.shifts)

    shares = xp.asarray([1, 0], layer.mean.dtype)
    hessians = map_rows(lambda x: _scalars_hessian(density, with_share(x), whitened), shares)
    _, log_determinants = xp.linalg.slogdet(hessians)
    best = xp.where(_is_travelling(rate), log_determinants.argmin(), 0)
    return _with_hessian(with_share(shares[best]), hessians[best], rate)


def _scalars_hessian(density: Density, layer: GridLayer, whitened: Numeric) -> Numeric:
    """Minus the Hessian of the straightened scalars, from their forces at the nodes."""
    xp = namespace(layer)
    scalars = layer.scalars
    straight = whitened + layer.stiff.change(whitened, inverse=True)
    straightened = maps.straightened_density((layer,), density)

    def force_on_scalars(offset: Numeric) -> Numeric:
        _, gradient = straightened(with_scalars(layer, straight, offset))
        return gradient[scalars]

    above, below = xp.split(map_rows(force_on_scalars, node_offsets(layer)), 2)
    hessian = (below - above) / (2 * NODE_DISTANCE)
    identity = xp.eye(scalars.size, dtype=hessian.dtype)
    is_finite = xp.isfinite(hessian).all(axis=1)
    hessian = xp.where(is_finite[:, None] & is_finite, hessian, _MOST_WIDENING**2 * identity)
    return hessian / 2 + hessian.T / 2


def _with_hessian(layer: GridLayer, hessian: Numeric, rate: Numeric) -> GridLayer:
    """Fit the scalars' sds and correlations to their Hessian."""
    xp = namespace(layer)
    scalars = layer.scalars
    identity = xp.eye(scalars.size, dtype=hessian.dtype)
    curvatures, axes = xp.linalg.eigh(hessian)

    # The columns of this factor are the new axes of the scalars, in units of their old sds.
    mixing = identity + layer.mixing.change(identity)
    factor = matmul(mixing, axes) * xp.exp(rate * _log_widening(abs(curvatures)))
    widening = xp.linalg.norm(factor, axis=1)
    directions, factors, _ = xp.linalg.svd(factor / widening[:, None])
    layer = recentred(layer, layer.mean[scalars], layer.log_sd[scalars] + xp.log(widening))
    return layer._replace(mixing=Rescaling(directions.T, xp.log(factors)))
