"""The second stage: all chains tune one set of `Params` for the real kernel.

Reviews, which come ever less often, look at the later half of the draws. When one finds enough
evidence and little change, a last block tunes the step size alone.
"""

from typing import Any

import jax
import numpy as np

from hmckit.adapt.fisher_fit import ALWAYS_DENSE, LARGEST_SCALE
from hmckit.base import Numeric, Params, PyTree, Traits
from hmckit.control import choose, conform, when
from hmckit.diagnostics import smoothness
from hmckit.dynamics.metrics import marginal_variances
from hmckit.engine.ring import History
from hmckit.engine.setup import FEWEST_ROWS, QUARTER_ORBIT, Setup
from hmckit.engine.state import OPEN_ENDED, Run, Stage, Status
from hmckit.engine.warmup import lengths, per_chain, step_size
from hmckit.engine.warmup.metric import draws_for_dense, in_use
from hmckit.engine.warmup.recommend import recommend
from hmckit.engine.warmup.window import Window, window
from hmckit.trees import namespace

MAX_DRAWS = 1000
NEGLIGIBLE = 15.0  # a mode with e⁻¹⁵ of another's mass adds nothing to any expectation
# Draws of all chains. Once one minor mode is known, the best so far may well be another.
_WATCH_FOR_MODES = 2000
_SLOWING = 4  # the gap between reviews is a quarter of the draws so far
# In many dimensions, a review spends on a draw about what so many cheap gradients would. If the
# draws cost less, their number nearly doubles between reviews.
_GRADIENTS_PER_ROW = 8
_DENSE_MARGIN = 1.25  # some draws are rejections, which add nothing to a fit
_LAST_CHANGE = 1.5  # of the step size in the last block; after more, it may still be on its way
_DEEP_HALVING = 8  # times the gradients of a plain trajectory, on average; a jump costs far more
_STALLED_STEPS = 16  # at most, in a trajectory after warm-up has given up
_SPREADING = 4  # the growth of a variance in one review, beyond what noise would give
_APART = 5  # standard deviations of a chain's own log density


def review(setup: Setup, run: Run, history: History) -> Run:
    """Pool the step size and, if it is time, refit all else."""
    xp = namespace(run.chains)
    status = run.status
    steps, memory = step_size.pool(setup, run.chains.adaptation)
    leading = steps.pop(setup.rules.lead)
    run = resume(setup, run.with_status(step_size=leading, other_steps=tuple(steps)), memory)
    due = status.num_draws - status.last_review >= _gap(setup, status)
    old, new = (xp.stack([x.step_size, *x.other_steps]) for x in (status, run.status))
    settled = (abs(xp.log(new / old)) < np.log(_LAST_CHANGE)).all() | status.capped
    done = (status.num_steps >= status.budget) | (status.finishing & due & settled)
    run = when(
        due & ~done, lambda: _refit(setup, run, history, status.steps_per_draw, settled), run
    )
    return run.with_status(stage=xp.where(done, Stage.SAMPLING, run.status.stage))


def untuned(setup: Setup, status: Status, time: Numeric) -> Status:
    """The values that suit a whitened Gaussian, given the time that a step of HMC can take."""
    xp = namespace(status)
    dtype = status.length.dtype
    steps = [
        xp.asarray(1 if part.acceptance == 1 else time * setup.unit(part.step_is_distance), dtype)
        for part in setup.rules.parts
    ]
    return status._replace(
        step_size=steps.pop(setup.rules.lead),
        other_steps=tuple(steps),
        length=xp.asarray(setup.first_length, dtype),
        target=xp.asarray(setup.rules.target, dtype),
    )


