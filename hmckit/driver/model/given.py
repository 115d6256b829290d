"""The params that the caller gives, whole or in part, checked against the sampler."""

from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit import protocols
from hmckit.base import Params, PyTree
from hmckit.diagnostics.checks import is_traced
from hmckit.driver.model.recipes import Recipe
from hmckit.dynamics import metrics
from hmckit.engine.setup import Setup
from hmckit.engine.warmup.metric_forms import is_ours
from hmckit.parts import in_dtype, is_part, is_standard, metric_of, parts_of, with_metric
from hmckit.trees import namespace

_NUMBERS = int | float | np.generic | np.ndarray | jax.Array


class Given(NamedTuple):
    """The caller's numbers, as arrays in the position's dtype.

    Attributes:
        params: The argument `params`, or None.
        warm_start: The argument `warm_start`, or None. At most one of these two is given.
        held: The values that the recipe holds, by their name in `Params`.
        own_start: A `Sampler`'s first params, or None for the default warm-up.
    """

    params: PyTree
    warm_start: PyTree
    held: dict[str, Any]
    own_start: PyTree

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
            if isinstance(recipe.source, protocols.AcceptsParams):
                value = recipe.source.accept_params(value, argument)
            value = recipe.for_parts(value)
            _require_form(argument, value, recipe)
            value = _on_host(value)
            for part in parts_of(value):
                _require_sound(argument, part, recipe, setup, dtype)
            return nuts_as_mams(recipe, setup, in_dtype(value, dtype))

        return cls(
            params=checked("params", params),
            warm_start=checked("warm_start", warm_start),
            held=_checked_held(recipe.held, setup, dtype),
            own_start=None if recipe.warm_up.shares_params else in_dtype(recipe.params, dtype),
        )

    @property
    def first(self) -> PyTree:
        """The params that the run begins with, or None if the default warm-up is to guess them."""
        candidates = self.params, self.warm_start, self.own_start
        return next((x for x in candidates if x is not None), None)

    def example(self, recipe: Recipe, dtype: np.dtype) -> PyTree:
        """One chain's params, for their shapes and for any code of the user's in their metric."""
        params = self.first
        if params is not None and is_per_chain(params, recipe):
            params = jax.tree.map(lambda x: x[0], params)
        if not recipe.warm_up.shares_params or not (params is None or is_standard(params)):
            return params
        metric = self.held.get("metric", metric_of(params))
        return with_metric(in_dtype(recipe.params, dtype), metric if is_users(metric) else None)


def is_users(metric: Any) -> bool:
    """Whether a metric is of the user's own class, so that its code is theirs."""
    linear = metrics.split(metric).linear
    return linear is not None and not is_ours(linear)


def is_per_chain(params: PyTree, recipe: Recipe) -> bool:
    """Whether the params have a leading axis of chains."""
    if is_standard(params):
        return np.ndim(parts_of(params)[0].step_size) > 0
    if recipe.warm_up.shares_params:
        return False
    # Params of a sampler's own type do if every array has one more axis than in its first params.
    ours = dict(jax.tree.leaves_with_path(params))
    first = dict(jax.tree.leaves_with_path(recipe.params))
    return {np.ndim(ours[path]) - np.ndim(first[path]) for path in ours.keys() & first} == {1}


def are_for_nuts(params: PyTree) -> bool:
    """In format 2, "auto" could choose NUTS, and marked its params by an infinite length."""
    is_known = isinstance(params, Params) and not is_traced(params)
    return is_known and bool(np.isinf(params.length).all())


def nuts_as_mams(recipe: Recipe, setup: Setup, params: PyTree) -> PyTree:
    """Convert such params for MAMS, where they are traced or it is too late to change kernels."""
    if recipe.name != "auto":
        return params
    xp = namespace(params)
    is_nuts = xp.isinf(params.length)
    step_size = xp.where(is_nuts, params.step_size * setup.step_unit, params.step_size)
    length = xp.where(is_nuts, setup.first_length, params.length)
    return Params(step_size[()], length[()], params.metric)


def _on_host(tree: PyTree) -> PyTree:
    return tree if is_traced(tree) else jax.device_get(tree)


def _checked_held(held: dict[str, Any], setup: Setup, dtype: np.dtype) -> dict[str, Any]:
    params = in_dtype(Params(1.0)._replace(**_on_host(held)), dtype)
    _require_metric_fits(params.metric, setup, dtype, prefix="")
    return {field: getattr(params, field) for field in held}


def _require_form(argument: str, params: Any, recipe: Recipe) -> None:
    takes_any = not recipe.warm_up.shares_params
    if is_standard(params):
        fits = takes_any or jax.tree.structure(params, is_part) == recipe.spec.structure
    else:  # a kernel of the user's may have params of its own type, if it need not be tuned
        takes_any |= argument == "params" and not recipe.is_built_in
        is_numeric = all(isinstance(x, _NUMBERS) for x in jax.tree.leaves(params))
        is_a_result = hasattr(params, "draws")
        fits = takes_any and is_numeric and not is_a_result
    if fits:
        return
    count = len(recipe.spec.parts)
    wanted = "a hmckit.Params" if count == 1 else f"a tuple of {count} hmckit.Params"
    raise TypeError(f"{argument} must be {wanted}, such as result.params, not {params!r}.")


def _require_sound(
    argument: str, part: Params, recipe: Recipe, setup: Setup, dtype: np.dtype
) -> None:
    if np.ndim(part.step_size) > 0:
        if argument == "warm_start" and recipe.warm_up.shares_params:
            raise ValueError(
                "warm_start must be one tuning for all chains, but it has a leading axis. Take one "
                "with jax.tree.map(lambda x: x[0], params)."
            )
        if {np.shape(x)[:1] for x in jax.tree.leaves(part)} != {(setup.num_chains,)}:
            raise ValueError(
                f"{argument} must be shared, or have a leading axis of {setup.num_chains} chains."
            )
    _require_metric_fits(part.metric, setup, dtype, prefix=f"{argument}.")
    if is_traced(part):
        return
    step_size = np.asarray(part.step_size)
    length = np.asarray(part.length)
    if not ((step_size > 0) & np.isfinite(step_size)).all() or not (length > 0).all():
        raise ValueError(
            f"{argument} needs a positive step_size and length, not {step_size} and {length}."
        )


def _require_metric_fits(metric: Any, setup: Setup, dtype: np.dtype, prefix: str) -> None:
    """The error names the argument that the metric came in, by this `prefix`."""
    try:
        metrics.checked(metric, np.zeros(setup.dimension, dtype))
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("params.", prefix)) from None
