"""A Gibbs update for an entry of integers, which needs only the log density.

Each number of the entry is given some *candidates*, among which is its present value, and is drawn
from them in proportion to the density. That is exact provided that the same candidates would have
been offered from any one of them.

If the support is small, the candidates are all of it. Otherwise they are a *window* of evenly
spaced values, in which the present value has a uniformly random place. That is a Metropolis step
with several tries.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.base import Numeric
from hmckit.dynamics.noise import uniforms
from hmckit.kernels.gibbs import Entries, Update

# A support of up to so many values is drawn from exactly. That costs at most four times as much as
# the windows, and crosses between any modes.
_MOST_ENUMERATED = 128
# A window this long gives a nearly independent draw if its stride is between half and twice the sd.
_WINDOW = 8
# Each update tries so many strides. For a count in the hundreds, about a third of them suit.
_NUM_STRIDES = 4
# The density is evaluated for so many candidates at once, which bounds the memory.
_BATCH = 16
# So few are evaluated in turn. A batch would gain little, and would turn a product with a vector
# into one of two matrices, which stops a CPU from compiling the whole loop as one function.
_MOST_UNBATCHED = 4
# A vector with fewer numbers is drawn one at a time, as `terms` would save too little.
_FEWEST_TOGETHER = 12
# Two log densities are taken to be equal within this much, plus so many units of their rounding.
_TOLERANCE = 0.01
_ROUNDING_UNITS = 100
_USES = ("window", "in turn", "together", "accept")


class _Conditional(NamedTuple):
    """The density as a function of the entry's flat values, with the rest of the position held.

    Attributes:
        logdensity: The whole log density.
        terms: Each number's own part of it, or None if the numbers are drawn one at a time.
        dtype: That of the log density.
    """

    logdensity: Callable[[Array], Array]
    terms: Callable[[Array], Array] | None
    dtype: Any


class _Noise(NamedTuple):
    """The random numbers of one step. Each step has a stream of the key for each of `_USES`."""

    key: Array
    dtype: Any
    step: Numeric = 0

    def uniforms(self, use: str, shape: tuple[int, ...]) -> Array:
        stream = self.step * len(_USES) + _USES.index(use)
        return uniforms(self.key, math.prod(shape), self.dtype, stream).reshape(shape)

    def gumbels(self, use: str, shape: tuple[int, ...]) -> Array:
        """Added to log weights, these make the largest sum a draw in proportion to the weights."""
        return -jnp.log(-jnp.log(self.uniforms(use, shape)))


def discrete_update(
    logdensity: Callable[..., Numeric],
    name: str,
    low: int | None = None,
    high: int | None = None,
    *,
    terms: Callable[..., Numeric] | None = None,
) -> Update:
    """An update for `recipe(gibbs=[...])` of one entry that holds integers or booleans.

    If at most 128 values lie from `low` to `high`, each number of the entry is drawn exactly, given
    all else. Otherwise it takes four Metropolis steps, each among eight evenly spaced values.
    Their strides range from 1 to a scale that is set by the support or, if that is unbounded, by
    the present value. So there is no step size to choose, and nothing to warm up.

    Args:
        logdensity: The one that is sampled, called as `logdensity(position, *args)`. It must be
            −∞ or NaN at any impossible value that `low` and `high` allow.
        name: The entry of the position, an array of any shape. Its start gives its dtype.
        low: The least value of any of its numbers, or None for no limit.
        high: The greatest, which is included. Booleans need neither limit.
        terms: For a long vector whose numbers are independent given the other entries, such as a
            mixture's labels. `terms(position, *args)` has the entry's shape, and holds the part of
            the log density that depends on each number. They are then all drawn at once, and not
            with evaluations of the density for each. Wrong terms cost time, but not exactness.

    Returns:
        A function `update(key, position, *args)`, which returns `{name: new_value}`.

    Raises:
        TypeError: If an argument is of the wrong kind. When it is called, the update raises this
            for an entry of floats.
        ValueError: If `low` exceeds `high`. When it is called, the update raises this if the
            position lacks `name`, or if `terms` has the wrong shape.

    Examples:
        >>> import jax
        >>> import hmckit
        >>> def logdensity(p):
        ...     return -0.5 * p["x"] ** 2 - 50.0 * (p["k"] - 7) ** 2
        >>> update = hmckit.discrete_update(logdensity, "k", low=0, high=9)
        >>> int(update(jax.random.key(0), {"k": 0, "x": 0.0})["k"])
        7
        >>> sampler = hmckit.recipe("auto", gibbs=[update])
    """
    _check_arguments(logdensity, name, low, high, terms)

    def update(key: Array, position: Entries, *args: Any) -> Entries:
        entry = _entry(position, name)
        lowest, highest = _limits(entry.dtype, low, high)

        def with_values(values: Array) -> Entries:
            return position | {name: values.reshape(entry.shape).astype(entry.dtype)}

        def whole(values: Array) -> Array:
            return jnp.asarray(logdensity(with_values(values), *args), float).reshape(())

        def parts(values: Array) -> Array:
            assert terms is not None
            return _flat_terms(terms(with_values(values), *args), entry, name)

        if not entry.size:
            return {name: entry}
        is_long = terms is not None and entry.size >= _FEWEST_TOGETHER
        conditional = _Conditional(whole, parts if is_long else None, jnp.result_type(float))
        values = entry.ravel().astype(int)
        if highest - lowest < _MOST_ENUMERATED:
            values = _draw_from_support(key, conditional, values, lowest, highest)
        else:
            is_bounded = low is not None and high is not None
            values = _draw_from_windows(key, conditional, values, lowest, highest, is_bounded)
        return {name: with_values(values)[name]}

    return update


def _draw_from_support(
    key: Array, conditional: _Conditional, values: Array, low: int, high: int
) -> Array:
    support = low + jnp.arange(high - low + 1, dtype=values.dtype)
    candidates = jnp.broadcast_to(support[:, None], (support.size, values.size))
    no_tilt = jnp.zeros(candidates.shape, conditional.dtype)
    noise = _Noise(key, conditional.dtype)
    return _draw(noise, conditional, values, candidates, no_tilt, values - low)


def _draw_from_windows(
    key: Array, conditional: _Conditional, values: Array, low: int, high: int, is_bounded: bool
) -> Array:
    dtype = conditional.dtype

    def longest_log_stride(at: Array) -> Array:
        """A window then spans the support twice. A count's sd is seldom much above its size."""
        if is_bounded:
            return jnp.full(at.shape, np.log(2 * (high - low) / _WINDOW), dtype)
        return jnp.log(2 + abs(at.astype(dtype)) / 2)

    def step(i: Array, values: Array) -> Array:
        own = _Noise(key, dtype, i)
        noise = own.uniforms("window", (2, values.size))
        log_stride = noise[0] * longest_log_stride(values)
        stride = jnp.exp(log_stride).astype(values.dtype)
        place = jnp.minimum(noise[1] * _WINDOW, _WINDOW - 1).astype(values.dtype)
        offsets = jnp.arange(_WINDOW, dtype=values.dtype)[:, None] - place[None]
        candidates = values[None] + stride[None] * offsets

        # Each candidate is weighted by the density with which it would have drawn this stride.
        longest = longest_log_stride(candidates)
        is_possible = (low <= candidates) & (candidates <= high) & (log_stride[None] <= longest)
        tilt = jnp.where(is_possible, -jnp.log(longest), -np.inf)
        return _draw(own, conditional, values, jnp.clip(candidates, low, high), tilt, place)

    return lax.fori_loop(0, _NUM_STRIDES, step, values)


