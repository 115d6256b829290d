"""Microcanonical HMC, Table 2: `sample(sampler="mclmc")` with one chain, its tuning counted.

The figure is 200 over the gradients spent when b₂ first falls to 0.1, averaged over seeds. A run
that does not get there within its budget counts as 0. For the Cauchy, the entropy's error
replaces b₂, as in the paper. Its second row samples anew with a multiple of the tuned L.
"""

import warnings
from functools import partial

import jax.numpy as jnp
import numpy as np

import hmckit
from benchmarks import harness, models
from hmckit import targets

PUBLISHED = {
    "ill_conditioned": 0.075,
    "bimodal": 0.045,
    "rosenbrock": 0.0021,
    "funnel": 0.0078,
    "sparse_german_credit": 0.0059,
    "volatility": 0.011,
    "cauchy": 0.001,
}
SYNTHETIC = {
    "ill_conditioned": targets.ill_conditioned_gaussian,
    "bimodal": targets.bimodal,
    "rosenbrock": targets.rosenbrock,
    "funnel": targets.funnel,
    "cauchy": targets.cauchy,
}
BUDGET = 4  # times the gradients that the published figure implies


def problem(name):
    """The log density, its data, a sampler of starts, and the error after each draw."""

    def running_mean(values):
        return values.cumsum(axis=0) / np.arange(1, len(values) + 1)[:, None]

    def b2(values, truth):
        return hmckit.diagnostics.second_moment_errors(running_mean(values**2), truth).b2

    if name not in SYNTHETIC:
        model = models.load(name)
        error = lambda x: b2(model.parameters(x), model.second_moment)  # noqa: E731
        return model.logdensity, model.args, model.paper_start, error
    target = SYNTHETIC[name]()

    def error(x):
        if name != "cauchy":
            return b2(np.asarray(target.to_scored(jnp.asarray(x))), target.scored_second_moment)
        bias = running_mean(np.log1p(x**2)) - np.log(4)
        return 0.1 * np.sqrt((bias**2).mean(axis=1) / 0.0165)

    return target.logdensity, (), lambda rng, n: rng.normal(size=(n, target.dimension)), error


def measure(name, seeds, longer):
    """For each seed: the figure, the warm-up's gradients, and the error at the end."""
    logdensity, args, start, error = problem(name)
    for seed in seeds:
        options = {"initial_positions": start(np.random.default_rng(seed), 1), "args": args}
        options |= {"sampler": "mclmc", "progress": False}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hmckit.SamplingWarning)
            # The same key gives the same run, so a pilot of one draw tells the cost of a draw.
            pilot = hmckit.sample(seed, logdensity, num_draws=1, **options)
            cost = int(pilot.stats["num_gradients"].sum())
            num_draws = int(BUDGET * 200 / PUBLISHED[name] / cost) + 1
            if longer > 1:
                params = pilot.params._replace(length=longer * pilot.params.length)
                options, num_draws = (
                    options | {"params": params, "num_warmup": 0},
                    num_draws // longer,
                )
            result = hmckit.sample(seed, logdensity, num_draws=num_draws, **options)
        errors, warmup = error(result.draws[0]), pilot.num_gradients - cost
        cost = result.stats["num_gradients"].mean()
        reached = np.flatnonzero(errors <= 0.1)
        yield 200 / (warmup + cost * (reached[0] + 1)) if reached.size else 0.0, warmup, errors[-1]


def row(name, num_seeds, longer):
    ess, warmup, errors = np.array(list(measure(name, range(num_seeds), longer))).T
    return {
        "target": name if longer == 1 else f"{name}, with {longer}·L",
        "published": PUBLISHED[name],
        "hmckit": ess.mean(),
        "range": f"{ess.min():.2g}–{ess.max():.2g}",
        "arrived": f"{(ess > 0).sum()}/{ess.size}",
        "warm-up gradients": int(np.median(warmup)),
        "final error": np.median(errors),
    }


def run(full):
    names = harness.targets(list(PUBLISHED) if full else ["ill_conditioned"], PUBLISHED)
    count = len(harness.seeds(10 if full else 3))
    cases = [(name, count, 1) for name in names] + [("cauchy", count, 4)] * ("cauchy" in names)
    rows = (harness.measure("self_tuned", "hmckit", case, partial(row, *case)) for case in cases)
    return [row for row in rows if row]
