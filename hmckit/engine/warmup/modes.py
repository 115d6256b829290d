"""The rule that watches for separate modes in the pooled stage."""

from hmckit.adapt.fisher_fit import ALWAYS_DENSE
from hmckit.base import Numeric
from hmckit.engine.setup import Setup
from hmckit.engine.status import OPEN_ENDED, Status
from hmckit.engine.warmup import per_chain
from hmckit.engine.warmup.window import Window
from hmckit.trees import namespace

# A mode with e⁻¹⁵ of another's mass adds nothing to any expectation. This is the exponent.
NEGLIGIBLE = 15.0
# Once one minor mode is known, the best mode so far may well be minor too. So the stage then lasts
# for so many draws of all chains together, in case one of them finds a better.
_WATCH_FOR_MODES = 2000
# Chains lie apart if their log densities differ by so many sds of a chain's own.
_APART = 5


def draws_to_watch(setup: Setup, status: Status) -> Numeric:
    """The fewest draws that each chain should make in the pooled stage."""
    xp = namespace(status)
    return xp.where(status.modes.found_minor_mode, _WATCH_FOR_MODES / setup.num_chains, 0)


def have_parted(setup: Setup, status: Status, window: Window, num_fresh: Numeric) -> Numeric:
    """Whether chains that agreed when they were pooled now lie so far apart that some are trapped.

    They must then go back to the per-chain stage, which can judge the mass of each one's mode.
    """
    if setup.dimension > ALWAYS_DENSE:  # that judgement needs a dense metric for each chain
        return False
    xp = namespace(window.rows)
    latest = window._replace(size=num_fresh)
    values, sds = setup.gather((latest.mean_logdensity, latest.sd(window.rows.logdensity)))
    margin = xp.maximum(per_chain.AGREEMENT * setup.logdensity_sd, _APART * xp.median(sds))
    lie_apart = values.max() - values.min() > margin + NEGLIGIBLE / 2
    has_time = (status.budget == OPEN_ENDED) & (status.num_steps < per_chain.MAX_DRAWS)
    return has_time & status.modes.chains_agreed & ~status.stall.gave_up & lie_apart
