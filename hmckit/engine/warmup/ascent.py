"""Lift chains that start too far down for any trajectory to be accepted.

Where the log density is like −e^(400·x), no step size keeps the energy error small. The signs
of the gradient still show the way, and Rprop (Riedmiller and Braun, 1993) needs nothing else.
"""

from collections.abc import Callable
from typing import NamedTuple

from hmckit.base import Numeric, State
from hmckit.control import choose, repeat_while
from hmckit.engine.setup import Setup
from hmckit.engine.state import Status
from hmckit.engine.warmup.window import Window
from hmckit.trees import namespace

Evaluate = Callable[[Numeric], State]  # fresh states at flat positions
NUM_STEPS = 24
_CHECKS = (12, 24, 48)  # the draws after which chains are checked
_LATEST = 4  # only in the first quarter of a fixed budget
_FAR_DOWN = -1e6
_STALLED = 0.9  # of its depth, that a chain has kept through a window
_FIRST_SIZE, _GROW, _SHRINK = 0.01, 1.2, 0.5  # the last two are the authors'


class _Climb(NamedTuple):
    steps: Numeric
    best: State
    position: Numeric
    signs: Numeric
    sizes: Numeric


def stalled(draws: Window) -> Numeric:
    """Which chains lie very low, and have gained next to nothing in their last draws."""
    last = draws.rows.logdensity[:, -1]
    return (last < _FAR_DOWN) & (last < _STALLED * draws.mean_logdensity)


def is_due(setup: Setup, status: Status, draws: Window) -> Numeric:
    """Whether to lift some chains now."""
    xp = namespace(status, draws)
    checks = xp.asarray(_CHECKS)
    passed = ((status.last_review < checks) & (checks <= status.num_draws)).any()
    early = status.num_steps < status.budget // _LATEST
    # Lifting restarts every chain. Many chains can first try to make their quorum without it.
    spare = xp.where(setup.many & (status.num_draws < _CHECKS[-1]), 1 - setup.quorum, 0)
    needed = setup.gather(stalled(draws)).mean() > spare
    return passed & early & needed & (not setup.rules.bounded)


def ascend(evaluate: Evaluate, states: State, which: Numeric) -> State:
    """The highest points of `NUM_STEPS` steps uphill. Chains not in `which` stay put."""
    xp = namespace(states)

    def step(climb: _Climb) -> _Climb:
        trial = evaluate((climb.position + climb.sizes * climb.signs).astype(states.position.dtype))
        finite = xp.isfinite(trial.logdensity) & xp.isfinite(trial.gradient).all(axis=1)
        onward = finite[:, None] & (xp.sign(trial.gradient) == climb.signs)
        higher = which & finite & (trial.logdensity > climb.best.logdensity)
        found = states._replace(
            position=trial.position, logdensity=trial.logdensity, gradient=trial.gradient
        )
        return _Climb(
            climb.steps + 1,
            choose(higher, found, climb.best),
            choose(finite, trial.position, climb.position),
            choose(finite, xp.sign(trial.gradient), climb.signs),
            climb.sizes * xp.where(onward, _GROW, _SHRINK),
        )

    sizes = _FIRST_SIZE * (1 + abs(states.position)) * which[:, None]
    first = _Climb(xp.int32(0), states, states.position, xp.sign(states.gradient), sizes)
    return repeat_while(lambda climb: climb.steps < NUM_STEPS, step, first).best
