"""`sample` under `jit` or `vmap`: the same run, as one program."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.adapt.default import custom, machine
from hmckit.adapt.default.block import Block, Request, named_statistics
from hmckit.adapt.default.history import Ring
from hmckit.adapt.default.pace import Steering
from hmckit.adapt.default.state import Movers
from hmckit.adapt.funnels.narrowing import blocked_scale
from hmckit.base import Kernel, LogDensity, Numeric, PyTree, State
from hmckit.diagnostics.tuning import Facts
from hmckit.driver.model.density import flat_value_and_gradient
from hmckit.driver.model.options import Options, is_per_chain
from hmckit.driver.model.recipes import Recipe
from hmckit.driver.model.starts import Start, leaders, start_chain
from hmckit.driver.model.tuned import Tuning, for_each, in_dtype, movers_for, total
from hmckit.driver.results.outcome import Outcome, result_of
from hmckit.driver.results.result import Result
from hmckit.driver.run.keeping import add_moments, empty_moments, kept_rows
from hmckit.driver.tune import chain_words, setup_under_jit, warm_up
from hmckit.dynamics.metrics import checked
from hmckit.dynamics.noise import as_key
from hmckit.tracing import Computation, gradient_mismatch
from hmckit.trees import varying_like

_CHUNK = 32  # draws whose positions are held at once, if only a function of them is kept
_PROBED = 512  # draws among which a neck is looked for


def sample_traced(key: Any, density: Computation, options: Options) -> Result:
    """Start, warm up, draw and check."""
    space, count = options.origin.space, options.num_chains

    @jax.jit
    def run(key: Array, points: Array, given: Any, constants: Any, kept: Any) -> Result:
        logdensity, words = density.bind(constants), chain_words(key, count)
        # In a `shard_map`, the fits may differ in their data alone.
        height = logdensity(space.layout.unflatten(points[0]))
        words, points = varying_like((words, points), words, points, height, given)
        kernel, tries = options.sampler.kernel(logdensity), options.origin.tries
        starts = jax.vmap(
            lambda *own: start_chain(kernel, space.layout, options.bounds, tries, *own)
        )(words, words[leaders(count)], jnp.broadcast_to(points, (count, space.dimension)))
        states, tuning = _warm_up(options, logdensity, kernel, words, starts, given)
        facts = tuning.facts._replace(bad_start=~starts.is_finite.all())
        at_point = partial(flat_value_and_gradient, logdensity, space.layout)
        evaluate = partial(lax.map, at_point)  # hundreds of points might not fit at once
        if density.needs_gradient_check:
            leaf, spent = gradient_mismatch(evaluate, starts.states.position[0], space.leaf_sizes)
            facts = facts._replace(wrong_gradient=leaf)
            tuning = tuning._replace(num_gradients=tuning.num_gradients + spent)
        tuning, keep = tuning._replace(facts=facts), options.keep.bind(space, kept)
        outcome, some_draws = _draw(options, kernel, keep, words, states, tuning)
        tuning = _with_neck(options, evaluate, some_draws, tuning)
        return result_of(options, tuning, outcome, points)

    given = in_dtype(options.params, space.dtype)
    return run(as_key(key), options.origin.points, given, density.constants, options.keep.constants)


def _warm_up(
    options: Options,
    logdensity: LogDensity,
    kernel: Kernel,
    words: Array,
    starts: Start,
    given: Any,
) -> tuple[State, Tuning]:
    sampler, space, count = options.sampler, options.origin.space, options.num_chains
    if isinstance(sampler, Recipe):
        setup = setup_under_jit(sampler, space, count)
        kernels = machine.Kernels(kernel, sampler.scout(logdensity), space.layout)
        warming = warm_up(setup, kernels, words, starts, options.num_warmup, given is not None)
        movers, params = warming.chains.movers, given or machine.final_params(setup, warming)
        ended = params, given is not None, warming.chains.trapped, movers.num_gradients
        return movers.states, Tuning.after(setup, warming.progress, *ended)

    steps = custom.DEFAULT_STEPS if options.num_warmup is None else options.num_warmup
    adaptation = custom.unadapted() if given or steps == 0 else sampler.adaptation
    warmup = custom.Custom(kernel, adaptation, space.layout, vectorised=True)
    params = for_each(given or in_dtype(sampler.params, space.dtype), count)
    adapting = warmup.start(Movers(words, starts.states, params, None, starts.num_gradients))
    adapting = warmup.advance(adapting, np.int32(0), np.int32(steps))
    spent = total(adapting.movers.num_gradients)
    tuning = Tuning(given or warmup.final(adapting), np.int32(1), jnp.int32(steps), spent, Facts())
    return adapting.movers.states, tuning


def _with_neck(options: Options, evaluate: Callable, draws: Array, tuning: Tuning) -> Tuning:
    """Only the host can fit a map. So a funnel that needs one must make the fit doubtful."""
    recipe, params, space = options.sampler, tuning.params, options.origin.space
    if not isinstance(recipe, Recipe) or recipe.rules.bounded or is_per_chain(params):
        return tuning
    setup = setup_under_jit(recipe, space, options.num_chains)
    metric, step = checked(params.metric, draws), setup.time_per_gradient(params.step_size)
    neck_at, spent = blocked_scale(evaluate, draws, metric, step)
    facts = tuning.facts._replace(neck_at=neck_at)
    return tuning._replace(facts=facts, num_gradients=tuning.num_gradients + spent)


def _draw(
    options: Options, kernel: Kernel, keep: Callable, words: Array, states: State, tuning: Tuning
) -> tuple[Outcome, Array]:
    """Also returns some flat positions, whatever is kept."""
    num_draws, streaming = options.num_draws, options.keep.streaming
    capacity = min(num_draws, _CHUNK) if options.keep.function or streaming else num_draws
    movers, metric = movers_for(words, states, tuning.params, None)
    stride = jnp.int32(options.thin * tuning.stride)
    together = isinstance(options.sampler, Recipe) and not is_per_chain(tuning.params)
    places = options.num_chains * capacity
    spread = np.divmod(np.linspace(0, places - 1, min(places, _PROBED)).astype(int), capacity)

    def chunk(carry: PyTree, first: Numeric) -> tuple[PyTree, PyTree]:
        (movers, moments, some), size = carry, jnp.minimum(capacity, num_draws - first)
        request = Request(tuning.num_steps + first * stride, np.int32(0), size * stride, stride)
        layout, steering = options.origin.space.layout, Steering.frozen()
        block = Block(kernel, layout, machine.SCOUT_RULES, request, steering, metric, together)
        movers, ring = block.run(movers, Ring.empty(states.position, capacity, False), True)
        draws = None
        if streaming:
            moments = jax.vmap(partial(add_moments, keep, start=np.int32(0), stop=size))(
                moments, ring
            )
        else:
            draws = jax.vmap(partial(kept_rows, keep, start=np.int32(0), stop=size))(ring)
        some = jnp.where(first == 0, ring.positions[spread], some)
        return (movers, moments, some), (draws, ring.statistics[:, :capacity])

    def by_chain(chunks: Array) -> Array:
        count, total_rows = options.num_chains, len(chunks) * capacity
        return chunks.swapaxes(0, 1).reshape(count, total_rows, *chunks.shape[3:])[:, :num_draws]

    moments = empty_moments(options.keep, options.num_chains)
    movers, moments = varying_like((movers, moments), words)
    firsts = np.arange(0, num_draws, capacity, dtype=np.int32)
    some = movers.states.position[spread[0]]
    (movers, moments, some), rows = lax.scan(chunk, (movers, moments, some), firsts)
    draws, statistics = jax.tree.map(by_chain, rows)
    stats = named_statistics(statistics, stride.astype(statistics.dtype))
    return Outcome(draws, moments, stats, states.position, movers.states), some
