"""The microcanonical paper's measure: 200 over the gradients spent when b₂ first falls to 0.1."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import hmckit
from hmckit.diagnostics import init_moments, second_moment_errors, update_moments
from hmckit.dynamics.noise import nth_key

THRESHOLD, WORTH = 0.1, 200
FIRST_SEARCH_SEED = 100  # Lower seeds are kept for scoring.
COARSE, FINE = (1.5, 2.5), (1.2, 1.6)  # The search's factors on the step size and the length.


class Problem(NamedTuple):
    logdensity: Callable
    start: Callable  # (rng, n) -> n positions
    to_scored: Callable
    second_moment: np.ndarray

    @classmethod
    def of(cls, target):
        """One of `hmckit.targets`, started from a standard normal."""

        def start(rng, n):
            return rng.normal(size=(n, target.dimension))

        return cls(target.logdensity, start, target.to_scored, target.scored_second_moment)


class Passage(NamedTuple):
    gradients: int
    b2: float

    @property
    def ess(self):
        return WORTH / self.gradients if self.b2 <= THRESHOLD else 0.0

    @property
    def promise(self):
        """`ess`, or a cautious extrapolation of it, so that a search can rank failures."""
        return self.ess or np.nan_to_num(WORTH / self.gradients * (THRESHOLD / self.b2) ** 2)


def passage_runner(problem, kernel, num_chains=1, warm_up=None):
    """`(seed, (step_size, length), budget) -> Passage`, compiled once.

    Several chains are averaged, and all their gradients count. Those of `warm_up` do not.
    """
    truth = np.float32(problem.second_moment)
    each = jax.vmap if num_chains > 1 else lambda function: function
    chains = (num_chains,) if num_chains > 1 else ()

    def begin(key, position, params):
        first, second = jax.random.split(key)
        state = kernel.init(first, position)
        if warm_up:
            state, params, _ = warm_up(second, kernel, state, params)
        return state, params, init_moments(truth)

    def advance(key, state, params, moments):
        state, info = kernel.step(key, state, params)
        moments = update_moments(moments, problem.to_scored(state.position) ** 2, info.log_weight)
        return (state, params, moments), info.num_gradients

    @jax.jit
    def passage(seed, starts, params, budget):
        first, keys = (jax.random.split(k, chains) for k in jax.random.split(jax.random.key(seed)))

        def step(carry):
            spent, _, number, walkers = carry
            walkers, cost = each(lambda key, walker: advance(nth_key(key, number), *walker))(
                keys, walkers
            )
            estimate = walkers[2].mean.reshape(num_chains, -1).mean(axis=0)
            return spent + cost.sum(), second_moment_errors(estimate, truth).b2, number + 1, walkers

        walkers = each(partial(begin, params=params))(first, starts.reshape(*chains, -1))
        return jax.lax.while_loop(
            lambda carry: (carry[0] < budget) & (carry[1] > THRESHOLD),
            step,
            (0, np.inf, 0, walkers),
        )[:2]

    def run(seed, setting, budget):
        starts = np.float32(problem.start(np.random.default_rng(seed), num_chains))
        gradients, b2 = passage(seed, starts, hmckit.Params(*np.float32(setting)), int(budget))
        return Passage(int(gradients), float(b2))

    return run


def search(run, guess, num_seeds, budget):
    """Climb a coarse grid of (step size, length), then a fine one. An infinite length stays so."""
    seeds = range(FIRST_SEARCH_SEED, FIRST_SEARCH_SEED + num_seeds)
    scores = {}

    def score(setting):
        if setting not in scores:
            # A run that takes twice as long as the best so far can be cut short.
            patience = min(budget, 2 * WORTH / max([1e-9, *scores.values()]))
            scores[setting] = np.mean([run(seed, setting, patience).promise for seed in seeds])
        return scores[setting]

    def scaled(setting, factors):
        return tuple(float(f"{value:.3g}") for value in np.multiply(setting, factors))

    best = scaled(guess, 1)
    for step, length in (COARSE, FINE):
        for move in np.array([(step, 1), (1, length)]):
            for factors in (1 / move, move):
                start = best
                for _ in range(5):
                    if score(best) >= score(scaled(best, factors)):
                        break
                    best = scaled(best, factors)
                if best != start:
                    break
    return best, scores[best]


def tuned_passages(run, guess, search_seeds, seeds, budget):
    """Search for a setting, then score it on fresh seeds. Stop if the first three all fail."""
    setting, searched = guess, None
    if search_seeds:
        setting, searched = search(run, guess, search_seeds, budget / 2)
    passages = []
    for seed in range(seeds):
        passages.append(run(seed, setting, budget))
        if seed == 2 and not any(passage.ess for passage in passages):
            break
    return {
        "setting": setting,
        "searched": searched,
        "ess": [passage.ess for passage in passages],
        "b2": [passage.b2 for passage in passages],
    }