def params_of(setup: Setup, status: Status, metric: Any = None) -> PyTree:
    """The kernel's params. Only the leading part's length is tuned."""
    xp = namespace(status)
    rules = setup.rules
    others = iter(status.other_steps)

    def params(i: int, traits: Traits) -> Params:
        length = QUARTER_ORBIT * setup.unit(traits.length == "distance") if traits.length else 1
        if i != rules.lead:
            return Params(next(others), xp.asarray(length, status.length.dtype)[()], metric)
        length = status.length if setup.is_hamiltonian else xp.ones_like(status.length)[()]
        return Params(status.step_size, length, metric)

    return jax.tree.unflatten(rules.structure, [params(*x) for x in enumerate(rules.parts)])


def resume(setup: Setup, run: Run, memory: PyTree = None) -> Run:
    """Hand the pooled step size and length to every chain, and plan the next block."""
    xp = namespace(run.chains)
    status = run.status
    step = step_size.within_limits(setup, status)
    status = status._replace(length=lengths.within_cap(setup, step, status.length))
    if setup.is_hamiltonian:  # the next review will give up, so spend nothing until then
        hopeless = smoothness.is_hopeless(setup.gather(run.chains.states.logdensity))
        one_step = step / setup.step_unit * setup.length_unit
        status = status._replace(length=xp.where(hopeless, one_step, status.length))
    steps_per_draw = lengths.steps_per_draw(setup, step, status.length)
    status = status._replace(step_size=step, steps_per_draw=steps_per_draw)
    since = status.num_draws - status.last_review
    wait = xp.maximum(_gap(setup, status) - since, 1)
    if setup.rules.traits.length == "decoherence":  # its steps per draw must follow the step size
        wait = xp.clip(since, 1, xp.minimum(wait, FEWEST_ROWS))
    params = params_of(setup, status)
    memory = memory or step_size.restart(setup.rules, params)
    chains = conform(run.chains._replace(params=params, adaptation=memory), run.chains)
    return run._replace(chains=chains, status=status._replace(next_review=status.num_draws + wait))


