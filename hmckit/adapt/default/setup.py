"""What is fixed for a whole warm-up: the kernel's traits, the ensemble and the buffers' sizes."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal

import jax
import numpy as np
from jax import lax

from hmckit.adapt.fisher_fit import ALWAYS_DENSE, MAX_RANK, history_size
from hmckit.base import Numeric, PyTree
from hmckit.dynamics.integrators import Integrator, leapfrog

QUARTER_ORBIT = 1.5  # the time in which a whitened Gaussian forgets its position
MANY_CHAINS = 32  # from here, a share of the chains say all that the slowest would
LARGEST_DENSE = 512  # a larger dense metric costs more than most gradients
FEWEST_ROWS = 8  # in a window or a block; fewer cannot show a trend

_DRAWS_PER_BLOCK = 100  # of all chains: enough to know the acceptance within about 0.02
_LONGEST_BLOCK = 50
_LONGEST_UNADJUSTED_BLOCK = 25  # each of its draws has the evidence of many steps
_OWN_DENSE_NUMBERS = 2**23  # for all chains' own dense metrics together
_WINDOW_NUMBERS = 2**21  # a window of all chains may hold so many positions' coordinates
_LONGEST_OWN_WINDOW = 32  # older draws of a chain that is climbing describe another place
_FEWEST_MEMBERS = 64
_QUORUM_CHAINS = 256  # so many would all but surely show a mode that draws 2% of the starts
_QUORUM_SHARES = (0.25, 0.5)  # more copies of one chain would take long to part


@dataclass(frozen=True)
class Rules:
    """What the warm-up must know about a kernel."""

    target: float = 0.8  # of the acceptance; for an unadjusted kernel, of the energy variance
    target_is_fixed: bool = False
    tolerance: float | None = None  # of the bias; None for an exact kernel
    length_rule: Literal["trajectory", "decoherence"] | None = "trajectory"
    step_is_distance: bool = False  # and so grows as √d, where a time would not
    length_is_distance: bool = False
    tunes_on_energy: bool = False  # some of its rejections have nothing to do with the step
    integrator: Integrator | None = leapfrog  # None for the balanced step
    bounded: bool = False  # the density may not be called outside a box
    lengthens_draws: bool = False  # a slow target gets several transitions in a draw
    can_fall_back: bool = False  # to NUTS
    varies_step: bool = False  # by itself, so it can enter any neck
    reparameterise: bool = True  # an eager `sample` may learn a map that straightens funnels


@dataclass(frozen=True)
class Setup:
    """The rules and the ensemble. `num_chains` counts those of every shard of `axis_name`."""

    rules: Rules
    dimension: int
    num_chains: int
    axis_name: Hashable | None = None

    def gather(self, tree: PyTree) -> PyTree:
        """Join every shard's chains."""
        if self.axis_name is None:
            return tree
        return jax.tree.map(lambda x: lax.all_gather(x, self.axis_name, tiled=True), tree)

    def members(self, tree: PyTree) -> PyTree:
        """The chains whose vectors are pooled: all, or as many as are cheap to fit."""
        most = max(_FEWEST_MEMBERS, _WINDOW_NUMBERS // (2 * self.pooled_rows * self.dimension))
        every = -(-self.num_chains // most)
        return self.gather(tree if every == 1 else jax.tree.map(lambda x: x[::every], tree))

    def any(self, flags: Numeric) -> Numeric:
        """Whether any chain of any shard has the flag."""
        return self.gather(flags).any()

    def time_per_gradient(self, step_size: Numeric) -> Numeric:
        """In whitened coordinates, where it decides stability. 0 if the kernel sets its own."""
        stages = len(self.rules.integrator or leapfrog) // 2
        return step_size * (0 if self.rules.varies_step else 1 / (stages * self.step_unit))

    @property
    def many(self) -> bool:
        return self.num_chains >= MANY_CHAINS

    @property
    def quorum(self) -> float:
        """The share of many chains that must arrive before the rest are moved to them."""
        least, most = _QUORUM_SHARES
        return min(max(_QUORUM_CHAINS / self.num_chains, least), most)

    @property
    def step_unit(self) -> float:
        return math.sqrt(max(self.dimension, 2)) if self.rules.step_is_distance else 1.0

    @property
    def length_unit(self) -> float:
        return math.sqrt(max(self.dimension, 2)) if self.rules.length_is_distance else 1.0

    @property
    def first_length(self) -> float:
        """The best length for a whitened Gaussian."""
        return QUARTER_ORBIT * self.length_unit

    @property
    def spread(self) -> float:
        """About the standard deviation of the log density over a typical set."""
        return math.sqrt(self.dimension / 2) + 0.5

    @property
    def block(self) -> int:
        """The fewest draws between two pooled reviews."""
        longest = _LONGEST_UNADJUSTED_BLOCK if self.rules.tolerance else _LONGEST_BLOCK
        return min(max(_DRAWS_PER_BLOCK // self.num_chains, FEWEST_ROWS), longest)

    @property
    def own_dense(self) -> bool:
        """Whether each chain can afford a dense metric of its own."""
        d = self.dimension
        return d <= 2 * ALWAYS_DENSE and self.num_chains * d * d <= _OWN_DENSE_NUMBERS

    @property
    def rank(self) -> int:
        """The most directions in which the pooled metric can depart from a diagonal."""
        if self.dimension <= LARGEST_DENSE:
            return self.dimension
        return min(MAX_RANK, self.num_chains * self.pooled_rows // 8)

    @property
    def own_rows(self) -> int:
        """The longest window of a chain that goes alone."""
        if self.own_dense:
            return 3 * max(FEWEST_ROWS, self.dimension)
        return int(np.clip(self._affordable_rows, FEWEST_ROWS, _LONGEST_OWN_WINDOW))

    @property
    def pooled_rows(self) -> int:
        """The longest pooled window. It has one more row than transitions."""
        fewest = int(np.clip(self._affordable_rows, FEWEST_ROWS, 3 * FEWEST_ROWS)) + 1
        return max(fewest, history_size(self.dimension) // self.num_chains)

    @property
    def ring_rows(self) -> int:
        return max(self.own_rows, self.pooled_rows)

    @property
    def _affordable_rows(self) -> int:
        return _WINDOW_NUMBERS // (self.num_chains * self.dimension)
