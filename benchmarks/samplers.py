"""Least bulk or tail ESS per gradient of each of hmckit's samplers, at its defaults.

Four chains of 1,000 draws, warm-up counted: the median over seeds. A star marks a cell in which
some run was not right.
"""

import warnings

import numpy as np

import hmckit
from benchmarks.models import load
from benchmarks.scoring import score

SAMPLERS = [
    "auto",
    "mams",
    "hmc",
    "fdhmc",
    "nuts",
    "mclmc",
    "mchmc",
    "adaptive_step_hmc",
    "billiard",
]
TARGETS = ["german_credit", "eight_schools", "latent_gp"]


def cell(sampler, posterior, num_seeds):
    scores = []
    for seed in range(num_seeds):
        options = {"initial_positions": posterior.starts(seed), "args": posterior.args}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hmckit.SamplingWarning)
            result = hmckit.sample(
                seed, posterior.logdensity, sampler=sampler, progress=False, **options
            )
        scores.append(score(posterior, result.draws, result.num_gradients))
    star = "" if all(found["right"] for found in scores) else "*"
    return f"{np.median([found['ess_per_gradient'] for found in scores]):.2g}{star}"


def run(full):
    names, num_seeds = (TARGETS, 3) if full else (TARGETS[:1], 1)
    return [
        {"sampler": sampler} | {name: cell(sampler, load(name), num_seeds) for name in names}
        for sampler in SAMPLERS
    ]
