"""The default warm-up's trajectory length against one learned by `adapt.chees`, for MAMS.

ChEES gets the warm-up's metric, acceptance and final positions, and 400 steps of its own. The
figure is the least bulk or tail ESS per gradient of the sampling alone: the median over seeds.
"""

import warnings
from itertools import product

import numpy as np

import hmckit
from benchmarks import harness
from benchmarks.models import load
from benchmarks.scoring import score
from hmckit import adapt

TARGETS = ["german_credit", "eight_schools", "latent_gp"]


def both(posterior, num_chains, seed):
    def sample(**options):
        options |= {"num_draws": max(100, 4000 // num_chains), "args": posterior.args}
        result = hmckit.sample(seed, posterior.logdensity, progress=False, **options)
        spent = result.stats["num_gradients"].sum()
        return result, score(posterior, result.draws, spent)["ess_per_gradient"]

    default, rate = sample(sampler="mams", initial_positions=posterior.starts(seed, num_chains))
    acceptance = round(float(default.stats["acceptance"].mean()), 2)
    tuner = adapt.chain(
        adapt.dual_averaging(acceptance, axis_name="chains"), adapt.chees(axis_name="chains")
    )
    params = default.params._replace(length=np.sqrt(posterior.dimension))
    sampler = hmckit.Sampler(hmckit.mams, tuner, params)
    return rate, sample(sampler=sampler, num_warmup=400, initial_positions=default.draws[:, -1])[1]


def row(name, num_chains, seeds):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hmckit.SamplingWarning)
        default, chees = np.median([both(load(name), num_chains, seed) for seed in seeds], axis=0)
    return {"posterior": name, "chains": num_chains, "default": default, "ChEES": chees}


def run(full):
    if not full:
        return [row("eight_schools", 4, range(1))]
    cases = [*product(TARGETS, (1, 4)), ("eight_schools", 1000)]
    return [row(*case, harness.seeds(3)) for case in cases]
