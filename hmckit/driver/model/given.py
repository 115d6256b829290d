"""The arguments `params` and `warm_start`, checked against the sampler."""

from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.base import Params, PyTree
from hmckit.diagnostics.checks import is_traced
from hmckit.driver.model.recipes import Recipe
from hmckit.dynamics import metrics
from hmckit.engine.setup import Setup
from hmckit.parts import in_dtype, is_part, is_standard, parts_of
from hmckit.trees import namespace

_NUMBERS = int | float | np.generic | np.ndarray | jax.Array


class Given(NamedTuple):
    """At most one of them, as arrays."""

    params: PyTree
    warm_start: PyTree

    @classmethod
    def of(
        cls, params: PyTree, warm_start: PyTree, recipe: Recipe, setup: Setup, dtype: np.dtype
    ) -> "Given":
        if params is not None and warm_start is not None:
            raise ValueError(
                "Give only one of params, which are used as they are, and warm_start, from which "
                "tuning begins."
            )

        def checked(argument: str, value: PyTree) -> PyTree:
            if value is None:
                return None
            if hasattr(recipe.own, "accept_params"):
                value = recipe.own.accept_params(value, argument)
            value = recipe.for_parts(value)
            _require_form(argument, value, recipe)
            value = value if is_traced(value) else jax.device_get(value)
            for part in parts_of(value):
                _require_sound(argument, part, recipe, setup, dtype)
            return for_mams(recipe, setup, in_dtype(value, dtype))

        return cls(checked("params", params), checked("warm_start", warm_start))

    @staticmethod
    def is_for_nuts(params: PyTree) -> bool:
        """In format 2, "auto" could choose NUTS, and marked its params by an infinite length."""
        known = isinstance(params, Params) and not is_traced(params)
        return known and bool(np.isinf(params.length).all())

    def first(self, recipe: Recipe, dtype: np.dtype) -> PyTree:
        """The params that a `Sampler` begins with."""
        given = self.warm_start if self.params is None else self.params
        return in_dtype(recipe.params, dtype) if given is None else given

    def example(self, recipe: Recipe, dtype: np.dtype) -> PyTree:
        """One chain's params, for their shapes."""
        params = self.first(recipe, dtype)
        if not recipe.own and is_standard(params):
            return in_dtype(recipe.params, dtype)
        return jax.tree.map(lambda x: x[0], params) if is_per_chain(params, recipe) else params


def is_per_chain(params: PyTree, recipe: Recipe) -> bool:
    """Whether they have a leading axis of chains. Those of a sampler's own type have one more."""
    if is_standard(params):
        return np.ndim(parts_of(params)[0].step_size) > 0
    if not recipe.own:
        return False
    ours, usual = (dict(jax.tree.leaves_with_path(x)) for x in (params, recipe.params))
    return {np.ndim(ours[path]) - np.ndim(usual[path]) for path in ours.keys() & usual} == {1}


def for_mams(recipe: Recipe, setup: Setup, params: PyTree) -> PyTree:
    """Convert NUTS's params, as marked in format 2, where it is too late to change the kernel."""
    if recipe.name != "auto":
        return params
    xp = namespace(params)
    changes = (
        (params.step_size * setup.step_unit, params.step_size),
        (setup.first_length, params.length),
    )
    step_size, length = (xp.where(xp.isinf(params.length), *pair)[()] for pair in changes)
    return Params(step_size, length, params.metric)


def _require_form(argument: str, params: Any, recipe: Recipe) -> None:
    if is_standard(params):
        fits = recipe.own or jax.tree.structure(params, is_part) == recipe.rules.structure
    else:  # a kernel of the user's may have params of its own type
        takes_any = recipe.own or (argument == "params" and not recipe.is_built_in)
        is_numeric = all(isinstance(x, _NUMBERS) for x in jax.tree.leaves(params))
        fits = takes_any and is_numeric and not hasattr(params, "draws")
    if fits:
        return
    count = len(recipe.rules.parts)
    wanted = "a hmckit.Params" if count == 1 else f"a tuple of {count} hmckit.Params"
    raise TypeError(f"{argument} must be {wanted}, such as result.params, not {params!r}.")


def _require_sound(
    argument: str, part: Params, recipe: Recipe, setup: Setup, dtype: np.dtype
) -> None:
    if np.ndim(part.step_size) > 0:
        if argument == "warm_start" and not recipe.own:
            raise ValueError(
                "warm_start must be one tuning for all chains, but it has a leading axis. Take one "
                "with jax.tree.map(lambda x: x[0], params)."
            )
        if {np.shape(x)[:1] for x in jax.tree.leaves(part)} != {(setup.num_chains,)}:
            raise ValueError(
                f"{argument} must be shared, or have a leading axis of {setup.num_chains} chains."
            )
    try:
        metrics.checked(part.metric, np.zeros(setup.dimension, dtype))
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("params.", f"{argument}.")) from None
    if not is_traced(part):
        step_size = np.asarray(part.step_size)
        length = np.asarray(part.length)
        if not ((step_size > 0) & np.isfinite(step_size)).all() or not (length > 0).all():
            raise ValueError(f"{argument} needs a positive step_size and length, not {part[:2]}.")
