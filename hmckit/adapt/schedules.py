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

# The number of doubling windows. The last ends after millions of steps.
_NUM_WINDOWS = 20
# The share of a warm-up that is left after the last window, to tune the step to the last metric.
_CLOSING_SHARE = 0.15
# The fewest steps that are left for that.
_LEAST_CLOSING_STEPS = 10
# A window ends only if the warm-up's windows go on this many times as long. Otherwise the last
# window would be shorter than the one before it, and so the two are joined.
_ROOM_FOR_ANOTHER = 1.5
# A step that no warm-up reaches: the largest int32.
_NEVER = 2**31 - 1


class _Counted(NamedTuple):
    """Another transform's tuning, with the number of steps so far."""

    steps: Array
    inner: PyTree


class _Window(NamedTuple):
    """What `windowed` changes at the end of a window."""

    has_ended: Array
    params: Params
    inner: PyTree


def chain(*transforms: Adaptation) -> Adaptation:
    """Apply transforms in order. Each sees the `Params` that the one before it returned.

    When one changes the metric, the step size and length that the others tune are converted to
    its units. So any order is safe, and so is a window that ends on the last step.

    Args:
        *transforms: The transforms to apply after each step.

    Returns:
        An `Adaptation`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.hmc(lambda x: -0.5 * jnp.sum((x / 10) ** 2))  # a normal with sd 10
        >>> state = kernel.init(key, jnp.ones(3))
        >>> both = hmckit.adapt.chain(hmckit.adapt.dual_averaging(), hmckit.adapt.variance_metric())
        >>> _, params, _ = hmckit.warmup(key, kernel, state, hmckit.Params(1.0, 1.5), both, 1000)
        >>> bool(0.5 < params.step_size < 2)  # in units of the learned sd
        True
    """

    def init(params: Params, state: State) -> tuple[PyTree, ...]:
        return tuple(transform.init(params, state) for transform in transforms)

    def update(tuning: PyTree, params: Params, state: State, info: Info) -> tuple[Params, PyTree]:
        tuning = list(tuning)
        for i, transform in zip(range(len(tuning)), transforms, strict=True):
            tuned, own = transform.update(tuning[i], params, state, info)
            tuning, params = _after_turn(tuning, i, own, params, tuned)
        return params, tuple(tuning)

    def final(tuning: PyTree, params: Params) -> Params:
        tuning = list(tuning)
        for i, transform in zip(range(len(tuning)), transforms, strict=True):
            tuned = transform.final(tuning[i], params)
            tuning, params = _after_turn(tuning, i, tuning[i], params, tuned)
        return params

    return Adaptation(init, update, final)


def _after_turn(
    tunings: list[PyTree], index: int, own: PyTree, old: Params, new: Params
) -> tuple[list[PyTree], Params]:
    """The tunings and params after one transform has acted, and has left the tuning `own`.

    If it changed the metric, the other tunings are converted. Its own is in the new units already.
    """
    others = [None if i == index else tuning for i, tuning in enumerate(tunings)]
    tunings, params = follow_metric(others, old, new)
    tunings[index] = own
    return tunings, params


def windows(num_steps: int | None = None, first: int = 10) -> Schedule:
    """A schedule of windows that end at steps `first`, 2·`first`, 4·`first` and so on.

    A schedule is any function that says, for a number of steps, whether a window ends there.

    Args:
        num_steps: The length of the warm-up, if known. The last window then stretches to
            leave 15% of the steps, and at least 10, to tune the step size alone.
        first: The length of the first window.

    Returns:
        A schedule, for the argument `schedule=` of a transform.

    Raises:
        TypeError: If an argument is not an int.
        ValueError: If `first` is below 1, or `num_steps` is negative.

    Examples:
        >>> import hmckit
        >>> ends_a_window = hmckit.adapt.windows()
        >>> [steps for steps in range(100) if ends_a_window(steps)]
        [10, 20, 40, 80]
    """
    ends = require_count("first", first) * 2 ** np.arange(_NUM_WINDOWS)
    if num_steps is not None:
        num_steps = require_count("num_steps", num_steps, 0)
        last = num_steps - max(_LEAST_CLOSING_STEPS, round(_CLOSING_SHARE * num_steps))
        ends = ends[_ROOM_FOR_ANOTHER * ends <= last]
        ends = np.append(ends, last if last >= first else _NEVER)
    return lambda steps: (steps == ends.astype(np.int32)).any()


