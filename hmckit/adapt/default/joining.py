"""Between the stages: move the chains that will not arrive, and pool what the rest have learned."""

import jax

from hmckit.adapt.decompositions import log_determinant
from hmckit.adapt.default import alone, pooled
from hmckit.adapt.default.arrays import choose, weighted_mean
from hmckit.adapt.default.history import History, Window
from hmckit.adapt.default.metric import fit_metric, from_scale
from hmckit.adapt.default.setup import Setup
from hmckit.adapt.default.state import Stage, Warming, with_movers, with_progress
from hmckit.base import Numeric, State
from hmckit.dynamics.metrics import Dense, marginal_variances
from hmckit.trees import namespace

_MASS_NOISE = 3  # spreads of the log density by which a mode's mass may be misjudged
_FAR_BELOW, _CLIMBING = 10, 2  # spreads of the log density, for a straggler


def join(setup: Setup, warming: Warming, history: History) -> Warming:
    """End the first stage, and begin the pooled one."""
    (chains, progress, _), xp = warming, namespace(warming.chains)
    draws = alone.recent(setup, warming, history)
    trapped, late = _left_behind(setup, warming, draws)
    stays = ~(trapped | late)
    heights, all_stay = setup.gather((draws.height, stays))
    depth = heights.max() - xp.where(all_stay, heights, heights.max())
    abreast = xp.where(setup.many, alone.standing(setup, warming, draws).abreast | ~stays, True)
    agreed = ~setup.any(~abreast) & (setup.many | (depth.max() < alone.ABREAST * setup.spread))

    log_scale = xp.log(marginal_variances(chains.own_metric)) / 2
    log_step = xp.log(chains.movers.params.step_size)
    rows, log_scale, log_step, include = setup.members((draws.rows, log_scale, log_step, stays))
    metric = from_scale(setup, xp.exp(weighted_mean(log_scale, include)))
    metric, rank = fit_metric(setup, Window(rows, draws.size), metric, include)
    step_size = xp.minimum(xp.exp(weighted_mean(log_step, include)), setup.dimension**-0.25)

    chains = chains._replace(moved=chains.moved | ~stays, trapped=chains.trapped | trapped)
    warming = Warming(chains, progress, metric)
    warming = with_movers(warming, states=_moved(setup, chains.movers.states, stays, draws.height))
    warming = with_progress(
        warming,
        stage=Stage.POOLED,
        num_draws=xp.zeros_like(progress.num_draws),
        last_review=xp.zeros_like(progress.num_draws),
        step_size=step_size * setup.step_unit,
        length=xp.full_like(progress.length, setup.first_length),
        rank=rank,
        target=xp.full_like(progress.target, setup.rules.target),
        agreed=agreed,
        watching=progress.watching | setup.any(trapped),
    )
    warming = pooled.resume(setup, warming)
    done = progress.only_arrive | (progress.num_steps >= progress.budget)
    return with_progress(warming, stage=xp.where(done, Stage.DONE, Stage.POOLED))


def _left_behind(setup: Setup, warming: Warming, draws: Window) -> tuple[Numeric, Numeric]:
    """The chains in a mode of negligible mass, and those that are still on their way up."""
    xp, (chains, progress, _) = namespace(warming.chains), warming
    metric, height = chains.own_metric, draws.height
    level, abreast = alone.standing(setup, warming, draws)
    # Mass is judged by Laplace's approximation.
    dense = isinstance(metric, Dense)
    mass = height + (log_determinant(metric.factor) if dense else xp.log(metric.scale).sum(1))
    heights, masses, sds = setup.gather((height, mass, draws.sd(draws.rows.logdensity)))
    best, margin = masses.argmax(), pooled.NEGLIGIBLE + _MASS_NOISE * setup.spread
    negligible = (height < heights[best] - margin) & (mass < masses[best] - margin)
    trapped = negligible & dense & (progress.num_draws >= alone.PATIENCE)

    spread = xp.maximum(setup.spread, sds[heights.argmax()])
    on_its_way = (draws.climb > _CLIMBING * spread) | alone.creeps(setup, warming)
    late = (height < heights.max() - _FAR_BELOW * spread) & on_its_way
    if setup.many:
        quorum = setup.gather(chains.settled).mean() >= setup.quorum
        late |= quorum & ~abreast & ~level
        trapped |= quorum & ~abreast & level & negligible
    return trapped, late & (progress.num_draws >= 2)


def _moved(setup: Setup, states: State, stays: Numeric, height: Numeric) -> State:
    """Send each chain to the one before it that stays, which keeps superchains apart."""
    xp, index = namespace(states), namespace(states).arange(len(stays))
    source = xp.sort(xp.where(stays, index, len(stays)))[xp.maximum(xp.cumsum(stays) - 1, 0)]
    moved = jax.tree.map(lambda x: x[xp.minimum(source, len(stays) - 1)], states)
    if setup.axis_name is None:
        return moved
    # A shard in which no chain stays takes the best chain of all.
    height = xp.where(stays, height, -xp.inf)
    bests, tops = setup.gather(jax.tree.map(lambda x: x[height.argmax()][None], (states, height)))
    return choose(stays.any(), moved, jax.tree.map(lambda x: x[tops.argmax()][None], bests))
