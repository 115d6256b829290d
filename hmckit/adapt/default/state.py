"""The warm-up's whole memory. Checkpoints hold these records, so a change needs a migration."""

from enum import IntEnum
from typing import Any, NamedTuple

from hmckit.base import Numeric, State

OPEN_ENDED = 2**30  # the budget of steps when none is given


class Stage(IntEnum):
    ALONE = 0
    LIFTING = 1
    JOINING = 2
    POOLED = 3
    DONE = 4


class Pace(NamedTuple):
    """The memory of one chain's step size."""

    num_updates: Numeric
    mean_log_step: Numeric
    energy: Any  # an unadjusted kernel's `EnergyAverage`


class Movers(NamedTuple):
    """What a block of draws reads and changes. Every leaf has a leading axis of chains."""

    words: Numeric  # of each chain's key
    states: State  # with a vector for the position and the gradient
    params: Any  # with no metric, if that is shared
    pace: Any  # a `Pace`, or None if the step size is fixed
    num_gradients: Numeric


class Chains(NamedTuple):
    """Everything with a leading axis of chains."""

    movers: Movers
    own_metric: Any  # while it goes alone
    settled: Numeric
    moved: Numeric  # to another chain
    trapped: Numeric  # in a mode of negligible mass, before it was moved


class Progress(NamedTuple):
    """The scalars, which are all that the host needs to steer by."""

    stage: Numeric
    budget: Numeric  # of steps
    only_arrive: Numeric  # the caller has `Params` already
    num_steps: Numeric
    num_draws: Numeric  # in this stage, as are the next two
    pause_at: Numeric
    last_review: Numeric
    stride: Numeric  # steps in a draw
    step_size: Numeric
    length: Numeric
    rank: Numeric  # of the directions in which the metric is not diagonal
    target: Numeric
    jump: Numeric  # of the slowest feature; see `lengths.Mixing`
    failures: Numeric  # the share of the latest transitions that diverged
    bias: Numeric  # over the step size squared; infinite until it has been estimated
    bias_at: Numeric
    agreed: Numeric  # all chains were at one height when they joined
    watching: Numeric  # for a better mode, since a worse one is known
    finishing: Numeric  # only the step size is still tuned
    capped: Numeric
    fell_back: Numeric  # to NUTS


class Warming(NamedTuple):
    """A warm-up between two blocks, but for its ring of recent draws."""

    chains: Chains
    progress: Progress
    metric: Any  # the pooled one, as a `LowRank` of fixed shape


def with_progress(warming: Warming, **changes: Numeric) -> Warming:
    return warming._replace(progress=warming.progress._replace(**changes))


def with_movers(warming: Warming, **changes: Any) -> Warming:
    movers = warming.chains.movers._replace(**changes)
    return warming._replace(chains=warming.chains._replace(movers=movers))
