"""The rule that ends the pooled stage.

With no fixed budget, the stage is *ready* once a refit changes little and the slowest feature has
mixed a few times. One last block then tunes the step size alone.
"""

import numpy as np

from hmckit.adapt.fisher_fit import LARGEST_SCALE
from hmckit.base import Numeric
from hmckit.control import choose
from hmckit.engine.setup import Setup
from hmckit.engine.state import Run
from hmckit.engine.status import OPEN_ENDED, Stage, Status
from hmckit.engine.warmup import lengths, modes
from hmckit.engine.warmup.fit import draws_for_dense
from hmckit.engine.warmup.observations import NARROWING_MARGIN, Observations
from hmckit.engine.warmup.rule import Rules
from hmckit.trees import namespace

MAX_DRAWS = 1000
# If the last block changed the step size by more than this factor, it may still be on its way.
_LAST_CHANGE = 1.5
# The stage's later half must hold so many effective draws of the slowest feature in each chain,
_EFFECTIVE_EACH = 4
# and so many in all chains together.
_EFFECTIVE_IN_ALL = 60
# For an unadjusted kernel, it must hold so many of the slowest feature in each chain,
_UNADJUSTED_EACH = 6
# and so many of the average coordinate in all chains, since its length rests on that.
_UNADJUSTED_IN_ALL = 15
# A hard target has regions that a short stage would miss. So each of four chains makes so many
# draws for each unit of `Setup.difficulty`.
_DRAWS_PER_DIFFICULTY = 40
# That rule asks for at most so many draws of an exact kernel, and of an unadjusted one.
_MOST_FOR_DIFFICULTY = 250
_MOST_IF_UNADJUSTED = 150
# A slow target waits for so many times the draws of a dense fit, since only the later half of
# them is used and some are rejections.
_WAIT_FOR_DENSE = 2.8
# It does not wait if each chain would have to make more draws than this.
_LONGEST_WAIT = 600


def step_has_settled(before: Status, after: Status) -> Numeric:
    """Whether a block left the step size of every part about where it was."""
    xp = namespace(before, after)
    old = xp.stack([before.step.size, *before.step.others])
    new = xp.stack([after.step.size, *after.step.others])
    return (abs(xp.log(new / old)) < np.log(_LAST_CHANGE)).all() | before.stopping.capped


def review(
    setup: Setup,
    rules: Rules,
    run: Run,
    seen: Observations,
    is_steady: Numeric,
    step_settled: Numeric,
) -> Run:
    """After a refit, decide whether the next block is the last. `is_steady` is the rules' word."""
    xp = namespace(run.chains)
    status = run.status
    is_warm = status.warm.has_tuning
    open_ended = status.budget == OPEN_ENDED

    needed = xp.maximum(_draws_needed(setup, status, seen), 2 * setup.block_size)
    needed = xp.maximum(needed, xp.minimum(modes.draws_to_watch(setup, status), MAX_DRAWS / 2))
    # The first half of a cold stage is spent under a poor tuning, and `needed` allows for that.
    # Every draw of a warm stage counts, so half as many will do.
    needed = xp.where(is_warm, needed / 2, needed)
    ready = is_steady & ~seen.is_drifting & (status.num_draws >= needed)

    ran_away = setup.any(abs(run.chains.states.position).max(axis=1) > LARGEST_SCALE)
    capped = open_ended & ~ready & (ran_away | (status.num_draws >= MAX_DRAWS))
    finishing = capped | (open_ended & ready)
    run = run.with_stopping(finishing=finishing, capped=status.stopping.capped | capped)

    # A warm start's step size was tuned before, so it needs no last block if it has not changed.
    confirmed = open_ended & ready & is_warm & step_settled
    run = run.with_status(stage=xp.where(confirmed, Stage.SAMPLING, status.stage))

    # No length helps a chain that runs away, and other fits in a `vmap` would wait for it.
    cheap = rules.length.offer(setup, run, setup.first_length).with_measured(decorrelation=1)
    return choose(capped & ran_away, cheap, run)


def _draws_needed(setup: Setup, status: Status, seen: Observations) -> Numeric:
    """The draws of each chain in the whole stage that it takes to trust the present values."""
    xp = namespace(seen.mixing)
    mixing = seen.mixing
    num_chains = setup.num_chains

    if setup.spec.is_unadjusted:
        for_slowest = 2 * _UNADJUSTED_EACH / mixing.decorrelation
        effective = max(_EFFECTIVE_EACH, _UNADJUSTED_IN_ALL / num_chains)
        for_mixing = xp.maximum(for_slowest, 2 * effective / mixing.mean_decorrelation)
        most_for_difficulty = _MOST_IF_UNADJUSTED
    else:
        effective = max(_EFFECTIVE_EACH, _EFFECTIVE_IN_ALL / num_chains)
        for_mixing = 2 * effective / mixing.decorrelation
        most_for_difficulty = _MOST_FOR_DIFFICULTY

    difficulty = setup.difficulty(setup.steps_per_trajectory(status.step.size, status.length))
    of_four_chains = xp.minimum(_DRAWS_PER_DIFFICULTY * difficulty, most_for_difficulty)
    needed = xp.maximum(for_mixing, min(1, 4 / num_chains) ** 0.5 * of_four_chains)

    for_dense = _WAIT_FOR_DENSE * draws_for_dense(setup.dimension) / num_chains
    if for_dense > _LONGEST_WAIT:
        return needed
    is_long = status.length > NARROWING_MARGIN * setup.first_length
    is_slow = (mixing.decorrelation < lengths.SLOW) | is_long
    return xp.where(is_slow, xp.maximum(needed, for_dense), needed)
