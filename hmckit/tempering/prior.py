"""Check the user's prior. Level 0 is drawn from it with no accept test, so errors bias the run."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hmckit.base import LogDensity, PyTree
from hmckit.diagnostics.checks import is_traced
from hmckit.dynamics.system import require_scalar
from hmckit.importance.prior import prior_constant
from hmckit.trees import Layout, as_floats, flatten

UNCOVERED = (
    "The prior does not cover the posterior: log_prior is -inf {where}. logdensity must include "
    "the prior, so make it -inf there too, or give constraints=, or widen the prior."
)
_MISMATCH = (
    "sample_prior's draws do not follow log_prior. Check that the two have the same centres, "
    "scales and bounds, and that log_prior is -inf outside them."
)
_BATCH = 1024  # draws that are made and evaluated at once
_NEGLIGIBLE = 0.01  # a share of the draws; rounding can put a few on an edge of the support
_SURE = 6  # standard errors that chance does not explain
_WANTED_ERROR = 0.004  # in the prior's constant, which is then small beside the evidence's error
_VAGUE_ERROR = 0.02  # a constant with a larger error than this cannot be corrected for
_ROUNDING = 1e-3  # a constant this near to 0 is taken for 0
_LEAK_BATCHES = 8  # enough draws that a leak of 1% of the steps stands out
_MOST_ESCAPES = 25  # far more than the two or so that true draws give


def require_pair(log_prior: Any, sample_prior: Any) -> None:
    """The user must give both functions, or neither."""
    for name, function in {"log_prior": log_prior, "sample_prior": sample_prior}.items():
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function, not {function!r}.")
    if (log_prior is None) != (sample_prior is None):
        missing = "log_prior" if log_prior is None else "sample_prior"
        raise ValueError(
            f"{missing} is missing. Give both log_prior and sample_prior, or neither to have a "
            "wide reference fitted."
        )


def require_like(sample_prior: Callable[[Array], PyTree], position: PyTree) -> None:
    """The prior's draws must be shaped like the position."""
    draw = jax.eval_shape(lambda: as_floats(sample_prior(jax.random.key(0)), "sample_prior(key)"))
    drawn = Layout.of(draw)
    given = Layout.of(position)
    if drawn.structure != given.structure or drawn.shapes != given.shapes:
        found = jax.tree.map(np.shape, draw)
        wanted = jax.tree.map(np.shape, position)
        raise ValueError(f"sample_prior must return one position, shaped {wanted}, not {found}.")


def checked_constant(
    log_prior: LogDensity, sample_prior: Callable[[Array], PyTree], start: PyTree, normalised: bool
) -> float | None:
    """The log integral of exp(log_prior), once its draws have been seen to follow it.

    It is 0 unless it measurably differs, and for a prior made of traced values, which is unchecked.
    It is None if the draws underflow or overflow, so that the prior cannot serve as the reference.
    """
    prior = _BatchedPrior(log_prior, sample_prior, Layout.of(start))
    if prior.is_traced():
        return 0.0
    with jax.core.eval_context(), np.errstate(all="ignore"):
        draws = prior.draw_all()
        rounded_share = _is_out_of_range(draws, prior.raw_values(draws)).mean()
        if rounded_share > _NEGLIGIBLE:
            return None
        try:
            constant = _measured_constant(prior, draws, normalised)
        except ValueError:
            if rounded_share > 0:  # even a few such draws can fail these checks
                return None
            raise
        if not is_traced(start) and np.isinf(prior.evaluate(flatten(start)[None]).log_prior):
            raise ValueError(UNCOVERED.format(where="at the initial position"))
    return constant


class _Evaluated(NamedTuple):
    """Flat positions, and the prior's log density at each."""

    position: np.ndarray
    log_prior: np.ndarray


