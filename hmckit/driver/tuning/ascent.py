"""Lift chains that start too far down for any trajectory to be accepted.

Where the log density is like −e^(400·x), no step size keeps the energy error small. The signs
of the gradient still show the way, and Rprop (Riedmiller and Braun, 1993) needs nothing else.
"""

from collections.abc import Callable

import numpy as np

from hmckit.base import State
from hmckit.driver.tuning.history import History, stacked

NUM_STEPS = 24
_STALLED_FOR = 8  # draws
_FAR_DOWN = -1e6


def stalled(history: History) -> np.ndarray:
    """Which chains lie very low, and have gained next to nothing in their last draws."""
    heights = stacked(history[-_STALLED_FOR:]).logdensity
    return (heights[:, -1] < _FAR_DOWN) & (heights[:, -1] < 0.9 * heights[:, 0])


def ascend(evaluate: Callable[[np.ndarray], State], states: State, which: np.ndarray) -> State:
    """The highest points of `NUM_STEPS` steps uphill. Chains not in `which` stay put."""
    best, position, signs = states, states.position, np.sign(states.gradient)
    sizes = 0.01 * (1 + abs(position)) * which[:, None]
    for _ in range(NUM_STEPS):
        trial = evaluate((position + sizes * signs).astype(position.dtype))
        finite = np.isfinite(trial.logdensity) & np.isfinite(trial.gradient).all(axis=1)
        onward = finite[:, None] & (np.sign(trial.gradient) == signs)
        sizes = sizes * np.where(onward, 1.2, 0.5)
        position = np.where(finite[:, None], trial.position, position)
        signs = np.where(finite[:, None], np.sign(trial.gradient), signs)
        best = _where(which & finite & (trial.logdensity > best.logdensity), trial, best)
    return best._replace(num_draws=states.num_draws)  # or the chains' jitters would differ


def _where(chains: np.ndarray, new: State, old: State) -> State:
    pairs = zip(new, old, strict=True)
    return State(*(b if b is None else np.where(chains, a.T, b.T).T for a, b in pairs))
