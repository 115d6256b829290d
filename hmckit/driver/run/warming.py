"""Step a warm-up from the host, so that progress, Ctrl-C and checkpoints get their turn."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.adapt.default import machine
from hmckit.adapt.default.history import Ring
from hmckit.adapt.default.metric import running_form
from hmckit.adapt.default.pace import Steering
from hmckit.adapt.default.setup import Setup
from hmckit.adapt.default.state import OPEN_ENDED, Movers, Stage, Warming, with_movers
from hmckit.base import Numeric, Params, PyTree, State
from hmckit.driver.devices.chains import Chains, Move
from hmckit.driver.devices.placement import fetch
from hmckit.driver.devices.programs import Inputs, Program, family, form_of
from hmckit.driver.model.recipes import Recipe
from hmckit.driver.model.tuned import Tuning, in_dtype
from hmckit.tracing import settings

_running_form_on_device = jax.jit(running_form, static_argnums=1)


class Underway(NamedTuple):
    """The default warm-up between two calls. Its `progress` is always on the host."""

    warming: Warming
    rings: list[Ring]


class Finished(NamedTuple):
    states: State
    tuning: Tuning


class DefaultWarmup:
    """Runs `num_warmup` steps, or as many as the target needs. Given `params` are only used."""

    def __init__(self, chains: Chains, recipe: Recipe):
        self.chains, self.recipe, self.placement = chains, recipe, chains.placement
        self.given = in_dtype(fetch(chains.options.params), chains.space.dtype)
        self.budget = OPEN_ENDED if chains.options.num_warmup is None else chains.options.num_warmup
        self.setup = self._setup_for(recipe)
        self.ring = chains.ring_shapes(self.setup.ring_rows, motions=True)
        self._reviews = (
            {} if self.placement.in_numpy else family((self.setup, self.placement, settings()))
        )

    def prepare(self, states: State) -> list[Program]:
        """Trace the first program, given the shapes of a group's states."""
        if self.budget == 0:
            return []
        blank = jax.tree.map(lambda x: np.ones((1, *x.shape[1:]), x.dtype), states)
        warming = machine.start(
            self.setup, self.chains.words[:1], blank, np.zeros(1, np.int32), 1, False
        )
        move, movers = self._move(warming)
        return [self.chains.mover(move, movers, machine.plan(warming.progress), self.ring)[0]]

    def start(self, states: State, spent: Numeric) -> Underway:
        def start(each: PyTree, shared: PyTree, _: None) -> PyTree:
            warming = machine.start(self.setup, *each, *shared)
            return warming.chains, warming[1:], None

        scalars = np.int32(self.budget), np.bool_(self.given is not None)
        warming = self._between_blocks(
            "start", start, Inputs((self.chains.words, states, spent), scalars)
        )
        return Underway(warming, self.chains.empty_rings(self.ring))

    def advance(self, underway: Underway) -> Underway | Finished:
        """Run some of the next block, or else the review that is due."""
        (warming, rings), progress = underway, underway.warming.progress
        request = machine.plan(progress)
        if progress.stage == Stage.DONE:
            return self._finished(warming)
        if request.num_steps <= 0:
            return Underway(self._review(Stage(int(progress.stage)), warming, rings), rings)
        most = self.chains.affordable_draws(int(request.stride)) * request.stride
        request = request._replace(num_steps=min(request.num_steps, np.int32(most)))
        movers, rings = self.chains.advance(*self._move(warming), request, rings)
        return Underway(machine.after_block(warming, movers, request), rings)

    def status(self, underway: Underway) -> tuple[int, dict[str, Any]]:
        """The steps taken, and what else a progress bar shows."""
        progress = underway.warming.progress
        if progress.stage < Stage.POOLED:
            return int(progress.num_steps), {"stage": "finding the typical set"}
        return int(progress.num_steps), {
            "stage": "tuning",
            "step size": f"{progress.step_size:.3g}",
        }

    def freeze(self, underway: Underway) -> tuple[State, Any]:
        """The states, and all else as data for a checkpoint."""
        warming, rings = underway
        ring = self.placement.join(fetch(rings)) if warming.progress.num_draws else None
        return warming.chains.movers.states, (with_movers(warming, states=None), ring)

    def thaw(self, states: State, frozen: Any) -> Underway:
        warming, ring = frozen
        rings = self.chains.empty_rings(self.ring) if ring is None else self.placement.split(ring)
        if not self.placement.in_numpy:
            warming = warming._replace(chains=self.placement.put(warming.chains, by_chain=True))
        return Underway(with_movers(warming, states=states), rings)

    def _setup_for(self, recipe: Recipe) -> Setup:
        count, dimension = self.placement.num_chains, self.chains.space.dimension
        return Setup(recipe.rules, dimension, count, self.placement.axis_name)

    def _current(self, warming: Warming) -> tuple[Recipe, Setup]:
        if warming.progress.fell_back and self.recipe.fallback:
            return self.recipe.fallback, self._setup_for(self.recipe.fallback)
        return self.recipe, self.setup

    def _move(self, warming: Warming) -> tuple[Move, Movers]:
        recipe, setup = self._current(warming)
        if warming.progress.stage == Stage.ALONE:
            return Move(self.recipe, Steering.scout()), machine.scouts(warming)
        steering = Steering.pooled(setup, warming.progress)
        return Move(recipe, steering, self._metric(warming), together=True), warming.chains.movers

    def _metric(self, warming: Warming) -> Any:
        form = running_form if self.placement.in_numpy else _running_form_on_device
        return form(warming.metric, int(warming.progress.rank))

    def _review(self, stage: Stage, warming: Warming, rings: list[Ring]) -> Warming:
        chains, setup, placement = self.chains, self._current(warming)[1], self.placement
        if placement.in_numpy:
            return machine.review(setup, stage, warming, fetch(rings), chains.states_at)
        factory, layout = self.recipe.kernel, chains.space.layout

        def review(logdensity: Any, each: PyTree, shared: PyTree, rings: list[Ring]) -> PyTree:
            def evaluate(positions: jax.Array) -> State:
                init = functools.partial(machine.init_states, factory(logdensity), layout)
                return placement.over_chains(init, each.movers.words, positions)

            reviewed = machine.review(setup, stage, Warming(each, *shared), rings, evaluate)
            return reviewed.chains, reviewed[1:], None

        inputs = Inputs(warming.chains, warming[1:], rings)
        if stage != Stage.LIFTING:  # no other review calls the density, so any model can reuse it
            return self._between_blocks((stage, setup), functools.partial(review, None), inputs)
        program = chains.program((stage, setup), review, inputs)
        return _as_warming(program(inputs.each, (inputs.shared, chains.constants), rings))

    def _between_blocks(self, name: Any, function: Any, inputs: Inputs) -> Warming:
        if self.placement.in_numpy:
            return _as_warming(Inputs(*function(*inputs)))
        key = name, form_of(inputs), self.chains.space.dtype
        if key not in self._reviews:
            self._reviews[key] = Program(self.placement, function, inputs)
        return _as_warming(self._reviews[key](*inputs))

    def _finished(self, warming: Warming) -> Finished:
        (movers, _, _, moved), progress, given = warming.chains, warming.progress, self.given
        params = given or Params(
            progress.step_size[()], progress.length[()], fetch(self._metric(warming))
        )
        recipe, (moved, spent) = (
            self.recipe.for_params(params),
            fetch((moved, movers.num_gradients)),
        )
        moved = moved[: self.chains.options.num_chains]
        tuning = Tuning.after(self._setup_for(recipe), progress, params, bool(given), moved, spent)
        return Finished(movers.states, tuning._replace(fell_back=recipe is not self.recipe))


def _as_warming(outputs: Inputs) -> Warming:
    progress, *others = outputs.shared
    return Warming(outputs.each, fetch(progress), *others)
