"""The engine's functions, run where the chains are: on threads, in a batch or across a mesh."""

import time
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import numpy as np

from hmckit.adapt.fisher_fit import ALWAYS_DENSE
from hmckit.base import Numeric, PyTree, State
from hmckit.driver.devices.bundles import Bundle, Unbundled
from hmckit.driver.devices.ensemble import Ensemble
from hmckit.driver.devices.placement import fetch
from hmckit.driver.devices.programs import Inputs, Program, family, form_of, shapes_of
from hmckit.driver.model import tuned
from hmckit.driver.model.named import hmc_or_mams
from hmckit.dynamics.metrics import split
from hmckit.engine import run as engine
from hmckit.engine.draw_loop import Block, Plan
from hmckit.engine.ring import Ring
from hmckit.engine.state import Chains, Run, Stage
from hmckit.engine.warmup import step_size
from hmckit.engine.warmup.step_size import StepRule
from hmckit.parts import metric_of
from hmckit.tracing import settings

_THREADS_FROM = 3e-3  # seconds; a shorter call gains less than it costs to wake a thread
_SECONDS_PER_CALL = 1.0  # so that progress, Ctrl-C and checkpoints get their turn
_LONGER_IF_VECTORISED = 10  # such chains wait for each other at the end of a call


class PlacedEngine:
    """`start`, `advance` and `review`, for a `Run` whose status is always on the host."""

    def __init__(self, ensemble: Ensemble):
        self.ensemble = ensemble
        self.placement = ensemble.placement
        self.setup = ensemble.setup
        self.problem = ensemble.problem
        recipe = ensemble.problem.recipe
        small = self.placement.in_numpy and self.setup.dimension <= ALWAYS_DENSE
        is_mams = recipe.is_built_in and recipe.kernel_name == "mams" and not recipe.gibbs
        self._fuses = small and is_mams and not (self.placement.vectorised or recipe.options)
        self._reviews = (
            family((self.setup, self.placement, settings())) if not self.placement.in_numpy else {}
        )
        self._seconds_per_step = 0.1  # a guess, until there has been a call
        self._serial_seconds = 1e-4  # for a step of all groups, one after another

    def start(self, states: State, spent: Numeric, num_warmup: int | None) -> Run:
        """The warm-up at its first step."""
        setup = self.setup
        keys = self.ensemble.keys
        params, shared = tuned.opening(self.problem, setup, len(keys), num_warmup)
        chains = Chains(keys, states, params, None, spent)
        if setup.rules.adapts_itself:
            return engine.start(setup, self._adapting("start", chains), *shared)

        def start(chains: Chains, shared: PyTree, _: None) -> PyTree:
            return _by_placement(engine.start(setup, chains, *shared))

        return self.between_blocks("start", start, Inputs(chains, shared))

    def prepare(self, states: State, ring: Ring) -> Program:
        """Trace the program of the first block, given the shapes of a group's states."""
        blank = jax.tree.map(lambda x: np.ones((1, *x.shape[1:]), x.dtype), states)
        chains = Chains(self.ensemble.keys[:1], blank, None, None, np.zeros(1, np.int32))
        run = engine.start(self.setup, chains, 1, False, None)
        return self._block_program(
            Stage.PER_CHAIN, *engine.plan(self.setup, Stage.PER_CHAIN, run, 1), ring
        )[0]

    def affordable_draws(self, steps_per_draw: int) -> int:
        """How many draws to make in one call."""
        if jax.process_count() > 1:  # hosts must all make the same calls, whatever their speed
            return 2**30 // steps_per_draw
        seconds = _SECONDS_PER_CALL * (_LONGER_IF_VECTORISED if self.placement.vectorised else 1)
        return max(1, int(min(seconds / self._seconds_per_step, 2**30) / steps_per_draw))

    def advance(
        self, stage: Stage, plan: Plan, chains: Chains, rings: list[Ring], together: bool
    ) -> tuple[Chains, list[Ring]]:
        """Run a block. The rings that are passed in cannot be used again."""
        num_steps = int(plan.block.num_steps)
        threads = self._serial_seconds * num_steps > _THREADS_FROM
        if stage == Stage.ADAPTING:
            block = np.array(plan.block, np.int32)
            self._adapting_program("run", chains, block).compile().result()
            began = time.perf_counter()
            chains = self._adapting("run", chains, block)
        else:
            program, bundle, inputs = self._block_program(stage, plan, chains, rings[0], together)
            program.compile().result()
            began = time.perf_counter()
            shared = (inputs.shared, self.ensemble.constants)
            packed, rings = program.on_groups(bundle.pack(inputs.each), shared, rings, threads)
            chains = bundle.unpack(packed)
        self._seconds_per_step = (time.perf_counter() - began) / num_steps
        # Falls at once but rises slowly, so that one slow call does not bring in the threads.
        recent = self._seconds_per_step * (self.placement.num_groups**0.5 if threads else 1)
        self._serial_seconds = min(recent, 2 * self._serial_seconds)
        return chains, rings

    def review(self, stage: Stage, run: Run, rings: list[Ring]) -> Run:
        """In NumPy for a small run on a CPU, and otherwise as a program."""
        ensemble = self.ensemble
        setup = self.setup
        placement = self.placement
        binder = self.problem.binder
        if stage == Stage.ADAPTING:
            run = run._replace(chains=self._adapting("finish", run.chains))
            return run.with_status(stage=np.int32(Stage.SAMPLING))
        if placement.in_numpy:
            return engine.review(setup, stage, run, fetch(rings), ensemble.states_at)

        def review(constants: Any, each: PyTree, shared: PyTree, rings: list[Ring]) -> PyTree:
            def evaluate(positions: jax.Array) -> State:
                init = partial(engine.init_state, binder.kernels(constants).kernel, setup.layout)
                return placement.over_chains(init, each[0].keys, positions)

            return _by_placement(engine.review(setup, stage, Run(*each, *shared), rings, evaluate))

        inputs = Inputs(*_by_placement(run)[:2], rings)
        if stage != Stage.ASCENT:  # no other review calls the density, so any model can reuse it
            return self.between_blocks(stage, partial(review, None), inputs)
        program = ensemble.program((stage, setup), review, inputs)
        return _as_run(program(inputs.each, (inputs.shared, ensemble.constants), rings))

    def apply(self, function: Callable[[Any, Run], Run], run: Run) -> Run:
        """Any other pure function of the setup and the run."""

        def applied(each: PyTree, shared: PyTree, _: None) -> PyTree:
            return _by_placement(function(self.setup, Run(*each, *shared)))

        return self.between_blocks(function, applied, _by_placement(run))

    def between_blocks(self, name: Hashable, function: Any, inputs: Inputs) -> Run:
        if self.placement.in_numpy:
            return _as_run(function(*inputs))
        key = name, form_of(inputs), self.ensemble.space.dtype
        if key not in self._reviews:
            self._reviews[key] = Program(self.placement, lambda *x: tuple(function(*x)), inputs)
        return _as_run(self._reviews[key](*inputs))

    def ring_shapes(self, capacity: int, motions: bool) -> Ring:
        return self.problem.columns.ring(
            self.placement.group_size, capacity, self.setup.width, motions
        )

    def empty_rings(self, like: Ring) -> list[Ring]:
        """One for each group."""
        zeros = lambda x: self.placement.zeros(x.shape[1:], x.dtype)  # noqa: E731
        return [jax.tree.map(zeros, like) for _ in range(self.placement.num_groups)]

    def _block_program(
        self, stage: Stage, plan: Plan, chains: Chains, ring: Ring, together: bool = True
    ) -> tuple[Program, Bundle | Unbundled, Inputs]:
        """The program for a block, how it takes its chains, and its arguments.

        To compile less, stages are given the same shapes and so one program, where they can be.
        """
        setup = self.setup
        placement = self.placement
        columns = self.problem.columns
        binder = self.problem.binder
        if stage == Stage.SAMPLING and ring.motions is not None:
            chains = chains._replace(adaptation=step_size.restart(setup.rules, chains.params))
        fused = self._fuses and not (plan.map or split(plan.metric).map or metric_of(chains.params))
        if fused and plan.metric is not None:
            chains = chains._replace(metric=engine.for_each(plan.metric, len(chains.keys)))
            plan = plan._replace(metric=None)
        stage = Stage.PER_CHAIN if stage == Stage.PER_CHAIN and not fused else Stage.POOLED
        together = together and placement.vectorised

        def run(constants: Any, packed: PyTree, shared: PyTree, ring: Ring) -> PyTree:
            plan = Plan(Block(*shared[0]), StepRule(*shared[1]), *shared[2:])
            kernels = binder.kernels(constants)
            halvings = setup.rules.traits.max_halvings
            if fused:
                kernel = hmc_or_mams(
                    binder.density(constants), plan.rule.approaching == 0, halvings
                )
                kernels = kernels._replace(kernel=kernel)
            inputs = setup, stage, kernels, columns, plan, bundle.unpack(packed), ring
            chains, ring = engine.advance(
                *inputs, vectorised=placement.vectorised, together=together
            )
            return bundle.pack(chains), None, ring

        dtype = self.ensemble.space.dtype
        shared = np.array(plan.block, np.int32), np.array(plan.rule, dtype), *plan[2:]
        name = stage, together, fused
        key = name, form_of((shapes_of(chains[2:], 1), shared, ring))
        if key not in self.ensemble.programs:
            bundle = Bundle.of(chains) if placement.in_numpy else Unbundled()
            example = Inputs(shapes_of(bundle.pack(chains), placement.group_size), shared, ring)
            options = {"donates": True, "may_merge": placement.may_merge}
            self.ensemble.programs[key] = (
                self.ensemble.program(key, run, example, **options),
                bundle,
            )
        program, bundle = self.ensemble.programs[key]
        return program, bundle, Inputs(chains, shared)

    def _adapting(self, method: str, chains: Chains, block: Any = None) -> Chains:
        program = self._adapting_program(method, chains, block)
        chains = program(chains, (block, self.ensemble.constants), None).each
        return fetch(chains) if self.placement.in_numpy else jax.block_until_ready(chains)

    def _adapting_program(self, method: str, chains: Chains, block: Any) -> Program:
        """All chains are in one program, since the user's transforms may pool over them."""
        setup = self.setup
        binder = self.problem.binder
        vectorised = self.placement.vectorised or self.placement.mesh is not None

        def call(constants: Any, chains: Chains, block: Any, _: None) -> PyTree:
            loop = engine.adapting_loop(setup, binder.kernels(constants), vectorised)
            return (
                getattr(loop, method)(chains, *([] if block is None else [Block(*block)])),
                None,
                None,
            )

        return self.ensemble.program(method, call, Inputs(chains, block), by_shard=False)


def _by_placement(run: Run) -> Inputs:
    return Inputs(tuple(run[:2]), tuple(run[2:]))


def _as_run(outputs: Inputs) -> Run:
    status, metric, layers = outputs.shared
    chains, approach = outputs.each
    return Run(chains, approach, fetch(status), metric, fetch(layers))
