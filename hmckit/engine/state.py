"""A run's whole memory, but for its ring of recent draws."""

from enum import IntEnum
from typing import Any, NamedTuple

from hmckit.base import Numeric, PyTree, State
from hmckit.trees import Layout, flatten

OPEN_ENDED = 2**30  # the budget of steps when none is given


class Stage(IntEnum):
    PER_CHAIN = 0
    ASCENT = 1
    POOLING = 2
    POOLED = 3
    ADAPTING = 4
    SAMPLING = 5


class Chains(NamedTuple):
    """What a block of draws reads and changes. Every leaf has a leading axis of chains."""

    keys: Numeric  # two 32-bit words each
    states: Any  # a `State`, with a vector for the position and the gradient
    params: Any  # with no metric, unless the user gave or adapts one for each chain
    adaptation: PyTree  # the memory of whatever adapts at each draw, or None
    num_gradients: Numeric
    metric: Any = None  # each chain's own, for one block


class Approach(NamedTuple):
    """How each chain is getting on towards the typical set."""

    step_size: Numeric
    metric: Any
    settled: Numeric
    moved: Numeric  # to another chain
    trapped: Numeric  # in a mode of negligible mass, before it was moved


class Status(NamedTuple):
    """The scalars, which are all that the host needs to plan by."""

    stage: Numeric
    budget: Numeric  # of steps in the warm-up
    num_steps: Numeric
    num_draws: Numeric  # in this stage, as are the next two
    next_review: Numeric
    last_review: Numeric
    steps_per_draw: Numeric
    has_params: Numeric  # from the caller, so the chains need only arrive
    is_warm: Numeric  # the tuning began from an earlier run's
    step_size: Numeric  # of a composed kernel's leading part
    other_steps: tuple[Numeric, ...]  # of its other parts
    length: Numeric
    rank: Numeric  # of the directions in which the metric is not diagonal
    target: Numeric  # of the acceptance, or of the energy variance
    jump: Numeric  # of the slowest feature; see `lengths.Mixing`
    cost: Numeric  # the gradients of one of the latest transitions
    divergence_rate: Numeric  # of the latest transitions
    bias: Numeric  # over the step size squared; infinite until it has been estimated
    bias_at: Numeric
    tail_at: Numeric  # the coordinate that may have a heavy tail, or −1
    agreed: Numeric  # all chains had about the same log density when they were pooled
    watching: Numeric  # for a better mode, since a worse one is known
    finishing: Numeric  # only the step size is still tuned
    capped: Numeric
    stalled: Numeric  # a smaller step would not help, so the tuning gave up
    suspect: Numeric  # the step is smaller than a Gaussian would need


class Run(NamedTuple):
    """A run between two blocks of draws."""

    chains: Chains
    approach: Any  # an `Approach`, in the default warm-up
    status: Status
    metric: Any  # the shared one. In warm-up it is a `LowRank` of fixed shape, under `map`.
    map: Any = ()

    def with_status(self, **changes: Numeric) -> "Run":
        return self._replace(status=self.status._replace(**changes))

    def with_chains(self, **changes: Any) -> "Run":
        return self._replace(chains=self.chains._replace(**changes))


def flat_state(state: State) -> State:
    """The state with a vector for its position and gradient."""
    return state._replace(position=flatten(state.position), gradient=flatten(state.gradient))


def tree_state(state: State, layout: Layout) -> State:
    """The inverse of `flat_state`."""
    position = layout.unflatten(state.position)
    gradient = layout.unflatten(state.gradient)
    return state._replace(position=position, gradient=gradient)
