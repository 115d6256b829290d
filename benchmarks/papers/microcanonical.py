"""Microcanonical HMC, Table 1 and Figures 6 and 7: ESS per gradient, with tuning not counted.

ESS is 200 over the gradients spent when b₂ first falls to 0.1. The step size and length are
searched on some seeds, and scored on others: the mean ± the sd over seeds, where a run that does
not arrive within its budget counts as 0. If none arrives, the figure is a bound. "Best of grid"
is the chosen setting's figure on the seeds that chose it, which shows what selection adds.
"""

import math
from functools import cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import hmckit
from benchmarks import harness, models
from benchmarks.models.classics import NU_MEAN, SIGMA_MEAN
from benchmarks.papers.first_passage import (
    WORTH,
    Problem,
    climb,
    passage_runner,
    survey,
    tuned_passages,
)
from hmckit import adapt, targets
from hmckit.dynamics.hamiltonians import newtonian, variable_mass
from hmckit.dynamics.integrators import leapfrog, minimal_norm, yoshida

# Where the search starts (a leapfrog step and a length), and a run's budget of gradients.
TARGETS = {
    "ill_conditioned": ((2.5, 20), 50_000),
    "bimodal": ((4, 15), 50_000),
    "rosenbrock": ((0.3, 20), 400_000),
    "funnel": ((0.5, 20), 200_000),
    "sparse_german_credit": ((0.3, 10), 200_000),
    "volatility": ((0.5, 25), 50_000),
}
PUBLISHED = {  # in the order of TARGETS
    "MCLMC, balanced": [None] * len(TARGETS),
    "MCLMC, minimal norm": [0.110, 0.064, 0.0033, 0.021, 0.0099, 0.023],
    "MCLMC, leapfrog": [0.075, 0.047, 0.0031, 0.013, 0.0105, 0.016],
    "bounces": [0.039, 0.039, 0.0030, 0.021, 0.0040, 0.014],
    "bounces, q = 2": [0.025, 0.041, 0.0005, 0.0001, 0.0003, 0.00001],
    "no bounce": [0, 0, 0.0012, 0, 0.0019, 0],
    "ESH": [0, 0, 0.0004, 0.001, 0.0003, 0],
    "NUTS": [0.012, 0.008, 0.0015, 0.006, 0.0014, 0.006],
    "unadjusted HMC": [0.031, 0.019, 0.0051, 0.004, 0.0025, 0.002],
}
_bounces = partial(hmckit.mchmc, integrator=leapfrog, hamiltonian=variable_mass)
KERNELS = {
    "MCLMC, balanced": hmckit.mclmc,  # our default, which is not in the paper
    "MCLMC, minimal norm": partial(hmckit.mclmc, integrator=minimal_norm, weighted=True),
    "MCLMC, leapfrog": partial(hmckit.mclmc, integrator=leapfrog, weighted=True),
    "bounces": _bounces,
    "bounces, q = 2": partial(hmckit.mchmc, integrator=yoshida, hamiltonian=newtonian),
    "no bounce": _bounces,
    "ESH": _bounces,
    "NUTS": hmckit.nuts,
    "unadjusted HMC": partial(hmckit.hmc, adjusted=False),
}
# On these a few lucky seeds carry the mean, so they get a whole grid and more seeds.
NOISY = ["bimodal", "funnel"]
ESH_CHAINS = 500  # The table gives no number. This is that of the paper's Figure 3.
NUTS_WARMUP = 500
# Families of targets for Figure 6, with the start of the search at d = 100.
FAMILIES = {
    "standard normal": (targets.standard_normal, (6, 10)),
    "κ = 100": (partial(targets.ill_conditioned_gaussian, seed=None), (2.5, 20)),
    "Rosenbrock, Q = 0.5": (partial(targets.rosenbrock, ridge_variance=0.5), (1.5, 40)),
}


class Size(NamedTuple):
    targets: list
    samplers: list
    seeds: tuple  # to search, and to score
    seeds_with_data: tuple  # the same, for the two costly targets
    dimensions: tuple = ()
    condition_numbers: tuple = ()


SIZES = {
    "quick": Size(["ill_conditioned"], list(KERNELS)[1:3], (3, 10), ()),
    "full": Size(
        list(TARGETS),
        list(KERNELS),
        (5, 10),
        (2, 10),
        (50, 200, 800, 3200),
        (1, 10, 100, 1000, 10_000, 100_000),
    ),
}
SYNTHETIC = {
    "ill_conditioned": targets.ill_conditioned_gaussian,
    "bimodal": targets.bimodal,
    "rosenbrock": targets.rosenbrock,
    "funnel": targets.funnel,
}
# The models' `constrain`, in JAX.
CONSTRAIN = {
    "sparse_german_credit": lambda x: jnp.append(jnp.exp(x[:26]), x[26:]),
    "volatility": lambda x: jnp.append(x[:-2], jnp.exp(x[-2:]) * jnp.array([SIGMA_MEAN, NU_MEAN])),
}


