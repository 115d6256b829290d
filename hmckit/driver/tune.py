"""The default warm-up as a pure function."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.adapt.default import machine
from hmckit.adapt.default.block import tree_state
from hmckit.adapt.default.setup import Setup
from hmckit.adapt.default.state import OPEN_ENDED, Warming
from hmckit.base import LogDensity, Numeric, Params, PyTree, State
from hmckit.driver.model.density import Space
from hmckit.driver.model.options import require_num_warmup
from hmckit.driver.model.recipes import Recipe, resolve_sampler
from hmckit.driver.model.starts import Start, one_chain, require_chains, start_chain
from hmckit.driver.model.tuned import total
from hmckit.dynamics.noise import as_key, key_words, threefry
from hmckit.tracing import check_indices, trace_density
from hmckit.trees import Layout, as_floats, flatten, varying_like

_TUNING_STREAM = np.uint32(0x7E57)  # so that `run` can be given the same key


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
    sampler: str | Recipe = "mams",
    num_warmup: int | None = None,
    axis_name: Hashable | None = None,
) -> tuple[State, Params, Report]:
    """Take chains to the typical set, and tune one `Params` for them, as `sample` does.

    This is pure and has no callback, so it can sit inside `jit`, `vmap` or `shard_map`.

    Args:
        key: A JAX key or an int.
        logdensity: A function of the position, up to a constant.
        positions: The starts, with a leading axis of chains.
        sampler: The name of a kernel, or a `recipe` with its options.
        num_warmup: Steps to take. None takes as many as the target needs, up to a cap.
        axis_name: An axis of `shard_map` or `vmap` over which further chains lie. All are
            pooled, and each gets its own random numbers even if the key is shared.

    Returns:
        The kernel's states with a leading axis of chains, their shared `Params`, and a report
        with `num_gradients`, `num_steps`, `capped` and `moved`.

    Examples:
        >>> def logdensity(x):
        ...     return -0.5 * jnp.sum((x / jnp.array([0.1, 10.0])) ** 2)
        >>> states, params, report = hmckit.tune(key, logdensity, jnp.ones((4, 2)))
        >>> round(float(params.metric.apply(jnp.ones(2))[1])), bool(report.capped)
        (10, False)
    """
    key, recipe = as_key(key), resolve_sampler(sampler)
    if not isinstance(recipe, Recipe):
        raise TypeError(
            "sampler must be a name or a recipe. For your own Sampler use hmckit.warmup."
        )
    require_num_warmup(num_warmup)
    positions = as_floats(positions, "positions")
    require_chains(positions, "positions", "For one chain, add the axis with position[None].")
    space = Space(Layout.of(one_chain(positions)), None)
    layout = space.layout
    start = jax.tree.map(lambda x: x[0], positions)
    bad_index = check_indices(trace_density(logdensity, start), start)
    kernels = machine.Kernels(recipe.kernel(logdensity), recipe.scout(logdensity), layout)

    @jax.jit
    def run(key: Array, positions: PyTree) -> tuple[State, Params, Report]:
        points = flatten(positions, batch_axes=1)
        shards = 1 if axis_name is None else lax.axis_size(axis_name)
        setup = setup_under_jit(recipe, space, shards * len(points), axis_name)
        first = 0 if axis_name is None else len(points) * lax.axis_index(axis_name)
        # The density may close over data that differ between shards.
        height = logdensity(layout.unflatten(points[0]))
        words = varying_like(chain_words(key, len(points), first), points, jnp.asarray(height))
        start = jax.vmap(
            lambda w, x: start_chain(kernels.kernel, layout, None, np.int32(0), w, w, x)
        )
        starts = start(words, varying_like(points, words))
        warming = warm_up(setup, kernels, words, starts, num_warmup, only_arrive=False)

        chains, progress = warming.chains, warming.progress
        params = machine.final_params(setup, warming)
        spent = total(setup.gather(chains.movers.num_gradients))
        capped = progress.capped | setup.any(~starts.is_finite)
        capped |= bad_index is not None and bad_index.raised
        shared = params, spent, progress.num_steps, capped.astype(np.int32)
        # They are equal already. This tells `shard_map` so.
        params, spent, num_steps, capped = lax.pmax(shared, axis_name) if axis_name else shared
        report = Report(spent, num_steps, capped > 0, chains.moved)
        return tree_state(chains.movers.states, layout), params, report

    return run(key, positions)


def setup_under_jit(
    recipe: Recipe, space: Space, num_chains: int, axis_name: Hashable | None = None
) -> Setup:
    """A compiled program cannot change its kernel."""
    rules = recipe.with_rules(can_fall_back=False).rules
    return Setup(rules, space.dimension, num_chains, axis_name)


def chain_words(key: Array, count: int, first: Numeric = 0) -> Array:
    """The two words of each chain's key."""
    numbers = (first + jnp.arange(count)).astype(np.uint32)
    numbers, words = varying_like((numbers, key_words(key)), numbers, key)
    return jnp.stack(threefry(words, numbers, numbers * 0 + _TUNING_STREAM), axis=1)


def warm_up(
    setup: Setup,
    kernels: machine.Kernels,
    words: Array,
    starts: Start,
    num_warmup: int | None,
    only_arrive: bool,
) -> Warming:
    """The whole warm-up. Starts that are not finite get none, or they would hold up a `vmap`."""
    budget = jnp.where(
        setup.any(~starts.is_finite), 0, OPEN_ENDED if num_warmup is None else num_warmup
    )
    warming = machine.start(setup, words, starts.states, starts.num_gradients, budget, only_arrive)
    return machine.warm_up(setup, kernels, warming)