def _draw(
    noise: _Noise,
    conditional: _Conditional,
    values: Array,
    candidates: Array,
    tilt: Array,
    place: Array,
) -> Array:
    """Draw each number from its candidates, in proportion to the density times exp(`tilt`).

    `candidates` and `tilt` have a column for each number, and `place` is its present value's row.
    """
    indices = jnp.arange(values.size)
    num_in_turn: Numeric = values.size
    if conditional.terms is not None:
        values, is_enough = _draw_together(noise, conditional, values, candidates, tilt, place)
        num_in_turn = jnp.where(is_enough, 0, values.size)
    scores = tilt + noise.gumbels("in turn", tilt.shape)

    def draw_one(i: Numeric, values: Array) -> Array:
        def with_value(value: Array) -> Array:
            return jnp.where(indices == i, value, values)

        own = lax.dynamic_index_in_dim(candidates, i, axis=1, keepdims=False)
        score = lax.dynamic_index_in_dim(scores, i, axis=1, keepdims=False)
        score += _at_each(lambda value: conditional.logdensity(with_value(value)), own)
        chosen = with_value(_row(own, score.argmax()))
        return jnp.where(score.max() > -np.inf, chosen, values)

    return lax.fori_loop(0, num_in_turn, draw_one, values)


def _draw_together(
    noise: _Noise,
    conditional: _Conditional,
    values: Array,
    candidates: Array,
    tilt: Array,
    place: Array,
) -> tuple[Array, Array]:
    """Propose every number at once from its own term, and test that against the whole density.

    The test always accepts if the terms are right.

    Returns:
        The new values, and whether the terms seem right. That is judged from the candidates and
        fresh noise alone, not from the values or the proposal, so a further draw may depend on it.
    """
    assert conditional.terms is not None
    table = _at_each(conditional.terms, candidates)
    weights = table + tilt
    gumbels = noise.gumbels("together", (2, *tilt.shape))
    proposed = (weights + gumbels[0]).argmax(axis=0)
    best = weights.argmax(axis=0)
    arbitrary = jnp.where(weights > -np.inf, gumbels[1], -np.inf).argmax(axis=0)

    def compare(rows: Array) -> tuple[Array, Array]:
        """The log density, and what is left of it without the terms, which should be constant."""
        whole = conditional.logdensity(_row(candidates, rows))
        return whole, whole - _row(table, rows).sum()

    wholes, rests = lax.map(compare, jnp.stack([place, proposed, best, arbitrary]))
    at_present, at_proposed, at_best, at_arbitrary = rests
    threshold = jnp.log(noise.uniforms("accept", ()))
    is_possible = jnp.isfinite(at_proposed) & jnp.isfinite(_row(tilt, proposed)).all()
    is_accepted = is_possible & (threshold < at_proposed - at_present)

    rounding = _ROUNDING_UNITS * jnp.finfo(conditional.dtype).eps * abs(wholes[2:]).max()
    discrepancy = abs(at_best - at_arbitrary)
    seems_right = jnp.isfinite(discrepancy) & (discrepancy <= _TOLERANCE + rounding)
    return jnp.where(is_accepted, _row(candidates, proposed), values), seems_right


