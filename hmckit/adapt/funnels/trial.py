"""When the pooled stage of warm-up looks for funnels, and whether it keeps the map that it finds.

With a new map, that stage starts again from where the chains are. The tuning that it had without
one is put by, and comes back if the chains then mix worse.
"""

from typing import Any, NamedTuple

import numpy as np

from hmckit.adapt.default import lengths, pooled
from hmckit.adapt.default.setup import Setup
from hmckit.adapt.default.state import Progress, Stage, Warming
from hmckit.adapt.funnels.necks import MISSED_MASS, Neck
from hmckit.dynamics.maps import Map
from hmckit.trees import namespace

MAX_FITS = 3
# After a survey, the rough test of a neck is only a second opinion, so it judges a shorter step.
BENEFIT_OF_DOUBT = 0.7
_FIRST_LOOK = 2  # blocks. A funnel's warm-up is slow, so it pays to look as soon as one can.
_CANNOT_WAIT = 10  # a hardness at which one more block would cost more than a wasted look
_NEXT_LOOK = 3  # times the draws at the look before
_BLOCKS_TO_RETUNE = 3  # that a fixed budget must have left
# Chains that miss a neck seem to mix well. A map that enters it may seem so many times slower.
_WORTH_A_NECK = 8.0


class Trial(NamedTuple):
    """The search's memory. Checkpoints hold it, so a change needs a migration."""

    map: Map = ()
    plain: Any = None  # the progress and the metric before the first map
    necks: tuple[Neck, ...] = ()  # as the user's coordinates have them
    looked_at: int = 0  # draws into the stage
    num_fits: int = 0
    num_gradients: int = 0  # of the probes


def can_probe(setup: Setup, progress: Progress) -> bool:
    """Probes need some pooled draws, and a density that may be called anywhere."""
    return bool(not setup.rules.bounded and progress.num_draws >= setup.block)


def is_due(setup: Setup, trial: Trial, progress: Progress) -> bool:
    """Whether to look for funnels, after a pooled review."""
    if not can_probe(setup, progress) or progress.num_draws < _NEXT_LOOK * trial.looked_at:
        return False
    costly = lengths.hardness(setup, progress.step_size, progress.length) > _CANNOT_WAIT
    ripe = costly or progress.num_draws >= _FIRST_LOOK * setup.block
    refitted = progress.last_review == progress.num_draws
    return bool(progress.stage == Stage.DONE or (ripe and refitted))


def may_fit(setup: Setup, trial: Trial, progress: Progress) -> bool:
    """Whether a new map could still be tuned."""
    left = (progress.budget - progress.num_steps) // progress.stride
    has_room = trial.num_fits < MAX_FITS and left >= _BLOCKS_TO_RETUNE * setup.block
    return bool(setup.rules.reparameterise and has_room)


def before_refit(progress: Progress) -> Progress:
    """Have the next review fit a metric at once, to draws that a new map has straightened."""
    changes = {"stage": Stage.POOLED, "last_review": 0, "finishing": False, "agreed": False}
    return _like(progress, **changes)


def afresh(setup: Setup, progress: Progress) -> Progress:
    """Forget all that the stage has learned, but for the metric."""
    return _like(
        before_refit(progress),
        num_draws=0,
        step_size=setup.dimension**-0.25 * setup.step_unit,
        length=setup.first_length,
        target=setup.rules.target,
        bias=np.inf,
        capped=False,
        fell_back=False,
    )


def put_back(trial: Trial, progress: Progress) -> Progress:
    """The plain tuning, to be finished in what is left of the budget."""
    stage = Stage.POOLED if progress.num_steps < progress.budget else Stage.DONE
    return _like(
        before_refit(trial.plain[0]), stage=stage, num_draws=0, num_steps=progress.num_steps
    )


def resume(setup: Setup, warming: Warming) -> Warming:
    """Hand a changed tuning to the chains."""
    resumed, xp = pooled.resume(setup, warming), namespace(warming.chains)
    pairs = zip(resumed.progress, warming.progress, strict=True)
    return resumed._replace(progress=Progress(*(xp.asarray(x, old.dtype) for x, old in pairs)))


def efficiency(setup: Setup, progress: Progress) -> float:
    """Effective draws of the slowest feature for each step."""
    jump = min(progress.jump, 1)
    steps = lengths.steps_per_trajectory(setup, progress.step_size, progress.length)
    return float(jump / (2 - jump) / max(steps, 1))


def has_paid(trial: Trial, plain_setup: Setup, with_map: float) -> bool:
    """Whether the chains mix better than they did, given their `efficiency` now."""
    plain = trial.plain[0]
    allowance = _WORTH_A_NECK if missed_neck(plain_setup, trial, plain) >= 0 else 1
    return allowance * with_map > efficiency(plain_setup, plain)


def missed_neck(setup: Setup, trial: Trial, progress: Progress) -> int:
    """The scale with the most mass that a step with no map cannot enter, or −1."""
    step = float(setup.time_per_gradient(progress.step_size))
    masses = [(neck.mass_beyond(step), neck.coordinate) for neck in trial.necks]
    mass, coordinate = max(masses, default=(0.0, -1))
    return coordinate if mass > MISSED_MASS else -1


def _like(progress: Progress, **changes: Any) -> Progress:
    typed = {name: np.asarray(x, getattr(progress, name).dtype) for name, x in changes.items()}
    return progress._replace(**typed)
