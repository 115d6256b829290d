"""The compiled loop: advance chains by a number of steps, and record each draw.

That number is traced, and so is how the step size adapts. So one program can serve warm-up and
sampling alike, and the draws do not depend on where one block ends and the next begins.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.base import Kernel, Loop, Numeric, PyTree, State
from hmckit.control import conform
from hmckit.dynamics.lanes import any_lane, is_idle, lane_mean
from hmckit.dynamics.metrics import Straightened
from hmckit.engine.keys import step_key
from hmckit.engine.ring import STANDARD, Columns, Ring
from hmckit.engine.rounds import play_round
from hmckit.engine.setup import Rules
from hmckit.engine.state import Chains, flat_state, tree_state
from hmckit.engine.warmup import step_size
from hmckit.engine.warmup.step_size import StepRule
from hmckit.parts import infos_of, map_parts, parts_of, standard_info, with_metric
from hmckit.trees import Layout, select, varying_like


class Block(NamedTuple):
    """Which steps to take."""

    first_step: Numeric
    first_draw: Numeric
    num_steps: Numeric
    steps_per_draw: Numeric


class Plan(NamedTuple):
    """A block, and what all chains share in it."""

    block: Block
    rule: StepRule
    metric: Any = None  # unless each chain has its own
    map: Any = ()


class _Chain(NamedTuple):
    n: Array  # steps taken in this block
    own: Chains
    tally: Array  # the statistics of the draw under way
    ring: Ring


@dataclass(frozen=True)
class DrawLoop:
    """A kernel's loops over flat states.

    Attributes:
        together: All chains have the same params, and so can adapt them as one.
    """

    kernel: Kernel
    rules: Rules
    layout: Layout
    columns: Columns
    plan: Plan
    together: bool

    def run(self, chains: Chains, ring: Ring, vectorised: bool) -> tuple[Chains, Ring]:
        """Advance a group of chains, in one `vmap` or one after another."""
        if not vectorised or len(chains.keys) == 1:
            return self._in_turn(chains, ring)
        rings = jax.tree.map(lambda x: x[:, None], ring)
        loop = self.kernel.loop
        done = self._in_rounds(loop, chains, rings) if loop else self._in_lockstep(chains, rings)
        return done.own, jax.tree.map(lambda x: x[:, 0], done.ring)

    def _in_turn(self, chains: Chains, ring: Ring) -> tuple[Chains, Ring]:
        def run_chain(ring: Ring, each: tuple[Array, Chains]) -> tuple[Ring, Chains]:
            def step(chain: _Chain, counts: Array) -> _Chain:
                state, info = self._step(chain, chain.own.params, counts)
                chain = self._recorded(chain, state, info, counts, place=each[0])
                return self._adapted(chain, self._signal(chain, info), counts)

            chain = self._repeat(step, self._first(each[1], ring))
            return chain.ring, chain.own

        places = jnp.arange(len(chains.keys), dtype=np.int32)
        ring, chains = lax.scan(run_chain, varying_like(ring, chains), (places, chains))
        return chains, ring

    def _in_lockstep(self, chains: Chains, rings: Ring) -> _Chain:
        """All chains take each step together."""
        axes = _Chain(None, 0, 0, 0)  # type: ignore[arg-type]

        def step(chains: _Chain, counts: Array) -> _Chain:
            first = jax.tree.map(lambda x: x[0], chains.own)

            def move(chain: _Chain) -> tuple[_Chain, PyTree]:
                params = chain.own.params
                if self.together:  # unbatched, these give the kernel's loop one length and no masks
                    state = chain.own.states._replace(num_draws=first.states.num_draws)
                    chain = chain._replace(own=chain.own._replace(states=state))
                    params = first.params
                state, info = self._step(chain, params, counts)
                chain = self._recorded(chain, state, info, counts)
                return chain, self._signal(chain, info)

            chains, signals = jax.vmap(move, (axes,), (axes, 0))(chains)
            if self.together:
                signals = jax.tree.map(lambda x: jnp.full_like(x, x.mean()), signals)
            return jax.vmap(self._adapted, (axes, 0, None), axes)(chains, signals, counts)

        return self._repeat(step, jax.vmap(self._first, out_axes=axes)(chains, rings))

    def _in_rounds(self, loop: Loop, chains: Chains, rings: Ring) -> _Chain:
        """In each round, the chains that have ended a draw begin their next. None waits long.

        If lengths are uneven, a round is one step of the integrator. Otherwise see `play_round`.
        """
        num_steps = self.plan.block.num_steps

        def inputs(chain: _Chain) -> tuple[State, Any]:
            return self._inputs(chain, chain.own.params)

        def start(own: Chains, ring: Ring) -> Any:
            chain = self._first(own, ring)
            # Only its shapes matter. Draws must all begin in a round, or they would round apart.
            walk = jax.eval_shape(loop.begin, self._key(chain), *inputs(chain))
            walk = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), walk)
            return varying_like((chain, walk), chain)

        def begin(chain: _Chain, walk: Any) -> Any:
            return select(walk.running, walk, loop.begin(self._key(chain), *inputs(chain)))

        def advance(chain: _Chain, walk: Any) -> Any:
            return loop.advance(walk, *inputs(chain))

        def finish(chain: _Chain, walk: Any) -> _Chain:
            ended = ~walk.running & (chain.n < num_steps)
            state, info = loop.finish(walk, *inputs(chain))
            chain = self._recorded(chain, state, info, ended)
            chain = self._adapted(chain, self._signal(chain, info), ended)
            return chain._replace(n=jnp.where(ended, chain.n + 1, chain.n))

        def one_round(carry: Any) -> Any:
            chains, walks, credit = carry
            walks = varying_like(jax.vmap(begin)(chains, walks), carry)
            tick = partial(jax.vmap(advance), chains)
            if self.rules.traits.uneven:
                walks = tick(walks)
            else:
                walks, credit = play_round(tick, walks, chains.n < num_steps, credit)
            return varying_like((jax.vmap(finish)(chains, walks), walks, credit), carry)

        def unfinished(carry: Any) -> Array:
            return any_lane((carry[0].n < num_steps).any())

        credit = lane_mean(jnp.asarray(num_steps, np.float32)).astype(np.int32)
        first = *jax.vmap(start)(chains, rings), credit
        return lax.while_loop(unfinished, one_round, varying_like(first, first))[0]

    def _repeat(self, step: Callable[[_Chain, Array], _Chain], first: _Chain) -> _Chain:
        """Under the caller's `vmap`, the steps of a fit that has ended do not count."""
        num_steps = self.plan.block.num_steps

        def body(chain: _Chain) -> _Chain:
            counts = ~is_idle(chain.n < num_steps)
            return varying_like(step(chain, counts)._replace(n=chain.n + 1), first)

        return lax.while_loop(lambda chain: any_lane(chain.n < num_steps), body, first)

    def _first(self, own: Chains, ring: Ring) -> _Chain:
        tally = jnp.zeros(ring.statistics.shape[-1], ring.statistics.dtype)
        return varying_like(_Chain(jnp.int32(0), own, tally, ring), own, self.plan.block)

    def _step(self, chain: _Chain, params: Any, counts: Array) -> tuple[State, Any]:
        # A step that does not count must not hold up the others.
        params = map_parts(lambda x: x._replace(length=jnp.where(counts, x.length, 0)), params)
        return self.kernel.step(self._key(chain), *self._inputs(chain, params))

    def _recorded(
        self, chain: _Chain, state: State, info: Any, counts: Array, place: Numeric = 0
    ) -> _Chain:
        n, own, tally, ring = chain
        block = self.plan.block
        state = flat_state(state)
        standard = standard_info(info)
        earlier = jnp.where(lax.rem(n, block.steps_per_draw) > 0, tally, 0)
        tally = self.columns.accumulate(earlier, self.columns.pack(state.logdensity, info))

        motion = None if ring.motions is None else self._motion(state, info, own.params)
        spare = np.int32(ring.capacity)
        row = lax.rem(block.first_draw + lax.div(n, block.steps_per_draw), spare)

        def write(rows: Array, new: Array) -> Array:
            corner = jnp.int32(place), jnp.where(counts, row, spare), np.int32(0)
            return lax.dynamic_update_slice(
                rows, new[None, None], corner, allow_negative_indices=False
            )

        ring = jax.tree.map(write, ring, Ring(state.position, tally, motion))
        moved = own._replace(states=state, num_gradients=own.num_gradients + standard.num_gradients)
        own, tally = select(counts, (conform(moved, own), tally), (own, chain.tally))
        return _Chain(n, own, tally, ring)

    def _motion(self, state: State, info: Any, params: Any) -> Array:
        lead = self.rules.lead
        size = state.gradient.size
        info = infos_of(info)[lead] if len(self.rules.parts) > 1 else info
        time = jnp.asarray(standard_info(info).num_steps, state.gradient.dtype)
        travel = time * parts_of(params)[lead].step_size * state.momentum[:size]
        return jnp.concatenate(
            [state.gradient, travel, jnp.zeros(size - travel.size, travel.dtype)]
        )

    def _signal(self, chain: _Chain, info: Any) -> PyTree:
        if chain.own.adaptation is None:
            return None
        means = dict(zip(STANDARD, chain.tally / self.plan.block.steps_per_draw, strict=False))
        return step_size.signals(self.rules, self.plan.rule, info, means)

    def _adapted(self, chain: _Chain, signal: PyTree, counts: Array) -> _Chain:
        own = chain.own
        block, rule, _, _ = self.plan
        if own.adaptation is None:
            return chain
        old = own.params, own.adaptation
        new = step_size.update(self.rules, rule, *old, own.states, signal)
        ends_draw = counts & (lax.rem(chain.n + 1, block.steps_per_draw) == 0)
        params, memory = select(ends_draw & (rule.gain > 0), conform(new, old), old)
        return chain._replace(own=own._replace(params=params, adaptation=memory))

    def _key(self, chain: _Chain) -> Array:
        return step_key(chain.own.keys, self.plan.block.first_step + chain.n)

    def _inputs(self, chain: _Chain, params: Any) -> tuple[State, Any]:
        metric = self.plan.metric if chain.own.metric is None else chain.own.metric
        metric = Straightened(self.plan.map, metric) if self.plan.map else metric
        params = params if metric is None else with_metric(params, metric)
        return tree_state(chain.own.states, self.layout), params
