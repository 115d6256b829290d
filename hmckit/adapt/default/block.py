"""The compiled loop: advance chains by a number of steps, and record each draw.

That number is traced, and so is how the step size adapts. So one program can serve warm-up and
sampling alike, and the draws do not depend on where one block ends and the next begins.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.adapt.default import pace
from hmckit.adapt.default.arrays import conform
from hmckit.adapt.default.history import STATISTICS, Ring
from hmckit.adapt.default.pace import Steering
from hmckit.adapt.default.setup import Rules
from hmckit.adapt.default.state import Movers
from hmckit.base import Info, Kernel, Loop, Numeric, Params, PyTree, State
from hmckit.dynamics.lanes import any_lane, is_idle
from hmckit.dynamics.noise import nth_key
from hmckit.trees import Layout, flatten, select, varying_like

# When a draw is several steps, these add up over them. The rest are the last step's.
SUMMED = ("num_gradients", "num_steps", "diverged", "capped")
AVERAGED = ("acceptance", "energy_variance")


class Request(NamedTuple):
    """Which steps to take. A draw is `stride` of them."""

    first_step: Numeric
    first_draw: Numeric
    num_steps: Numeric
    stride: Numeric


class _Chain(NamedTuple):
    n: Array  # steps taken in this block
    mover: Movers
    tally: Array  # the statistics of the draw under way
    ring: Ring


@dataclass(frozen=True)
class Block:
    """A kernel's loops over flat states.

    Attributes:
        rules: How the step size adapts, for movers that have a pace.
        metric: The one that all chains share, or None if each has its own in its `params`.
        together: All chains have one step size and length, and so can adapt them as one.
    """

    kernel: Kernel
    layout: Layout
    rules: Rules
    request: Request
    steering: Steering
    metric: Any = None
    together: bool = False

    def run(self, movers: Movers, ring: Ring, vectorised: bool) -> tuple[Movers, Ring]:
        """Advance a group of chains, in one `vmap` or one after another."""
        if not vectorised or len(movers.words) == 1:
            return self._in_turn(movers, ring)
        rings = jax.tree.map(lambda x: x[:, None], ring)
        loop = self.kernel.loop
        chains = (
            self._without_waiting(loop, movers, rings) if loop else self._abreast(movers, rings)
        )
        return chains.mover, jax.tree.map(lambda x: x[:, 0], chains.ring)

    def _in_turn(self, movers: Movers, ring: Ring) -> tuple[Movers, Ring]:
        def run_chain(ring: Ring, each: tuple[Array, Movers]) -> tuple[Ring, Movers]:
            def step(chain: _Chain, counts: Array) -> _Chain:
                state, info = self._step(chain, chain.mover.params, counts)
                chain = self._recorded(chain, state, info, counts, place=each[0])
                return self._adapted(chain, self._signal(chain, info), counts)

            chain = self._repeat(step, self._first(each[1], ring))
            return chain.ring, chain.mover

        places = jnp.arange(len(movers.words), dtype=np.int32)
        ring, movers = lax.scan(run_chain, varying_like(ring, movers), (places, movers))
        return movers, ring

    def _abreast(self, movers: Movers, rings: Ring) -> _Chain:
        """All chains take each step together."""
        axes = _Chain(None, 0, 0, 0)  # type: ignore[arg-type]

        def step(chains: _Chain, counts: Array) -> _Chain:
            first = jax.tree.map(lambda x: x[0], chains.mover)

            def move(chain: _Chain) -> tuple[_Chain, PyTree]:
                params = chain.mover.params
                if self.together:  # unbatched, these give the kernel's loop one length and no masks
                    state = chain.mover.states._replace(num_draws=first.states.num_draws)
                    chain = chain._replace(mover=chain.mover._replace(states=state))
                    params = first.params
                state, info = self._step(chain, params, counts)
                chain = self._recorded(chain, state, info, counts)
                return chain, self._signal(chain, info)

            chains, signals = jax.vmap(move, (axes,), (axes, 0))(chains)
            if self.together:
                signals = jax.tree.map(lambda x: jnp.full_like(x, x.mean()), signals)
            return jax.vmap(self._adapted, (axes, 0, None), axes)(chains, signals, counts)

        return self._repeat(step, jax.vmap(self._first, out_axes=axes)(movers, rings))

    def _without_waiting(self, loop: Loop, movers: Movers, rings: Ring) -> _Chain:
        """One gradient a tick. Each chain starts its next draw as soon as it can."""

        def inputs(chain: _Chain) -> tuple[State, Params]:
            return self._tree(chain.mover.states), self._with_metric(chain.mover.params)

        def start(mover: Movers, ring: Ring) -> Any:
            chain = self._first(mover, ring)
            # Only its shapes matter. Draws must all begin in `tick`, or they would round apart.
            walk = loop.begin(self._key(chain), *inputs(chain))
            return varying_like((chain, walk, jnp.bool_(False)), chain)

        def tick(chain: _Chain, walk: Any, under_way: Array) -> Any:
            state, params = inputs(chain)
            walk = select(under_way, walk, loop.begin(self._key(chain), state, params))
            walk = loop.advance(walk, state, params)
            ended = ~walk.running & (chain.n < self.request.num_steps)
            state, info = loop.finish(walk, state, params)
            chain = self._recorded(chain, state, info, ended)
            chain = self._adapted(chain, self._signal(chain, info), ended)
            chain = chain._replace(n=jnp.where(ended, chain.n + 1, chain.n))
            return varying_like((chain, walk, walk.running), chain)

        return lax.while_loop(
            lambda carry: any_lane((carry[0].n < self.request.num_steps).any()),
            lambda carry: jax.vmap(tick)(*carry),
            jax.vmap(start)(movers, rings),
        )[0]

    def _repeat(self, step: Callable[[_Chain, Array], _Chain], first: _Chain) -> _Chain:
        """Under the caller's `vmap`, the steps of a fit that has ended do not count."""

        def body(chain: _Chain) -> _Chain:
            counts = ~is_idle(chain.n < self.request.num_steps)
            return varying_like(step(chain, counts)._replace(n=chain.n + 1), first)

        return lax.while_loop(lambda chain: any_lane(chain.n < self.request.num_steps), body, first)

    def _first(self, mover: Movers, ring: Ring) -> _Chain:
        tally = jnp.zeros(len(STATISTICS), ring.statistics.dtype)
        return varying_like(_Chain(jnp.int32(0), mover, tally, ring), mover, self.request)

    def _step(self, chain: _Chain, params: Any, counts: Array) -> tuple[State, Info]:
        if isinstance(params, Params):  # a step that does not count must not hold up the others
            params = params._replace(length=jnp.where(counts, params.length, 0))
        state = self._tree(chain.mover.states)
        return self.kernel.step(self._key(chain), state, self._with_metric(params))

    def _recorded(
        self, chain: _Chain, state: State, info: Info, counts: Array, place: Numeric = 0
    ) -> _Chain:
        (n, mover, tally, ring), state = chain, flat_state(state)
        stride, dtype = self.request.stride, tally.dtype
        squared_error = jnp.where(info.diverged, 0, info.energy_error**2)
        values = [state.logdensity, *(getattr(info, name) for name in Info._fields), squared_error]
        carried = np.isin(STATISTICS, SUMMED + AVERAGED) & (lax.rem(n, stride) > 0)
        tally = jnp.stack([jnp.asarray(x, dtype) for x in values]) + jnp.where(carried, tally, 0)

        motion = None
        if ring.motions is not None:
            time = info.num_steps.astype(dtype) * mover.params.step_size
            motion = jnp.concatenate([state.gradient, time * state.momentum[: state.gradient.size]])
        spare = np.int32(ring.capacity)
        row = jnp.where(counts, lax.rem(self.request.first_draw + lax.div(n, stride), spare), spare)

        def write(rows: Array, new: Array) -> Array:
            corner = jnp.int32(place), row, np.int32(0)
            return lax.dynamic_update_slice(
                rows, new[None, None], corner, allow_negative_indices=False
            )

        ring = jax.tree.map(write, ring, Ring(state.position, tally, motion))
        moved = mover._replace(states=state, num_gradients=mover.num_gradients + info.num_gradients)
        mover, tally = select(counts, (conform(moved, mover), tally), (mover, chain.tally))
        return _Chain(n, mover, tally, ring)

    def _signal(self, chain: _Chain, info: Info) -> PyTree:
        """What the step size adapts to: an acceptance, or a draw's mean error and failures."""
        if chain.mover.pace is None:
            return None
        if self.rules.tolerance is None:
            return pace.acceptance_of(self.rules, self.steering, info)
        means = dict(zip(STATISTICS, chain.tally / self.request.stride, strict=True))
        return means["energy_variance"], means["diverged"]

    def _adapted(self, chain: _Chain, signal: PyTree, counts: Array) -> _Chain:
        mover, stride = chain.mover, self.request.stride
        if mover.pace is None:
            return chain
        old = mover.params._replace(metric=None), mover.pace
        if self.rules.tolerance is None:
            new = pace.by_acceptance(self.steering, *old, signal)
        else:
            new = pace.by_energy(self.rules, self.steering, *old, mover.states, *signal)
        ends_draw = counts & (lax.rem(chain.n + 1, stride) == 0)
        params, paced = select(ends_draw & (self.steering.gain > 0), conform(new, old), old)
        params = params._replace(metric=mover.params.metric)
        return chain._replace(mover=mover._replace(params=params, pace=paced))

    def _key(self, chain: _Chain) -> Array:
        return step_key(chain.mover.words, self.request.first_step + chain.n)

    def _tree(self, state: State) -> State:
        return tree_state(state, self.layout)

    def _with_metric(self, params: Any) -> Any:
        return params if self.metric is None else params._replace(metric=self.metric)


def step_key(words: Array, step: Numeric) -> Array:
    """A key that depends on the chain and the step alone."""
    return nth_key(jax.random.wrap_key_data(words, impl="threefry2x32"), step)


def named_statistics(rows: Numeric, stride: Numeric) -> dict[str, Numeric]:
    """Split recorded statistics by name, and give flags and counts their own dtypes again."""
    types = {"diverged": bool, "capped": bool, "num_gradients": np.int32, "num_steps": np.int32}
    columns = {name: rows[..., i] for i, name in enumerate(STATISTICS)}
    columns |= {name: columns[name] / stride for name in AVERAGED}
    return {name: x.astype(types.get(name, rows.dtype)) for name, x in columns.items()}


def flat_state(state: State) -> State:
    """The state with a vector for its position and gradient."""
    return state._replace(position=flatten(state.position), gradient=flatten(state.gradient))


def tree_state(state: State, layout: Layout) -> State:
    """The inverse of `flat_state`."""
    position, gradient = layout.unflatten(state.position), layout.unflatten(state.gradient)
    return state._replace(position=position, gradient=gradient)
