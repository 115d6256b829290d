"""Start a run, and plan, advance and review it. All of these are pure."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.base import Adaptation, Info, Kernel, Numeric, PyTree, State
from hmckit.control import as_numpy_would, conform
from hmckit.dynamics.metrics import Straightened
from hmckit.engine.adapting import AdaptingLoop
from hmckit.engine.draw_loop import Block, DrawLoop, Plan
from hmckit.engine.ring import Columns, History, Ring
from hmckit.engine.setup import Rules, Setup
from hmckit.engine.state import Chains, Run, Stage, Status, flat_state
from hmckit.engine.warmup import per_chain, pooled, pooling, step_size, warm_start
from hmckit.engine.warmup.ascent import Evaluate
from hmckit.engine.warmup.metric import from_scale, running_form
from hmckit.engine.warmup.step_size import StepRule
from hmckit.engine.warmup.warm_start import WarmStart
from hmckit.kernels.jitter import with_jitter_start
from hmckit.parts import is_standard, metric_of, parts_of, with_metric
from hmckit.trees import Layout, namespace

_APPROACH_RULES = Rules()
_COUNTS = ("stage", "num_steps", "num_draws", "next_review", "last_review", "rank", "bias_at")
_NUMBERS = {"step_size": 1, "length": 1, "target": 1, "jump": 1, "cost": 1, "divergence_rate": 0}
_FLAGS = (
    "has_params",
    "is_warm",
    "agreed",
    "watching",
    "finishing",
    "capped",
    "stalled",
    "suspect",
)


class Kernels(NamedTuple):
    """What a sampler makes of a density."""

    kernel: Kernel
    approach: Kernel | None  # the HMC that takes chains to the typical set
    adaptation: Adaptation | None  # a `Sampler`'s own


@as_numpy_would()
def start(
    setup: Setup, chains: Chains, budget: Numeric, has_params: Numeric, warm: WarmStart | None
) -> Run:
    """Begin the warm-up. Only a sampler that adapts itself brings its chains' first params."""
    xp = namespace(chains)
    dtype = chains.states.position.dtype
    first = _first_status(xp, dtype, budget=budget, has_params=has_params)
    if setup.rules.adapts_itself:
        status = first._replace(stage=Stage.ADAPTING, next_review=budget)
        return Run(chains, None, conform(status, first), None)
    first = pooled.untuned(setup, first, 1.0)
    params = for_each(pooled.params_of(setup, first), len(chains.keys))
    chains = chains._replace(params=params, adaptation=step_size.restart(setup.rules, params))
    metric = from_scale(setup, xp.ones(setup.dimension, dtype))
    run = per_chain.begin(setup, Run(chains, None, first, metric, warm.map if warm else ()))
    run = warm_start.begin(setup, run, warm) if warm else run
    return run._replace(status=conform(run.status, first))


def start_sampling(
    chains: Chains, is_shared: bool, first_step: Numeric, steps_per_draw: Numeric
) -> Run:
    """Begin to draw under fixed params, which are shared or have a leading axis of chains."""
    params = chains.params
    metric = None
    if is_shared and is_standard(params) and _share_a_metric(params):
        params, metric = with_metric(params, None), metric_of(params)
    params = for_each(params, len(chains.keys)) if is_shared else params
    status = _first_status(
        namespace(first_step, steps_per_draw),
        chains.states.position.dtype,
        stage=Stage.SAMPLING,
        num_steps=first_step,
        steps_per_draw=steps_per_draw,
    )
    return Run(chains._replace(params=params), None, status, metric)


def plan(
    setup: Setup, stage: Stage, run: Run, most_draws: Numeric, rank: int | None = None
) -> tuple[Plan, Chains]:
    """The steps up to the next review, but for at `most_draws`; and the chains that take them.

    With no `rank` from the host, the metric has the form that always fits.
    """
    status = run.status
    chains = run.chains
    xp = namespace(run.status, most_draws)
    size = status.steps_per_draw
    if stage == Stage.SAMPLING:
        block = Block(status.num_steps, status.num_draws, most_draws * size, size)
        return Plan(block, StepRule.frozen(), run.metric), chains
    wanted = xp.minimum(status.next_review - status.num_draws, most_draws) * size
    num_steps = xp.where(
        status.stage == stage, xp.minimum(wanted, status.budget - status.num_steps), 0
    )
    block = Block(status.num_steps, status.num_draws, num_steps, size)
    if stage == Stage.PER_CHAIN:
        params = step_size.approach_params(run.approach.step_size)
        memory = step_size.restart(_APPROACH_RULES, params)
        chains = chains._replace(params=params, adaptation=memory, metric=run.approach.metric)
        return Plan(block, StepRule.approach(), None, run.map), chains
    if stage == Stage.POOLED:
        return Plan(block, StepRule.pooled(setup, status), shared_metric(setup, run, rank)), chains
    return Plan(block, StepRule.frozen()), chains


