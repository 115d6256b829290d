"""The warm-up of a `Sampler`: the user's adaptation, after every step."""

from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.base import Adaptation, Info, PyTree, State
from hmckit.driver.chains import Chains
from hmckit.driver.chunk import tree_state, typed_statistics
from hmckit.driver.recipes import KernelFactory, Sampler
from hmckit.driver.tuning.default import Tuned, Warming
from hmckit.trees import Layout


class Adapting(NamedTuple):
    """The state of this warm-up. `tuning` is kept as leaves, which any checkpoint can hold."""

    params: Any
    tuning: list[np.ndarray]


class CustomWarmup:
    """Runs `num_warmup` steps, 1,000 by default. Given `params` are only used."""

    def __init__(self, chains: Chains, sampler: Sampler, num_warmup: int | None, params: Any):
        self.chains, self.sampler, self.given = chains, sampler, params
        self.budget = 1000 if num_warmup is None else num_warmup
        programs, key = chains.model.programs, sampler.adaptation
        if key not in programs:
            programs[key] = _over_chains(sampler.adaptation, chains.model.layout)
        self._init, self._update, self._final = programs[key]
        self._structure: Any = None
        self.first_kernel = sampler.kernel

    def prepare(self, example: State) -> None:
        """Start compiling, while the starting points are being found."""
        if self.budget > 0:
            params = self.given or self._first_params(example)
            self.chains.prepare(self.sampler.kernel, example, params)

    def start(self, states: State, num_gradients: int) -> Warming:
        if self.budget == 0:
            return Warming(states, Tuned(self.given or self.sampler.params), 0, num_gradients)
        params = self._first_params(states)
        tuning = jax.tree.leaves(jax.device_get(self._init(params, states)))
        return Warming(states, Adapting(self.given or params, tuning), 0, num_gradients)

    def advance(self, run: Warming) -> Warming:
        run, statistics = run.step(self.chains, self.sampler.kernel)
        if self.given is not None:
            return run._replace(stage=Tuned(self.given)) if run.num_steps == self.budget else run
        if self._structure is None:
            example = jax.eval_shape(self._init, self._first_params(run.states), run.states)
            self._structure = jax.tree.structure(example)
        typed = typed_statistics(statistics)
        info = Info(*(typed[name] for name in Info._fields))
        tuning = jax.tree.unflatten(self._structure, run.stage.tuning)
        params, tuning = jax.device_get(self._update(tuning, run.stage.params, run.states, info))
        if run.num_steps < self.budget:
            return run._replace(stage=Adapting(params, jax.tree.leaves(tuning)))
        params = jax.device_get(self._final(tuning, params))
        pooled = all((x == x[:1]).all() for x in jax.tree.leaves(params))
        return run._replace(stage=Tuned(jax.tree.map(lambda x: x[0], params) if pooled else params))

    def kernel_for(self, stage: Any) -> KernelFactory:
        """The kernel that the chains' states belong to."""
        return self.sampler.kernel

    def _first_params(self, states: State) -> PyTree:
        count, dtype = len(states.position), states.position.dtype
        return jax.tree.map(lambda x: np.full((count, *np.shape(x)), x, dtype), self.sampler.params)


def _over_chains(adaptation: Adaptation, layout: Layout) -> list[Any]:
    def init(params: PyTree, state: State) -> PyTree:
        return adaptation.init(params, tree_state(state, layout))

    def update(tuning: PyTree, params: PyTree, state: State, info: Info) -> PyTree:
        return adaptation.update(tuning, params, tree_state(state, layout), info)

    return [jax.jit(jax.vmap(f, axis_name="chains")) for f in (init, update, adaptation.final)]
