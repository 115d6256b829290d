"""What is fixed for a whole run: the sampler, the ensemble of chains and the buffers' sizes."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jax import lax

from hmckit.adapt.fisher_fit import ALWAYS_DENSE, MAX_RANK, history_size
from hmckit.base import Numeric, PyTree
from hmckit.control import LARGE_DIMENSION, choose
from hmckit.engine.spec import Spec
from hmckit.engine.watched import watched_coordinates
from hmckit.meshes import WORTH_SPLITTING
from hmckit.trees import Layout, namespace

# The time in which Hamiltonian motion on a standard normal forgets its position: about π/2.
QUARTER_ORBIT = 1.5
# From so many chains, warm-up does not wait for the slowest of them to reach the typical set.
MANY_CHAINS = 32
# Beyond this dimension, applying a dense metric costs more than most gradients.
LARGEST_DENSE = 512
# The fewest draws in a window or a block. Fewer cannot show a trend.
FEWEST_ROWS = 8

# A block has so many draws of all chains together, which give the acceptance within about 0.02.
_DRAWS_PER_BLOCK = 100
_LONGEST_BLOCK = 50
# An unadjusted kernel's draw is made of many steps, so fewer draws tell as much.
_LONGEST_UNADJUSTED_BLOCK = 25

# Limits on memory, in numbers: for all chains' own dense metrics, and for a window's positions.
_PER_CHAIN_DENSE_NUMBERS = 2**23
_WINDOW_NUMBERS = 2**21
# However large the position is, a fit pools the draws of at least so many chains.
_FEWEST_CHAINS_IN_A_FIT = 64
# While a chain climbs towards the typical set, draws older than this describe another place.
_LONGEST_PER_CHAIN_WINDOW = 32
# A window of a large position's watched coordinates holds so many draws of all chains together.
_WATCHED_DRAWS = 64
# A low-rank fit needs about so many draws for each direction.
DRAWS_PER_DIRECTION = 8

# So many chains would all but surely find a mode that attracts 2% of the starts.
_QUORUM_CHAINS = 256
# With a smaller quorum, each chain that has arrived would be copied to more than three others,
# and the copies would take long to become independent.
_SMALLEST_QUORUM = 0.25
_LARGEST_QUORUM = 0.5


@dataclass(frozen=True)
class Setup:
    """The sampler and the ensemble. It is hashable, so compiled programs can be cached by it.

    Attributes:
        spec: The sampler's traits and aims.
        layout: How the position lies in a flat vector.
        num_chains: The chains of all shards of `axis_name` together.
        axis_name: The axis of a `shard_map` or `vmap` over which further chains lie, if any.
        gibbs_leaves: The leaves that Gibbs updates set. The kernel moves the other, *free* ones.
        has_warm_start: The run was given a warm start.
        has_little_data: A gradient probably costs no more than the rest of a step.
        is_split: The position is known to be split over several devices.
    """

    spec: Spec
    layout: Layout
    num_chains: int
    axis_name: Hashable | None = None
    gibbs_leaves: tuple[int, ...] = ()
    has_warm_start: bool = False
    has_little_data: bool = False
    is_split: bool = False

    # The coordinates

    @cached_property
    def is_free(self) -> np.ndarray:
        """For each flat coordinate, whether the kernel moves it."""
        sizes = self._leaf_sizes
        return np.repeat([i not in self.gibbs_leaves for i in range(len(sizes))], sizes)

    @cached_property
    def width(self) -> int:
        """The number of coordinates in the flat position."""
        return sum(self._leaf_sizes)

    @cached_property
    def dimension(self) -> int:
        """The number of coordinates that the kernel moves."""
        return sum(self._free_leaf_sizes)

    @property
    def is_large(self) -> bool:
        """Whether the warm-up keeps a digest of the draws and no history; see `summary.py`."""
        # A fit to a history would join the parts of a split position.
        stays_split = self.is_split and self.dimension >= WORTH_SPLITTING
        return stays_split or self.dimension > LARGE_DIMENSION

    @cached_property
    def watched(self) -> np.ndarray:
        """Which of the free coordinates a window has. Unless the position is large, all of them."""
        if not self.is_large:
            return np.arange(self.dimension, dtype=np.int32)
        return watched_coordinates(self._free_leaf_sizes)

    def coordinate_of(self, column: Numeric) -> Numeric:
        """The free coordinate that a column of a window holds. −1 stands for none, in both."""
        if not self.is_large:
            return column
        return namespace(column).asarray(np.append(self.watched, np.int32(-1)))[column]

    def free(self, vectors: Numeric) -> Numeric:
        """The coordinates that the kernel moves, from the last axis of some flat vectors."""
        return vectors[..., np.flatnonzero(self.is_free)] if self.gibbs_leaves else vectors

    def free_part(self, position: PyTree) -> PyTree:
        """A position without the entries that Gibbs updates set."""
        if not self.gibbs_leaves:
            return position
        paths = [path for path, _ in jax.tree.leaves_with_path(position)]
        updated = {paths[i][0].key for i in self.gibbs_leaves}
        return {name: entry for name, entry in position.items() if name not in updated}

    @cached_property
    def free_layout(self) -> Layout:
        """How the leaves that the kernel moves lie in a flat vector."""
        return Layout.of(self.free_part(self.layout.unflatten(np.zeros(self.width))))

    @property
    def logdensity_sd(self) -> float:
        """About the standard deviation of the log density over a typical set."""
        return math.sqrt(self.width / 2) + 0.5

    # The units of the step size and the length

    def unit(self, is_distance: bool) -> float:
        """What one unit of time comes to. A microcanonical kernel covers the distance √d in it."""
        return math.sqrt(max(self.dimension, 2)) if is_distance else 1.0

    @property
    def step_unit(self) -> float:
        """The step size that stands for one unit of time."""
        return self.unit(self.spec.traits.step_is_distance)

    @property
    def length_unit(self) -> float:
        """The length that stands for one unit of time."""
        return self.unit(self.spec.traits.length in ("distance", "decoherence"))

    @property
    def first_length(self) -> float:
        """The best length for a standard normal."""
        return QUARTER_ORBIT * self.length_unit

    @property
    def gaussian_step_time(self) -> float:
        """About the time that a step of HMC can take on a standard normal."""
        return self.dimension**-0.25

    def time_per_gradient(self, step_size: Numeric) -> Numeric:
        """The time that the integrator covers for each gradient, which decides its stability."""
        gradients_per_step = max(len(self.spec.traits.integrator or ()) // 2, 1)
        return step_size / (gradients_per_step * self.step_unit)

    def steps_per_trajectory(self, step_size: Numeric, length: Numeric) -> Numeric:
        """Steps that cover `length`. NUTS has no length, and is taken to go a quarter orbit."""
        length = length if self.spec.traits.length else self.first_length
        return length / step_size * self.step_unit / self.length_unit

    def length_of(self, num_steps: Numeric, step_size: Numeric) -> Numeric:
        """The length that so many steps cover."""
        return num_steps * step_size / self.step_unit * self.length_unit

    def difficulty(self, num_steps: Numeric) -> Numeric:
        """A trajectory's steps, over roughly those that it takes on a standard normal."""
        return num_steps / self.dimension**0.25

    # The chains

    @property
    def has_many_chains(self) -> bool:
        return self.num_chains >= MANY_CHAINS

    @property
    def quorum(self) -> float:
        """The share of many chains that must arrive before the rest are moved to them."""
        return min(max(_QUORUM_CHAINS / self.num_chains, _SMALLEST_QUORUM), _LARGEST_QUORUM)

    def gather(self, tree: PyTree) -> PyTree:
        """Join the chains of every shard."""
        if self.axis_name is None:
            return tree
        return jax.tree.map(lambda x: lax.all_gather(x, self.axis_name, tiled=True), tree)

    def sum_over_chains(self, tree: PyTree, include: Numeric = None) -> PyTree:
        """The sum over the chains of every shard, or those to `include`, without joining them."""

        def own_sum(x: Numeric) -> Numeric:
            if include is not None:
                x = choose(include, x, x.dtype.type(0))
            return x.sum(axis=0)

        sums = jax.tree.map(own_sum, tree)
        return sums if self.axis_name is None else lax.psum(sums, self.axis_name)

    def gather_for_fit(self, tree: PyTree) -> PyTree:
        """Like `gather`, but with only every n-th chain if a fit cannot afford them all."""
        numbers_per_chain = 2 * self.pooled_rows * len(self.watched)  # positions and gradients
        affordable = max(_FEWEST_CHAINS_IN_A_FIT, _WINDOW_NUMBERS // numbers_per_chain)
        stride = math.ceil(self.num_chains / affordable)
        if stride > 1:
            tree = jax.tree.map(lambda x: x[::stride], tree)
        return self.gather(tree)

    def any(self, flags: Numeric) -> Numeric:
        """Whether any chain of any shard has the flag."""
        return self.gather(flags).any()

    # The sizes of blocks, windows and metrics

    @property
    def block_size(self) -> int:
        """The fewest draws of each chain between two refits of the pooled stage."""
        longest = _LONGEST_UNADJUSTED_BLOCK if self.spec.is_unadjusted else _LONGEST_BLOCK
        return min(max(_DRAWS_PER_BLOCK // self.num_chains, FEWEST_ROWS), longest)

    @property
    def per_chain_dense(self) -> bool:
        """Whether each chain can afford a dense metric of its own in the per-chain stage."""
        d = self.dimension
        return d <= 2 * ALWAYS_DENSE and self.num_chains * d * d <= _PER_CHAIN_DENSE_NUMBERS

    @property
    def max_rank(self) -> int:
        """The most directions in which the pooled metric can depart from a diagonal."""
        if self.dimension <= LARGEST_DENSE:
            return self.dimension
        if self.is_large:  # finding a direction takes a history of whole draws
            return 0
        return min(MAX_RANK, self.num_chains * self.pooled_rows // DRAWS_PER_DIRECTION)

    @property
    def per_chain_rows(self) -> int:
        """The most draws in a window of the per-chain stage."""
        if self.per_chain_dense:
            return 3 * max(FEWEST_ROWS, self.dimension)
        return int(np.clip(self._affordable_rows, FEWEST_ROWS, _LONGEST_PER_CHAIN_WINDOW))

    @property
    def pooled_rows(self) -> int:
        """The most draws in a window of the pooled stage."""
        if self.is_large:
            return max(self.block_size, _WATCHED_DRAWS // self.num_chains, 3 * FEWEST_ROWS) + 1
        transitions = int(np.clip(self._affordable_rows, FEWEST_ROWS, 3 * FEWEST_ROWS))
        return max(transitions + 1, history_size(self.dimension) // self.num_chains)

    @property
    def ring_rows(self) -> int:
        """The draws that the default warm-up's ring must hold for the windows of both stages."""
        return max(self.per_chain_rows, self.pooled_rows)

    @property
    def _affordable_rows(self) -> int:
        return _WINDOW_NUMBERS // (self.num_chains * len(self.watched))

    @property
    def _leaf_sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.layout.shapes]

    @property
    def _free_leaf_sizes(self) -> list[int]:
        return [size for i, size in enumerate(self._leaf_sizes) if i not in self.gibbs_leaves]