class _BatchedPrior:
    """The user's two functions, compiled for batches of flat positions."""

    def __init__(
        self, log_prior: LogDensity, sample_prior: Callable[[Array], PyTree], layout: Layout
    ) -> None:
        def density(x: Array) -> Array:
            return require_scalar(log_prior(layout.unflatten(x)), "log_prior")

        def sample(seed: Array) -> Array:
            return flatten(as_floats(sample_prior(jax.random.key(seed))))

        self.rng = np.random.default_rng(0)
        self.dtype = np.result_type(*layout.dtypes)
        self.density = jax.jit(jax.vmap(density))
        self.sample = jax.jit(jax.vmap(sample))
        self.one_round = lambda seed: density(sample(seed))

    def is_traced(self) -> bool:
        """Whether either function closes over a value that is not known yet."""
        return is_traced(jax.make_jaxpr(self.one_round)(np.int32(0)).consts)

    def draw_all(self) -> np.ndarray:
        """A batch of draws."""
        return np.asarray(self.sample(self.rng.integers(2**31, size=_BATCH, dtype=np.int32)))

    def draw(self) -> np.ndarray:
        """The finite draws of a batch."""
        return _finite_rows(self.draw_all())

    def raw_values(self, x: np.ndarray) -> np.ndarray:
        """The log density of each row. A short batch is padded, so that it compiles nothing."""
        padded = np.resize(x, (_BATCH, x.shape[1])).astype(self.dtype)
        return np.asarray(self.density(padded), float)[: len(x)]

    def evaluate(self, x: np.ndarray) -> _Evaluated:
        """A log density that is not finite counts as −inf."""
        values = self.raw_values(x)
        return _Evaluated(np.asarray(x, float), np.where(np.isfinite(values), values, -np.inf))


def _finite_rows(x: np.ndarray) -> np.ndarray:
    return x[np.isfinite(x).all(axis=1)]


def _is_out_of_range(draws: np.ndarray, log_priors: np.ndarray) -> np.ndarray:
    """Which draws were too small or too large for their dtype.

    Most draws of a Gamma(0.001, 0.001) are below 1e-38, and become 0 in float32. Their logs are
    then infinite, or the density is. A library may clip them instead, to one and the same value.
    """
    is_clipped = np.zeros(draws.shape, bool)
    for extreme in (draws.min(axis=0), draws.max(axis=0)):
        at_extreme = draws == extreme
        count = at_extreme.sum(axis=0)
        is_clipped |= at_extreme & (count > 1) & (count < len(draws))  # not a constant coordinate
    return (np.isinf(draws) | is_clipped).any(axis=1) | (log_priors == np.inf)


def _measured_constant(prior: _BatchedPrior, draws: np.ndarray, normalised: bool) -> float:
    """The constant, or an error if the draws do not follow the density or it is not as declared."""
    own = prior.evaluate(_finite_rows(draws))
    outside = 1 - np.isfinite(own.log_prior).sum() / _BATCH
    if outside > _NEGLIGIBLE:
        raise ValueError(
            f"{outside:.0%} of sample_prior's draws are not finite, or lie outside log_prior's "
            "support or the constraints. Give the two the same bounds."
        )
    if not (own.position.std(axis=0) > 0).all():
        raise ValueError(_MISMATCH)
    wanted_error = math.inf if normalised else _WANTED_ERROR
    constant = prior_constant(prior.rng, prior.evaluate, prior.draw, wanted_error)
    if abs(constant.mismatch) > _SURE or _leaks(prior):
        raise ValueError(_MISMATCH)
    if abs(constant.value) <= _SURE * constant.error + _ROUNDING:
        return 0.0
    if normalised or constant.error > _VAGUE_ERROR:
        cause = "normalised_prior is set" if normalised else "that is too vague to correct for"
        raise ValueError(
            f"log_prior is not normalised: its constant is {constant.value:.3f} ± "
            f"{constant.error:.3f}, and {cause}. Include the prior's normalising terms."
        )
    return constant.value


def _leaks(prior: _BatchedPrior) -> bool:
    """Whether the density goes on beyond where the draws stop, which the bridge hardly sees.

    Each draw takes one Metropolis step in one coordinate. If the draws follow the density, the
    steps end outside the draws' range about twice in all, however many draws there are.
    """
    batches = [prior.draw() for _ in range(_LEAK_BATCHES)]
    low = np.vstack(batches).min(axis=0)
    high = np.vstack(batches).max(axis=0)
    escapes = 0.0
    for x in batches:
        count, dimension = x.shape
        is_moved = prior.rng.integers(dimension, size=(count, 1)) == np.arange(dimension)
        steps = x.std(axis=0) * prior.rng.standard_normal(x.shape)
        proposals = np.where(is_moved, x + steps, x)
        log_ratio = prior.evaluate(proposals).log_prior - prior.evaluate(x).log_prior
        acceptance = np.exp(np.minimum(log_ratio, 0))
        is_outside = ((proposals < low) | (proposals > high)).any(axis=1)
        escapes += np.nansum(acceptance[is_outside])
    return escapes > _MOST_ESCAPES
