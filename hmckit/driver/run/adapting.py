"""Step the adaptation of a user's `Sampler` from the host."""

from typing import Any

import jax
import numpy as np

from hmckit.adapt.default import custom
from hmckit.adapt.default.state import Movers
from hmckit.base import Numeric, PyTree, State
from hmckit.diagnostics.tuning import Facts
from hmckit.driver.devices.chains import Chains
from hmckit.driver.devices.placement import fetch
from hmckit.driver.devices.programs import Inputs, Program
from hmckit.driver.model.recipes import Sampler
from hmckit.driver.model.tuned import Tuning, for_each, in_dtype, total, without_copies
from hmckit.driver.run.warming import Finished

_STEPS_PER_CALL = 25  # so that progress, Ctrl-C and checkpoints get their turn


class CustomWarmup:
    """Runs a `Sampler`'s adaptation for `num_warmup` steps. Given `params` are only used."""

    def __init__(self, chains: Chains, sampler: Sampler):
        options, dtype = chains.options, chains.space.dtype
        self.chains, self.sampler, self.ring = chains, sampler, None
        self.budget = custom.DEFAULT_STEPS if options.num_warmup is None else options.num_warmup
        self.given = in_dtype(fetch(options.params), dtype)
        self.params = self.given or in_dtype(fetch(sampler.params), dtype)
        self._adapts = self.given is None and self.budget > 0

    def prepare(self, states: State) -> list[Program]:
        return []

    def start(self, states: State, spent: Numeric) -> tuple[int, custom.Adapting]:
        params = for_each(self.params, self.chains.placement.num_chains)
        return 0, self._call("start", Movers(self.chains.words, states, params, None, spent))

    def advance(self, underway: tuple[int, custom.Adapting]) -> Any:
        done, adapting = underway
        if done < self.budget:
            stop = min(self.budget, done + _STEPS_PER_CALL)
            return stop, self._call("advance", adapting, np.int32(done), np.int32(stop))
        params, count = self.params, self.chains.options.num_chains
        if self._adapts:
            params = fetch(self._call("final", adapting))
            params = without_copies(jax.tree.map(lambda x: x[:count], params))
        spent = total(fetch(adapting.movers.num_gradients))
        return Finished(adapting.movers.states, Tuning(params, 1, done, spent, Facts()))

    def status(self, underway: tuple[int, custom.Adapting]) -> tuple[int, dict[str, Any]]:
        return underway[0], {"stage": "adapting"}

    def freeze(self, underway: tuple[int, custom.Adapting]) -> tuple[State, Any]:
        """The tuning is kept as leaves, which any checkpoint can hold."""
        done, adapting = underway
        return adapting.movers.states, (done, jax.tree.leaves(adapting))

    def thaw(self, states: State, frozen: Any) -> tuple[int, custom.Adapting]:
        _, fresh = self.start(states, np.zeros(len(states.position), np.int32))
        return frozen[0], jax.tree.unflatten(jax.tree.structure(fresh), frozen[1])

    def _call(self, method: str, each: PyTree, *scalars: Numeric) -> PyTree:
        """All chains are in one program, since the user's transforms may pool over them."""
        chains, placement = self.chains, self.chains.placement
        adaptation = self.sampler.adaptation if self._adapts else custom.unadapted()
        fixed = adaptation, chains.space.layout, placement.vectorised or placement.mesh is not None
        factory = self.sampler.kernel

        def call(logdensity: Any, each: PyTree, scalars: PyTree, _: None) -> PyTree:
            warmup = custom.Custom(factory(logdensity), *fixed)
            return getattr(warmup, method)(each, *scalars), None, None

        name = "custom", method, self._adapts
        program = chains.program(name, call, Inputs(each, scalars), by_shard=False)
        each = program(each, (scalars, chains.constants), None).each
        return fetch(each) if placement.in_numpy else jax.block_until_ready(each)
