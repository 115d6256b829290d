"""`sample` under `jit` or `vmap`, and the warm-up that it shares with `tune`: one program each."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hmckit.base import Numeric, PyTree
from hmckit.diagnostics.checks import is_traced
from hmckit.diagnostics.gibbs import checksums
from hmckit.driver.conclude import Drawn, result_of
from hmckit.driver.devices.programs import compile_quickly
from hmckit.driver.model import kept, tuned
from hmckit.driver.model.density import flat_value_and_gradient
from hmckit.driver.model.options import Options
from hmckit.driver.model.problem import Problem
from hmckit.driver.model.starts import Start, leaders, start_chain
from hmckit.driver.model.tuned import Tuning
from hmckit.driver.results.result import Result
from hmckit.driver.undifferentiable import undifferentiable
from hmckit.dynamics.noise import as_key, key_words
from hmckit.engine import run as engine
from hmckit.engine.keys import chain_keys
from hmckit.engine.on_device import DeviceLoop
from hmckit.engine.ring import Ring
from hmckit.engine.state import Chains, Run
from hmckit.tracing import gradient_mismatch
from hmckit.trees import varying_like

_CHUNK = 32  # draws whose positions are held at once, if only a function of them is kept


class WarmedUp(NamedTuple):
    loop: DeviceLoop
    starts: Start
    run: Run
    ring: Ring | None
    tuning: Tuning


def as_program(function: Callable[..., PyTree], problem: Problem, *inputs: PyTree) -> PyTree:
    """`function(problem, *inputs)` as one program, of which the model's numbers are arguments."""

    def program(numbers: PyTree, *inputs: PyTree) -> PyTree:
        return function(problem.with_numbers(numbers), *inputs)

    inputs = problem.numbers, *inputs
    if is_traced(inputs, jax.device_put(0)):
        return undifferentiable(jax.jit(program), *inputs)
    return compile_quickly(jax.jit(program).lower(*inputs))(*inputs)  # it is no part of the user's


def warm_up(
    problem: Problem,
    key: Array,
    count: int,
    num_warmup: int | None,
    axis_name: Hashable | None = None,
) -> WarmedUp:
    """Start `count` chains, and take them to where sampling begins."""
    shards, shard = (lax.axis_size(axis_name), lax.axis_index(axis_name)) if axis_name else (1, 0)
    setup = problem.setup(shards * count, axis_name)
    origin = problem.origin
    loop = DeviceLoop(setup, problem.binder.kernels(problem.constants), problem.columns)
    # In a `shard_map`, the fits may differ in their data alone.
    inputs = key_words(key), jnp.asarray(shard), origin.points
    words, shard, points = varying_like(inputs, inputs, problem.numbers)
    keys = chain_keys(words, count, shard * count)
    start = partial(start_chain, loop.kernels.kernel, setup, problem.recipe.bounds, origin.tries)
    starts = jax.vmap(start)(
        keys, keys[leaders(count)], jnp.broadcast_to(points, (count, setup.width))
    )

    params, (budget, *others) = tuned.opening(problem, setup, count, num_warmup)
    bad_start = setup.any(~starts.is_finite)
    budget = jnp.where(bad_start, 0, budget)  # or such a fit would hold up a `vmap`
    run = engine.start(
        setup, Chains(keys, starts.states, params, None, starts.num_gradients), budget, *others
    )
    run, ring = loop.warm_up(run, has_params=problem.given.params is not None)
    metric = None if problem.recipe.own else engine.shared_metric(setup, run, None)
    tuning = tuned.tuning_of(problem, setup, run, metric)
    report = tuning.report._replace(bad_start=bad_start, bad_index=problem.bad_index)
    return WarmedUp(loop, starts, run, ring, tuning._replace(report=report))


def sample_traced(key: Any, problem: Problem, options: Options) -> Result:
    """Start, warm up, draw and check."""

    def run(problem: Problem, key: Array, keep_constants: Any) -> Result:
        loop, starts, run, ring, tuning = warm_up(
            problem, key, options.num_chains, options.num_warmup
        )
        logdensity = problem.binder.density(problem.constants)
        space = problem.space
        at_point = partial(flat_value_and_gradient, logdensity, space.layout)
        evaluate = partial(lax.map, at_point)  # hundreds of points might not fit at once
        if ring is not None and problem.adapts:
            draws = tuned.draws_to_probe(ring, run.chains.states.position)
            tuning = tuned.with_smoothness(tuning, loop.setup, run.status, draws, evaluate)
            tuning = tuned.with_tail(tuning, loop.setup, run, evaluate)
        if problem.density.needs_gradient_check:
            leaf, spent = gradient_mismatch(evaluate, starts.states.position[0], space.leaf_sizes)
            report = tuning.report._replace(wrong_gradient=leaf)
            tuning = tuning._replace(report=report, num_gradients=tuning.num_gradients + spent)
        keep = options.keep.bind(space, keep_constants)
        return result_of(problem, options, tuning, _draw(problem, options, loop, run, tuning, keep))

    return as_program(run, problem, as_key(key), options.keep.constants)


def _draw(
    problem: Problem, options: Options, loop: DeviceLoop, run: Run, tuning: Tuning, keep: Callable
) -> Drawn:
    num_draws = options.num_draws
    keys, states, *_ = run.chains
    whole = not (options.keep.function or options.keep.streaming)

    def observe(moments: PyTree, ring: Ring, first: Numeric, count: Numeric) -> PyTree:
        if whole:
            rows = jax.vmap(jax.vmap(keep))(ring.positions[:, :-1])
            return None, (rows, ring.statistics[:, :-1], {})
        moments, rows = kept.observe(keep, moments, ring, first, count)
        of_gibbs = checksums(ring.positions[:, :-1], loop.setup.layout, loop.setup.gibbs_leaves)
        return moments, (rows, ring.statistics[:, :-1], of_gibbs)

    run = tuned.sampling_run(problem, keys, states, tuning, options.thin)
    run, moments, (draws, statistics, of_gibbs) = loop.sample(
        run,
        num_draws,
        capacity=num_draws if whole else min(num_draws, _CHUNK),
        together=tuned.moves_together(problem, tuning.params),
        observe=observe,
        kept=kept.empty_moments(options.keep, options.num_chains),
    )
    stats = problem.columns.unpack(statistics, run.status.steps_per_draw) | of_gibbs
    return Drawn(draws, moments, stats, states.position, run.chains.states)
