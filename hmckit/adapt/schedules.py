"""Combine transforms, and say when they act."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.adapt.pooling import like_logdensity
from hmckit.adapt.units import follow_metric
from hmckit.base import Adaptation, Info, Params, PyTree, State
from hmckit.dynamics.metrics import recast
from hmckit.parts import map_parts
from hmckit.trees import select, varying_like
from hmckit.validate import require_count

Schedule: TypeAlias = Callable[[Array], Array]


class _Counted(NamedTuple):
    steps: Array
    inner: PyTree


class _Window(NamedTuple):
    has_ended: Array
    params: Params
    inner: PyTree


def chain(*transforms: Adaptation) -> Adaptation:
    """Apply transforms in order. Each sees the `Params` that the one before it returned.

    When one changes the metric, the step size and length that the others tune are converted to
    its units. So any order is safe, and so is a window that ends on the last step.
    """

    def init(params: Params, state: State) -> tuple[PyTree, ...]:
        return tuple(transform.init(params, state) for transform in transforms)

    def update(tuning: PyTree, params: Params, state: State, info: Info) -> tuple[Params, PyTree]:
        tuning = list(tuning)
        for i, transform in zip(range(len(tuning)), transforms, strict=True):
            tuned, own = transform.update(tuning[i], params, state, info)
            tuning[i] = None  # a transform answers for its own units
            tuning, params = follow_metric(tuning, params, tuned)
            tuning[i] = own
        return params, tuple(tuning)

    def final(tuning: PyTree, params: Params) -> Params:
        tuning = list(tuning)
        for i, transform in zip(range(len(tuning)), transforms, strict=True):
            own = tuning[i]
            tuning[i] = None
            tuning, params = follow_metric(tuning, params, transform.final(own, params))
            tuning[i] = own
        return params

    return Adaptation(init, update, final)


def windows(num_steps: int | None = None, first: int = 10) -> Schedule:
    """A schedule of windows that end at steps `first`, 2·`first`, 4·`first` and so on.

    A schedule is any function that says, for a number of steps, whether a window ends there.

    Args:
        num_steps: The length of the warm-up, if known. The last window then stretches to
            leave 15% of the steps, and at least 10, to tune the step size alone.
        first: The length of the first window.
    """
    ends = require_count("first", first) * 2 ** np.arange(20)
    if num_steps is not None:
        last = require_count("num_steps", num_steps, 0) - max(10, round(0.15 * num_steps))
        ends = np.append(ends[1.5 * ends <= last], last if last >= first else -1)
    return lambda steps: (steps == ends.astype(np.int32)).any()


def windowed(transform: Adaptation, schedule: Schedule | None = None) -> Adaptation:
    """At the end of each window, apply the transform's `final` and start it afresh."""
    is_end = schedule or windows()

    def init(params: Params, state: State) -> _Counted:
        return _Counted(jnp.int32(0), transform.init(params, state))

    def update(tuning: _Counted, params: Params, state: State, info: Info) -> tuple[Params, PyTree]:
        def restart(window: _Window) -> _Window:
            params = transform.final(window.inner, window.params)
            fresh = varying_like((params, transform.init(params, state)), state)
            return _Window(window.has_ended & False, *fresh)

        params, inner = transform.update(tuning.inner, as_arrays(params, state), state, info)
        steps = tuning.steps + 1
        # A loop that runs once or never works in place, where `cond` copies a window's draws.
        window = _Window(jnp.asarray(is_end(steps), bool), *varying_like((params, inner), state))
        window = lax.while_loop(lambda window: window.has_ended, restart, window)
        return window.params, _Counted(steps, window.inner)

    return Adaptation(init, update, lambda tuning, params: transform.final(tuning.inner, params))


def during(transform: Adaptation, start: int = 0, stop: int | None = None) -> Adaptation:
    """Let a transform act on steps `start` to `stop` − 1 only, then apply its `final`."""
    require_count("start", start, 0)
    end = 2**31 - 1 if stop is None else require_count("stop", stop, start + 1)

    def init(params: Params, state: State) -> _Counted:
        return _Counted(jnp.int32(0), transform.init(params, state))

    def update(tuning: _Counted, params: Params, state: State, info: Info) -> tuple[Params, PyTree]:
        steps = tuning.steps
        params = as_arrays(params, state)
        inner = select(steps == start, transform.init(params, state), tuning.inner)
        tuned, updated = transform.update(inner, params, state, info)
        tuned = lax.cond(steps + 1 == end, transform.final, lambda _, same: same, updated, tuned)
        if isinstance(params, Params) and type(tuned.metric) is not type(params.metric):
            params = params._replace(metric=recast(params.metric, like=tuned.metric))
        params, inner = select((start <= steps) & (steps < end), (tuned, updated), (params, inner))
        return params, _Counted(steps + 1, inner)

    def final(tuning: _Counted, params: Params) -> Params:
        active = (start < tuning.steps) & (tuning.steps < end)
        return select(active, transform.final(tuning.inner, params), params)

    return Adaptation(init, update, final)


def at_window_ends(estimator: Adaptation, schedule: Schedule | None) -> Adaptation:
    """Apply an estimate on schedule only, since the step size is tuned to the one in use."""
    return windowed(estimator, schedule)._replace(final=lambda tuning, params: params)


def as_arrays(params: PyTree, state: State) -> PyTree:
    """Give Python numbers the chain's dtype."""

    def convert(part: Params) -> Params:
        step_size, length = (like_logdensity(x, state) for x in part[:2])
        return Params(step_size, length, part.metric)

    return map_parts(convert, params)
