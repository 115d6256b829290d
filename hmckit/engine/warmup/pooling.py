"""Between the stages: move the chains that will not arrive, and pool what the rest have learned."""

import jax

from hmckit.adapt.decompositions import log_determinant
from hmckit.base import Numeric, State
from hmckit.control import choose, weighted_mean
from hmckit.dynamics.metrics import Dense, marginal_variances
from hmckit.engine.ring import History
from hmckit.engine.setup import Setup
from hmckit.engine.state import Run, Stage
from hmckit.engine.warmup import per_chain, pooled, warm_start
from hmckit.engine.warmup.metric import fit_metric, from_scale
from hmckit.engine.warmup.window import Window
from hmckit.trees import namespace

_MASS_NOISE = 3  # spreads of the log density by which a mode's mass may be misjudged
_CLIMBING = 2  # spreads of the log density, for a straggler
_CREEPING = 0.1  # of a whitened Gaussian's step; with less, a chain may climb too slowly to show it


def review(setup: Setup, run: Run, history: History) -> Run:
    """End the per-chain stage, and begin the pooled one."""
    xp = namespace(run.chains)
    approach = run.approach
    status = run.status
    draws = per_chain.recent(setup, run, history)
    trapped, late = _left_behind(setup, run, draws)
    stays = ~(trapped | late)
    agreed = _agree(setup, draws, stays)
    run = run.with_chains(states=_moved(setup, run.chains.states, stays, draws.mean_logdensity))
    approach = approach._replace(moved=approach.moved | ~stays, trapped=approach.trapped | trapped)

    tuned = _first_tuning(setup, run, draws, stays)
    if setup.may_be_warm:
        is_warm = status.is_warm & ((status.num_draws == 0) | warm_start.suits(setup, run))
        tuned = choose(is_warm, run, tuned.with_status(is_warm=False))
    run = tuned._replace(approach=approach).with_status(
        num_draws=xp.zeros_like(status.num_draws),
        last_review=xp.zeros_like(status.num_draws),
        agreed=agreed,
        watching=status.watching | setup.any(trapped),
    )
    done = status.has_params | (status.num_steps >= status.budget)
    return pooled.resume(setup, run).with_status(stage=xp.where(done, Stage.SAMPLING, Stage.POOLED))


def _first_tuning(setup: Setup, run: Run, draws: Window, stays: Numeric) -> Run:
    xp = namespace(run.chains)
    log_scale = xp.log(marginal_variances(run.approach.metric)) / 2
    log_step = xp.log(run.approach.step_size)
    rows, log_scale, log_step, include = setup.members((draws.rows, log_scale, log_step, stays))
    metric = from_scale(setup, xp.exp(weighted_mean(log_scale, include)))
    metric, rank = fit_metric(setup, Window(rows, draws.size), metric, include)
    time = xp.minimum(xp.exp(weighted_mean(log_step, include)), setup.dimension**-0.25)
    status = pooled.untuned(setup, run.status, time)._replace(rank=rank)
    return run._replace(status=status, metric=metric)


def _agree(setup: Setup, draws: Window, stays: Numeric) -> Numeric:
    """Whether the chains that stay all have about the same log density."""
    if setup.many:
        return ~setup.any(stays & ~per_chain.standing(setup, draws).near_leaders)
    values, all_stay = setup.gather((draws.mean_logdensity, stays))
    depth = values.max() - namespace(values).where(all_stay, values, values.max())
    return depth.max() < per_chain.AGREEMENT * setup.spread


def _left_behind(setup: Setup, run: Run, draws: Window) -> tuple[Numeric, Numeric]:
    """The chains in a mode of negligible mass, and those that are still on their way up."""
    xp = namespace(run.chains)
    num_draws = run.status.num_draws
    metric = run.approach.metric
    value = draws.mean_logdensity
    level, near = per_chain.standing(setup, draws)
    # Mass is judged by Laplace's approximation.
    dense = isinstance(metric, Dense)
    mass = value + (log_determinant(metric.factor) if dense else xp.log(metric.scale).sum(1))
    values, masses, sds = setup.gather((value, mass, draws.sd(draws.rows.logdensity)))
    best = masses.argmax()
    margin = pooled.NEGLIGIBLE + _MASS_NOISE * setup.spread
    negligible = (value < values[best] - margin) & (mass < masses[best] - margin)
    trapped = negligible & dense & (num_draws >= per_chain.PATIENCE)

    spread = xp.maximum(setup.spread, sds[values.argmax()])
    creeps = run.approach.step_size < _CREEPING * setup.dimension**-0.25
    on_its_way = (draws.climb > _CLIMBING * spread) | creeps
    late = (value < values.max() - per_chain.FAR_BELOW * spread) & on_its_way
    if setup.many:
        quorum = setup.gather(run.approach.settled).mean() >= setup.quorum
        late |= quorum & ~near & ~level
        trapped |= quorum & ~near & level & negligible
    return trapped, late & (num_draws >= 2)


def _moved(setup: Setup, states: State, stays: Numeric, value: Numeric) -> State:
    """Send each chain to the one before it that stays, which keeps superchains apart."""
    xp = namespace(states)
    index = namespace(states).arange(len(stays))
    source = xp.sort(xp.where(stays, index, len(stays)))[xp.maximum(xp.cumsum(stays) - 1, 0)]
    moved = jax.tree.map(lambda x: x[xp.minimum(source, len(stays) - 1)], states)
    if setup.axis_name is None:
        return moved
    # A shard in which no chain stays takes the best chain of all.
    value = xp.where(stays, value, -xp.inf)
    bests, tops = setup.gather(jax.tree.map(lambda x: x[value.argmax()][None], (states, value)))
    return choose(stays.any(), moved, jax.tree.map(lambda x: x[tops.argmax()][None], bests))
