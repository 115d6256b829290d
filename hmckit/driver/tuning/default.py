"""The default warm-up: approach alone, tune pooled, and change kernel if that fails."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hmckit.adapt.fisher_fit import ALWAYS_DENSE
from hmckit.base import Params, State
from hmckit.driver.chains import Chains
from hmckit.driver.recipes import KernelFactory, Recipe, in_one_program
from hmckit.driver.tuning import approach, ascent, lengths, pooled
from hmckit.driver.tuning.approach import Approach
from hmckit.driver.tuning.pooled import Pooled

_ASCENTS = (12, 24, 48)  # the draws of the approach after which stalled chains are lifted


class Tuned(NamedTuple):
    """What a warm-up hands to sampling."""

    params: Any
    stride: int = 1
    used_fallback: bool = False
    capped: bool = False
    moved: tuple[int, ...] = ()
    bias: tuple[float, int] | None = None  # predicted for the worst coordinate, and which


class Warming(NamedTuple):
    """The chains and their tuning between two steps. It is plain data, for checkpoints."""

    states: State
    stage: Any
    num_steps: int = 0
    num_gradients: int = 0

    def step(
        self, chains: Chains, kernel: KernelFactory, stride: int = 1
    ) -> tuple["Warming", dict[str, np.ndarray]]:
        """Make one draw of each chain under the stage's `Params`."""
        params = self.stage.params
        block = chains.advance(kernel, self.states, params, self.num_steps, slice(0, 1), stride)
        statistics = {name: x[:, 0] for name, x in block.statistics.items()}
        spent = self.num_gradients + int(statistics["num_gradients"].sum(dtype=float))
        return Warming(block.states, self.stage, self.num_steps + stride, spent), statistics


class DefaultWarmup:
    """Runs `num_warmup` steps, or as many as the target needs. Given `params` are only used."""

    def __init__(self, chains: Chains, recipe: Recipe, num_warmup: int | None, params: Any):
        self.chains, self.recipe, self.given = chains, recipe, params
        self.budget = np.inf if num_warmup is None else num_warmup
        small = sum(map(math.prod, chains.model.layout.shapes)) <= ALWAYS_DENSE
        if small and not chains.placement.vectorised:
            self.recipe = in_one_program(recipe)
        self.first_kernel = self.recipe.scout

    def prepare(self, example: State) -> None:
        """Start compiling, while the starting points are being found."""
        if self.budget > 0:
            stage = approach.start(example)
            self.chains.prepare(self.recipe.scout, example, stage.params)
            if self.given is None and self._continues(self.recipe, example):
                params = pooled.start(self.recipe, stage, example).params
                self.chains.prepare(self.recipe.kernel, example, params)

    def start(self, states: State, num_gradients: int) -> Warming:
        run = Warming(states, approach.start(states), 0, num_gradients)
        return run if self.budget > 0 else self._hand_over(run)

    @np.errstate(all="ignore")  # a runaway chain is reported at the end, not as an overflow
    def advance(self, run: Warming) -> Warming:
        if isinstance(run.stage, Approach):
            run, statistics = run.step(self.chains, self.recipe.scout)
            run = run._replace(stage=approach.update(run.stage, run.states, statistics))
            if run.stage.num_draws in _ASCENTS and run.num_steps < self.budget / 4:
                run = self._lift_stalled(run)
            if self.given is None:
                over = run.stage.done or run.num_steps >= self.budget / 2
            else:
                over = run.stage.done if self.budget == np.inf else run.num_steps == self.budget
            return self._hand_over(run) if over else run

        recipe = self.recipe_for(run.stage)
        stride = lengths.stride(recipe, run.stage.params) if recipe.tolerance else 1
        run, statistics = run.step(self.chains, recipe.kernel, int(min(stride, self._left(run))))
        statistics["diverged"] = statistics["diverged"] / stride
        left = np.ceil(self._left(run) / stride)
        stage = pooled.update(recipe, run.stage, run.states, statistics, left)
        if stage.status == "split" and run.num_steps < approach.MAX_DRAWS:
            states = self.chains.init(self.recipe.scout, run.states.position)
            spent = run.num_gradients + len(states.position)
            return Warming(states, approach.start(states, stage.moved), run.num_steps, spent)
        if stage.status == "split":
            stage = stage._replace(status="learning", agreed=False)
        if stage.used_fallback and not run.stage.used_fallback:
            return self._switch(run._replace(stage=stage), self.recipe_for(stage))
        return run._replace(stage=self._tuned(stage) if stage.status == "done" else stage)

    def recipe_for(self, stage: Any) -> Recipe:
        """The recipe whose kernel runs in a stage after the approach."""
        return self.recipe.fallback if self.recipe.fallback and stage.used_fallback else self.recipe

    def kernel_for(self, stage: Any) -> KernelFactory:
        """The kernel that the chains' states belong to."""
        return self.recipe.scout if isinstance(stage, Approach) else self.recipe_for(stage).kernel

    def _lift_stalled(self, run: Warming) -> Warming:
        which = ascent.stalled(run.stage.history)
        if not which.any() or self.recipe.options.get("bounds") is not None:
            return run
        lifted = ascent.ascend(partial(self.chains.init, self.recipe.scout), run.states, which)
        run = run._replace(num_gradients=run.num_gradients + ascent.NUM_STEPS * len(which))
        # A log density may be low by a mere constant. Then there is little to gain.
        if not (lifted.logdensity > 0.5 * run.states.logdensity)[which].any():
            return run
        return run._replace(states=lifted, stage=approach.start(lifted, run.stage.moved))

    def _hand_over(self, run: Warming) -> Warming:
        ended, states = approach.rescue(run.stage, run.states)
        stage: Pooled | Tuned
        if self.given is not None:
            # Tuning that came from the fallback is marked by having no length.
            fell_back = self.recipe.fallback is not None and np.isinf(self.given.length).all()
            stride = 1 if fell_back else lengths.stride(self.recipe, self.given)
            stage = Tuned(self.given, stride, bool(fell_back), ended.capped, ended.moved)
        else:
            stage = pooled.start(self.recipe, ended, states)
            stage = stage if self._left(run) else self._tuned(stage)
        return self._switch(run._replace(states=states, stage=stage), self.recipe_for(stage))

    def _switch(self, run: Warming, recipe: Recipe) -> Warming:
        if self._continues(recipe, run.states):
            return run
        states = self.chains.init(recipe.kernel, run.states.position)
        return run._replace(states=states, num_gradients=run.num_gradients + len(states.position))

    def _tuned(self, stage: Pooled) -> Tuned:
        recipe, (step_size, length, metric) = self.recipe_for(stage), stage.params
        params = Params(float(step_size), float(length), metric)
        bias = stage.bias and (stage.bias[0] * params.step_size**2, stage.bias[1])
        if recipe.tolerance and bias is None:  # no review saw the chains at rest
            bias = (np.inf, 0)
        stride = lengths.stride(recipe, params)
        return Tuned(params, stride, stage.used_fallback, stage.capped, stage.moved, bias)

    def _left(self, run: Warming) -> Any:
        return self.budget - run.num_steps

    @staticmethod
    def _continues(recipe: Recipe, states: State) -> bool:
        """Whether a kernel can carry on from the scout's states, with no `init` of its own."""
        return recipe.name in ("hmc", "nuts", "mams") and states.position.shape[1] > 1
