"""The one interface of a warm-up, which the default and a `Sampler`'s own both have.

Both routes, eager and traced, drive it in the same order:

    chains = begin_transforms(chains)       if it has transforms
    run = start(chains)
    until the stage is SAMPLING:
        plan, advance and take in a block   in a stage that makes draws
        review
    chains = end_transforms(chains)         if it has transforms
    read its `Tuning`

`begin_transforms`, `advance` and `end_transforms` run the user's code. The other steps are array
code that runs in NumPy as well as in JAX. One review, ASCENT, also asks for the density at points.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol

from hmckit.base import Kernel, Numeric, PyTree, State
from hmckit.diagnostics.warmup import WarmupReport
from hmckit.engine.plan import Block, Plan
from hmckit.engine.ring import Columns, History, Ring
from hmckit.engine.setup import Setup
from hmckit.engine.state import Chains, Run
from hmckit.engine.status import Stage

CHAIN_AXIS = "chains"  # the named axis over which a user's transforms can pool

StatesAt = Callable[[Numeric], State]  # from each chain's flat position to a fresh state there


class Kernels(NamedTuple):
    """The functions that a sampler makes of a density.

    Attributes:
        kernel: The one to tune, and then to sample with.
        approach: The plain HMC that takes chains to the typical set.
        transforms: The user's adaptation, in the form that the warm-up takes.
    """

    kernel: Kernel
    approach: Kernel
    transforms: Any


class Opening(NamedTuple):
    """The numbers that a warm-up begins from, which all chains share.

    Attributes:
        budget: The most steps to take.
        has_params: Whether the caller gave `params=`, so that nothing is tuned.
        warm_start: What `WarmUp.read_warm_start` made of the caller's `warm_start=`.
        held: The values that the caller holds fixed, by their name in `Params`.
    """

    budget: Numeric
    has_params: Numeric
    warm_start: Any
    held: dict[str, Any]


class Batching(NamedTuple):
    """How a group of chains takes its steps.

    Attributes:
        vectorised: In one `vmap`, and not one chain after another.
        shared_params: All chains have the same params, so a `vmap` can treat them as one.
    """

    vectorised: bool
    shared_params: bool


class Tuning(NamedTuple):
    """All that sampling takes over from a warm-up.

    Attributes:
        params: Those to sample with.
        steps_per_draw: The kernel's steps in each draw, before any thinning.
        num_steps: Those that each chain took in the warm-up.
        num_gradients: Those that all chains spent in it.
        report: What the checks should know about it.
    """

    params: PyTree
    steps_per_draw: Numeric
    num_steps: Numeric
    num_gradients: Numeric
    report: WarmupReport


class WarmUp(Hashable, Protocol):
    """A way to take chains from their starts to where sampling begins.

    It is hashable and holds none of the user's functions or numbers, which arrive as arguments.
    """

    @property
    def stages(self) -> tuple[Stage, ...]:
        """The stages before SAMPLING, in their usual order."""

    @property
    def shares_params(self) -> bool:
        """Whether it finds one `Params` for all chains.

        If not, it is given first params for each chain, of any type that the kernel takes.
        """

    @property
    def has_transforms(self) -> bool:
        """Whether it runs transforms of the user's."""

    def ring_rows(self, setup: Setup) -> int:
        """How many recent draws its reviews read. With 0, it needs no ring."""

    def needs_all_chains(self, stage: Stage) -> bool:
        """Whether a block of this stage must have all chains in one program, to pool over them."""

    def without_tuning(self) -> tuple["WarmUp", Any]:
        """The warm-up to run if the caller gives the params, and its `Kernels.transforms`."""

    def rehearse(
        self, setup: Setup, transforms: Any, params: PyTree, state: State, info: Any
    ) -> tuple[PyTree, PyTree]:
        """Call every function of the user's transforms once, so that a trace can identify them.

        It is given one step of one chain. It returns the tuned params, and then what the
        transforms make a chain hold: their memory and their params.
        """

    def read_warm_start(self, setup: Setup, params: PyTree) -> Any:
        """The caller's `warm_start=`, in the form that `start` takes."""

    def begin_transforms(self, setup: Setup, kernels: Kernels, chains: Chains) -> Chains:
        """All chains, with the first memory of the user's transforms."""

    def start(self, setup: Setup, chains: Chains, opening: Opening) -> Run:
        """The run before its first step."""

    def plan(
        self, setup: Setup, stage: Stage, run: Run, most_draws: Numeric, rank: int | None
    ) -> tuple[Plan, Chains]:
        """The next block, and the chains as they enter it.

        The host passes the metric's `rank`, so that the metric can take its cheapest form. Under
        `jit` the rank is not known, and is None.
        """

    def advance(
        self,
        setup: Setup,
        stage: Stage,
        kernels: Kernels,
        columns: Columns,
        plan: Plan,
        chains: Chains,
        ring: Ring,
        batching: Batching,
    ) -> tuple[Chains, Ring]:
        """Take a group of chains through a block, and record their draws in the ring."""

    def take_in(self, stage: Stage, run: Run, chains: Chains, block: Block) -> Run:
        """The run after a block, from the chains as they left it."""

    def review(
        self, setup: Setup, stage: Stage, run: Run, history: History, states_at: StatesAt
    ) -> Run:
        """Read the recent draws, and decide the tuning and the stage of the next block."""

    def end_transforms(self, setup: Setup, kernels: Kernels, chains: Chains) -> Chains:
        """All chains, once the user's transforms have had their last word."""

    def tuning(self, setup: Setup, run: Run, given: PyTree, rank: int | None) -> Tuning:
        """What was found. `given` is the caller's `params=`, which is used if it is not None."""
