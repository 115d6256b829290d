"""Fit a metric to draws and their gradients.

The aim is the linear map under which the target is nearest to N(0, I) in Fisher divergence
(as in nutpie). For a Gaussian it is exact from any d + 1 points.

These functions take NumPy or JAX arrays. `x` and `g` have a row for each draw, centred within
its chain, and `count` is the number of rows that bring information. Leading axes are batches.
"""

from typing import NamedTuple

from hmckit.adapt.decompositions import leading_directions, right_singular, triangular_factor
from hmckit.base import Numeric
from hmckit.dynamics.metrics import Dense, LowRank, matmul
from hmckit.trees import namespace

ALWAYS_DENSE = 64  # up to this dimension a dense metric costs no more than a diagonal one
MAX_RANK = 32
LARGEST_SCALE = 1e15  # on an improper target, a scale would otherwise grow until it overflows
_HISTORY = 2**20  # numbers
_NOISE_MARGIN = 1.5


class Draws(NamedTuple):
    """Centred draws and gradients."""

    x: Numeric
    g: Numeric
    count: Numeric
    reach: Numeric  # no scale may exceed this many standard deviations of the draws

    def scaled(self, scale: Numeric) -> "Draws":
        return self._replace(x=self.x / scale[..., None, :], g=self.g * scale[..., None, :])

    def halves(self) -> tuple["Draws", "Draws"]:
        """Alternate runs of 8 rows, which are nearly independent of each other."""
        d = self.x.shape[-1]
        pairs = len(self.x) // 16
        x, g = (rows[: 16 * pairs].reshape(pairs, 2, 8, d) for rows in (self.x, self.g))
        xp = namespace(self)
        used = x.any(axis=3).sum(axis=(0, 2)).astype(x.dtype)
        counts = self.count * used / xp.maximum(used.sum(), 1)  # rows of zeros fill a fixed shape
        first, second = (
            Draws(x[:, i].reshape(-1, d), g[:, i].reshape(-1, d), counts[i], self.reach)
            for i in (0, 1)
        )
        return first, second


