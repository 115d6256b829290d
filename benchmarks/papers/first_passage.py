"""The microcanonical paper's measure: 200 over the gradients spent when b₂ first falls to 0.1."""

from collections.abc import Callable
from functools import partial
from itertools import product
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


def climb(run, guess, num_seeds, budget):
    """Climb a coarse grid of (step size, length), then a fine one. An infinite length stays so."""
    seeds = range(FIRST_SEARCH_SEED, FIRST_SEARCH_SEED + num_seeds)
    scores = {}

    def score(setting):
        if setting not in scores:
            # A run that takes twice as long as the best so far can be cut short.
            patience = min(budget, 2 * WORTH / max([1e-9, *scores.values()]))
            scores[setting] = np.mean([run(seed, setting, patience).promise for seed in seeds])
        return scores[setting]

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


def survey(run, guess, num_seeds, budget):
    """The best of a wide grid, and its ESS there: for targets where luck misleads `climb`."""
    seeds, best, best_ess = range(FIRST_SEARCH_SEED, FIRST_SEARCH_SEED + num_seeds), guess, 0.0
    for factors in product(1.3 ** np.arange(-1, 6), 2.5 ** np.arange(-2, 2)):
        setting = scaled(guess, factors)
        ess = np.mean([passage.ess for passage in passages(run, setting, seeds, budget / 2)])
        if ess > best_ess:
            best, best_ess = setting, ess
    return best, best_ess


def scaled(setting, factors):
    return tuple(float(f"{value:.3g}") for value in np.multiply(setting, factors))


def passages(run, setting, seeds, budget):
    """A run for each seed. Give up if none of the first 30%, and at least three, arrives."""
    found = []
    for seed in seeds:
        found.append(run(seed, setting, budget))
        if len(found) >= max(3, 0.3 * len(seeds)) and not any(passage.ess for passage in found):
            break
    return found


def tuned_passages(run, search, guess, seeds, budget):
    """Search for a setting on `seeds[0]` seeds, then score it on `seeds[1]` fresh ones."""
    setting, searched = search(run, guess, seeds[0], budget / 2) if search else (guess, None)
    found = passages(run, setting, range(seeds[1]), budget)
    return {
        "setting": setting,
        "searched": searched,
        "ess": [passage.ess for passage in found],
        "b2": [passage.b2 for passage in found],
    }
