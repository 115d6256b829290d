"""The arguments of a call whose position has leaves that are not numbers (see `hmckit.static`)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from hmckit.base import PyTree
from hmckit.driver.model.density import Expectations, expectations
from hmckit.driver.model.recipes import Recipe
from hmckit.static import has_static, on_restored, restored, sealed
from hmckit.tempering import Tempered

_STARTS = ("initial_position", "initial_positions", "positions")


def with_sealed_leaves(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `sample` or `tune`, by name, as if the position held only numbers.

    Each of the user's functions still takes and returns the user's own pytrees. An argument of the
    wrong kind is left as it is, for its own check to refuse.
    """
    starts = {name: sealed(arguments[name]) for name in _STARTS if name in arguments}
    if not has_static(starts):
        return arguments
    converters = {
        "logdensity": _taking,
        "sampler": _sampler,
        "keep": _keep,
        "expectations": _keep,
        "checks": _checks,
    }
    functions = {name: f(arguments[name]) for name, f in converters.items() if name in arguments}
    return arguments | starts | functions


def _taking(function: Any) -> Any:
    """For a function whose first argument is a position, or the draws."""
    return on_restored(function) if callable(function) else function


def _checks(checks: Any) -> Any:
    return list(map(_taking, checks)) if isinstance(checks, list | tuple) else checks


def _keep(keep: Any) -> Any:
    if isinstance(keep, Expectations):
        return Expectations(_keep(keep.function))
    if not callable(keep) or keep is expectations:
        return keep
    return lambda position: sealed(keep(restored(position)))


def _sampler(sampler: Any) -> Any:
    if isinstance(sampler, Recipe):
        return replace(sampler, gibbs=tuple(map(_update, sampler.gibbs)))
    if isinstance(sampler, Tempered) and sampler.sample_prior is not None:
        draw = sampler.sample_prior
        log_prior = _taking(sampler.log_prior)
        return replace(sampler, log_prior=log_prior, sample_prior=lambda key: sealed(draw(key)))
    return sampler


def _update(update: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return lambda key, position, *args: sealed(update(key, restored(position), *args))