def advance(
    setup: Setup,
    stage: Stage,
    kernels: Kernels,
    columns: Columns,
    plan: Plan,
    chains: Chains,
    ring: Ring,
    *,
    vectorised: bool,
    together: bool,
) -> tuple[Chains, Ring]:
    """Take a group of chains through a block. See `DrawLoop` for `together`."""
    if stage == Stage.ADAPTING:
        return adapting_loop(setup, kernels, vectorised).run(chains, plan.block), ring
    kernel = kernels.kernel
    rules = setup.rules
    if stage == Stage.PER_CHAIN:
        kernel = _in_place_of(kernels.approach)
        rules = _APPROACH_RULES
        together = False
    return DrawLoop(kernel, rules, setup.layout, columns, plan, together).run(
        chains, ring, vectorised
    )


def after_block(stage: Stage, run: Run, chains: Chains, block: Block) -> Run:
    """Take in what a block did. Its last draw may have been cut short by the budget."""
    if stage == Stage.PER_CHAIN:
        run = run._replace(approach=run.approach._replace(step_size=chains.params.step_size))
        chains = run.chains._replace(states=chains.states, num_gradients=chains.num_gradients)
    with np.errstate(over="ignore"):  # the number of a step only picks its key, so it may wrap
        return run._replace(chains=chains._replace(metric=None)).with_status(
            num_steps=run.status.num_steps + block.num_steps,
            num_draws=run.status.num_draws - (-block.num_steps // block.steps_per_draw),
        )


@as_numpy_would()
def review(setup: Setup, stage: Stage, run: Run, history: History, evaluate: Evaluate) -> Run:
    """The work of the default warm-up that comes between a stage's blocks."""
    reviews: dict[Stage, Any] = {
        Stage.PER_CHAIN: per_chain.review,
        Stage.ASCENT: partial(per_chain.ascend, evaluate=evaluate),
        Stage.POOLING: pooling.review,
        Stage.POOLED: pooled.review,
    }
    return conform(reviews[stage](setup, run, history), run)


def adapting_loop(setup: Setup, kernels: Kernels, vectorised: bool) -> AdaptingLoop:
    assert kernels.adaptation is not None
    return AdaptingLoop(kernels.kernel, kernels.adaptation, setup.layout, vectorised)


def shared_metric(setup: Setup, run: Run, rank: int | None) -> Any:
    """The pooled metric, as the kernel is given it."""
    linear = running_form(run.metric, setup.rank if rank is None else rank, setup.rules.whitens)
    return Straightened(run.map, linear) if run.map else linear


def init_state(kernel: Kernel, layout: Layout, words: jax.Array, position: jax.Array) -> State:
    """One chain's flat state at a flat position."""
    key = jax.random.wrap_key_data(~words, impl="threefry2x32")
    state = kernel.init(key, layout.unflatten(position))
    # With no jitter start of their own, all chains take equally many steps in each draw.
    return flat_state(with_jitter_start(state, None))


def for_each(tree: PyTree, count: int) -> PyTree:
    """With a new leading axis of `count` chains."""
    xp = namespace(tree)
    return jax.tree.map(lambda x: xp.full((count, *np.shape(x)), x), tree)


def _share_a_metric(params: PyTree) -> bool:
    return all(part.metric is metric_of(params) for part in parts_of(params))


def _first_status(xp: Any, dtype: np.dtype, **values: Numeric) -> Status:
    status = Status(
        budget=xp.zeros((), np.int32),
        steps_per_draw=xp.ones((), np.int32),
        other_steps=(),
        tail_at=xp.asarray(-1, np.int32),
        bias=xp.asarray(np.inf, dtype),
        **{name: xp.zeros((), np.int32) for name in _COUNTS},
        **{name: xp.zeros((), bool) for name in _FLAGS},
        **{name: xp.asarray(value, dtype) for name, value in _NUMBERS.items()},
    )
    return conform(status._replace(**values), status)


def _in_place_of(approach: Kernel | None) -> Kernel:
    """Let HMC move another kernel's states, and leave that kernel's memory as it is."""
    assert approach is not None

    def step(key: jax.Array, state: State, params: Any) -> tuple[State, Info]:
        moved, info = approach.step(key, state._replace(extra=None), params)
        return moved._replace(momentum=state.momentum, extra=state.extra), info

    return Kernel(approach.init, step)
