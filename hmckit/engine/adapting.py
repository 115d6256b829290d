"""The stage in which a `Sampler`'s own adaptation acts, after every step."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax

from hmckit.adapt.warmup import in_final_form
from hmckit.base import Adaptation, Kernel, Numeric, PyTree
from hmckit.control import conform
from hmckit.engine.draw_loop import Block
from hmckit.engine.keys import step_key
from hmckit.engine.state import Chains, flat_state, tree_state
from hmckit.parts import standard_info
from hmckit.trees import Layout, varying_like

AXIS = "chains"  # the name under which a user's transforms can pool


@dataclass(frozen=True)
class AdaptingLoop:
    """All chains step together, since the user's transforms may pool over them."""

    kernel: Kernel
    adaptation: Adaptation
    layout: Layout
    vectorised: bool

    def start(self, chains: Chains) -> Chains:
        def init(chain: Chains) -> PyTree:
            return self.adaptation.init(chain.params, tree_state(chain.states, self.layout))

        chains = chains._replace(adaptation=jax.vmap(init, axis_name=AXIS)(chains))
        later = jax.eval_shape(self._step, jnp.int32(0), chains).params
        later = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), later)
        return chains._replace(params=jax.vmap(in_final_form)(chains.params, later))

    def run(self, chains: Chains, block: Block) -> Chains:
        def step(n: Numeric, old: Chains) -> Chains:
            return varying_like(conform(self._step(n, old), old), old)

        last = block.first_step + block.num_steps
        return lax.fori_loop(block.first_step, last, step, varying_like(chains, chains))

    def finish(self, chains: Chains) -> Chains:
        """With each chain's values to sample with."""
        params = jax.vmap(self.adaptation.final, axis_name=AXIS)(chains.adaptation, chains.params)
        return chains._replace(params=params, adaptation=None)

    def _step(self, n: Numeric, chains: Chains) -> Chains:
        def move(chain: Chains) -> PyTree:
            state = tree_state(chain.states, self.layout)
            state, info = self.kernel.step(step_key(chain.keys, n), state, chain.params)
            return state, info, standard_info(info).num_gradients

        states, infos, spent = jax.vmap(move)(chains) if self.vectorised else lax.map(move, chains)
        update = jax.vmap(self.adaptation.update, axis_name=AXIS)
        params, memory = update(chains.adaptation, chains.params, states, infos)
        spent += chains.num_gradients
        return Chains(chains.keys, jax.vmap(flat_state)(states), params, memory, spent)


UNADAPTED = Adaptation(  # for params that are given
    init=lambda params, state: (),
    update=lambda tuning, params, state, info: (params, tuning),
    final=lambda tuning, params: params,
)