def _at_each(function: Callable[[Array], Array], rows: Array) -> Array:
    """A log density at each row. Where it is not finite, the row is impossible."""
    count = len(rows)
    if count <= _MOST_UNBATCHED:
        found = lax.map(function, rows)
    elif count <= _BATCH:
        found = jax.vmap(function)(rows)
    else:  # the last batch is filled up, so that the function is compiled only once
        filler = jnp.broadcast_to(rows[:1], (-count % _BATCH, *rows.shape[1:]))
        found = lax.map(function, jnp.concatenate([rows, filler]), batch_size=_BATCH)[:count]
    return jnp.where(jnp.isfinite(found), found, -np.inf)


def _row(table: Array, rows: Array) -> Array:
    """From each column of the table, the number in the row that is given for that column."""
    is_chosen = lax.broadcasted_iota(rows.dtype, table.shape, 0) == rows[None]
    return jnp.where(is_chosen, table, 0).sum(axis=0, dtype=table.dtype)


def _check_arguments(logdensity: Any, name: Any, low: Any, high: Any, terms: Any) -> None:
    if not callable(logdensity) or not isinstance(name, str):
        raise TypeError(
            "discrete_update takes the log density and then the name of an entry, as in "
            f"discrete_update(logdensity, 'label', 0, 2), not {logdensity!r} and {name!r}."
        )
    for argument, limit in (("low", low), ("high", high)):
        if not isinstance(limit, int | np.integer | None):
            raise TypeError(
                f"{argument} must be one int or None, not {limit!r}. If the limits of {name!r} "
                "vary, give the widest, and make the log density -inf beyond the true ones."
            )
    if low is not None and high is not None and low > high:
        raise ValueError(f"low is {low} and high is {high}, which leaves {name!r} no value.")
    if not (terms is None or callable(terms)):
        raise TypeError(f"terms must be a function of the position, not {terms!r}.")


def _entry(position: Entries, name: str) -> Array:
    if name not in position:
        raise ValueError(
            f"discrete_update is for {name!r}, but the position's entries are {sorted(position)}."
        )
    entry = jnp.asarray(position[name])
    if jnp.issubdtype(entry.dtype, jnp.inexact):
        raise TypeError(
            f"discrete_update needs integers or booleans, but {name!r} starts as {entry.dtype}. "
            "Start it at an integer, such as 3 and not 3.0."
        )
    return entry


def _limits(dtype: np.dtype, low: int | None, high: int | None) -> tuple[int, int]:
    """The user's limits, within what both the entry's dtype and JAX's own integers can hold."""
    lows = [-np.inf if low is None else int(low), np.iinfo(jnp.result_type(int)).min]
    highs = [np.inf if high is None else int(high), np.iinfo(jnp.result_type(int)).max]
    lows.append(0 if dtype == np.bool_ else np.iinfo(dtype).min)
    highs.append(1 if dtype == np.bool_ else np.iinfo(dtype).max)
    return int(max(lows)), int(min(highs))


def _flat_terms(terms: Numeric, entry: Array, name: str) -> Array:
    if np.shape(terms) != entry.shape:
        raise ValueError(
            f"terms must give one number for each of {name!r}, which has the shape {entry.shape}, "
            f"but it gave the shape {np.shape(terms)}. Sum it over any other axes."
        )
    return jnp.asarray(terms, float).ravel()
