"""The default warm-up as a pure function."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.base import LogDensity, PyTree, State
from hmckit.driver import guards
from hmckit.driver.model.options import checked_num_warmup
from hmckit.driver.model.problem import Problem, origin_for
from hmckit.driver.model.recipes import Recipe, Sampler, at_the_door
from hmckit.driver.model.starts import require_chains
from hmckit.driver.storage.records import with_classes
from hmckit.driver.traced import as_program, warm_up
from hmckit.dynamics.noise import as_key
from hmckit.engine.state import tree_state
from hmckit.trees import as_floats


class Report(NamedTuple):
    """What `tune` spent, and whether to trust what it found.

    Attributes:
        num_gradients: Of all chains together.
        num_steps: Of each chain.
        capped: Whether it gave up before the tuning had settled, a start was not finite, or an
            index in the density was out of range, which outside `jit` is an error.
        moved: For each chain, whether it had not arrived and was moved to one that had.
    """

    num_gradients: Array
    num_steps: Array
    capped: Array
    moved: Array


def tune(
    key: Array | int,
    logdensity: LogDensity,
    positions: PyTree,
    sampler: str | Recipe | Sampler = "mams",
    num_warmup: int | None = None,
    axis_name: Hashable | None = None,
    *,
    warm_start: Any = None,
) -> tuple[State, Any, Report]:
    """Take chains to the typical set, and tune one `Params` for them, as `sample` does.

    This is pure and has no callback, so it can sit inside `jit`, `vmap` or `shard_map`.

    Args:
        key: A JAX key or an int.
        logdensity: A function of the position, up to a constant.
        positions: The starts, with a leading axis of chains.
        sampler: The name of a kernel, a `recipe` or a `Sampler`. The last two have
            `build(logdensity)`, which gives the kernel to go on with. Steps are halved only if
            the recipe has `max_halvings`.
        num_warmup: Steps to take. None takes as many as the target needs, up to a cap.
        axis_name: An axis of `shard_map` or `vmap` over which further chains lie. All are
            pooled, and each gets its own random numbers even if the key is shared.
        warm_start: Earlier params to begin from. Their map is kept, the rest is fitted again, and
            the warm-up ends as soon as they fit.

    Returns:
        The kernel's states with a leading axis of chains, their shared `Params`, and a report
        with `num_gradients`, `num_steps`, `capped` and `moved`. A `Sampler`'s params have a
        leading axis of chains too.

    Examples:
        >>> def logdensity(x):
        ...     return -0.5 * jnp.sum((x / jnp.array([0.1, 10.0])) ** 2)
        >>> states, params, report = hmckit.tune(key, logdensity, jnp.ones((4, 2)))
        >>> round(float(params.metric.apply(jnp.ones(2))[1])), bool(report.capped)
        (10, False)
    """
    key = as_key(key)
    chosen = at_the_door(sampler)
    num_warmup = checked_num_warmup(num_warmup)
    advice = "For one chain, add the axis with position[None]."
    require_chains(as_floats(positions, "positions"), "positions", advice)
    origin = origin_for(chosen, None, positions, None, ())
    count = len(origin.points)
    warm_start = with_classes(warm_start, getattr(chosen, "params", None))
    problem = Problem.of(logdensity, origin, chosen, (), num_chains=count, warm_start=warm_start)
    problem = guards.checked_at_start(problem)

    def run(problem: Problem, key: Array) -> tuple[State, Any, Report]:
        _, _, run, _, (params, _, num_steps, spent, found) = warm_up(
            problem, key, count, num_warmup, axis_name
        )
        capped = found.capped | found.stalled | found.bad_start
        capped |= found.bad_index is not None and found.bad_index.raised
        # They are equal already. This tells `shard_map` so.
        same = lambda x: lax.pmax(x, axis_name) if axis_name else x  # noqa: E731
        moved = run.approach.moved if run.approach else jnp.zeros(count, bool)
        report = Report(same(spent), same(num_steps), same(capped.astype(np.int32)) > 0, moved)
        states = tree_state(run.chains.states, problem.space.layout)
        position = problem.space.to_user(run.chains.states.position)
        gradient = jax.tree.map(lambda g, x: g.astype(x.dtype), states.gradient, position)
        states = states._replace(position=position, gradient=gradient)
        return states, params if problem.recipe.own else same(params), report

    return as_program(run, problem, key)
