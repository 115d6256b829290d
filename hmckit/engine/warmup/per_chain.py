"""The first stage: each chain finds the typical set by itself.

It runs short HMC trajectories under its own step size and Fisher metric. With a good metric,
a quarter of an orbit falls to the mode from any distance, much like a step of Newton's method.
"""

from typing import Any, NamedTuple

from hmckit.adapt import fisher_fit
from hmckit.base import Numeric
from hmckit.control import choose, when
from hmckit.dynamics import maps
from hmckit.dynamics.metrics import Dense, Diagonal, marginal_variances
from hmckit.engine.ring import History
from hmckit.engine.setup import FEWEST_ROWS, Setup
from hmckit.engine.state import OPEN_ENDED, Approach, Run, Stage, Status
from hmckit.engine.warmup import ascent
from hmckit.engine.warmup.window import Window, window
from hmckit.trees import namespace

MAX_DRAWS = 1000
PATIENCE = 100  # draws after which chains that have stopped climbing need not agree
AGREEMENT = 4  # spreads of the log density within which two chains agree
FAR_BELOW = 10  # spreads by which a chain that has not arrived lies below, or has climbed
_FIRST_STEP = 0.3
_MIN_DRAWS = 16  # in many dimensions, the first metric takes a few refits to become usable
_FIRST_REVIEW = 4
_REVIEW_EVERY = 2
# Each so many draws add one to the gap between reviews. For few chains, a review costs more time
# than the gradients that it saves.
_SLOWING = 10
_SLOWING_IF_MANY = 24
_DENSE_PATIENCE = 4  # more draws for each dimension, so that a dense fit gets its chance
_LEADERS = 0.9  # the quantile of the log densities that the others must match
_PATIENT_QUORUM = 0.9  # of many chains; once these have settled anywhere, the rest are late


class Standing(NamedTuple):
    """How each chain is doing."""

    level: Numeric  # it has stopped climbing
    near_leaders: Numeric  # in log density


def begin(setup: Setup, run: Run) -> Run:
    """Start at the variances 1/|g|, which are right in order of magnitude for any units."""
    xp = namespace(run.chains)
    size = abs(last_gradients(setup, run))
    scale = xp.where(size > 0, xp.clip(size, 1e-24, 1e24), 1) ** -0.5
    none = xp.zeros(len(scale), bool)
    approach = Approach(
        step_size=xp.full_like(run.chains.states.logdensity, _FIRST_STEP),
        metric=Dense(_as_matrices(scale)) if setup.own_dense else Diagonal(scale),
        settled=none,
        moved=run.approach.moved if run.approach else none,
        trapped=run.approach.trapped if run.approach else none,
    )
    left = _steps_left(run.status)
    return run._replace(approach=approach).with_status(
        stage=xp.where(left > 0, Stage.PER_CHAIN, Stage.POOLING),
        num_draws=0,
        last_review=0,
        next_review=xp.clip(left, 0, _FIRST_REVIEW),
        steps_per_draw=1,
    )


def last_gradients(setup: Setup, run: Run) -> Numeric:
    """Each chain's gradient, as the kernel sees it."""
    position, logdensity, gradient = run.chains.states[:3]
    return maps.straighten(run.map, setup.free(position), logdensity, setup.free(gradient))[2]


