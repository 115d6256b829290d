"""Start the warm-up, plan its blocks, review them, and loop all that on the device."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.adapt.default import alone, ascent, joining, lengths, pace, pooled
from hmckit.adapt.default.arrays import choose, conform, repeat_while
from hmckit.adapt.default.block import Block, Request, flat_state
from hmckit.adapt.default.history import History, Ring
from hmckit.adapt.default.metric import from_scale, running_form
from hmckit.adapt.default.pace import Steering
from hmckit.adapt.default.setup import Rules, Setup
from hmckit.adapt.default.state import (
    Chains,
    Movers,
    Progress,
    Stage,
    Warming,
    with_movers,
    with_progress,
)
from hmckit.base import Info, Kernel, Numeric, Params, State
from hmckit.trees import Layout, namespace

Evaluate = Callable[[Numeric], State]  # fresh states at flat positions
SCOUT_RULES = Rules()
_COUNTS = ("stage", "num_steps", "num_draws", "pause_at", "last_review", "rank", "bias_at")
_FIRST_NUMBERS = {"step_size": 1, "length": 1, "jump": 1, "failures": 0, "bias": np.inf}
_FLAGS = ("agreed", "watching", "finishing", "capped", "fell_back")


class Kernels(NamedTuple):
    """The kernel to tune, the HMC that takes chains to the typical set, and their layout."""

    kernel: Kernel
    scout: Kernel
    layout: Layout


def start(
    setup: Setup, words: Numeric, states: State, spent: Numeric, budget: Numeric, only_arrive: Any
) -> Warming:
    """Begin from flat states of the kernel, which cost `spent` gradients each."""
    xp, dtype = namespace(states), states.position.dtype
    ones, flags = xp.ones_like(states.logdensity), xp.zeros(len(words), bool)
    movers = Movers(words, states, Params(ones, ones), pace.restart(setup.rules, ones), spent)
    numbers = _FIRST_NUMBERS | {"target": setup.rules.target}
    progress = Progress(
        budget=xp.asarray(budget, np.int32),
        only_arrive=xp.asarray(only_arrive, bool),
        stride=xp.ones((), np.int32),
        **{name: xp.zeros((), np.int32) for name in _COUNTS},
        **{name: xp.zeros((), bool) for name in _FLAGS},
        **{name: xp.asarray(value, dtype) for name, value in numbers.items()},
    )
    metric = from_scale(setup, xp.ones(setup.dimension, dtype))
    begun = alone.begin(setup, Warming(Chains(movers, None, flags, flags, flags), progress, metric))
    return begun._replace(progress=conform(begun.progress, progress))


def plan(progress: Progress) -> Request:
    """The steps up to the next review."""
    xp, stride = namespace(progress), progress.stride
    wanted = (progress.pause_at - progress.num_draws) * stride
    num_steps = xp.minimum(wanted, progress.budget - progress.num_steps)
    return Request(progress.num_steps, progress.num_draws, num_steps, stride)


def after_block(warming: Warming, movers: Movers, request: Request) -> Warming:
    """Take in what a block did. Its last draw may have been cut short by the budget."""
    progress, params = warming.progress, movers.params._replace(metric=None)
    return with_progress(
        with_movers(warming, **movers._replace(params=params)._asdict()),
        num_steps=progress.num_steps + request.num_steps,
        num_draws=progress.num_draws - (-request.num_steps // request.stride),
    )


def scouts(warming: Warming) -> Movers:
    """The movers, each under its own metric."""
    movers = warming.chains.movers
    return movers._replace(params=movers.params._replace(metric=warming.chains.own_metric))


def as_scout(scout: Kernel) -> Kernel:
    """Let the scout move another kernel's states, and leave that kernel's memory as it is."""

    def step(key: jax.Array, state: State, params: Params) -> tuple[State, Info]:
        moved, info = scout.step(key, state._replace(extra=None), params)
        return moved._replace(momentum=state.momentum, extra=state.extra), info

    return Kernel(scout.init, step)


def review(
    setup: Setup, stage: Stage, warming: Warming, history: History, evaluate: Evaluate
) -> Warming:
    """The work of a stage that comes between its blocks."""
    reviews = {Stage.ALONE: alone.review, Stage.JOINING: joining.join, Stage.POOLED: pooled.review}
    # A runaway chain is reported at the end, not as an overflow.
    with (
        np.errstate(all="ignore"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        if stage == Stage.LIFTING:
            return conform(_lift(setup, warming, history, evaluate), warming)
        return conform(reviews[stage](setup, warming, history), warming)


def _lift(setup: Setup, warming: Warming, history: History, evaluate: Evaluate) -> Warming:
    movers, which = warming.chains.movers, ascent.stalled(alone.recent(setup, warming, history))
    lifted = ascent.ascend(evaluate, movers.states, which)
    warming = with_movers(warming, num_gradients=movers.num_gradients + ascent.NUM_STEPS)
    # A log density may be low by a mere constant. Then there is little to gain.
    gained = setup.any(which & (lifted.logdensity > movers.states.logdensity / 2))
    again = alone.begin(setup, with_movers(warming, states=lifted))
    return choose(gained, again, with_progress(warming, stage=Stage.ALONE))


def init_states(kernel: Kernel, layout: Layout, words: jax.Array, position: jax.Array) -> State:
    """One chain's flat state at a flat position."""
    key = jax.random.wrap_key_data(~words, impl="threefry2x32")
    return flat_state(kernel.init(key, layout.unflatten(position)))