def windowed(transform: Adaptation, schedule: Schedule | None = None) -> Adaptation:
    """At the end of each window, apply the transform's `final` and start it afresh.

    Args:
        transform: The transform to restart.
        schedule: A function that says, for a number of steps, whether a window ends there. The
            default is `windows()`.

    Returns:
        An `Adaptation`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> every_step = hmckit.adapt.windowed(hmckit.adapt.robbins_monro(), lambda steps: True)
        >>> state, params = hmckit.State(jnp.ones(3), jnp.zeros(())), hmckit.Params(0.5)
        >>> tuning = every_step.init(params, state)
        >>> params, tuning = every_step.update(tuning, params, state, hmckit.Info(acceptance=0.1))
        >>> bool(params.step_size < 0.5)
        True
    """
    is_end = schedule or windows()

    def init(params: Params, state: State) -> _Counted:
        return _Counted(jnp.int32(0), transform.init(params, state))

    def update(tuning: _Counted, params: Params, state: State, info: Info) -> tuple[Params, PyTree]:
        def restart(window: _Window) -> _Window:
            params = transform.final(window.inner, window.params)
            params, inner = varying_like((params, transform.init(params, state)), state)
            # Unlike a constant False, this varies over the same devices in a `shard_map`.
            has_ended = window.has_ended & False
            return _Window(has_ended, params, inner)

        params, inner = transform.update(tuning.inner, as_arrays(params, state), state, info)
        steps = tuning.steps + 1
        # A loop that runs once or never works in place. `cond` would copy a window's draws.
        params, inner = varying_like((params, inner), state)
        window = _Window(jnp.asarray(is_end(steps), bool), params, inner)
        window = lax.while_loop(lambda window: window.has_ended, restart, window)
        return window.params, _Counted(steps, window.inner)

    def final(tuning: _Counted, params: Params) -> Params:
        return transform.final(tuning.inner, params)

    return Adaptation(init, update, final)


def during(transform: Adaptation, start: int = 0, stop: int | None = None) -> Adaptation:
    """Let a transform act on steps `start` to `stop` − 1 only, then apply its `final`.

    Args:
        transform: The transform to limit.
        start: The first step on which it acts. Steps are counted from 0.
        stop: The step at which it stops, or None for it to act to the end.

    Returns:
        An `Adaptation`.

    Raises:
        TypeError: If `start` or `stop` is not an int.
        ValueError: If `start` is negative, or `stop` is not above it.

    Examples:
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> late = hmckit.adapt.during(hmckit.adapt.dual_averaging(), start=100)
        >>> state, params = hmckit.State(jnp.ones(3), jnp.zeros(())), hmckit.Params(0.5)
        >>> tuning = late.init(params, state)
        >>> params, tuning = late.update(tuning, params, state, hmckit.Info(acceptance=0.0))
        >>> float(params.step_size)  # unchanged, since this was step 0
        0.5
    """
    require_count("start", start, 0)
    end = _NEVER if stop is None else require_count("stop", stop, start + 1)

    def init(params: Params, state: State) -> _Counted:
        return _Counted(jnp.int32(0), transform.init(params, state))

    def update(tuning: _Counted, params: Params, state: State, info: Info) -> tuple[Params, PyTree]:
        steps = tuning.steps
        params = as_arrays(params, state)
        inner = select(steps == start, transform.init(params, state), tuning.inner)
        tuned, updated = transform.update(inner, params, state, info)
        is_last = steps + 1 == end
        tuned = lax.cond(is_last, transform.final, lambda _, same: same, updated, tuned)
        # To choose between the two, the untouched params need the tuned metric's form.
        if isinstance(params, Params) and type(tuned.metric) is not type(params.metric):
            params = params._replace(metric=recast(params.metric, like=tuned.metric))
        is_active = (start <= steps) & (steps < end)
        params, inner = select(is_active, (tuned, updated), (params, inner))
        return params, _Counted(steps + 1, inner)

    def final(tuning: _Counted, params: Params) -> Params:
        is_unfinished = (start < tuning.steps) & (tuning.steps < end)
        return select(is_unfinished, transform.final(tuning.inner, params), params)

    return Adaptation(init, update, final)


def at_window_ends(estimator: Adaptation, schedule: Schedule | None) -> Adaptation:
    """Like `windowed`, but the estimate of an unfinished last window is dropped.

    The step size has been tuned for the estimate that is in use, and would not suit a new one.
    """
    in_windows = windowed(estimator, schedule)

    def init(params: Params, state: State) -> PyTree:
        # An estimator may not read the params until its first update. Reading a field now tells
        # `by_parts` that it takes one `Params`, and not a composed kernel's tuple of them.
        _ = params.metric
        return in_windows.init(params, state)

    return Adaptation(init, in_windows.update, final=lambda tuning, params: params)


def as_arrays(params: PyTree, state: State) -> PyTree:
    """Give Python numbers the chain's dtype."""

    def convert(part: Params) -> Params:
        step_size = like_logdensity(part.step_size, state)
        length = like_logdensity(part.length, state)
        return Params(step_size, length, part.metric)

    return map_parts(convert, params)
