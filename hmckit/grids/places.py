"""What a `GridLayer` expects of the modes at given values of the scalars.

`dynamics/maps/grid_layer.py` defines the symbols and the nodes. While a layer is being fitted its
offset c is zero, so that m is the mean at the centre. `anchored` is the last step of the fit.
"""

from typing import NamedTuple

import numpy as np

from hmckit.base import Numeric
from hmckit.dynamics.maps.grid_layer import NODE_DISTANCE, GridLayer, features
from hmckit.dynamics.maps.layers import add_at
from hmckit.dynamics.metrics import matmul
from hmckit.trees import namespace


class Place(NamedTuple):
    """The means and log sds of the modes, given the scalars. A scalar's mean is its value."""

    mean: Numeric
    log_sd: Numeric

    def whitened(self, modes: Numeric) -> Numeric:
        return (modes - self.mean) * namespace(self).exp(-self.log_sd)

    def modes_of(self, whitened: Numeric) -> Numeric:
        return self.mean + namespace(self).exp(self.log_sd) * whitened


def place_at(layer: GridLayer, scalars: Numeric) -> Place:
    xp = namespace(layer, scalars)
    whitened = (scalars - layer.mean[layer.scalars]) * xp.exp(-layer.log_sd[layer.scalars])
    phi, _ = features(whitened)
    log_sd = layer.log_sd + matmul(phi, layer.log_sd_changes)
    mean = layer.mean + xp.exp(log_sd) * matmul(phi, layer.shifts)
    return Place(with_scalars(layer, mean, scalars), log_sd)


def recentred(layer: GridLayer, centre: Numeric, log_sds: Numeric) -> GridLayer:
    """Nearly the same dependence on the scalars, told from a new centre and with new nodes."""
    xp = namespace(layer, centre)
    middle = place_at(layer, centre)
    nodes = place_at(layer, centre + node_offsets(layer) * xp.exp(log_sds))
    shifts = (nodes.mean - middle.mean) * xp.exp(-nodes.log_sd)
    return layer._replace(
        mean=middle.mean,
        log_sd=with_scalars(layer, middle.log_sd, log_sds),
        log_sd_changes=xp.where(is_mode(layer), nodes.log_sd - middle.log_sd, 0),
        shifts=xp.where(is_mode(layer), shifts, 0),
    )


def anchored(layer: GridLayer) -> GridLayer:
    """The same means at the centre and the nodes, but better ones far beyond the nodes.

    As a mode's sd changes, the layer scales it about m. But a centred mode in the neck of a funnel
    shrinks towards its prior's mean, and a well-measured mode of white noise scales about that too.
    That mean is nearly always 0. So m becomes 0 for each mode that then needs smaller shifts.
    """
    xp = namespace(layer)
    offset = layer.mean * xp.exp(-layer.log_sd)
    shifts = layer.shifts + offset * xp.expm1(-layer.log_sd_changes)
    is_better = (shifts**2).sum(axis=0) < (layer.shifts**2).sum(axis=0)
    return layer._replace(
        mean=xp.where(is_better, 0, layer.mean),
        offset=xp.where(is_better, offset, 0),
        shifts=xp.where(is_better, shifts, layer.shifts),
    )


def node_offsets(layer: GridLayer) -> Numeric:
    """The whitened scalars at each node."""
    identity = np.eye(layer.scalars.size)
    offsets = NODE_DISTANCE * np.concatenate([identity, -identity])
    return namespace(layer).asarray(offsets, layer.mean.dtype)


def is_mode(layer: GridLayer) -> Numeric:
    """For each coordinate, whether it is not a scalar."""
    xp = namespace(layer)
    ones = xp.ones(layer.scalars.shape, np.int8)
    return add_at(xp.zeros(layer.mean.shape, np.int8), layer.scalars, ones) == 0


def with_scalars(layer: GridLayer, x: Numeric, scalars: Numeric) -> Numeric:
    """A copy of x with other entries for the scalars."""
    return add_at(namespace(layer, x).where(is_mode(layer), x, 0), layer.scalars, scalars)
