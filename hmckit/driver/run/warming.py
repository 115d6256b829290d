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
from hmckit.adapt.default.state import OPEN_ENDED, Movers, Progress, Stage, Warming, with_movers
from hmckit.adapt.funnels import trial as trials
from hmckit.adapt.funnels.trial import Trial
from hmckit.base import Numeric, Params, PyTree, State
from hmckit.driver.devices.chains import Chains, Move
from hmckit.driver.devices.placement import fetch
from hmckit.driver.devices.programs import Inputs, Program, family, form_of
from hmckit.driver.model.recipes import Recipe
from hmckit.driver.model.tuned import Tuning, in_dtype
from hmckit.driver.run.probing import Prober, straightened
from hmckit.dynamics.metrics import Straightened
from hmckit.tracing import settings

_running_form_on_device = jax.jit(running_form, static_argnums=1)


class Underway(NamedTuple):
    """The default warm-up between two calls. Its `progress` is always on the host."""

    warming: Warming
    rings: list[Ring]
    trial: Trial = Trial()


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
        move, movers = self._move(warming, Trial())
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
        (warming, rings, trial), progress = underway, underway.warming.progress
        request = machine.plan(progress)
        if progress.stage == Stage.DONE:
            return self._finished(underway)
        if request.num_steps <= 0:
            underway = underway._replace(warming=self._review(underway))
            return self._try_maps(underway) if progress.stage == Stage.POOLED else underway
        most = self.chains.affordable_draws(int(request.stride)) * request.stride
        request = request._replace(num_steps=min(request.num_steps, np.int32(most)))
        movers, rings = self.chains.advance(*self._move(warming, trial), request, rings)
        return Underway(machine.after_block(warming, movers, request), rings, trial)

    def status(self, underway: Underway) -> tuple[int, dict[str, Any]]:
        """The steps taken, and what else a progress bar shows."""
        progress = underway.warming.progress
        return int(progress.num_steps), {
            "stage": "finding the typical set" if progress.stage < Stage.POOLED else "tuning",
            "step size": f"{progress.step_size:.3g}",
            "divergences": f"{progress.failures:.0%}",
        }

    def freeze(self, underway: Underway) -> tuple[State, Any]:
        """The states, and all else as data for a checkpoint."""
        warming, rings, trial = underway
        ring = self.placement.join(fetch(rings)) if warming.progress.num_draws else None
        return warming.chains.movers.states, (with_movers(warming, states=None), ring, trial)

    def thaw(self, states: State, frozen: Any) -> Underway:
        warming, ring, *trial = frozen
        rings = self.chains.empty_rings(self.ring) if ring is None else self.placement.split(ring)
        if not self.placement.in_numpy:
            warming = warming._replace(chains=self.placement.put(warming.chains, by_chain=True))
        return Underway(with_movers(warming, states=states), rings, *trial)

    def _setup_for(self, recipe: Recipe) -> Setup:
        count, dimension = self.placement.num_chains, self.chains.space.dimension
        return Setup(recipe.rules, dimension, count, self.placement.axis_name)

    def _current(self, progress: Progress) -> tuple[Recipe, Setup]:
        if progress.fell_back and self.recipe.fallback:
            return self.recipe.fallback, self._setup_for(self.recipe.fallback)
        return self.recipe, self.setup

    def _move(self, warming: Warming, trial: Trial) -> tuple[Move, Movers]:
        recipe, setup = self._current(warming.progress)
        if warming.progress.stage == Stage.ALONE:
            return Move(self.recipe, Steering.scout()), machine.scouts(warming)
        steering = Steering.pooled(setup, warming.progress)
        move = Move(recipe, steering, self._metric(warming, trial), together=True)
        return move, warming.chains.movers

    def _metric(self, warming: Warming, trial: Trial) -> Any:
        form = running_form if self.placement.in_numpy else _running_form_on_device
        linear = form(warming.metric, int(warming.progress.rank))
        return Straightened(trial.map, linear) if trial.map else linear

    def _try_maps(self, underway: Underway) -> Underway:
        """Look for funnels if it is time, and at the end drop a map that has not paid."""
        (warming, rings, trial), progress = underway, underway.warming.progress
        if progress.stage == Stage.ALONE:  # the chains have parted, and will pool again
            return Underway(warming, rings, trial._replace(looked_at=0))
        may_fit = trials.may_fit(self.setup, trial, progress)
        if (may_fit or not trial.map) and trials.is_due(self.setup, trial, progress):
            prober, num_draws = Prober(self.chains), int(progress.num_draws)
            found = prober.survey(rings, num_draws, trial.map)
            spent = trial.num_gradients + prober.num_gradients
            trial = trial._replace(
                necks=found.necks or trial.necks, looked_at=num_draws, num_gradients=spent
            )
            if found.map and may_fit:
                return self._begin_with(found.map, Underway(warming, rings, trial))
        if trial.map and progress.stage == Stage.DONE:
            efficiency = trials.efficiency(self._current(progress)[1], progress)
            if not trials.has_paid(trial, self._current(trial.plain[0])[1], efficiency):
                warming = Warming(warming.chains, trials.put_back(trial, progress), trial.plain[1])
                trial = trial._replace(map=(), looked_at=OPEN_ENDED, num_fits=trials.MAX_FITS)
                warming = self._resumed(warming)
        return Underway(warming, rings, trial)

    def _begin_with(self, layers: Any, underway: Underway) -> Underway:
        (warming, rings, trial), progress = underway, underway.warming.progress
        trial = trial._replace(
            map=in_dtype(layers, self.chains.space.dtype),
            plain=trial.plain or (progress, fetch(warming.metric)),
            looked_at=0,
            num_fits=trial.num_fits + 1,
        )
        warming = warming._replace(progress=trials.before_refit(progress))
        warming = self._review(Underway(warming, rings, trial))
        warming = warming._replace(progress=trials.afresh(self.setup, warming.progress))
        return Underway(self._resumed(warming), rings, trial)

    def _resumed(self, warming: Warming) -> Warming:
        setup = self._current(warming.progress)[1]

        def resume(each: PyTree, shared: PyTree, _: None) -> PyTree:
            resumed = trials.resume(setup, Warming(each, *shared))
            return resumed.chains, resumed[1:], None

        return self._between_blocks(("resume", setup), resume, Inputs(warming.chains, warming[1:]))

    def _review(self, underway: Underway) -> Warming:
        (warming, rings, trial), stage = underway, Stage(int(underway.warming.progress.stage))
        chains, setup, placement = self.chains, self._current(warming.progress)[1], self.placement
        rings = fetch(rings) if placement.in_numpy else rings
        rings = straightened(trial.map, rings, int(warming.progress.num_draws))
        if placement.in_numpy:
            return machine.review(setup, stage, warming, rings, chains.states_at)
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

    def _finished(self, underway: Underway) -> Finished:
        warming, rings, trial = underway
        movers, progress, given = warming.chains.movers, warming.progress, self.given
        params = given or Params(
            progress.step_size[()], progress.length[()], fetch(self._metric(warming, trial))
        )
        recipe = self.recipe.for_params(params)
        moved, spent = fetch((warming.chains.trapped, movers.num_gradients))
        moved = moved[: self.chains.options.num_chains]
        setup = self._setup_for(recipe)
        tuning = Tuning.after(setup, progress, params, bool(given), moved, spent)
        neck_at = -1 if trial.map else trials.missed_neck(setup, trial, progress)
        prober = Prober(self.chains)
        if neck_at < 0 and trials.can_probe(setup, progress):  # it may be one that no map fits
            step = trials.BENEFIT_OF_DOUBT * setup.time_per_gradient(params.step_size)
            neck_at = prober.blocked_scale(rings, int(progress.num_draws), params.metric, step)
        tuning = tuning._replace(
            num_gradients=tuning.num_gradients + trial.num_gradients + prober.num_gradients,
            facts=tuning.facts._replace(neck_at=neck_at),
            fell_back=recipe is not self.recipe,
        )
        return Finished(movers.states, tuning)


def _as_warming(outputs: Inputs) -> Warming:
    progress, *others = outputs.shared
    return Warming(outputs.each, fetch(progress), *others)
