"""Fit a metric to draws and their gradients.

The aim is the linear change of variables under which the target is nearest to N(0, I) in Fisher
divergence (as in nutpie). For a Gaussian it is exact from any d + 1 points.

These functions take NumPy or JAX arrays. `x` and `g` have a row for each draw, centred within
its chain, and `count` is the number of rows that bring information. Leading axes are batches.
"""

from typing import NamedTuple

from hmckit.adapt.decompositions import leading_directions, right_singular, triangular_factor
from hmckit.base import Numeric
from hmckit.dynamics.metrics import Dense, LowRank, matmul
from hmckit.trees import namespace

# Up to this dimension a dense metric costs no more than a diagonal one.
ALWAYS_DENSE = 64
# The most directions in a low-rank metric, each of which adds O(d) to the cost of a step.
MAX_RANK = 32
# On an improper target, a scale would grow until it overflowed. It is held below this.
LARGEST_SCALE = 1e15

# The most numbers in a history of draws, which bounds its memory.
_HISTORY = 2**20
# A history has at least so many draws, whatever that costs: two runs for each half.
_FEWEST_DRAWS = 32
# So many draws are worth keeping in any dimension.
_ENOUGH_DRAWS = 1024
# In a high dimension, so many are worth keeping for each coordinate.
_DRAWS_PER_COORDINATE = 8
# Draws are dealt into two halves in runs of this length, so that the halves are nearly independent.
_RUN = 8

# With no divergences, a scale may be 100 times the draws' sd. This is the inverse of that.
_LEAST_CONFINEMENT = 0.01
# That inverse grows at this rate with the share of steps that diverge.
_CONFINEMENT_PER_DIVERGENCE = 8
# It grows by at most this, so that a scale may always be about 1.2 times the draws' sd.
_MOST_CONFINEMENT = 0.8
# Plain variances replace the Fisher scale only if they need under this share of its steps.
_CLEARLY_CHEAPER = 0.85
# A stretched direction may have at most this many times a usual coordinate's squared force.
_MOST_FORCE = 2
# A log stretch is dropped unless it is this many times the size that noise alone would give it.
_NOISE_MARGIN = 1.5


class Draws(NamedTuple):
    """Centred draws and gradients."""

    x: Numeric
    g: Numeric
    count: Numeric  # the rows that bring information; rows of zeros may fill out a fixed shape
    reach: Numeric  # no scale may exceed this many standard deviations of the draws

    def scaled(self, scale: Numeric) -> "Draws":
        """The same draws, in the coordinates x / scale."""
        return self._replace(x=self.x / scale[..., None, :], g=self.g * scale[..., None, :])

    def halves(self) -> tuple["Draws", "Draws"]:
        """Two nearly independent halves, made of alternate runs of rows."""
        xp = namespace(self)
        d = self.x.shape[-1]
        num_pairs = len(self.x) // (2 * _RUN)
        num_rows = num_pairs * 2 * _RUN
        x = self.x[:num_rows].reshape(num_pairs, 2, _RUN, d)
        g = self.g[:num_rows].reshape(num_pairs, 2, _RUN, d)
        # Each half gets the share of the count that it has of the rows that are not zero.
        filled = x.any(axis=3).sum(axis=(0, 2)).astype(x.dtype)
        counts = self.count * filled / xp.maximum(filled.sum(), 1)

        def half(i: int) -> Draws:
            return Draws(x[:, i].reshape(-1, d), g[:, i].reshape(-1, d), counts[i], self.reach)

        return half(0), half(1)


def history_size(dimension: int) -> int:
    """How many draws are worth keeping, and affordable, for a fit."""
    worthwhile = max(_ENOUGH_DRAWS, _DRAWS_PER_COORDINATE * dimension)
    affordable = _HISTORY // dimension
    return max(_FEWEST_DRAWS, min(affordable, worthwhile))


def reach(diverged: Numeric) -> Numeric:
    """How far beyond the draws a fit may extrapolate, given the share of steps that diverged.

    Divergences suggest walls. A wall confines the draws, but the gradients do not show it.
    """
    xp = namespace(diverged)
    confinement = xp.minimum(_CONFINEMENT_PER_DIVERGENCE * diverged, _MOST_CONFINEMENT)
    return 1 / (_LEAST_CONFINEMENT + confinement)


