"""The kinds of layer. Their names and fields are part of the saved format.

A *scale* is a coordinate that multiplies the precision of a normal prior by a factor φ, which is 1
at a chosen centre. Along some directions, that prior supplies a `share` a of the target's curvature
at the centre. So the target's width along such a direction is k = (1 − a + a·φ)^(−½) times its
width there. Let n be a straightened point's distance from the prior's mean, which is the funnel's
axis, and e the pull of the data. A dense or a sparse layer moves the point to

    n′ = k·(n + (1 − k)·e).

The move changes neither e nor φ. So it has a closed inverse, and its log determinant is Σ log k.
A `JointLayer` does this for two priors on the same effects. For any other prior, a `SplineLayer`
has free functions of one scale for k and the drift. A `Warp` bends the scales themselves.
A `GridLayer` has a file of its own.

In the shapes below, d is the dimension of the position, and r the number of directions.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from hmckit.base import Numeric
from hmckit.dynamics.maps.grid_layer import GridLayer
from hmckit.dynamics.metrics import inner, matmul
from hmckit.trees import namespace

# The logarithm of an sd's lower bound if it has none. Its exponential is 0 in any precision.
NO_FLOOR = -1e3
# Up to this many indices are added under masks, which compile and run sooner than a scatter.
_FEW_INDICES = 4


def links(u: Numeric) -> tuple[Numeric, Numeric]:
    """The logs of exp(u), sigmoid(u) and softplus(u), and their derivatives by u.

    These are the usual ways to make a positive scale from a real number. Each result has a new
    last axis, of length 3.
    """
    xp = namespace(u)
    corner = xp.log1p(xp.exp(-abs(u)))  # softplus(u) − max(u, 0), which cannot overflow
    softplus = xp.maximum(u, 0) + corner + 1e-30
    log_sigmoid = xp.minimum(u, 0) - corner
    slopes = [xp.ones_like(u), xp.exp(-softplus), xp.exp(log_sigmoid) / softplus]
    logs = [u, log_sigmoid, xp.log(softplus)]
    return xp.stack(logs, -1), xp.stack(slopes, -1)


class Precision(NamedTuple):
    """The factor φ as a function of the position: one for all directions, or one for each.

    φ is a product of factors 1/sd², divided by exp(offset) so that it is 1 at the centre. Each
    factor reads one coordinate u of `scales`, and has sd = exp(−½·powers·links(u)) + exp(floor).
    So the powers (−2, 0, 0) mean that exp(u) is an sd, and (1, 0, 0) that it is a precision.
    """

    scales: Numeric  # (1 or r, factors), integers
    powers: Numeric  # (1 or r, factors, 3)
    floors: Numeric  # (1 or r, factors)
    offset: Numeric  # (1 or r,)

    def log_and_slopes(self, x: Numeric) -> tuple[Numeric, Numeric]:
        """The logarithm of φ, and its derivative by each of `scales`."""
        values, slopes = links(x[..., self.scales])
        xp = namespace(values)
        without_floors = -0.5 * (self.powers * values).sum(-1)
        log_sds = xp.logaddexp(without_floors, self.floors)
        slopes = (self.powers * slopes).sum(-1) * xp.exp(without_floors - log_sds)
        return -2 * log_sds.sum(-1) - self.offset, slopes


class DenseLayer(NamedTuple):
    """A layer along any directions, at a cost of O(d) for each.

    A unit move along a direction adds 1 to its own n, and changes no other n and no e.
    """

    precision: Precision
    share: Numeric  # (r,)
    directions: Numeric  # (r, d)
    rows: Numeric  # (2, r, d): n and e are rows·x + offsets
    offsets: Numeric  # (2, r)

    def read(self, x: Numeric) -> tuple[Numeric, Numeric]:
        """The distance n and the pull e, for each direction."""
        both = inner(x, self.rows.reshape(-1, x.shape[-1])) + self.offsets.ravel()
        return both[..., : self.share.size], both[..., self.share.size :]

    def add_read_transpose(self, total: Numeric, distance: Numeric, pull: Numeric) -> Numeric:
        """Turn gradients by n and by e into one by x, and add it to `total`."""
        both = namespace(distance, pull).concatenate([distance, pull], axis=-1)
        return total + matmul(both, self.rows.reshape(-1, total.shape[-1]))

    def shifted(self, x: Numeric, shift: Numeric) -> Numeric:
        """The point, moved by so much along each direction."""
        return x + matmul(shift, self.directions)

    def along(self, gradient: Numeric) -> Numeric:
        """The component of a gradient along each direction."""
        return inner(gradient, self.directions)


class SparseLayer(NamedTuple):
    """A layer whose directions are single coordinates, the `children`, at a cost of O(1) for each.

    A child's n and e depend on m `neighbours`, such as its group's mean. No child is the neighbour
    of another. The methods mean what a `DenseLayer`'s do.
    """

    precision: Precision
    share: Numeric  # (r,)
    children: Numeric  # (r,), integers
    neighbours: Numeric  # (r, m), integers
    weights: Numeric  # (2, r, m): n − x[children] and e are Σ weights·x[neighbours] + offsets
    offsets: Numeric  # (2, r)

    def read(self, x: Numeric) -> tuple[Numeric, Numeric]:
        near = x[..., self.neighbours]
        minus_axis = (self.weights[0] * near).sum(-1) + self.offsets[0]
        pull = (self.weights[1] * near).sum(-1) + self.offsets[1]
        return x[..., self.children] + minus_axis, pull

    def add_read_transpose(self, total: Numeric, distance: Numeric, pull: Numeric) -> Numeric:
        on_neighbours = self.weights[0] * distance[..., None] + self.weights[1] * pull[..., None]
        total = add_at(total, self.children, distance)
        return add_at(total, self.neighbours, on_neighbours)

    def shifted(self, x: Numeric, shift: Numeric) -> Numeric:
        return add_at(x, self.children, shift)

    def along(self, gradient: Numeric) -> Numeric:
        return gradient[..., self.children]


class JointLayer(NamedTuple):
    """Two priors on the same directions: n′ = k·n − k²·Σ (φ − 1)·g, with k⁻² = 1 + Σ a·(φ − 1).

    The sums are over the two priors. Here n is measured from the mean that the effects have where
    each φ is 1, and g is the slope of a prior's own term at that mean.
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
    """The functions 1, u and a rounded |u − knot| for each knot, and their derivatives by u.

    Any sum of these is linear far from the knots, as the log of a width is in a neck. The last
    axis of u has length 1, and the functions are laid out along it.
    """
    xp = namespace(u, knots)
    corners = ((u - knots) ** 2 + width**2) ** 0.5
    values = [xp.ones_like(u), u, corners]
    slopes = [xp.zeros_like(u), xp.ones_like(u), (u - knots) / corners]
    return xp.concatenate(values, axis=-1), xp.concatenate(slopes, axis=-1)


