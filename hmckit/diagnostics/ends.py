"""Checks on where the chains ended: stuck, run away, or beyond the precision of their floats."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hmckit.base import Numeric, State
from hmckit.diagnostics.checks import Finding, Setting, listed
from hmckit.trees import namespace

_RAN_AWAY = 1e5  # times the size of the start
_NEAR_OVERFLOW = 0.06  # a logarithm this near, in proportion, to that of the largest float
_FAR_IN_LOGS = 20  # times the size of the start, so that a start near that value is not blamed
_COARSE_POSITION = 0.1  # the spacing of floats, in posterior sds
_COARSE_DENSITY = 0.2  # the spacing of the log density, which is the accept test's error
_STEEP = 3  # a whitened gradient is seldom larger
_WITNESSES = 16  # chains that are asked about precision
_MIN_DRAWS = 20  # with fewer, a healthy chain may reject them all
_LOW_ACCEPTANCE = 0.1
_STUCK_SHARE = 0.01  # of many chains: so few do not move an estimate


class Ends(NamedTuple):
    """What the checks need from the chains' first and last states. Indices are flat coordinates.

    Attributes:
        still: For each chain, whether most coordinates ended where sampling began.
        frozen: Whether some coordinate did so in all of two or more chains.
        stillest_at: The coordinate that did so in most chains.
        ran_away: Whether some coordinate ended very far from the start.
        furthest_at: That coordinate.
        coarseness: The largest spacing of floats, in posterior sds.
        coarsest_at: Its coordinate.
        coarsest_value: A value that this coordinate took.
    """

    still: Numeric
    frozen: Numeric
    stillest_at: Numeric
    ran_away: Numeric
    furthest_at: Numeric
    coarseness: Numeric
    coarsest_at: Numeric
    coarsest_value: Numeric


@np.errstate(all="ignore")  # the states of a failed run may overflow
def examine(origins: Numeric, first_positions: Numeric, last: State, scale: Numeric) -> Ends:
    """Reduce flat, unconstrained NumPy or JAX states to a few numbers.

    Args:
        origins: The user's starts, shaped (1 or chains, d).
        first_positions: Where sampling began, shaped (chains, d).
        last: The states where it ended.
        scale: The metric's marginal sds: a number, or shaped (d,).
    """
    xp, position = namespace(origins, first_positions, last, scale), last.position
    same = first_positions == position
    frozen = same.all(axis=0).any() & (len(same) > 1)

    extent = abs(position).max(axis=0)
    distance = extent / (1 + abs(origins).max(axis=0))
    # A positive parameter runs away in its logarithm, and the Jacobian rises until it overflows.
    overflow = _log_of_largest(position.dtype)
    at_overflow = (abs(extent - overflow) < _NEAR_OVERFLOW * overflow) & (distance > _FAR_IN_LOGS)
    distance = xp.where(at_overflow, np.inf, distance)

    some = slice(None, None, math.ceil(len(position) / _WITNESSES))
    size, slope = xp.median(abs(xp.stack([position[some], last.gradient[some]])), axis=1)
    # The gradient shows a narrow direction that the marginal scale does not.
    coarseness = _spacing(size.astype(position.dtype)) * xp.maximum(1 / scale, slope / _STEEP)
    coarsest = coarseness.argmax()
    return Ends(
        still=same.mean(axis=1) > 0.5,
        frozen=frozen,
        stillest_at=same.sum(axis=0).argmax(),
        ran_away=(distance > _RAN_AWAY).any(),
        furthest_at=distance.argmax(),
        coarseness=coarseness[coarsest],
        coarsest_at=coarsest,
        coarsest_value=xp.asarray(position)[0, coarsest],
    )


class Unbounded(NamedTuple):
    """A coordinate that has run far away without converging."""

    raised: Numeric
    at: Numeric

    def finding(self, setting: Setting) -> Finding:
        name = setting.position.at(self.at)
        message = (
            f"{name} drifts without limit, so the density probably does not bound it: the "
            "posterior is improper or not identified in that direction. Give it a proper prior."
        )
        return Finding("unbounded", name, message)


def unbounded(ends: Ends, logdensity: Numeric, disagree: Numeric) -> Unbounded:
    """A posterior may really lie far from its start, but then the chains agree on it."""
    overflowing = logdensity.max() > 0.9 * _log_of_largest(ends.coarsest_value.dtype)
    return Unbounded(ends.ran_away & (disagree | overflowing), ends.furthest_at)


class Imprecise(NamedTuple):
    """Floats too coarse for a coordinate's scale or, if `at` is −1, for the accept test."""

    raised: Numeric
    at: Numeric
    value: Numeric

    def finding(self, setting: Setting) -> Finding:
        wider = ", or use float64: jax.config.update('jax_enable_x64', True)"
        remedy = "" if setting.dtype == "float64" else wider
        if self.at < 0:
            message = (
                f"{setting.dtype} has too little precision for a log density of size "
                f"{self.value:.3g}, whose rounding upsets the accept test. Subtract a constant "
                f"from each of its terms{remedy}."
            )
            return Finding("precision", None, message)
        name = setting.position.at(self.at)
        spacing = _spacing(abs(np.asarray(self.value, setting.dtype)))
        message = (
            f"{setting.dtype} has too little precision for {name}: near {self.value:.6g} its "
            f"values are {spacing:.2g} apart, which is not small beside the posterior's width. "
            f"Centre and rescale it{remedy}."
        )
        return Finding("precision", name, message)


def imprecise(ends: Ends, logdensity: Numeric) -> Imprecise:
    """Are the floats coarse in most chains, or for most draws?"""
    xp, height = namespace(ends, logdensity), abs(logdensity)
    in_position = ends.coarseness > _COARSE_POSITION
    in_density = (_spacing(height) > _COARSE_DENSITY).mean() > 0.5
    return Imprecise(
        in_position | in_density,
        xp.where(in_position, ends.coarsest_at, -1),
        xp.where(in_position, ends.coarsest_value, height.mean()),
    )


class Stuck(NamedTuple):
    """Chains that hardly ever accept, or a coordinate that ends where it began."""

    raised: Numeric
    at: Numeric
    chains: Numeric

    def finding(self, setting: Setting) -> Finding:
        name = setting.position.at(self.at)
        which = f"Chains {listed(self.chains)} are" if self.chains.any() else "Every chain is"
        message = (
            f"{which} stuck: {name} hardly moves. The step is too large for that region, or too "
            "small for the floats to register. Check that the gradient is right, rescale, or "
            "start elsewhere."
        )
        return Finding("stuck", name, message)


def stuck(ends: Ends, acceptance: Numeric) -> Stuck:
    """Did more than a few chains, or any coordinate, fail to move?"""
    num_chains, num_draws = acceptance.shape
    chains = ends.still | (acceptance.mean(axis=1) < _LOW_ACCEPTANCE - 1 / num_draws)
    raised = (chains.sum() > int(_STUCK_SHARE * num_chains)) | ends.frozen
    return Stuck(raised & (num_draws >= _MIN_DRAWS), ends.stillest_at, chains)


def _log_of_largest(dtype: np.dtype) -> float:
    return math.log(jnp.finfo(dtype).max)


def _spacing(size: Numeric) -> Numeric:
    """From a float of this size to the next."""
    return namespace(size).nextafter(size, size.dtype.type(np.inf)) - size
