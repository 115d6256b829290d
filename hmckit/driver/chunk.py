"""The compiled loop: advance chains by a number of draws, and record each.

The number of draws is traced, so one program serves warm-up and sampling alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.base import Info, Kernel, Loop, Params, State
from hmckit.dynamics.noise import nth_key
from hmckit.trees import Layout, flatten, select

# When a draw is several steps, these add up over them. The rest are the last step's.
SUMMED = ("num_gradients", "num_steps", "diverged", "capped")
AVERAGED = ("acceptance", "energy_variance")
STATISTICS = ("logdensity", *Info._fields, "energy_variance")


class Records(NamedTuple):
    """One chain's rows. Statistics share one array, since each write to a row costs."""

    positions: Array
    statistics: Array
    tally: Array


class Chunk:
    """A kernel's loops over flat states. `request` is (first step, first row, steps, stride)."""

    def __init__(self, kernel: Kernel, layout: Layout, capacity: int, request: Array):
        self.kernel, self.layout, self.capacity = kernel, layout, capacity
        self.first_step, self.first_row, self.num_steps, self.stride = request

    def run_chain(self, words: Array, state: State, params: Params) -> tuple[State, Records]:
        """One chain. Under `vmap`, all chains take each step together."""

        def step(n: Array, carry: tuple[State, Records]) -> tuple[State, Records]:
            state, info = self.kernel.step(self._key(words, n), self._tree(carry[0]), params)
            return flat_state(state), self._record(carry[1], n, state, info)

        return lax.fori_loop(0, self.num_steps, step, (state, self._empty(state)))

    def run_without_waiting(
        self, loop: Loop, vmap: Callable[..., Any], words: Array, states: State, params: Params
    ) -> tuple[State, Records]:
        """Many chains, one gradient a tick. Each starts its next draw as soon as it can."""

        def start(words: Array, state: State, params: Params) -> Any:
            n = jnp.int32(0)
            # Only its shapes matter. Draws must all begin in `tick`, or they would round apart.
            walk = loop.begin(self._key(words, n), self._tree(state), params)
            return n, state, walk, self._empty(state), jnp.bool_(False)

        def tick(words: Array, carry: Any, params: Params) -> Any:
            n, flat, walk, records, under_way = carry
            state = self._tree(flat)
            walk = select(under_way, walk, loop.begin(self._key(words, n), state, params))
            walk = loop.advance(walk, state, params)
            ended = ~walk.running & (n < self.num_steps)
            state, info = loop.finish(walk, state, params)
            records = self._record(records, n, state, info, only_if=ended)
            flat = select(ended, flat_state(state), flat)
            return jnp.where(ended, n + 1, n), flat, walk, records, walk.running

        _, states, _, records, _ = lax.while_loop(
            lambda carry: (carry[0] < self.num_steps).any(),
            lambda carry: vmap(tick)(words, carry, params),
            vmap(start)(words, states, params),
        )
        return states, records

    def _key(self, words: Array, n: Array) -> Array:
        return nth_key(jax.random.wrap_key_data(words, impl="threefry2x32"), self.first_step + n)

    def _tree(self, state: State) -> State:
        return tree_state(state, self.layout)

    def _empty(self, state: State) -> Records:
        rows, dtype = self.capacity + 1, state.position.dtype
        statistics = jnp.zeros((rows, len(STATISTICS)), dtype)
        return Records(jnp.zeros((rows, state.position.size), dtype), statistics, statistics[0])

    def _record(
        self, records: Records, n: Array, state: State, info: Info, only_if: Array | None = None
    ) -> Records:
        dtype = records.tally.dtype
        squared_error = jnp.where(info.diverged, 0, info.energy_error**2)
        values = [state.logdensity, *(getattr(info, name) for name in Info._fields), squared_error]
        adds_up = np.isin(STATISTICS, SUMMED + AVERAGED)
        tally = jnp.stack([jnp.asarray(x, dtype) for x in values])
        tally += jnp.where(adds_up & (lax.rem(n, self.stride) > 0), records.tally, 0)

        row, position = self.first_row + lax.div(n, self.stride), flatten(state.position)
        if only_if is not None:  # a chain that is still on its way writes to the spare last row
            row = jnp.where(only_if, row, self.capacity)
            tally = jnp.where(only_if, tally, records.tally)
        return Records(
            lax.dynamic_update_index_in_dim(records.positions, position, row, 0),
            lax.dynamic_update_index_in_dim(records.statistics, tally, row, 0),
            tally,
        )


def named_statistics(rows: np.ndarray, stride: int) -> dict[str, np.ndarray]:
    """Split recorded statistics by name. Flags are left as counts."""
    columns = {name: rows[..., i] for i, name in enumerate(STATISTICS)}
    return columns | {name: columns[name] / stride for name in AVERAGED}


def typed_statistics(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Give flags and counts their own dtypes again."""
    types = {"diverged": bool, "capped": bool, "num_gradients": np.int32, "num_steps": np.int32}
    return {name: x.astype(types.get(name, x.dtype)) for name, x in columns.items()}


def flat_state(state: State) -> State:
    """The state with a vector for its position and gradient."""
    return state._replace(position=flatten(state.position), gradient=flatten(state.gradient))


def tree_state(state: State, layout: Layout) -> State:
    """The inverse of `flat_state`."""
    position, gradient = layout.unflatten(state.position), layout.unflatten(state.gradient)
    return state._replace(position=position, gradient=gradient)