def fit_scale(draws: Draws, previous: Numeric) -> Numeric:
    """σ = (Var x / Var g)^¼. A coordinate that never moved keeps its previous scale."""
    xp = namespace(draws)
    root_count = xp.sqrt(xp.maximum(draws.count, 1))[..., None]
    sd_x = _column_norms(draws.x) / root_count
    sd_g = _column_norms(draws.g) / root_count
    moved = (sd_x > 0) & xp.isfinite(sd_x) & xp.isfinite(sd_g)
    sd_x = xp.where(moved, sd_x, 1)
    sd_g = xp.where(moved, sd_g, 1)
    # σ is sd_x/√(sd_x·sd_g), so this floor on the product keeps it within reach.
    product = xp.maximum(sd_x * sd_g, draws.reach[..., None] ** -2)
    scale = xp.minimum(sd_x / xp.sqrt(product), LARGEST_SCALE)
    return xp.where(moved, scale, previous)


def better_scale(draws: Draws, previous: Numeric) -> Numeric:
    """The Fisher scale, or the plain standard deviation where that is clearly cheaper."""
    xp = namespace(draws)
    fisher = fit_scale(draws, previous)
    plain = _column_norms(draws.x) / xp.sqrt(xp.maximum(draws.count, 1))
    plain = xp.where(plain > 0, xp.maximum(plain, fisher), fisher)
    plain_cost = steps_per_draw(draws.scaled(plain))
    fisher_cost = steps_per_draw(draws.scaled(fisher))
    return xp.where(plain_cost < _CLEARLY_CHEAPER * fisher_cost, plain, fisher)


def steps_per_draw(whitened: Draws) -> Numeric:
    """Up to a constant, the widest scale over the step size (Langmore et al., 2019).

    The width is an 8-norm of the target's sds, and the step is 1 over a 4-norm of their inverses.
    Products across two halves of the draws keep a draw's own noise out of the estimate.
    """
    first, second = whitened.halves()
    widest = cross_moment(first.x, second.x, 4) ** (1 / 8)
    inverse_step = cross_moment(first.g, second.g, 2) ** (1 / 4)
    return widest * inverse_step


def cross_moment(a: Numeric, b: Numeric, order: int) -> Numeric:
    """The sum of the singular values of a·bᵀ, each to the power `order`, which is 2 or 4.

    It is a trace, and so the matrices can be multiplied in whichever order makes them smaller.
    """
    if len(a) > a.shape[1]:
        square = matmul(matmul(a.T, a), matmul(b.T, b))
    else:
        product = matmul(a, b.T)
        square = matmul(product, product.T)
    return abs(square.trace() if order == 2 else (square * square.T).sum())


def is_usable(whitened: Draws) -> Numeric:
    """Whether a fit can square the draws without overflow."""
    return namespace(whitened).isfinite((whitened.x**2 + whitened.g**2).sum(axis=(-2, -1)))


def fit_dense(draws: Draws, scale: Numeric) -> LowRank:
    """Correct `scale` in every direction where the draws show more than noise."""
    directions, stretch = _principal_stretches(draws.scaled(scale))
    return LowRank(scale, directions, stretch)


def fit_low_rank(draws: Draws, scale: Numeric, rank: int, used: Numeric = None) -> LowRank:
    """Correct `scale` in a few directions, found on half the draws and measured on the rest.

    If only some of the `rank` directions are `used`, the others are zero, with a stretch of 1.
    """
    xp = namespace(draws)
    search, measure = draws.scaled(scale).halves()
    # Where the scale is right, x = −g. So their sum is large where it is too wide or narrow.
    basis = leading_directions(search.x + search.g, rank)
    if used is not None:
        is_used = xp.arange(rank) < used
        basis = basis * is_used[:, None]  # a mask, which makes the other rows zero
    projected = measure._replace(x=matmul(measure.x, basis.T), g=matmul(measure.g, basis.T))
    directions, stretch = _principal_stretches(projected, used)
    # A direction that was found only roughly has a part along stiff ones. Stretching it magnifies
    # their force, which would shorten the step. So its stretch is limited by the force along it.
    force = (matmul(projected.g, directions.T) ** 2).sum(axis=0) + 1e-30
    usual_force = xp.maximum((measure.g**2).sum(axis=0).mean(), measure.count)
    most_stretch = xp.maximum(xp.sqrt(_MOST_FORCE * usual_force / force), 1)
    stretch = xp.minimum(stretch, most_stretch)
    directions = matmul(directions, basis)
    has_length = (directions**2).sum(axis=1) > 0.5  # each has the length 1, or 0 if it is unused
    return LowRank(scale, directions, xp.where(has_length, stretch, 1))


