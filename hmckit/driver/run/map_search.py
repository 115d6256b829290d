"""When the pooled stage looks for funnels, and whether it keeps the map that it finds.

Only this needs the host, since a map's shapes depend on values. With a new map, the stage starts
again from where the chains are. The tuning that it had without one is put by, and comes back if
the chains then mix worse.
"""

from typing import Any, NamedTuple

import numpy as np

from hmckit.control import conform
from hmckit.driver.devices.placed import PlacedEngine
from hmckit.driver.devices.placement import fetch
from hmckit.driver.run.probing import Prober
from hmckit.dynamics.maps import Map
from hmckit.dynamics.metrics import in_dtype
from hmckit.engine.ring import Ring
from hmckit.engine.setup import Setup
from hmckit.engine.state import Run, Stage, Status
from hmckit.engine.warmup import lengths, pooled

_MOST_FITS = 3
_FIRST_LOOK = 2  # blocks. A funnel's warm-up is slow, so it pays to look as soon as one can.
_CANNOT_WAIT = 10  # a difficulty at which one more block would cost more than a wasted look
_NEXT_LOOK = 3  # times the draws at the look before
_BLOCKS_TO_RETUNE = 3  # that a fixed budget must have left
# Chains that have not yet met a neck seem to mix well. A map may seem so many times slower.
_BENEFIT_OF_DOUBT = 5.0


class Trial(NamedTuple):
    """The search's memory."""

    plain: Any = None  # the status and the metric before the first map, while a map is on trial
    looked_at: int = 0  # draws into the stage
    num_fits: int = 0
    num_gradients: int = 0  # of the probes


def after_review(
    engine: PlacedEngine, run: Run, rings: list[Ring], trial: Trial
) -> tuple[Run, Trial]:
    """Look for funnels if it is time, and at the end drop a map that has not paid."""
    setup = engine.setup
    status = run.status
    if status.stage == Stage.PER_CHAIN:  # the chains have parted, and will pool again
        return run, trial._replace(looked_at=0)
    if _may_fit(setup, run, trial) and _is_due(setup, status, trial):
        prober = Prober(engine.ensemble)
        found = prober.look(rings, int(status.num_draws), run.map)
        spent = trial.num_gradients + prober.num_gradients
        trial = trial._replace(looked_at=int(status.num_draws), num_gradients=spent)
        if found:
            plain = trial.plain or (tuple(status), tuple(fetch(run.metric)))
            trial = trial._replace(plain=plain, looked_at=0, num_fits=trial.num_fits + 1)
            return _begin_with(engine, in_dtype(found, status.length.dtype), run, rings), trial
    if trial.plain and status.stage == Stage.SAMPLING:
        plain = Status(*trial.plain[0])
        if _BENEFIT_OF_DOUBT * _efficiency(status) < _efficiency(plain):
            stage = Stage.POOLED if status.num_steps < status.budget else Stage.SAMPLING
            plain = _reopened(plain)._replace(stage=stage, num_draws=0, num_steps=status.num_steps)
            metric = type(run.metric)(*trial.plain[1])
            run = run._replace(status=conform(plain, status), metric=metric, map=())
            return engine.apply(_resume, run), trial._replace(plain=None, num_fits=_MOST_FITS)
    return run, trial


def _may_fit(setup: Setup, run: Run, trial: Trial) -> bool:
    """Probes need a density that may be called anywhere, and a new map needs time to be tuned."""
    rules = setup.rules
    status = run.status
    if not rules.reparameterise or rules.bounded or setup.gibbs_leaves or status.stalled:
        return False
    from_warm_start = bool(run.map) and not trial.plain
    left = (status.budget - status.num_steps) // status.steps_per_draw
    has_room = trial.num_fits < _MOST_FITS and left >= _BLOCKS_TO_RETUNE * setup.block
    return bool(has_room and not from_warm_start)


def _is_due(setup: Setup, status: Status, trial: Trial) -> bool:
    if status.num_draws < max(setup.block, _NEXT_LOOK * trial.looked_at):
        return False
    planned = lengths.steps_per_trajectory(setup, status.step_size, status.length)
    costly = lengths.difficulty(setup, max(planned, status.cost)) > _CANNOT_WAIT  # with halvings
    ripe = costly or status.num_draws >= _FIRST_LOOK * setup.block
    return bool(status.stage == Stage.SAMPLING or (ripe and status.last_review == status.num_draws))


def _begin_with(engine: PlacedEngine, layers: Map, run: Run, rings: list[Ring]) -> Run:
    """Fit a metric at once to the draws as the map straightens them, and forget all else."""
    setup = engine.setup
    like = run.status
    run = run._replace(map=layers, status=conform(_reopened(like), like))
    run = engine.review(Stage.POOLED, run, rings)
    status = pooled.untuned(setup, _reopened(run.status), setup.dimension**-0.25)
    status = status._replace(num_draws=0, bias=np.inf, capped=False, stalled=False)
    return engine.apply(_resume, run._replace(status=conform(status, like)))


def _reopened(status: Status) -> Status:
    return status._replace(
        stage=Stage.POOLED, last_review=0, finishing=False, agreed=False, is_warm=False
    )


def _resume(setup: Setup, run: Run) -> Run:
    return conform(pooled.resume(setup, run), run)


def _efficiency(status: Status) -> float:
    """Effective draws of the slowest feature for each gradient."""
    jump = min(status.jump, 1)
    return float(jump / (2 - jump) / max(status.cost * status.steps_per_draw, 1))