def warm_up(setup: Setup, kernels: Kernels, warming: Warming) -> Warming:
    """Run to the end, in one program.

    Each stage has a loop of its own, not a branch: under `vmap`, a branch runs for every fit at
    every turn, but a loop only while some fit is in its stage.
    """
    kernel, scout, layout = kernels

    def evaluate(positions: jax.Array) -> State:
        init = jax.vmap(lambda words, x: init_states(kernel, layout, words, x))
        return init(warming.chains.movers.words, positions)

    def advance(stage: Stage, warming: Warming, ring: Ring) -> tuple[Warming, Ring]:
        request = plan(warming.progress)
        in_stage = warming.progress.stage == stage
        request = request._replace(num_steps=jnp.where(in_stage, request.num_steps, 0))
        if stage == Stage.ALONE:
            block = Block(as_scout(scout), layout, SCOUT_RULES, request, Steering.scout())
            movers, ring = block.run(scouts(warming), ring, vectorised=True)
            warming = after_block(warming, movers, request)
        elif stage == Stage.POOLED:
            steering, metric = (
                Steering.pooled(setup, warming.progress),
                final_params(setup, warming).metric,
            )
            block = Block(kernel, layout, setup.rules, request, steering, metric, together=True)
            movers, ring = block.run(warming.chains.movers, ring, vectorised=True)
            warming = after_block(warming, movers, request)
        return review(setup, stage, warming, [ring], evaluate), ring

    def every_stage(carry: tuple[Warming, Ring]) -> tuple[Warming, Ring]:
        for stage in (Stage.ALONE, Stage.LIFTING, Stage.JOINING, Stage.POOLED):
            carry = repeat_while(
                lambda carry, stage=stage: carry[0].progress.stage == stage,  # type: ignore[misc]
                lambda carry, stage=stage: advance(stage, *carry),  # type: ignore[misc]
                carry,
            )
        return carry

    ring = Ring.empty(warming.chains.movers.states.position, setup.ring_rows)
    unfinished = lambda carry: carry[0].progress.stage != Stage.DONE  # noqa: E731
    return repeat_while(unfinished, every_stage, (warming, ring))[0]


def final_params(setup: Setup, warming: Warming, rank: int | None = None) -> Params:
    """The pooled tuning. With no rank from the host, the metric has the form that always fits."""
    metric = running_form(warming.metric, setup.rank if rank is None else rank)
    return Params(warming.progress.step_size, warming.progress.length, metric)


def final_stride(setup: Setup, progress: Progress, given: Params | None = None) -> Numeric:
    """Transitions in a kept draw."""
    if given is None:
        return lengths.sampling_stride(setup, progress.step_size, progress.length, progress.jump)
    step_size, length = (namespace(x).mean(x) for x in given[:2])
    return lengths.sampling_stride(setup, step_size, length, progress.jump)