@cache
def problem(name):
    if name in SYNTHETIC:
        return Problem.of(SYNTHETIC[name]())
    model = models.load(name)
    args = model.args_as(np.float32)
    starts = model.paper_start(np.random.default_rng(0), 2 * ESH_CHAINS)  # may search for a mode
    return Problem(
        lambda x: model.logdensity(x, *args),
        lambda rng, n: rng.choice(starts, n, replace=False),
        CONSTRAIN[name],
        model.second_moment,
    )


def stan_warmup(key, kernel, state, params):
    schedule = adapt.windows(NUTS_WARMUP)
    step_size = adapt.windowed(adapt.dual_averaging(0.8), schedule)
    tuner = adapt.chain(step_size, adapt.variance_metric(schedule=schedule))
    return hmckit.warmup(key, kernel, state, params, tuner, NUTS_WARMUP)


@harness.precision("float32")
def measure(target, sampler, search, guess, seeds, budget):
    """One sampler's record. `guess` is for MCLMC with leapfrog, and is converted for the others."""
    (step, length), speed = guess, math.sqrt(len(target.second_moment))
    guess = {
        "MCLMC, balanced": (2 * step, length),
        "MCLMC, minimal norm": (2 * step, length),
        "no bounce": (step, math.inf),
        "ESH": (step, math.inf),
        "NUTS": (step / speed, 1),
        "unadjusted HMC": (step / speed, length / speed),
    }.get(sampler, guess)
    run = passage_runner(
        target,
        KERNELS[sampler](target.logdensity),
        num_chains=ESH_CHAINS if sampler == "ESH" else 1,
        warm_up=stan_warmup if sampler == "NUTS" else None,
    )
    return tuned_passages(run, search, guess, seeds, budget)


def recorded(size, name, target, sampler, guess, budget):
    plan, search = SIZES[size], None if sampler == "NUTS" else climb
    seeds = plan.seeds_with_data if name in CONSTRAIN else plan.seeds
    if name in NOISY and sampler not in ("no bounce", "ESH"):
        seeds, search = (10, 40), search and survey
    compute = partial(measure, target, sampler, search, guess, seeds, budget)
    record = harness.measure("microcanonical", "hmckit", [size, name, sampler], compute)
    return record | {"bound": WORTH / budget, "best_of_grid": search is survey}


def columns(record):
    ess, (step, length) = np.array(record["ess"]), record["setting"]
    figure = f"{ess.mean():.2g} ± {ess.std(ddof=1):.1g}" if ess.any() else f"< {record['bound']:g}"
    searched = record["searched"] is not None
    return {
        "hmckit": figure,
        "arrived": f"{np.count_nonzero(ess)}/{ess.size}",
        "best of grid": f"{record['searched']:.2g}" if record["best_of_grid"] else None,
        "ε": step if searched else None,
        "L": length if searched else None,
    }


def table_1(size):
    rows = []
    for index, (name, (guess, budget)) in enumerate(TARGETS.items()):
        for sampler in SIZES[size].samplers if name in SIZES[size].targets else []:
            record = recorded(size, name, problem(name), sampler, guess, budget)
            labels = {"target": name, "sampler": sampler, "published": PUBLISHED[sampler][index]}
            rows.append(labels | columns(record))
    return rows


def exponent(xs, ys):
    return np.polyfit(np.log(xs), np.log(ys), 1)[0] if min(ys) > 0 else None


def by_dimension(size):
    """Figure 6: the best ε and L grow as √d, and the ESS does not depend on d."""
    dimensions, rows = SIZES[size].dimensions, []
    for family, (make, guess) in FAMILIES.items() if dimensions else []:
        records = [
            recorded(
                size,
                f"{family}, d = {d}",
                Problem.of(make(d)),
                "MCLMC, leapfrog",
                np.multiply(guess, math.sqrt(d / 100)),
                200_000,
            )
            for d in dimensions
        ]
        steps, lengths = np.transpose([record["setting"] for record in records])
        ess = [np.mean(record["ess"]) for record in records]
        rows.append(
            {"family": family}
            | {f"d = {d}": columns(r)["hmckit"] for d, r in zip(dimensions, records, strict=True)}
            | {"power of d in ESS (published 0)": exponent(dimensions, ess)}
            | {"in ε (0.5)": exponent(dimensions, steps)}
            | {"in L (0.5)": exponent(dimensions, lengths)}
        )
    return rows


def by_condition_number(size):
    """Figure 7, at d = 100. The paper draws κ^(−1/2) as a guide for NUTS."""
    kappas, rows = SIZES[size].condition_numbers, []
    for sampler, published in [("MCLMC, leapfrog", -0.38), ("NUTS", -0.5)] if kappas else []:
        records = [
            recorded(
                size,
                f"κ = {kappa}",
                Problem.of(targets.ill_conditioned_gaussian(condition_number=kappa)),
                sampler,
                (7 * kappa**-0.25, 10 * kappa**0.15),
                400_000,
            )
            for kappa in kappas
        ]
        ess = [np.mean(record["ess"]) for record in records]
        rows.append(
            {"sampler": sampler}
            | {f"κ = {k:,}": columns(r)["hmckit"] for k, r in zip(kappas, records, strict=True)}
            | {"power of κ": exponent(kappas, ess), "published": published}
        )
    return rows


def run(full):
    size = "full" if full else "quick"
    return [*table_1(size), *by_dimension(size), *by_condition_number(size)]