def history_size(dimension: int) -> int:
    """How many draws are worth keeping, and affordable, for a fit."""
    return max(32, min(_HISTORY // dimension, max(1024, 8 * dimension)))


def reach(diverged: Numeric) -> Numeric:
    """How far beyond the draws a fit may extrapolate, given the share of steps that diverged.

    Divergences suggest walls, which confine the draws where gradients cannot see it.
    """
    return 1 / (0.01 + namespace(diverged).minimum(8 * diverged, 0.8))


def fit_scale(draws: Draws, previous: Numeric) -> Numeric:
    """σ = (Var x / Var g)^¼. A coordinate that never moved keeps its previous scale."""
    xp = namespace(draws)
    root_count = xp.sqrt(xp.maximum(draws.count, 1))[..., None]
    sd_x, sd_g = (_column_norms(rows) / root_count for rows in (draws.x, draws.g))
    moved = (sd_x > 0) & xp.isfinite(sd_x) & xp.isfinite(sd_g)
    sd_x = xp.where(moved, sd_x, 1)
    sd_g = xp.where(moved, sd_g, 1)
    product = xp.maximum(sd_x * sd_g, draws.reach[..., None] ** -2)
    return xp.where(moved, xp.minimum(sd_x / xp.sqrt(product), LARGEST_SCALE), previous)


def better_scale(draws: Draws, previous: Numeric) -> Numeric:
    """The Fisher scale, or the plain standard deviation where that is clearly cheaper."""
    xp = namespace(draws)
    fisher = fit_scale(draws, previous)
    plain = _column_norms(draws.x) / xp.sqrt(xp.maximum(draws.count, 1))
    plain = xp.where(plain > 0, xp.maximum(plain, fisher), fisher)
    cheaper = steps_per_draw(draws.scaled(plain)) < 0.85 * steps_per_draw(draws.scaled(fisher))
    return xp.where(cheaper, plain, fisher)


def steps_per_draw(whitened: Draws) -> Numeric:
    """Up to a constant, the widest scale over the step size (Langmore et al., 2019).

    Products across two halves of the draws keep a draw's own noise out of the estimate.
    """
    first, second = whitened.halves()
    widest = cross_moment(first.x, second.x, 4) ** (1 / 8)
    return widest * cross_moment(first.g, second.g, 2) ** (1 / 4)


def cross_moment(a: Numeric, b: Numeric, order: int) -> Numeric:
    """The sum of the singular values of a·bᵀ to the power 2 or 4, by the smaller products."""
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
    return LowRank(scale, *_principal_stretches(draws.scaled(scale)))


def fit_low_rank(draws: Draws, scale: Numeric, rank: int, used: Numeric = None) -> LowRank:
    """Correct `scale` in a few directions, found on half the draws and measured on the rest.

    If only some of the `rank` directions are `used`, the others are zero, with a stretch of 1.
    """
    xp = namespace(draws)
    search, measure = draws.scaled(scale).halves()
    # Where the scale is right, x = −g. So their sum is large where it is too wide or narrow.
    basis = leading_directions(search.x + search.g, rank)
    if used is not None:
        basis = basis * (xp.arange(rank) < used)[:, None]
    projected = measure._replace(x=matmul(measure.x, basis.T), g=matmul(measure.g, basis.T))
    directions, stretch = _principal_stretches(projected, used)
    # A direction that is found roughly has stiff parts. Stretching it must not cut the step.
    force = (matmul(projected.g, directions.T) ** 2).sum(axis=0) + 1e-30
    usual = xp.maximum((measure.g**2).sum(axis=0).mean(), measure.count)
    stretch = xp.minimum(stretch, xp.maximum(xp.sqrt(2 * usual / force), 1))
    directions = matmul(directions, basis)
    return LowRank(scale, directions, xp.where((directions**2).sum(axis=1) > 0.5, stretch, 1))


def as_dense(metric: LowRank) -> Dense:
    """Multiply a low-rank metric out."""
    xp = namespace(metric)
    scale, directions, stretch = metric
    correction = matmul(directions.mT * (stretch[..., None, :] - 1), directions)
    identity = xp.broadcast_to(xp.eye(scale.shape[-1], dtype=scale.dtype), correction.shape)
    return Dense(scale[..., :, None] * (identity + correction))


def _principal_stretches(draws: Draws, used: Numeric = None) -> tuple[Numeric, Numeric]:
    """The eigenvectors and root eigenvalues of the A that solves A·Cov(g)·A = Cov(x).

    No covariance is formed, as that would square the condition number, which float32 cannot
    afford. With Cov = RᵀR and R_g·R_xᵀ = U·s·Vᵀ, a square root of A is R_xᵀ·V·s^(−½).
    """
    xp = namespace(draws)
    d = draws.x.shape[-1] if used is None else used
    ridge = 10 * xp.finfo(draws.x.dtype).eps * _column_norms(draws.x).max(axis=-1) + 1e-15
    root_x, root_g = _root(xp.stack([draws.x, draws.g]), xp.stack([ridge, ridge]))
    s, vt = right_singular(matmul(root_g, root_x.mT))
    # s is the whitened sum of squares. By chance alone, its least is (√count − √d)².
    least = (xp.maximum(xp.sqrt(draws.count) - d**0.5, 1e-3) / draws.reach) ** 2
    s = xp.maximum(s, least[..., None])
    stretch, directions = right_singular(matmul(vt, root_x) / xp.sqrt(s)[..., :, None])

    # How far g is from linear in x sets the noise in the spectrum: none, for a Gaussian.
    total = s.sum(axis=-1) - (s.shape[-1] - d) * least
    correlation = -(draws.x * draws.g).sum(axis=(-2, -1)) / total
    spare = xp.maximum(draws.count - d, 1e-3)
    noise = _NOISE_MARGIN**2 * xp.clip(1 - correlation**2, 1e-4, 1) * d / (2 * spare)
    log_stretch = xp.log(xp.clip(stretch, 1e-15, 1e9))
    signal = xp.maximum(1 - noise[..., None] / (log_stretch**2 + 1e-12), 0)
    return directions, xp.exp(log_stretch * xp.where(spare[..., None] < 1, 0, signal))


def _root(rows: Numeric, ridge: Numeric) -> Numeric:
    """A triangular R with RᵀR = rowsᵀ·rows + ridge²·I."""
    xp = namespace(rows)
    d = rows.shape[-1]
    identity = xp.broadcast_to(xp.eye(d, dtype=rows.dtype), (*rows.shape[:-2], d, d))
    return triangular_factor(xp.concatenate([rows, ridge[..., None, None] * identity], -2))


def _column_norms(rows: Numeric) -> Numeric:
    return namespace(rows).sqrt((rows**2).sum(axis=-2))
