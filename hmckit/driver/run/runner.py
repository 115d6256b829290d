"""The loop of an eager `sample`: plan, advance and review, with what only a host can add."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from hmckit.base import Numeric, PyTree, State
from hmckit.diagnostics.streaming import Moments
from hmckit.driver.devices.placed import PlacedEngine
from hmckit.driver.devices.placement import fetch
from hmckit.driver.model import tuned
from hmckit.driver.model.kept import empty_moments
from hmckit.driver.model.options import Options, require_thin
from hmckit.driver.model.tuned import Tuning
from hmckit.driver.run import map_search
from hmckit.driver.run.map_search import Trial
from hmckit.driver.run.probing import Prober
from hmckit.driver.run.recording import Recorder
from hmckit.engine import run as engine
from hmckit.engine.ring import Ring
from hmckit.engine.state import Run, Stage
from hmckit.parts import map_parts

_CHUNK_BYTES, _MOST_ROWS = 2**21, 512  # of the positions that wait on the device
_LARGER_IF_VECTORISED = 16  # such chains wait for each other at the end of a chunk
_WORTH_A_PROGRAM = 4  # a chunk so many times longer than warm-up's ring gets a program of its own
_SECOND_CTRL_C = 10.0  # seconds within which another one ends the program, not just this run


class Carry(NamedTuple):
    """All that a run has reached. It is replaced whole, so Ctrl-C cannot tear it."""

    run: Run
    rings: list[Ring]
    trial: Trial = Trial()
    tuning: Tuning | None = None  # once the warm-up has ended, as are the next two
    moments: Moments | None = None
    first_positions: Numeric = None

    @property
    def num_draws(self) -> int:
        """Those that are kept."""
        return int(self.run.status.num_draws) if self.tuning else 0


Observer = Callable[[Carry, bool], None]  # the flag says that the run is pausing, or has ended


class Runner:
    """Takes a run from its starting states, or from a checkpoint, to its last draw."""

    _last_ctrl_c = -np.inf
    carry: Carry

    def __init__(self, placed: PlacedEngine, options: Options):
        self.placed = placed
        self.options = options
        self.problem = placed.problem
        self.recorder = Recorder(self.problem, options, placed.placement)
        rows = 1 if options.num_warmup == 0 else placed.setup.ring_rows
        self.warmup_ring = placed.ring_shapes(rows, motions=True)
        self.wrong_gradient = -1

    def begin(self, states: State, spent: Numeric) -> Carry:
        """The warm-up at its first step."""
        run = self.placed.start(states, spent, self.options.num_warmup)
        return Carry(
            run, [] if self.problem.recipe.own else self.placed.empty_rings(self.warmup_ring)
        )

    def begin_sampling(self, states: State, tuning: Tuning, num_draws: int = 0) -> Carry:
        """Sampling, after so many draws."""
        require_thin(self.options.thin, int(tuning.steps_per_draw))
        run = tuned.sampling_run(
            self.problem, self.placed.ensemble.keys, states, tuning, self.options.thin
        )
        num_steps = int(tuning.num_steps) + num_draws * int(run.status.steps_per_draw)
        run = run.with_status(
            num_draws=np.int32(num_draws), num_steps=np.int64(num_steps).astype(np.int32)
        )
        moments = empty_moments(self.options.keep, len(run.chains.keys))
        rings = self.placed.empty_rings(self._sampling_ring())
        return Carry(run, rings, Trial(), tuning, moments, states.position)

    def run(self, num_draws: int, observers: list[Observer]) -> None:
        """Go on to `num_draws`. Ctrl-C ends the run early, if it has any draws to show."""
        self.recorder.reserve(num_draws)
        try:
            pausing = True
            while self.carry.num_draws < num_draws:
                for observe in observers:
                    observe(self.carry, pausing)
                self.carry = self._next(self.carry, num_draws)
                pausing = False
        except KeyboardInterrupt:
            last = Runner._last_ctrl_c
            Runner._last_ctrl_c = time.monotonic()
            if self.carry.num_draws == 0 or Runner._last_ctrl_c - last < _SECOND_CTRL_C:
                raise
        finally:
            for observe in observers:
                observe(self.carry, True)

    def _next(self, carry: Carry, num_draws: int) -> Carry:
        """Run some of the next block, or else the review that is due."""
        run, rings, trial, tuning, moments, _ = carry
        placed = self.placed
        stage = Stage(int(run.status.stage))
        done = carry.num_draws
        if stage == Stage.SAMPLING and tuning is None:
            return self.begin_sampling(run.chains.states, self._tuning(run, rings, trial))
        most = placed.affordable_draws(int(run.status.steps_per_draw))
        if tuning:  # the recorder reads consecutive rows
            most = min(most, num_draws - done, rings[0].capacity - done % rings[0].capacity)
        plan, chains = engine.plan(placed.setup, stage, run, most, int(run.status.rank))
        if plan.block.num_steps <= 0:
            run = placed.review(stage, run, rings)
            if stage == Stage.POOLED:
                run, trial = map_search.after_review(placed, run, rings, trial)
            return carry._replace(run=run, trial=trial)
        together = tuning is None or tuned.moves_together(self.problem, tuning.params)
        chains, rings = placed.advance(stage, plan, chains, rings, together)
        if tuning:
            moments = self.recorder.add(rings, done, most, int(plan.block.steps_per_draw), moments)
        run = engine.after_block(stage, run, chains, plan.block)
        return carry._replace(run=run, rings=rings, moments=moments)

    def _tuning(self, run: Run, rings: list[Ring], trial: Trial) -> Tuning:
        problem = self.problem
        count = self.options.num_chains
        setup = problem.setup(self.placed.setup.num_chains)  # on the host, no axis needs gathering
        chains = fetch(run.chains._replace(states=None, adaptation=None))
        approach = run.approach and run.approach._replace(
            trapped=fetch(run.approach.trapped)[:count]
        )
        on_host = run._replace(chains=chains, approach=approach, metric=fetch(run.metric))
        metric = (
            None
            if problem.recipe.own
            else engine.shared_metric(setup, on_host, int(run.status.rank))
        )
        tuning = tuned.tuning_of(problem, setup, on_host, metric)
        if problem.recipe.own and problem.adapts:
            tuning = tuning._replace(params=_without_copies(tuning.params, count))
        if run.status.suspect:
            ensemble = self.placed.ensemble
            ends = fetch(run.chains.states.position)[:count]
            ring = rings[0]
            evaluate = ensemble.evaluate
            if ensemble.placement.in_numpy:  # so that nothing compiles
                ring = fetch(ring)
                evaluate = ensemble.evaluate_as_starts
            draws = fetch(tuned.draws_to_probe(ring, ends))
            tuning = tuned.with_smoothness(tuning, setup, run.status, draws, evaluate)
        if run.status.tail_at >= 0:
            first = State(*(fetch(x[:1]) for x in run.chains.states[:2]))
            prober = Prober(self.placed.ensemble)
            on_host = on_host.with_chains(states=first)
            report = tuned.with_tail(tuning, setup, on_host, prober.evaluate).report
            spent = tuning.num_gradients + prober.num_gradients  # it may fill up a batch
            tuning = tuning._replace(report=report, num_gradients=spent)
        return tuning._replace(
            params=_as_scalars(tuning.params),
            num_gradients=tuning.num_gradients + trial.num_gradients,
            report=tuning.report._replace(wrong_gradient=self.wrong_gradient),
        )

    def _sampling_ring(self) -> Ring:
        """The shapes of a chunk. Where warm-up's ring will do, so will its program."""
        placement = self.placed.placement
        space = self.problem.space
        own = self.warmup_ring
        budget = _CHUNK_BYTES * (_LARGER_IF_VECTORISED if placement.vectorised else 1)
        position_bytes = space.dimension * space.dtype.itemsize
        kept_bytes = self.options.keep.num_bytes
        draw_bytes = max(position_bytes, kept_bytes) * placement.num_chains
        rows = int(np.clip(budget // draw_bytes, 1, _MOST_ROWS))
        was_pooled = (
            self.problem.adapts and not self.problem.recipe.own and self.options.num_warmup != 0
        )
        long_enough = rows < _WORTH_A_PROGRAM * own.capacity
        fits = own.capacity <= rows or kept_bytes <= _WORTH_A_PROGRAM * position_bytes
        return own if was_pooled and long_enough and fits else self.placed.ring_shapes(rows, False)


def _without_copies(params: PyTree, num_chains: int) -> PyTree:
    """One set of params for all chains, if theirs are the same."""
    params = jax.tree.map(lambda x: x[:num_chains], params)
    same = all((x == x[:1]).all() for x in jax.tree.leaves(params))
    return jax.tree.map(lambda x: x[0], params) if same else params


def _as_scalars(params: PyTree) -> PyTree:
    return map_parts(lambda x: x._replace(step_size=x.step_size[()], length=x.length[()]), params)