def as_dense(metric: LowRank) -> Dense:
    """Multiply a low-rank metric out."""
    xp = namespace(metric)
    scale = metric.scale
    directions = metric.directions
    correction = matmul(directions.mT * (metric.stretch[..., None, :] - 1), directions)
    identity = xp.broadcast_to(xp.eye(scale.shape[-1], dtype=scale.dtype), correction.shape)
    return Dense(scale[..., :, None] * (identity + correction))


def _principal_stretches(draws: Draws, used: Numeric = None) -> tuple[Numeric, Numeric]:
    """The eigenvectors and root eigenvalues of the A that solves A·Cov(g)·A = Cov(x).

    No covariance is formed, as that would square the condition number, which float32 cannot
    afford. With Cov = RᵀR and R_g·R_xᵀ = U·s·Vᵀ, a square root of A is R_xᵀ·V·s^(−½).
    """
    xp = namespace(draws)
    d = draws.x.shape[-1] if used is None else used
    # A ridge at the size of rounding keeps both factors invertible.
    ridge = 10 * xp.finfo(draws.x.dtype).eps * _column_norms(draws.x).max(axis=-1) + 1e-15
    root_x, root_g = _root(xp.stack([draws.x, draws.g]), xp.stack([ridge, ridge]))
    s, vt = right_singular(matmul(root_g, root_x.mT))
    # For a Gaussian, s holds the eigenvalues of the whitened draws' sum of squares. By the law of
    # Marchenko and Pastur, the least is near (√count − √d)². A floor keeps each stretch in reach.
    least = (xp.maximum(xp.sqrt(draws.count) - d**0.5, 1e-3) / draws.reach) ** 2
    s = xp.maximum(s, least[..., None])
    stretch, directions = right_singular(matmul(vt, root_x) / xp.sqrt(s)[..., :, None])

    # The noise in a log stretch comes from the part of g that is not linear in x, so a Gaussian has
    # none. Their correlation measures that part. Unused directions are left out of its divisor.
    total = s.sum(axis=-1) - (s.shape[-1] - d) * least
    correlation = -(draws.x * draws.g).sum(axis=(-2, -1)) / total
    spare_draws = xp.maximum(draws.count - d, 1e-3)
    unexplained = xp.clip(1 - correlation**2, 1e-4, 1)
    noise = _NOISE_MARGIN**2 * unexplained * d / (2 * spare_draws)
    # Each log stretch keeps the share of its square that is not noise (James and Stein).
    log_stretch = xp.log(xp.clip(stretch, 1e-15, 1e9))
    signal = xp.maximum(1 - noise[..., None] / (log_stretch**2 + 1e-12), 0)
    signal = xp.where(spare_draws[..., None] < 1, 0, signal)
    return directions, xp.exp(log_stretch * signal)


def _root(rows: Numeric, ridge: Numeric) -> Numeric:
    """A triangular R with RᵀR = rowsᵀ·rows + ridge²·I."""
    xp = namespace(rows)
    d = rows.shape[-1]
    identity = xp.broadcast_to(xp.eye(d, dtype=rows.dtype), (*rows.shape[:-2], d, d))
    return triangular_factor(xp.concatenate([rows, ridge[..., None, None] * identity], -2))


def _column_norms(rows: Numeric) -> Numeric:
    return namespace(rows).sqrt((rows**2).sum(axis=-2))