class Warp(NamedTuple):
    """Takes the skew out of some scales: u = z + bend·(√((z − knee)² + width²) − width).

    The logarithm of a scale has a long tail on one side and a wall on the other. The slope of u by
    z is 1 − bend far below the knee and 1 + bend far above it, which evens the two sides out.
    """

    scales: Numeric  # (r,), distinct integers
    knee: Numeric
    width: Numeric
    bend: Numeric  # between −1 and 1

    def unbent(self, u: Numeric) -> Numeric:
        """The z of each u. Squaring the definition gives a quadratic, and this is its root."""
        lifted = u - self.knee + self.bend * self.width
        room = 1 - self.bend**2
        root = (lifted**2 + room * self.width**2) ** 0.5
        return self.knee + (lifted - self.bend * root) / room


NormalLayer: TypeAlias = DenseLayer | SparseLayer | JointLayer
Layer: TypeAlias = NormalLayer | SplineLayer | Warp | GridLayer
Map: TypeAlias = tuple[Layer, ...]


def add_at(x: Numeric, indices: Numeric, values: Numeric) -> Numeric:
    """A copy of x, with `values` added at `indices` of its last axis. The indices may repeat."""
    xp = namespace(x, indices, values)
    if xp is np:
        total = np.array(x, np.result_type(x, values))
        np.add.at(total, (..., indices), values)  # type: ignore[arg-type]
        return total
    if indices.size > _FEW_INDICES:
        return xp.asarray(x).at[..., indices].add(values)
    values = xp.broadcast_to(values, x.shape[:-1] + indices.shape)
    for place in np.ndindex(indices.shape):
        is_here = np.arange(x.shape[-1]) == indices[place]
        x = x + xp.where(is_here, values[..., *place, None], 0)
    return x