def recent(setup: Setup, run: Run, history: History) -> Window:
    """The later half of the draws. Early ones are stale, but better than no dense fit."""
    for_dense = _DENSE_MARGIN * draws_for_dense(setup.dimension) / setup.num_chains
    fewest = max(setup.block, int(for_dense) if for_dense < np.inf else 0)
    size = namespace(run.chains).maximum(run.status.num_draws // 2, fewest) + 1
    return window(setup, run, history, size, setup.pooled_rows)


def _gap(setup: Setup, status: Status) -> Numeric:
    """Draws from the last review to the next. A fixed budget ends with a block for the step."""
    xp = namespace(status)
    block = setup.block
    usual = xp.maximum(block, status.last_review // _SLOWING)
    if setup.dimension > ALWAYS_DENSE and setup.has_little_data:
        costs_more = status.cost * status.steps_per_draw < _GRADIENTS_PER_ROW
        usual = xp.maximum(usual, costs_more * (status.last_review - 3 * block))
    usual = xp.where(status.finishing, block, usual)
    left = -((status.num_steps - status.budget) // status.steps_per_draw)
    to_end = status.num_draws - status.last_review + left
    to_last = xp.where(to_end >= block + FEWEST_ROWS, to_end - block, to_end)
    return xp.where(to_end < usual + block + FEWEST_ROWS, to_last, usual)


def _refit(
    setup: Setup, run: Run, history: History, steps_per_draw: Numeric, step_settled: Numeric
) -> Run:
    xp = namespace(run.chains)
    status = run.status
    num_draws = status.num_draws
    open_ended = status.budget == OPEN_ENDED
    draws = recent(setup, run, history)
    fresh = xp.minimum(num_draws - status.last_review, draws.size - 1)
    before = status._replace(steps_per_draw=steps_per_draw)
    found = recommend(setup, before, run.metric, draws, fresh)

    watch = status.watching * min(_WATCH_FOR_MODES / setup.num_chains, MAX_DRAWS / 2)
    needed = xp.maximum(xp.maximum(found.draws_needed, 2 * setup.block), watch)
    # Only the later half of a cold stage counts as evidence, but all of a warm one does.
    ready = found.steady & (num_draws * (1 + status.is_warm) >= needed)
    ran_away = setup.any(abs(run.chains.states.position).max(axis=1) > LARGEST_SCALE)
    capped = open_ended & ~ready & (ran_away | (num_draws >= MAX_DRAWS))
    confirmed = open_ended & ready & status.is_warm & step_settled
    tuned = found.status._replace(
        stage=xp.where(confirmed, Stage.SAMPLING, status.stage),
        last_review=num_draws,
        capped=status.capped | capped,
        finishing=capped | (open_ended & ready),
    )
    # No length helps a chain that runs away, and other fits in a `vmap` would wait for it.
    tuned = choose(capped & ran_away, tuned._replace(length=setup.first_length, jump=1), tuned)
    reviewed = resume(setup, run._replace(status=tuned, metric=found.metric))
    if setup.is_hamiltonian:
        reviewed = _unless_stalled(setup, run, draws, reviewed)
    again: Numeric = False
    if setup.dimension <= ALWAYS_DENSE:  # or a mode's mass could not be judged
        again = open_ended & status.agreed & (status.num_steps < per_chain.MAX_DRAWS)
        again &= ~reviewed.status.stalled & _lie_apart(setup, draws, fresh)
    if setup.may_be_warm:  # under far too narrow a metric, distant chains seemed to have arrived
        lost = setup.gather(draws.climb).mean() > per_chain.FAR_BELOW * setup.spread
        early = status.num_steps < status.budget // 4
        again |= status.is_warm & early & (lost | reviewed.status.stalled)
    return when(again, lambda: per_chain.begin(setup, run.with_status(is_warm=False)), reviewed)


def _unless_stalled(setup: Setup, run: Run, draws: Window, reviewed: Run) -> Run:
    """Give up on a step that shrinks and shrinks to no avail, as it does at a jump or in noise."""
    xp = namespace(run.chains)
    status = run.status
    rows = setup.members(draws.rows)
    positions = rows.position / xp.sqrt(marginal_variances(run.metric))
    forces = in_use(run.metric, status.rank).apply_transpose(rows.gradient)
    steps = lengths.steps_per_trajectory(setup, status.step_size, status.length)
    substeps = reviewed.status.cost / xp.maximum(steps, 1)
    # Chains that spread out on a plateau see its edge as a jump. They are to be let run away.
    growth = marginal_variances(reviewed.metric) / marginal_variances(run.metric)
    spreading = (growth.max() > _SPREADING) & (setup.gather(draws.climb).mean() < setup.spread)
    found = smoothness.review_step(
        setup.time_per_gradient(status.step_size),
        positions.reshape(-1, setup.dimension),
        forces.reshape(-1, setup.dimension),
        setup.gather(run.chains.states.logdensity),
        xp.where((substeps > _DEEP_HALVING) & ~spreading, substeps, 1),
    )
    step = status.step_size * found.factor
    # A trajectory that meets a jump is halved to the last, so then it must be short.
    steps = 1 if setup.rules.traits.max_halvings else min(setup.dimension**0.5 + 1, _STALLED_STEPS)
    length = steps * step / setup.step_unit * setup.length_unit
    # With `jump` at 1, slow mixing earns a draw no further transitions.
    given_up = run.with_status(
        stage=Stage.SAMPLING, step_size=step, length=length, jump=1, stalled=True
    )
    return choose(found.stalled, given_up, reviewed).with_status(suspect=found.suspect)


def _lie_apart(setup: Setup, draws: Window, fresh: Numeric) -> Numeric:
    """Whether some chain's latest draws are so far below another's that it may be trapped."""
    xp = namespace(draws.rows)
    latest = draws._replace(size=fresh)
    values, sds = setup.gather((latest.mean_logdensity, latest.sd(draws.rows.logdensity)))
    margin = xp.maximum(per_chain.AGREEMENT * setup.spread, _APART * xp.median(sds))
    return values.max() - values.min() > margin + NEGLIGIBLE / 2
