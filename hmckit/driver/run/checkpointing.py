"""Translate between a runner's `Carry` and the `Snapshot` that a checkpoint holds."""

from typing import Any

import jax
import numpy as np

from hmckit.diagnostics.tuning import Facts
from hmckit.driver.devices.placement import Placement, fetch
from hmckit.driver.model.options import Options
from hmckit.driver.model.recipes import Recipe, Sampler
from hmckit.driver.model.starts import Start
from hmckit.driver.model.tuned import Tuning, in_dtype, total
from hmckit.driver.run.keeping import empty_moments
from hmckit.driver.run.runner import Carry, Runner
from hmckit.driver.storage.identity import Call, describe_recipe, describe_sampler, kernel_digest
from hmckit.driver.storage.saving import Saver, Snapshot, Tuned
from hmckit.tracing import Computation


def call_of(key: np.ndarray, density: Computation, options: Options, placement: Placement) -> Call:
    """What identifies this run."""
    sampler, space, rules, traces = options.sampler, options.origin.space, None, []
    if isinstance(sampler, Sampler):
        described, params = describe_sampler(sampler), in_dtype(sampler.params, space.dtype)
        position = space.layout.unflatten(np.zeros(space.dimension, space.dtype))
        traces = [kernel_digest(sampler.kernel, position, params, sampler.adaptation)]
    else:
        name = "auto" if sampler.fallback else sampler.name
        name += "" if sampler.rules.reparameterise else ", not reparameterised"
        described = describe_recipe(name, sampler.rules.target, sampler.options)
        rules = {"target_acceptance was given": sampler.rules.target_is_fixed}
    return Call(
        key=key,
        density=density,
        origin=options.origin,
        keep=options.keep,
        num_chains=options.num_chains,
        num_warmup=options.num_warmup,
        thin=options.thin,
        vectorised=placement.vectorised,
        params=options.params,
        sampler=described,
        rules=rules,
        traces=traces,
    )


class Checkpointing:
    """Stands between a runner and its `Saver`."""

    def __init__(self, saver: Saver, runner: Runner, starts: Start, wrong_gradient: int):
        self.saver, self.runner, self.wrong_gradient = saver, runner, wrong_gradient
        self._spent, self._saved = total(fetch(starts.num_gradients)), Carry(None)

    @property
    def failure(self) -> OSError | None:
        return self.saver.failure

    def save(self, carry: Carry, only_if_due: bool = False) -> None:
        if carry is self._saved or (only_if_due and not self.saver.due):
            return
        if any(
            isinstance(x, jax.Array) and x.is_deleted() for x in jax.tree.leaves(carry.underway)
        ):
            return  # a block was interrupted while it rewrote the ring, so the last save stands
        self.saver.save(self._snapshot(carry), *self._arrays())
        self._saved = Carry(None) if self.failure else carry

    def resume(self, fresh: Carry) -> Carry:
        """What the folder has reached, or `fresh` if it is new."""
        runner, chains, options = self.runner, self.runner.chains, self.runner.options
        placement, warmup = chains.placement, runner.warmup
        if options.min_ess:
            runner.recorder.reserve(self.saver.num_draws)
        moments = empty_moments(options.keep, placement.num_chains)
        saved = self.saver.resume(
            self._snapshot(fresh)._replace(moments=moments),
            *self._arrays(),
            evaluate=chains.evaluate,
            keep_one=runner.recorder.keep_one,
            states_at=chains.states_at,
            params=getattr(options.sampler, "params", None),
        )
        if saved is None:
            return fresh
        each = saved.states, saved.moments, saved.first_positions
        states, *rest = each if placement.in_numpy else placement.put(each, by_chain=True)
        if tuned := saved.tuned:
            facts = Facts(**{name: x for name, x in tuned.facts.items() if name in Facts._fields})
            fell_back = tuned.sampler != getattr(options.sampler, "name", "custom")
            tuning = Tuning(*tuned[:3], saved.num_gradients, facts, fell_back)
            self._saved = Carry(None, states, tuning, saved.num_draws, *rest)
        elif saved.warmup is not None:
            self._saved = Carry(warmup.thaw(states, saved.warmup))
        else:
            share = saved.num_gradients // placement.num_chains + 1
            self._saved = Carry(
                warmup.start(states, np.full(placement.num_chains, share, np.int32))
            )
        return self._saved

    def _arrays(self) -> tuple[list[np.ndarray], dict[str, np.ndarray]]:
        recorder = self.runner.recorder
        stats = recorder.stats(recorder.arrays[0].shape[1])
        return recorder.arrays[: -len(stats)], stats

    def _snapshot(self, carry: Carry) -> Snapshot:
        options, tuning = self.runner.options, carry.tuning
        if tuning is None:
            states, frozen = self.runner.warmup.freeze(carry.underway)
            return Snapshot(states, self._spent, frozen)
        assert carry.states is not None
        recipe = options.sampler if isinstance(options.sampler, Recipe) else None
        recipe = recipe.fallback if recipe and tuning.fell_back else recipe
        checks: dict[str, Any] = {
            "tolerance": recipe.rules.tolerance if recipe else None,
            "energy_target": recipe.rules.target * carry.states.momentum.shape[1] if recipe else 1,
            "params_given": options.params is not None,
            "min_ess": options.min_ess,
            "watched": sorted(options.watched or ()),
        }
        facts = tuning.facts._replace(wrong_gradient=self.wrong_gradient)._asdict()
        tuned = Tuned(*tuning[:3], recipe.name if recipe else "custom", facts, checks)
        return Snapshot(carry.states, tuning.num_gradients, None, tuned, *carry[3:])
