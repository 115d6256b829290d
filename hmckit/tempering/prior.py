"""Checks of the prior. Level 0 is drawn from it with no accept test, so a wrong one biases all."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from hmckit.base import LogDensity, PyTree
from hmckit.dynamics.system import require_scalar
from hmckit.importance.pilot import Particles
from hmckit.importance.prior import prior_constant
from hmckit.trees import Layout, as_floats, flatten

UNCOVERED = (
    "The prior does not cover the posterior: log_prior is -inf {where}. logdensity must include "
    "the prior, so make it -inf there too, or give constraints=, or widen the prior."
)
_BATCH = 1024
_SURE = 6  # standard errors that chance does not explain
_AIM, _VAGUE = 0.004, 0.02  # errors in the prior's constant: wanted, and too large to ignore


def require_pair(log_prior: Any, sample_prior: Any) -> None:
    """Both functions, or neither."""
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
    if Layout.of(draw)[:2] != Layout.of(position)[:2]:
        found, wanted = (jax.tree.map(np.shape, tree) for tree in (draw, position))
        raise ValueError(f"sample_prior must return one position, shaped {wanted}, not {found}.")


def checked_constant(
    log_prior: LogDensity, sample_prior: Callable[[Array], PyTree], start: PyTree, normalised: bool
) -> float:
    """The log integral of exp(log_prior), once its draws have been seen to follow it.

    It is 0 unless it measurably differs, and for a prior made of traced values, which is unchecked.
    """
    layout = Layout.of(start)
    rng = np.random.default_rng(0)
    dtype = np.result_type(*layout.dtypes)
    density = jax.vmap(lambda x: require_scalar(log_prior(layout.unflatten(x)), "log_prior"))
    sample = jax.vmap(lambda seed: flatten(as_floats(sample_prior(jax.random.key(seed)))))
    if _is_traced(jax.make_jaxpr(lambda x: density(sample(x)))(np.zeros(1, np.int32)).consts):
        return 0.0
    density = jax.jit(density)
    sample = jax.jit(sample)

    def draw() -> np.ndarray:
        x = np.asarray(sample(rng.integers(2**31, size=_BATCH, dtype=np.int32)))
        return x[np.isfinite(x).all(axis=1)]

    def evaluate(x: np.ndarray) -> Particles:
        values = np.asarray(density(np.resize(x, (_BATCH, x.shape[1])).astype(dtype)), float)
        values = np.where(np.isfinite(values), values, -np.inf)[: len(x)]
        return Particles(
            np.asarray(x, float), values, x, values, x
        )  # only the prior's part is read

    with jax.core.eval_context(), np.errstate(all="ignore"):
        own = evaluate(draw())
        if (share := 1 - np.isfinite(own.log_prior).sum() / _BATCH) > 0.01:
            raise ValueError(
                f"{share:.0%} of sample_prior's draws are not finite, or lie outside log_prior's "
                "support or the constraints. Give the two the same bounds. A very vague prior "
                "can underflow: narrow it, or use float64."
            )
        varies = (own.position.std(axis=0) > 0).all()
        aim = math.inf if normalised else _AIM
        constant = prior_constant(rng, evaluate, draw, aim) if varies else None
        if constant is None or abs(constant.mismatch) > _SURE or _leaks(rng, evaluate, draw):
            raise ValueError(
                "sample_prior's draws do not follow log_prior. Check that the two have the same "
                "centres, scales and bounds, and that log_prior is -inf outside them."
            )
        if not _is_traced(start) and np.isinf(evaluate(flatten(start)[None]).log_prior):
            raise ValueError(UNCOVERED.format(where="at the initial position"))
    if abs(constant.value) <= _SURE * constant.error + 1e-3:
        return 0.0
    if normalised or constant.error > _VAGUE:
        cause = "normalised_prior is set" if normalised else "that is too vague to correct for"
        raise ValueError(
            f"log_prior is not normalised: its constant is {constant.value:.3f} ± "
            f"{constant.error:.3f}, and {cause}. Include the prior's normalising terms."
        )
    return constant.value


def _leaks(rng: np.random.Generator, evaluate: Callable, draw: Callable) -> bool:
    """Whether the density goes on where the draws stop, which the bridge hardly sees.

    A Metropolis step leaves the range of n true draws at most 2 times in n, and here n is 8,000.
    """
    batches = [draw() for _ in range(8)]
    low = np.vstack(batches).min(axis=0)
    high = np.vstack(batches).max(axis=0)
    escapes = 0.0
    for x in batches:
        moved = rng.integers(x.shape[1], size=(len(x), 1)) == np.arange(x.shape[1])
        y = x + moved * x.std(axis=0) * rng.standard_normal(x.shape)
        acceptance = np.exp(np.minimum(evaluate(y).log_prior - evaluate(x).log_prior, 0))
        escapes += np.nansum(acceptance * ((y < low) | (y > high)).any(axis=1))
    return escapes > 25


def _is_traced(tree: PyTree) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))
