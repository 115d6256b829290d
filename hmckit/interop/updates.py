"""The Gibbs updates of a NumPyro or PyMC model: the user's own, and the default for the rest.

The user's updates see and set the model's variables. A run holds unconstrained values, so each is
wrapped to convert both ways.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.driver.model.recipes import Recipe, checked_sampler
from hmckit.interop.translation import Point, Translation
from hmckit.kernels.discrete import discrete_update
from hmckit.kernels.gibbs import Update, updated_entries
from hmckit.tempering import Tempered

# If the updates set every variable, the kernel moves a standard normal of this name, which is in
# no draw. A run needs a kernel, for its warm-up and its statistics.
_SPARE = "_spare"


def has_updates(sampler: Any) -> bool:
    """Whether the argument `sampler` has Gibbs updates of the user's."""
    return isinstance(sampler, Recipe) and bool(sampler.gibbs)


def with_updates(model: Translation, sampler: Any) -> tuple[Translation, Any]:
    """The model and the sampler to run. Both are as they were given if no update is needed."""
    if not model.discrete and not has_updates(sampler):
        return model, sampler
    recipe = _as_recipe(sampler, list(model.discrete))
    updates = [_on_positions(model, update) for update in recipe.gibbs]
    # The spare entry is there because the updates may not set all of a position.
    theirs = updated_entries(updates, model.centre | {_SPARE: 0.0}) if updates else []
    # The default updates call these two many times, and `jit` traces the model only once.
    cached = model._replace(logdensity=_jitted(model.logdensity), terms=_jitted(model.terms))
    updates += [_default(cached, name) for name in model.discrete if name not in theirs]
    if set(model.centre) <= {*theirs, *model.discrete}:
        model = _with_spare(model)
    return model, recipe.with_updates(updates)


def _as_recipe(sampler: Any, discrete: list[str]) -> Recipe:
    """Refuse a sampler that cannot have Gibbs updates."""
    recipe = checked_sampler(sampler)
    if isinstance(recipe, Recipe) and recipe.source is None and not recipe.is_weighted:
        return recipe
    if isinstance(recipe, Tempered):
        which = "'tempered'"
    elif isinstance(recipe, Recipe) and recipe.is_weighted:
        which = "a kernel whose draws are weighted"
    else:
        which = "a hmckit.Sampler"
    raise ValueError(
        f"The variables {discrete} are discrete and need Gibbs updates, which {which} cannot have. "
        "Use the default sampler or hmckit.recipe(your_kernel), or sum them out of the model."
    )


def _jitted(function: Callable[[Point], Any]) -> Callable[[Point], Any]:
    """JAX has no trace cached for a new function, so none from before an edit of the model."""
    return jax.jit(lambda position: function(position))


def _default(model: Translation, name: str) -> Update:
    support = model.discrete[name]
    if support.has_fixed_sum:
        raise ValueError(
            f"The variable {name!r} holds counts with a fixed sum, so they cannot be changed one "
            "at a time. If it should be observed, pass all its data. Otherwise write it as a chain "
            "of binomials, or give it an update with sampler=hmckit.recipe('auto', gibbs=[...])."
        )
    shape = model.centre[name].shape

    def terms(position: Point) -> jax.Array:
        """A guess, from their shapes, at the terms that belong to each number of the variable."""
        aligned = [_aligned(term, shape) for term in model.terms(position).values()]
        return sum((x for x in aligned if x is not None), jnp.zeros(shape))

    return discrete_update(model.logdensity, name, support.low, support.high, terms=terms)


def _aligned(term: Any, shape: tuple[int, ...]) -> jax.Array | None:
    """The term summed down to this shape, if its first or its last axes have that shape."""
    wanted = tuple(length for length in shape if length != 1)
    term = jnp.squeeze(jnp.asarray(term, float))
    surplus = term.ndim - len(wanted)
    if term.shape[: len(wanted)] == wanted:
        return term.sum(tuple(range(len(wanted), term.ndim))).reshape(shape)
    if surplus > 0 and term.shape[surplus:] == wanted:
        return term.sum(tuple(range(surplus))).reshape(shape)
    return None


def _on_positions(model: Translation, update: Update) -> Update:
    """An update of the model's variables, as one of its unconstrained position."""

    def wrapped(key: jax.Array, position: Point) -> Point:
        variables = model.variables(position)
        args = model.arguments() if _takes_arguments(update) else ()
        try:
            values = update(key, dict(variables), *args)
        except KeyError as error:
            error.add_note(
                f"An update in gibbs= is given the variables {sorted(variables)}. One that is "
                "summed out is not among them."
            )
            raise
        _require_settable(model, values, variables)
        values = {name: _like(name, x, variables[name]) for name, x in values.items()}
        _require_supports_kept(model, values)
        return model.unconstrain(variables | values, list(values))

    return wrapped


def _takes_arguments(update: Update) -> bool:
    """Whether it asks for more than a key and the variables. A default value does not ask."""
    parameters = inspect.signature(update).parameters.values()
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return True
    return sum(p.default is p.empty and p.kind is not p.VAR_KEYWORD for p in parameters) > 2


def _require_settable(model: Translation, values: Any, variables: Point) -> None:
    if not isinstance(values, Mapping) or not values:
        raise ValueError(
            f"An update in gibbs= returned {values!r}. It must return a dict of new values for "
            f"some of the variables {list(model.latent)}."
        )
    for name in values:
        if name not in model.latent:
            cause = "is deterministic" if name in variables else "is observed, summed out or absent"
            raise ValueError(
                f"An update in gibbs= sets {name!r}, which {cause}. The variables that it can set "
                f"are {list(model.latent)}."
            )


def _like(name: str, new: Any, old: Any) -> jax.Array:
    """The new value, checked before a transform could broadcast it or fail on it."""
    new = jnp.asarray(new)
    if new.shape != np.shape(old):
        raise ValueError(
            f"An update in gibbs= gave {name!r} the shape {new.shape}, but in the model it has "
            f"the shape {np.shape(old)}. Return the whole variable, in the model's own space."
        )
    is_continuous = jnp.issubdtype(jnp.result_type(old), jnp.floating)
    if not is_continuous and jnp.issubdtype(new.dtype, jnp.floating):
        raise TypeError(
            f"An update in gibbs= gave floats to {name!r}, which is discrete. Return integers, as "
            "with .astype(int)."
        )
    return new.astype(jnp.result_type(old)) if is_continuous else new


def _require_supports_kept(model: Translation, values: Point) -> None:
    """Refuse an update that moves another variable's bounds.

    That variable's unconstrained value would stay, so its own value would change unasked.
    """
    for name, parents in model.support_parents().items():
        moved = sorted(set(parents) & set(values))
        if moved and name not in values:
            raise ValueError(
                f"An update in gibbs= sets {moved}, on which the support of {name!r} depends, so "
                f"it would move {name!r} too. Draw {name!r} in the same update, or give it fixed "
                f"bounds and rescale it, or leave {moved} to the default sampler."
            )


def _with_spare(model: Translation) -> Translation:
    def logdensity(position: Point) -> Any:
        return model.logdensity(position) - 0.5 * position[_SPARE] ** 2

    centre = model.centre | {_SPARE: np.zeros((), jnp.result_type(float))}
    return model._replace(logdensity=logdensity, centre=centre)
