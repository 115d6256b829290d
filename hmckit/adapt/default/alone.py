"""The first stage: each chain finds the typical set alone.

It runs short HMC trajectories under its own step size and Fisher metric. With a good metric,
a quarter of an orbit falls to the mode from any distance, much like a step of Newton's method.
"""

from typing import Any, NamedTuple

from hmckit.adapt import fisher_fit
from hmckit.adapt.default import ascent, pace
from hmckit.adapt.default.arrays import choose, when
from hmckit.adapt.default.history import History, Window, window
from hmckit.adapt.default.setup import FEWEST_ROWS, Setup
from hmckit.adapt.default.state import OPEN_ENDED, Progress, Stage, Warming, with_progress
from hmckit.base import Numeric, Params
from hmckit.dynamics.metrics import Dense, Diagonal, marginal_variances
from hmckit.trees import namespace

MAX_DRAWS = 1000
PATIENCE = 100  # draws after which chains that have stopped climbing need not agree
ABREAST = 4  # spreads of the log density within which two chains are at one height
_FIRST_STEP = 0.3
_MIN_DRAWS = 16  # in many dimensions, the first metric takes a few refits to become usable
_FIRST_REVIEW, _REVIEW_EVERY = 4, 2
# Each so many draws add one to the gap between reviews. For few chains, a review costs more time
# than the gradients that it saves.
_SLOWING, _SLOWING_IF_MANY = 10, 24
_DENSE_PATIENCE = 4  # more draws for each dimension, so that a dense fit gets its chance
_CREEPING = 0.1  # of the step that a whitened Gaussian allows
_LEADERS = 0.9  # the quantile of the heights that the others must match
_PATIENT_QUORUM = 0.9  # of many chains; once these have settled at any height, the rest are late


class Standing(NamedTuple):
    """How each chain is doing."""

    level: Numeric  # it has stopped climbing, and not for want of a good metric
    abreast: Numeric  # of the leaders


def begin(setup: Setup, warming: Warming) -> Warming:
    """Start at the variances 1/|g|, which are right in order of magnitude for any units."""
    chains, xp = warming.chains, namespace(warming.chains)
    size = abs(chains.movers.states.gradient)
    scale = xp.where(size > 0, xp.clip(size, 1e-24, 1e24), 1) ** -0.5
    step_size = xp.full_like(chains.movers.states.logdensity, _FIRST_STEP)
    chains = chains._replace(
        movers=chains.movers._replace(params=Params(step_size, pace.scout_length(step_size))),
        own_metric=Dense(_as_matrices(scale)) if setup.own_dense else Diagonal(scale),
        settled=xp.zeros_like(chains.settled),
    )
    left = _steps_left(warming.progress)
    return with_progress(
        warming._replace(chains=chains),
        stage=xp.where(left > 0, Stage.ALONE, Stage.JOINING),
        num_draws=0,
        last_review=0,
        pause_at=xp.clip(left, 0, _FIRST_REVIEW),
        stride=1,
    )


def recent(setup: Setup, warming: Warming, history: History) -> Window:
    """The later half of each chain's draws."""
    num_draws = warming.progress.num_draws
    size = namespace(num_draws).maximum(num_draws // 2, FEWEST_ROWS)
    return window(history, len(warming.chains.settled), num_draws, size, setup.own_rows)


def review(setup: Setup, warming: Warming, history: History) -> Warming:
    """Refit each chain's metric, and see whether enough chains have arrived."""
    (chains, progress, _), xp = warming, namespace(warming.chains)
    draws, num_draws = recent(setup, warming, history), progress.num_draws
    level, abreast = standing(setup, warming, draws)
    settled = ((chains.settled | level) & abreast) | (level & _is_patient(setup, progress))
    settled &= num_draws >= _MIN_DRAWS

    all_settled, all_arrived, heights = setup.gather((settled, settled & abreast, draws.height))
    enough = all_settled.all()
    if setup.many:
        quorum = (all_arrived.mean() >= setup.quorum) | (all_settled.mean() >= _PATIENT_QUORUM)
        # A chain far above the rest may be on its way to a better mode.
        enough |= (
            quorum & ~(~all_settled & (heights > _lead(heights) + setup.spread * ABREAST)).any()
        )
    capped = ~enough & (num_draws >= MAX_DRAWS)
    left = _steps_left(progress)
    waits_out_budget = progress.only_arrive & (progress.budget < OPEN_ENDED)
    over = (left <= 0) | ((enough | capped) & ~waits_out_budget)

    stage = xp.where(ascent.is_due(setup, progress, draws), Stage.LIFTING, Stage.ALONE)
    slowing = _SLOWING_IF_MANY if setup.many else _SLOWING
    gap = xp.minimum(_REVIEW_EVERY + num_draws // slowing, left)
    chains = chains._replace(own_metric=_refit(chains.own_metric, draws), settled=settled)
    return with_progress(
        warming._replace(chains=chains),
        stage=xp.where(over, Stage.JOINING, stage),
        last_review=num_draws,
        pause_at=xp.where(over, num_draws, num_draws + gap),
        capped=over & capped,
        step_size=setup.gather(chains.movers.params.step_size).mean(),
        failures=setup.gather(draws.rows.diverged[:, -1]).mean(),
    )


def standing(setup: Setup, warming: Warming, draws: Window) -> Standing:
    """A chain has arrived once it stops climbing, at the height of the others."""
    can_tell = ~creeps(setup, warming) | _is_patient(setup, warming.progress)
    level = (draws.climb < setup.spread) & can_tell
    height = draws.height
    return Standing(level, height > _lead(setup.gather(height)) - ABREAST * setup.spread)


def creeps(setup: Setup, warming: Warming) -> Numeric:
    """Which chains take such tiny steps that they may be climbing too slowly to show it."""
    return warming.chains.movers.params.step_size < _CREEPING * setup.dimension**-0.25


def _lead(heights: Numeric) -> Numeric:
    return namespace(heights).sort(heights)[-1 - int((1 - _LEADERS) * (len(heights) - 1))]


def _is_patient(setup: Setup, progress: Progress) -> Numeric:
    return progress.num_draws >= PATIENCE + setup.own_dense * _DENSE_PATIENCE * setup.dimension


def _steps_left(progress: Progress) -> Numeric:
    """Of a fixed budget, this stage takes at most half, unless it is the only one."""
    xp, budget = namespace(progress), progress.budget
    return xp.where(progress.only_arrive, budget, (budget + 1) // 2) - progress.num_steps


def _refit(metric: Any, draws: Window) -> Dense | Diagonal:
    xp, each = namespace(metric), draws.draws_by_chain()
    previous, moved = xp.sqrt(marginal_variances(metric)), each.count >= 2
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
