"""How many of the kernel's steps make one draw."""

import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.dynamics.maps import is_identity
from hmckit.dynamics.metrics import split
from hmckit.engine.setup import Setup
from hmckit.parts import is_standard, parts_of
from hmckit.trees import namespace

# A draw of several transitions takes at most so many steps of the integrator.
_MOST_STEPS = 512
_MOST_TRANSITIONS = 8
# A hard target gets one more transition for each so much `Setup.difficulty`.
_DIFFICULTY_PER_TRANSITION = 3
# Difficulty alone earns a draw at most so many transitions.
_MOST_FOR_DIFFICULTY = 3
# A run of the usual length aims at three times the ESS that is warned of, since the tails of a
# distribution mix more slowly than its middle.
_USUAL_DRAWS = 1000
_WANTED_ESS = 1200
# A funnel's scale has a heavy tail, and so have the effects under it. Their sds need more draws.
_WANTED_ESS_IN_A_FUNNEL = 3 * _WANTED_ESS


def steps_per_draw(setup: Setup, step_size: Numeric, length: Numeric) -> Numeric:
    """One step of MCLMC goes too short a way to be worth keeping, so its draw covers a length."""
    xp = namespace(step_size, length)
    if not setup.spec.has_decoherence:
        return xp.int32(1)
    steps = xp.round(setup.steps_per_trajectory(step_size, length))
    return xp.clip(steps, 1, _MOST_STEPS).astype(xp.int32)


def steps_per_kept_draw(setup: Setup, params: PyTree, decorrelation: Numeric) -> Numeric:
    """The same after warm-up, where "auto" gives more to a target that is hard or mixes slowly."""
    if not is_standard(params):
        return np.int32(1)
    lead = parts_of(params)[setup.spec.lead]
    step_size = namespace(lead.step_size).mean(lead.step_size)  # the chains' may differ
    length = namespace(lead.length).mean(lead.length)
    if not setup.spec.lengthens_draws:
        return steps_per_draw(setup, step_size, length)

    xp = namespace(params, decorrelation)
    steps = setup.steps_per_trajectory(step_size, length)
    for_difficulty = setup.difficulty(steps) // _DIFFICULTY_PER_TRANSITION + 1
    for_difficulty = xp.minimum(for_difficulty, _MOST_FOR_DIFFICULTY)

    ess = setup.num_chains * _USUAL_DRAWS * decorrelation / (2 - xp.minimum(decorrelation, 1))
    has_no_map = is_identity(split(lead.metric).map)
    for_ess = xp.ceil(xp.where(has_no_map, _WANTED_ESS / ess, _WANTED_ESS_IN_A_FUNNEL / ess))

    affordable = _MOST_STEPS // xp.maximum(steps, 1)
    wanted = xp.minimum(xp.maximum(for_difficulty, for_ess), affordable)
    return xp.clip(wanted, 1, _MOST_TRANSITIONS).astype(xp.int32)
