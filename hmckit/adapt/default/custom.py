"""The warm-up of a `Sampler`: the user's adaptation, after every step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hmckit.adapt.default.arrays import conform
from hmckit.adapt.default.block import flat_state, step_key, tree_state
from hmckit.adapt.default.state import Movers
from hmckit.base import Adaptation, Kernel, Numeric, Params, PyTree
from hmckit.dynamics.metrics import recast
from hmckit.trees import Layout

DEFAULT_STEPS = 1000
_AXIS = "chains"  # the name under which a user's transforms can pool


class Adapting(NamedTuple):
    """The memory of this warm-up. Every leaf has a leading axis of chains."""

    movers: Movers
    tuning: PyTree


@dataclass(frozen=True)
class Custom:
    """A kernel and its adaptation, over flat states."""

    kernel: Kernel
    adaptation: Adaptation
    layout: Layout
    vectorised: bool

    def start(self, movers: Movers) -> Adapting:
        """Begin, with each metric already in the form that the adaptation will give it."""

        def init(mover: Movers) -> PyTree:
            return self.adaptation.init(mover.params, tree_state(mover.states, self.layout))

        first = Adapting(movers, jax.vmap(init, axis_name=_AXIS)(movers))
        if not isinstance(movers.params, Params):
            return first
        form = jax.eval_shape(self._step, jnp.int32(0), first).movers.params.metric
        if form is None:
            return first
        like = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), form)
        metric = jax.vmap(lambda mover: recast(mover.params.metric, like))(movers)
        return first._replace(movers=movers._replace(params=movers.params._replace(metric=metric)))

    def advance(self, adapting: Adapting, first_step: Numeric, last_step: Numeric) -> Adapting:
        step: Callable = lambda n, old: conform(self._step(n, old), old)  # noqa: E731
        return lax.fori_loop(first_step, last_step, step, adapting)

    def final(self, adapting: Adapting) -> PyTree:
        """Each chain's values to sample with."""
        final = jax.vmap(self.adaptation.final, axis_name=_AXIS)
        return final(adapting.tuning, adapting.movers.params)

    def _step(self, n: Numeric, adapting: Adapting) -> Adapting:
        def move(mover: Movers) -> PyTree:
            state = tree_state(mover.states, self.layout)
            return self.kernel.step(step_key(mover.words, n), state, mover.params)

        movers, tuning = adapting
        states, infos = jax.vmap(move)(movers) if self.vectorised else lax.map(move, movers)
        update = jax.vmap(self.adaptation.update, axis_name=_AXIS)
        params, tuning = update(tuning, movers.params, states, infos)
        spent = movers.num_gradients + infos.num_gradients
        return Adapting(
            Movers(movers.words, jax.vmap(flat_state)(states), params, None, spent), tuning
        )


def unadapted() -> Adaptation:
    """For `Params` that are given."""
    return Adaptation(
        init=lambda params, state: (),
        update=lambda tuning, params, state, info: (params, tuning),
        final=lambda tuning, params: params,
    )
