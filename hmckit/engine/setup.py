"""What is fixed for a whole run: the kernel's traits, the ensemble and the buffers' sizes."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import lax

from hmckit.adapt.fisher_fit import ALWAYS_DENSE, MAX_RANK, history_size
from hmckit.base import Numeric, PyTree, Traits
from hmckit.trees import Layout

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
    """What a run must know about its sampler.

    Attributes:
        parts: The traits of the kernel, or of each part of a composed one.
        structure: How those parts nest in its params.
        target: Of the acceptance; for an unadjusted kernel, of the energy variance.
        target_is_fixed: The user chose it.
        tolerance: Of the bias; None for an exact kernel.
        lengthens_draws: A slow target gets several transitions in a draw.
        reparameterise: An eager `sample` may learn a map that straightens funnels.
        adapts_itself: The sampler brings its own adaptation.
    """

    parts: tuple[Traits, ...] = (Traits(applies_metric=True, length="time"),)
    structure: Any = jax.tree.structure(0)  # noqa: RUF009
    target: float = 0.8
    target_is_fixed: bool = False
    tolerance: float | None = None
    lengthens_draws: bool = False
    reparameterise: bool = True
    adapts_itself: bool = False

    @property
    def lead(self) -> int:
        """The part whose length is tuned, and whose step the reviews go by."""
        ranks = [(part.length is None, part.acceptance == 1) for part in self.parts]
        return ranks.index(min(ranks))

    @property
    def traits(self) -> Traits:
        return self.parts[self.lead]

    @property
    def whitens(self) -> bool:
        return not all(part.applies_metric for part in self.parts)

    @property
    def bounded(self) -> bool:
        """Whether the density may not be called outside a box."""
        return any(part.bounds is not None for part in self.parts)

    @property
    def has_trajectories(self) -> bool:
        return self.traits.length in ("time", "distance")

    @property
    def raises_acceptance(self) -> bool:
        """Where curvature varies, a shorter step mixes better and seldom runs out of halvings."""
        return bool(self.traits.integrator) and not self.target_is_fixed


@dataclass(frozen=True)
class Setup:
    """The rules and the ensemble.

    Attributes:
        layout: Of the flat position.
        num_chains: Those of every shard of `axis_name`.
        gibbs_leaves: The leaves that Gibbs updates set. The kernel moves the others.
        may_be_warm: The run was given a warm start.
        has_little_data: A gradient probably costs no more than the rest of a step.
    """

    rules: Rules
    layout: Layout
    num_chains: int
    axis_name: Hashable | None = None
    gibbs_leaves: tuple[int, ...] = ()
    may_be_warm: bool = False
    has_little_data: bool = False

    @cached_property
    def is_free(self) -> np.ndarray:
        """For each flat coordinate, whether the kernel moves it."""
        sizes = [math.prod(shape) for shape in self.layout.shapes]
        return np.repeat([i not in self.gibbs_leaves for i in range(len(sizes))], sizes)

    @property
    def width(self) -> int:
        """Of the flat position."""
        return len(self.is_free)

    @cached_property
    def dimension(self) -> int:
        """The number of coordinates that the kernel moves."""
        return int(self.is_free.sum())

    def free(self, vectors: Numeric) -> Numeric:
        """Those coordinates."""
        return vectors[..., np.flatnonzero(self.is_free)] if self.gibbs_leaves else vectors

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

    @property
    def is_hamiltonian(self) -> bool:
        return bool(self.rules.traits.length or self.rules.traits.integrator)

    def time_per_gradient(self, step_size: Numeric) -> Numeric:
        """In whitened coordinates, where it decides stability."""
        return step_size / (max(len(self.rules.traits.integrator or ()) // 2, 1) * self.step_unit)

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
        return self.unit(self.rules.traits.step_is_distance)

    @property
    def length_unit(self) -> float:
        return self.unit(self.rules.traits.length in ("distance", "decoherence"))

    def unit(self, is_distance: bool) -> float:
        """What a unit of time comes to: √d for a distance."""
        return math.sqrt(max(self.dimension, 2)) if is_distance else 1.0

    @property
    def first_length(self) -> float:
        """The best length for a whitened Gaussian."""
        return QUARTER_ORBIT * self.length_unit

    @property
    def spread(self) -> float:
        """About the standard deviation of the log density over a typical set."""
        return math.sqrt(self.width / 2) + 0.5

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
        """The longest window of the per-chain stage."""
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