def recent(setup: Setup, run: Run, history: History) -> Window:
    """The later half of each chain's draws."""
    size = namespace(run.status).maximum(run.status.num_draws // 2, FEWEST_ROWS)
    return window(setup, run, history, size, setup.own_rows)


def review(setup: Setup, run: Run, history: History) -> Run:
    """Refit each chain's metric, and see whether enough chains have arrived."""
    xp = namespace(run.chains)
    approach = run.approach
    status = run.status
    draws = recent(setup, run, history)
    num_draws = status.num_draws
    level, near = standing(setup, draws)
    patience = PATIENCE + setup.own_dense * _DENSE_PATIENCE * setup.dimension
    settled = ((approach.settled | level) & near) | (level & (num_draws >= patience))
    settled &= num_draws >= _MIN_DRAWS

    all_settled, arrived, values = setup.gather((settled, settled & near, draws.mean_logdensity))
    enough = all_settled.all()
    if setup.many:
        quorum = (arrived.mean() >= setup.quorum) | (all_settled.mean() >= _PATIENT_QUORUM)
        # A chain far above the rest may be on its way to a better mode.
        above = values > _lead(values) + setup.spread * AGREEMENT
        enough |= quorum & ~(above & ~all_settled).any()
    capped = ~enough & (num_draws >= MAX_DRAWS)
    left = _steps_left(status)
    waits_out_budget = status.has_params & (status.budget < OPEN_ENDED)
    over = (left <= 0) | ((enough | capped) & ~waits_out_budget)

    stage = xp.where(ascent.is_due(setup, status, draws), Stage.ASCENT, Stage.PER_CHAIN)
    slowing = _SLOWING_IF_MANY if setup.many else _SLOWING
    gap = xp.minimum(_REVIEW_EVERY + num_draws // slowing, left)
    approach = approach._replace(metric=_refit(approach.metric, draws), settled=settled)
    return run._replace(approach=approach).with_status(
        stage=xp.where(over, Stage.POOLING, stage),
        last_review=num_draws,
        next_review=xp.where(over, num_draws, num_draws + gap),
        capped=over & capped,
        divergence_rate=setup.gather(draws.rows.diverged[:, -1]).mean(),
    )


def ascend(setup: Setup, run: Run, history: History, evaluate: ascent.Evaluate) -> Run:
    """Lift the chains that have stalled, and begin again if that gained anything."""
    chains = run.chains
    which = ascent.stalled(recent(setup, run, history))
    lifted = ascent.ascend(evaluate, chains.states, which)
    run = run.with_chains(num_gradients=chains.num_gradients + ascent.NUM_STEPS)
    # A log density may be low by a mere constant. Then there is little to gain.
    gained = setup.any(which & (lifted.logdensity > chains.states.logdensity / 2))
    again = begin(setup, run.with_chains(states=lifted))
    return choose(gained, again, run.with_status(stage=Stage.PER_CHAIN))


def standing(setup: Setup, draws: Window) -> Standing:
    """A chain has arrived once it stops climbing, at the log density of the others."""
    level = draws.climb < setup.spread
    value = draws.mean_logdensity
    return Standing(level, value > _lead(setup.gather(value)) - AGREEMENT * setup.spread)


def _lead(values: Numeric) -> Numeric:
    return namespace(values).sort(values)[-1 - int((1 - _LEADERS) * (len(values) - 1))]


def _steps_left(status: Status) -> Numeric:
    """Of a fixed budget, this stage takes at most half, unless it is the only one."""
    xp = namespace(status)
    budget = status.budget
    return xp.where(status.has_params, budget, (budget + 1) // 2) - status.num_steps


def _refit(metric: Any, draws: Window) -> Dense | Diagonal:
    xp = namespace(metric)
    each = draws.draws_by_chain()
    previous = xp.sqrt(marginal_variances(metric))
    moved = each.count >= 2
    scale = choose(moved, fisher_fit.fit_scale(each, previous), previous)
    if isinstance(metric, Diagonal):
        return Diagonal(scale)
    ready = (each.count > metric.dimension + 2) & fisher_fit.is_usable(each.scaled(scale))
    ready &= (each.x != 0).any(axis=1).all(axis=1)  # a frozen coordinate would shrink to nothing
    factor = choose(moved, _as_matrices(scale), metric.factor)

    def dense() -> Numeric:
        x, g = (choose(ready, rows, xp.zeros_like(rows)) for rows in (each.x, each.g))
        fitted = fisher_fit.as_dense(fisher_fit.fit_dense(each._replace(x=x, g=g), scale)).factor
        return choose(ready & xp.isfinite(fitted).all(axis=(1, 2)), fitted, factor)

    return Dense(when(ready.any(), dense, factor))


def _as_matrices(scale: Numeric) -> Numeric:
    return scale[:, :, None] * namespace(scale).eye(scale.shape[1], dtype=scale.dtype)[None]
