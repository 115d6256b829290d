"""Combine transforms, and say when they act."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.adapt.pooling import like_logdensity
from hmckit.base import Adaptation, Info, Params, PyTree, State
from hmckit.dynamics.metrics import recast
from hmckit.trees import select, varying_like
from hmckit.validate import require_count

Schedule: TypeAlias = Callable[[Array], Array]


class _Counted(NamedTuple):
    steps: Array
    inner: PyTree


def chain(*transforms: Adaptation) -> Adaptation:
    """Apply transforms in order. Each sees the `Params` that the one before it returned."""

    def init(params: Params, state: State) -> tuple[PyTree, ...]:
        return tuple(transform.init(params, state) for transform in transforms)

    def update(tuning: PyTree, params: Params, state: State, info: Info) -> tuple[Params, PyTree]:
        updated = []
        for transform, own in zip(transforms, tuning, strict=True):
            params, own = transform.update(own, params, state, info)
            updated.append(own)
        return params, tuple(updated)

    def final(tuning: PyTree, params: Params) -> Params:
        for transform, own in zip(transforms, tuning, strict=True):
            params = transform.final(own, params)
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
        def restart(params: Params, inner: PyTree) -> tuple[Params, PyTree]:
            params = transform.final(inner, params)
            return varying_like((params, transform.init(params, state)), state)

        params, inner = transform.update(tuning.inner, as_arrays(params, state), state, info)
        steps = tuning.steps + 1
        params, inner = lax.cond(
            is_end(steps), restart, lambda *same: same, *varying_like((params, inner), state)
        )
        return params, _Counted(steps, inner)

    return Adaptation(init, update, lambda tuning, params: transform.final(tuning.inner, params))


def during(transform: Adaptation, start: int = 0, stop: int | None = None) -> Adaptation:
    """Let a transform act on steps `start` to `stop` − 1 only, then apply its `final`."""
    require_count("start", start, 0)
    end = 2**31 - 1 if stop is None else require_count("stop", stop, start + 1)

    def init(params: Params, state: State) -> _Counted:
        return _Counted(jnp.int32(0), transform.init(params, state))

    def update(tuning: _Counted, params: Params, state: State, info: Info) -> tuple[Params, PyTree]:
        steps, params = tuning.steps, as_arrays(params, state)
        inner = select(steps == start, transform.init(params, state), tuning.inner)
        tuned, updated = transform.update(inner, params, state, info)
        tuned = lax.cond(steps + 1 == end, transform.final, lambda _, same: same, updated, tuned)
        if type(tuned.metric) is not type(params.metric):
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


def as_arrays(params: Params, state: State) -> Params:
    """Give Python numbers the chain's dtype."""
    step_size, length = (like_logdensity(x, state) for x in params[:2])
    return Params(step_size, length, params.metric)
