"""A run's whole memory, except for its ring of recent draws."""

from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.base import Kernel, Numeric, PyTree, State
from hmckit.engine.status import Status
from hmckit.kernels.jitter import with_jitter_start
from hmckit.kernels.split_states import without_filler
from hmckit.trees import Layout, flatten, namespace


class Chains(NamedTuple):
    """What a block of draws reads and changes. Every leaf has a leading axis of chains.

    Attributes:
        keys: The two 32-bit words of each chain's key.
        states: The kernel's `State`, with flat vectors for the position and the gradient.
        params: The kernel's params. They hold a metric only if the user gave or adapts one for
            each chain, since a shared one is in `Run.metric`.
        num_gradients: Those that each chain has spent.
        step_memory: The memory of the default's rule for the step size, while that adapts.
        transform_memory: The memory of the user's transforms, while they adapt.
        metric: Each chain's own metric, for one block of the per-chain stage.
    """

    keys: Numeric
    states: Any
    params: Any
    num_gradients: Numeric
    step_memory: PyTree = None
    transform_memory: PyTree = None
    metric: Any = None


class Approach(NamedTuple):
    """Each chain's progress towards the typical set, with a leading axis of chains.

    Attributes:
        step_size: Its own step size.
        metric: Its own metric.
        settled: Whether its log density has stopped rising, and is near that of the highest chains
            or has had time enough to get there.
        moved: Whether it was moved to the position of another chain.
        trapped: Whether that was because it lay in a mode of negligible mass.
    """

    step_size: Numeric
    metric: Any
    settled: Numeric
    moved: Numeric
    trapped: Numeric


class Run(NamedTuple):
    """A run between two blocks of draws.

    Attributes:
        approach: An `Approach` during the default warm-up, and otherwise None.
        metric: The metric that all chains share. During the default warm-up it is the linear
            metric of the reparameterised coordinates, in a form whose shapes never change.
        map: The layers of the reparameterisation during the default warm-up; see `dynamics.maps`.
    """

    chains: Chains
    approach: Any
    status: Status
    metric: Any
    map: Any = ()

    def with_chains(self, **changes: Any) -> "Run":
        return self._replace(chains=self.chains._replace(**changes))

    def with_status(self, **changes: Any) -> "Run":
        return self._replace(status=self.status._replace(**changes))

    def with_step(self, **changes: Any) -> "Run":
        return self.with_status(step=self.status.step._replace(**changes))

    def with_measured(self, **changes: Numeric) -> "Run":
        return self.with_status(measured=self.status.measured._replace(**changes))

    def with_stopping(self, **changes: Numeric) -> "Run":
        return self.with_status(stopping=self.status.stopping._replace(**changes))

    def with_warm(self, **changes: Numeric) -> "Run":
        return self.with_status(warm=self.status.warm._replace(**changes))


def flat_state(state: State) -> State:
    """The state with a vector for its position and gradient."""
    return state._replace(position=flatten(state.position), gradient=flatten(state.gradient))


def tree_state(state: State, layout: Layout) -> State:
    """The inverse of `flat_state`."""
    position = layout.unflatten(state.position)
    gradient = layout.unflatten(state.gradient)
    return state._replace(position=position, gradient=gradient)


def init_state(kernel: Kernel, layout: Layout, words: jax.Array, position: jax.Array) -> State:
    """One chain's flat state at a flat position. `words` are those of the chain's key."""
    # The complement of the words gives a stream that none of the chain's steps uses.
    key = jax.random.wrap_key_data(~words, impl="threefry2x32")
    with without_filler():
        state = kernel.init(key, layout.unflatten(position))
    # With no jitter start of their own, all chains take equally many steps in each draw.
    return flat_state(with_jitter_start(state, None))


def for_each(tree: PyTree, num_chains: int) -> PyTree:
    """A copy of the tree for each chain, along a new leading axis."""
    xp = namespace(tree)
    return jax.tree.map(lambda x: xp.full((num_chains, *np.shape(x)), x), tree)


def total(*counts: Numeric) -> Numeric:
    """The sum of some counts. In JAX's 32 bits, it stops at their limit and does not wrap."""
    xp = namespace(counts)
    if xp is np:
        return sum(int(np.sum(x, dtype=np.int64)) for x in counts)
    limit = np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
    roughly = sum(xp.sum(x, dtype=np.float32) for x in counts)
    return xp.where(roughly < 0.99 * limit, sum(xp.sum(x, dtype=int) for x in counts), limit)
