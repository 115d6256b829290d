"""Translate between a runner's `Carry` and the `Snapshot` that a checkpoint holds."""

import jax
import numpy as np

from hmckit.base import PyTree, State
from hmckit.diagnostics.warmup import WarmupReport
from hmckit.driver.conclude import check_settings
from hmckit.driver.devices.placement import Placement, fetch
from hmckit.driver.model.given import for_mams
from hmckit.driver.model.kept import empty_moments
from hmckit.driver.model.options import Options
from hmckit.driver.model.problem import Problem
from hmckit.driver.model.tuned import Tuning, total
from hmckit.driver.run.map_search import Trial
from hmckit.driver.run.runner import Carry, Runner
from hmckit.driver.storage.identity import (
    Call,
    describe_recipe,
    describe_sampler,
    digest_of,
    fingerprint,
)
from hmckit.driver.storage.saving import SavedTuning, Saver, Snapshot
from hmckit.engine.ring import Ring


def call_of(key: np.ndarray, problem: Problem, options: Options, placement: Placement) -> Call:
    """What identifies this run."""
    recipe = problem.recipe
    rules = problem.recipe.rules
    name = problem.asked.name + ("" if rules.reparameterise else ", not reparameterised")
    name += ", with Gibbs updates" if recipe.gibbs else ""
    traces = [digest_of(x) for x in (problem.traced_sampler, problem.sweep) if x]
    if recipe.own:  # its trace has the shapes of its first params, but not their values
        traces.append(fingerprint(recipe.params))
    described = describe_recipe(name, rules.target, recipe.options)
    return Call(
        key=key,
        density=problem.density,
        origin=problem.origin,
        keep=options.keep,
        num_chains=options.num_chains,
        num_warmup=options.num_warmup,
        thin=options.thin,
        vectorised=placement.vectorised,
        params=problem.asked.params,
        warm_start=problem.asked.warm_start,
        sampler=describe_sampler(recipe.own) if recipe.own else described,
        rules={"target_acceptance was given": rules.target_is_fixed, "traits": repr(rules.parts)},
        traces=traces,
    )


class Checkpointing:
    """An observer of a runner, which keeps its `Saver` up to date."""

    def __init__(self, saver: Saver, runner: Runner):
        self.saver = saver
        self.runner = runner
        self._saved: Carry | None = None

    def __call__(self, carry: Carry, pausing: bool) -> None:
        if carry is self._saved or not (pausing or self.saver.due):
            return
        arrays = [x for x in jax.tree.leaves(carry.rings) if isinstance(x, jax.Array)]
        if not carry.tuning and any(x.is_deleted() for x in arrays):
            return  # a block was interrupted while it rewrote the ring, so the last save stands
        self.saver.save(self._snapshot(carry), *self._arrays())
        self._saved = None if self.saver.failure else carry

    def resume(self, fresh: Carry) -> Carry:
        """What the folder has reached, or `fresh` if it is new."""
        runner = self.runner
        ensemble = self.runner.placed.ensemble
        options = self.runner.options
        if options.min_ess:
            runner.recorder.reserve(self.saver.num_draws)
        count = ensemble.placement.num_chains
        template = self._snapshot(fresh)
        saved = self.saver.resume(
            template._replace(moments=empty_moments(options.keep, count)),
            *self._arrays(),
            evaluate=ensemble.evaluate,
            keep_one=runner.recorder.keep_one,
            states_at=ensemble.states_at,
            params=runner.problem.given.first(runner.problem.recipe, runner.problem.space.dtype),
        )
        if saved is None:
            return fresh
        states = self._placed(saved.states)
        if saved.tuned:
            self._saved = self._sampling(states, saved)
        elif saved.warmup is not None:
            self._saved = self._warming(states, saved.warmup, fresh)
        else:
            self._saved = runner.begin(
                states, np.full(count, saved.num_gradients // count + 1, np.int32)
            )
        return self._saved

    def _sampling(self, states: State, saved: Snapshot) -> Carry:
        assert saved.tuned is not None
        params, steps_per_draw, num_steps, _, facts, *_ = saved.tuned
        report = WarmupReport(
            **{name: facts[name] for name in WarmupReport._fields if name in facts}
        )
        params = for_mams(self.runner.problem.recipe, self.runner.placed.setup, params)
        tuning = Tuning(params, steps_per_draw, num_steps, saved.num_gradients, report)
        moments, first = self._placed((saved.moments, saved.first_positions))
        carry = self.runner.begin_sampling(states, tuning, saved.num_draws)
        return carry._replace(moments=moments, first_positions=first)

    def _warming(self, states: State, warmup: PyTree, fresh: Carry) -> Carry:
        run, ring, trial = warmup
        chains, approach = self._placed(run[:2])
        run = run._replace(chains=chains._replace(states=states), approach=approach)
        rings = fresh.rings if ring is None else self.runner.placed.placement.split(Ring(*ring))
        return Carry(run, rings, Trial(*trial))

    def _placed(self, each: PyTree) -> PyTree:
        placement = self.runner.placed.placement
        return each if placement.in_numpy else placement.put(each, by_chain=True)

    def _arrays(self) -> tuple[list[np.ndarray], dict[str, np.ndarray]]:
        recorder = self.runner.recorder
        stats = recorder.stats(recorder.arrays[0].shape[1])
        return recorder.arrays[: -len(stats)], stats

    def _snapshot(self, carry: Carry) -> Snapshot:
        run, rings, trial, tuning, *sampled = carry
        runner = self.runner
        states = run.chains.states
        if tuning is None:
            has_draws = rings and run.status.num_draws
            ring = tuple(runner.placed.placement.join(fetch(rings))) if has_draws else None
            warmup = run.with_chains(states=None), ring, tuple(trial)
            return Snapshot(states, total(fetch(run.chains.num_gradients)), warmup)
        checks = check_settings(runner.problem, runner.options, states)
        name = runner.problem.recipe.kernel_name
        facts = tuning.report._asdict()
        tuned = SavedTuning(
            *tuning[:3], name, facts, checks, hasattr(runner.problem.recipe.own, "checks")
        )
        return Snapshot(states, tuning.num_gradients, None, tuned, carry.num_draws, *sampled)
