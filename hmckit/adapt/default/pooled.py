"""The second stage: all chains tune one set of `Params` for the real kernel.

Reviews, which come ever less often, look at the later half of the draws. When one finds enough
evidence and little change, a last block tunes the step size alone.
"""

import numpy as np

from hmckit.adapt.default import alone, lengths, pace
from hmckit.adapt.default.arrays import choose, conform, when
from hmckit.adapt.default.history import History, Window, window
from hmckit.adapt.default.metric import draws_for_dense
from hmckit.adapt.default.review import recommend
from hmckit.adapt.default.setup import FEWEST_ROWS, Setup
from hmckit.adapt.default.state import (
    OPEN_ENDED,
    Pace,
    Progress,
    Stage,
    Warming,
    with_movers,
    with_progress,
)
from hmckit.adapt.fisher_fit import ALWAYS_DENSE, LARGEST_SCALE
from hmckit.base import Numeric, Params
from hmckit.trees import namespace

MAX_DRAWS = 1000
NEGLIGIBLE = 15.0  # a mode with e⁻¹⁵ of another's mass adds nothing to any expectation
# Draws of all chains. Once one minor mode is known, the best so far may well be another.
_WATCH_FOR_MODES = 2000
_FALLBACK_FROM = 75  # draws; before that, trouble may just be a poor first metric
_SLOWING = 4  # the gap between reviews is a quarter of the draws so far
_DENSE_MARGIN = 1.25  # some draws are rejections, which add nothing to a fit
_LAST_CHANGE = 1.5  # of the step size in the last block; after more, it may still be on its way
_APART = 5  # standard deviations of a chain's own log density


def review(setup: Setup, warming: Warming, history: History) -> Warming:
    """Pool the step size and, if it is time, refit all else."""
    xp, progress = namespace(warming.chains), warming.progress
    step_size, paced = pace.pool(setup, warming.chains.movers.pace)
    warming = resume(setup, with_progress(warming, step_size=step_size), paced)
    due = progress.num_draws - progress.last_review >= _gap(setup, progress)
    change = abs(xp.log(warming.progress.step_size / progress.step_size))
    settled = (change < np.log(_LAST_CHANGE)) | progress.capped
    done = (progress.num_steps >= progress.budget) | (progress.finishing & due & settled)
    warming = when(due & ~done, lambda: _refit(setup, warming, history, progress.stride), warming)
    return with_progress(warming, stage=xp.where(done, Stage.DONE, warming.progress.stage))


def resume(setup: Setup, warming: Warming, paced: Pace | None = None) -> Warming:
    """Hand the pooled step size and length to every chain, and plan the next block."""
    xp, progress = namespace(warming.chains), warming.progress
    step_size = xp.clip(progress.step_size, pace.SMALLEST_STEP, pace.largest_step(setup, progress))
    stride = lengths.steps_per_draw(setup, step_size, progress.length)
    progress = progress._replace(step_size=step_size, stride=stride)
    since = progress.num_draws - progress.last_review
    wait = xp.maximum(_gap(setup, progress) - since, 1)
    if setup.rules.length_rule == "decoherence":  # its stride must follow the step size
        wait = xp.clip(since, 1, xp.minimum(wait, FEWEST_ROWS))
    new = with_movers(
        warming._replace(progress=progress._replace(pause_at=progress.num_draws + wait)),
        params=Params(step_size, progress.length),
        pace=paced or pace.restart(setup.rules, step_size),
    )
    return new._replace(chains=conform(new.chains, warming.chains))


def recent(setup: Setup, warming: Warming, history: History) -> Window:
    """The later half of the draws. Early ones are stale, but better than no dense fit."""
    num_draws, xp = warming.progress.num_draws, namespace(warming.chains)
    for_dense = _DENSE_MARGIN * draws_for_dense(setup.dimension) / setup.num_chains
    fewest = max(setup.block, int(for_dense) if for_dense < np.inf else 0)
    size = xp.maximum(num_draws // 2, fewest) + 1
    return window(history, len(warming.chains.settled), num_draws, size, setup.pooled_rows)


def _gap(setup: Setup, progress: Progress) -> Numeric:
    """Draws from the last review to the next. A fixed budget ends with a block for the step."""
    xp, block = namespace(progress), setup.block
    usual = xp.where(progress.finishing, block, xp.maximum(block, progress.last_review // _SLOWING))
    left = -((progress.num_steps - progress.budget) // progress.stride)
    to_end = progress.num_draws - progress.last_review + left
    to_last = xp.where(to_end >= block + FEWEST_ROWS, to_end - block, to_end)
    return xp.where(to_end < usual + block + FEWEST_ROWS, to_last, usual)


def _refit(setup: Setup, warming: Warming, history: History, stride: Numeric) -> Warming:
    xp, progress = namespace(warming.chains), warming.progress
    num_draws, open_ended = progress.num_draws, progress.budget == OPEN_ENDED
    draws = recent(setup, warming, history)
    fresh = xp.minimum(num_draws - progress.last_review, draws.size - 1)
    found = recommend(setup, progress._replace(stride=stride), warming.metric, draws, fresh)

    watch = progress.watching * min(_WATCH_FOR_MODES / setup.num_chains, MAX_DRAWS / 2)
    needed = xp.maximum(xp.maximum(found.draws_needed, 2 * setup.block), watch)
    ready = found.steady & (num_draws >= needed)
    ran_away = setup.any(abs(warming.chains.movers.states.position).max(axis=1) > LARGEST_SCALE)
    capped = open_ended & ~ready & (ran_away | (num_draws >= MAX_DRAWS))
    tuned = found.progress._replace(
        last_review=num_draws,
        capped=progress.capped | capped,
        finishing=capped | (open_ended & ready),
    )
    # No length helps a chain that runs away, and other fits in a `vmap` would wait for it.
    tuned = choose(capped & ran_away, tuned._replace(length=setup.first_length, jump=1), tuned)
    if setup.rules.can_fall_back:
        # NUTS measures its step in time, and is marked by having no length.
        changes = {"step_size": tuned.step_size / setup.step_unit, "length": np.inf}
        nuts = tuned._replace(**changes, fell_back=True, finishing=False)
        tuned = choose(found.needs_fallback & (ready | (num_draws >= _FALLBACK_FROM)), nuts, tuned)
    reviewed = resume(setup, Warming(warming.chains, tuned, found.metric))
    if setup.dimension > ALWAYS_DENSE:  # a mode's mass could not be judged
        return reviewed
    parted = open_ended & progress.agreed & (progress.num_steps < alone.MAX_DRAWS)
    parted &= _lie_apart(setup, draws, fresh)
    return when(parted, lambda: alone.begin(setup, warming), reviewed)


def _lie_apart(setup: Setup, draws: Window, fresh: Numeric) -> Numeric:
    """Whether some chain's latest draws are so far below another's that it may be trapped."""
    xp, latest = namespace(draws.rows), draws._replace(size=fresh)
    heights, sds = setup.gather((latest.height, latest.sd(draws.rows.logdensity)))
    margin = xp.maximum(alone.ABREAST * setup.spread, _APART * xp.median(sds))
    return heights.max() - heights.min() > margin + NEGLIGIBLE / 2
