"""The loop of an eager `sample`: warm up, draw in chunks, show progress and keep the checkpoint."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.adapt.default.block import Request
from hmckit.adapt.default.history import Ring
from hmckit.adapt.default.pace import Steering
from hmckit.adapt.default.state import OPEN_ENDED
from hmckit.base import Numeric, State
from hmckit.diagnostics.checks import Finding
from hmckit.diagnostics.streaming import Moments
from hmckit.driver.devices.chains import Chains, Move
from hmckit.driver.devices.placement import fetch
from hmckit.driver.model.options import is_per_chain, require_thin
from hmckit.driver.model.recipes import Recipe
from hmckit.driver.model.tuned import Tuning, movers_for
from hmckit.driver.results.outcome import Outcome, result_of
from hmckit.driver.results.result import Result
from hmckit.driver.run.adapting import CustomWarmup
from hmckit.driver.run.keeping import empty_moments
from hmckit.driver.run.progress import Show
from hmckit.driver.run.recording import Recorder
from hmckit.driver.run.warming import DefaultWarmup, Finished

_CHUNK_BYTES, _MOST_ROWS = 2**21, 512  # of the positions that wait on the device
_LARGER_IF_VECTORISED = 16  # such chains wait for each other at the end of a chunk
_WORTH_A_PROGRAM = 4  # a chunk so many times longer than warm-up's ring gets a program of its own
_SECOND_CTRL_C = 10.0  # seconds within which another one ends the program, not just this run


class Carry(NamedTuple):
    """All that a run has reached. It is replaced whole, so Ctrl-C cannot tear it."""

    underway: Any  # the warm-up's own memory, until it ends; then these:
    states: State | None = None
    tuning: Tuning | None = None
    num_draws: int = 0
    moments: Moments | None = None
    first_positions: Numeric = None  # where sampling began


class Runner:
    """Takes a run from its starting states, or from a checkpoint, to its last draw."""

    _last_ctrl_c = -np.inf

    def __init__(self, chains: Chains):
        self.chains, self.options, sampler = chains, chains.options, chains.options.sampler
        self.warmup: DefaultWarmup | CustomWarmup = (
            DefaultWarmup(chains, sampler)
            if isinstance(sampler, Recipe)
            else CustomWarmup(chains, sampler)
        )
        self.recorder = Recorder(self.options, chains.placement)
        self.carry, self.saver = Carry(None), _NoCheckpoint()
        self._rings: list[Ring] = []

    def run(self, num_draws: int, show: Show) -> None:
        """Go on to `num_draws`. Ctrl-C ends the run early, if it has any draws to show."""
        self.recorder.reserve(num_draws)
        try:
            self.saver.save(self.carry)
            while self.carry.tuning is None:
                self.carry = self._warm(show)
                self.saver.save(self.carry, only_if_due=True)
            while self.carry.num_draws < num_draws:
                self._show(show, num_draws)
                self.carry = self._draw(num_draws - self.carry.num_draws)
                self.saver.save(self.carry, only_if_due=True)
            self._show(show, num_draws)
        except KeyboardInterrupt:
            last, Runner._last_ctrl_c = Runner._last_ctrl_c, time.monotonic()
            if self.carry.num_draws == 0 or Runner._last_ctrl_c - last < _SECOND_CTRL_C:
                raise
        finally:
            self.saver.save(self.carry)

    def result(self, wanted: int, wrong_gradient: int) -> Result:
        """The result of the draws made, which are fewer than `wanted` after Ctrl-C."""
        _, states, tuning, made, moments, first_positions = self.carry
        assert states is not None and tuning is not None
        count, notes, chains = min(made, wanted), [], slice(self.options.num_chains)
        if count < wanted:
            message = (
                f"The run was interrupted after {count} of {wanted} draws, which are returned."
            )
            notes.append(Finding("interrupted", None, message))
        if self.saver.failure:
            message = (
                f"The checkpoint could not be brought up to date ({self.saver.failure}). The "
                "last good one remains. The draws are not affected: keep them with result.save."
            )
            notes.append(Finding("checkpoint", None, message))
        moments = jax.tree.map(lambda x: x[chains], fetch(moments))
        draws, stats = self.recorder.draws(count), self.recorder.stats(count)
        outcome = Outcome(draws, moments, stats, first_positions, states)
        tuning = tuning._replace(facts=tuning.facts._replace(wrong_gradient=wrong_gradient))
        return result_of(self.options, tuning, outcome, self.options.origin.points, tuple(notes))

    def sampling_ring(self) -> Ring:
        """The shapes of a chunk. Where warm-up's ring will do, so will its program."""
        placement, space, own = self.chains.placement, self.chains.space, self.warmup.ring
        budget = _CHUNK_BYTES * (_LARGER_IF_VECTORISED if placement.vectorised else 1)
        position_bytes, kept_bytes = (
            space.dimension * space.dtype.itemsize,
            self.options.keep.num_bytes,
        )
        draw_bytes = max(position_bytes, kept_bytes) * placement.num_chains
        rows = int(np.clip(budget // draw_bytes, 1, _MOST_ROWS))
        if own is not None and self.options.params is None and self.warmup.budget > 0:
            long_enough = rows < _WORTH_A_PROGRAM * own.capacity
            fits = own.capacity <= rows or kept_bytes <= _WORTH_A_PROGRAM * position_bytes
            if long_enough and fits:
                return own
        return self.chains.ring_shapes(rows, motions=False)

    def _warm(self, show: Show) -> Carry:
        underway: Any = self.warmup.advance(self.carry.underway)
        if isinstance(underway, Finished):
            moments = empty_moments(self.options.keep, self.chains.placement.num_chains)
            return Carry(None, *underway, 0, moments, underway.states.position)
        num_steps, details = self.warmup.status(underway)
        budget = self.warmup.budget
        show("warm-up", num_steps, None if budget == OPEN_ENDED else budget, details)
        return Carry(underway)

    def _show(self, show: Show, num_draws: int) -> None:
        assert self.carry.tuning is not None
        count = min(self.carry.num_draws, num_draws)
        step_size = np.mean(jax.tree.leaves(self.carry.tuning.params)[0])
        diverged = np.count_nonzero(self.recorder.stats(count)["diverged"])
        details = {"step size": f"{step_size:.3g}", "divergences": diverged}
        show("sampling", count, num_draws, details)

    def _draw(self, wanted: int) -> Carry:
        _, states, tuning, done, moments, _ = self.carry
        chains, sampler = self.chains, self.options.sampler
        assert states is not None and tuning is not None
        require_thin(self.options.thin, int(tuning.stride))
        rules = None
        if isinstance(sampler, Recipe):
            sampler = sampler.for_params(tuning.params)
            rules = sampler.rules
        movers, metric = movers_for(chains.words, states, tuning.params, rules)
        together = rules is not None and not is_per_chain(tuning.params)

        rings, self._rings = self._rings or chains.empty_rings(self.sampling_ring()), []
        stride, capacity = self.options.thin * int(tuning.stride), rings[0].capacity
        count = min(wanted, capacity - done % capacity, chains.affordable_draws(stride))
        first_step = (int(tuning.num_steps) + done * stride) % 2**31
        request = Request(first_step, done % capacity, count * stride, stride)
        move = Move(sampler, Steering.frozen(), metric, together)
        movers, self._rings = chains.advance(move, movers, request, rings)
        moments = self.recorder.add(self._rings, done, count, stride, moments)
        return self.carry._replace(states=movers.states, num_draws=done + count, moments=moments)


class _NoCheckpoint:
    failure: OSError | None = None

    def save(self, carry: Carry, only_if_due: bool = False) -> None:
        """There is nowhere to write."""
