"""Hierarchical posteriors, centred and not: 4 chains from U(−2, 2), 1,000 draws each, in float32.

The figure is the least bulk or tail ESS per gradient, with warm-up and probes counted: the median
over seeds. A run is right if it is so in `efficiency`, and if the share of its draws below each
scale's true 5% quantile is within 3 standard errors of 5%. `neck` is that share over all seeds, for
the scale that is furthest off. Peers run in float64, and a star marks one with a wrong run. NumPyro
is given the non-centred form, which is what `LocScaleReparam(centered=0)` makes of a centred one.
"""

from functools import cache, partial

import jax
import numpy as np

from benchmarks import harness
from benchmarks.harness import cell, count, median
from benchmarks.models import GENERATED, HARD_SET, load
from benchmarks.models.hierarchical_references import NECK
from benchmarks.peers import SAMPLERS, Run, hmckit_sample, nutpie_nuts
from benchmarks.scoring import score
from hmckit import recipe
from hmckit.diagnostics import ess

NUM_DRAWS = 1000
QUICK = ["funnel", "schools_centred", "radon_centred"]
WITH_FLOW = ["schools_centred", "funnel"]  # on one seed
LARGE = 1000  # dimensions, beyond which there are two seeds
STANDARD_ERRORS = 3
LEAST_ESS = 400  # that an error is computed from, or a run that is stuck would pass by being noisy


def walnuts(posterior, num_draws):
    """At its defaults, but for a fixed number of draws. It calls JAX through Python."""
    from walnutpie import walnuts_pyfunc

    value_and_gradient = jax.jit(jax.value_and_grad(posterior.logdensity))

    def run(seed, starts, args):
        calls, args = [], jax.device_put(args)

        def evaluate(x):
            calls.append(None)  # atomic, as its chains are threads
            value, gradient = value_and_gradient(x, *args)
            return float(value), np.asarray(gradient)

        lengths = {"min_sampling_iter": num_draws, "max_sampling_iter": num_draws}
        chains = walnuts_pyfunc(evaluate, num_params=posterior.dimension, seed=seed + 1, **lengths)
        return Run(np.stack(chains), len(calls))

    return run


def flow(posterior, num_draws):
    """A single chain of nutpie, since each trains a normalising flow of its own for minutes."""
    run = nutpie_nuts(posterior, num_draws, metric="flow")
    return lambda seed, starts, args: run(seed, starts[:1], args)


OURS = {
    "hmckit": hmckit_sample,
    "no-map": partial(hmckit_sample, sampler=recipe("auto", reparameterise=False)),
}
PEERS = {
    "nutpie-low-rank": SAMPLERS["nutpie-low-rank"],
    "nutpie-flow": flow,
    "walnutpie": walnuts,
    "numpyro": SAMPLERS["numpyro"],
}


def score_necks(posterior, draws):
    """The share of draws in each scale's neck, and whether all are as they should be."""
    if not posterior.scales:
        return [], True
    below = 1.0 * (posterior.parameters(draws)[..., list(posterior.scales)] < posterior.necks)
    error = np.sqrt(NECK * (1 - NECK) / np.fmax(ess(below, "mean"), LEAST_ESS))
    shares = below.mean((0, 1))
    return shares, bool((abs(shares - NECK) < STANDARD_ERRORS * error).all())


def runs(who, name, seeds):
    """The scores of one sampler on one posterior."""
    prepare, dtype = cache((OURS | PEERS)[who]), np.float32 if who in OURS else np.float64

    def scored(seed):
        posterior = load(name)
        with harness.precision(dtype):
            starts, args = posterior.starts(seed, dtype=dtype), posterior.args_as(dtype)
            result = prepare(posterior, NUM_DRAWS)(seed, starts, args)
        found = score(posterior, result.draws, result.num_gradients)
        necks, entered = score_necks(posterior, result.draws)
        return found | {
            "right": found["right"] and entered,
            "necks": necks,
            "warning": result.warning,
        }

    found = [harness.measure("hierarchical", who, [name, s], partial(scored, s)) for s in seeds]
    return [record for record in found if record]


def efficiency(records):
    star = "" if all(record["right"] for record in records) else "*"
    return cell(median(records, "ess_per_gradient")) + star


def row(name, full):
    dimension = load(name).dimension
    seeds = harness.seeds(1 if not full else 2 if dimension > LARGE else 5)
    ours = runs("hmckit", name, seeds)
    shares = np.mean([record["necks"] for record in ours], axis=0) if ours else []
    good = [{"good": record["right"] and not record["warning"]} for record in ours]
    others = {
        who: runs(who, name, seeds[: name in WITH_FLOW] if who == "nutpie-flow" else seeds)
        for who in ["no-map", *PEERS][: None if full else 1]
        if who != "numpyro"
    }
    if full:
        by_hand = name.replace("_centred", "_noncentred")
        others["numpyro"] = (
            runs("numpyro", by_hand, seeds) if by_hand in HARD_SET + GENERATED else []
        )
    return {
        "posterior": name,
        "d": dimension,
        "hmckit": median(ours, "ess_per_gradient"),
        "right": count(ours, "right"),
        "and quiet": count(good, "good"),
        "quietly wrong": sum(not r["right"] and not r["warning"] for r in ours) if ours else None,
        "neck": f"{max(shares, key=lambda x: abs(x - NECK)):.1%}" if len(shares) else None,
    } | {who: efficiency(records) for who, records in others.items()}


def run(full):
    names = HARD_SET + GENERATED
    return [row(name, full) for name in harness.targets(names if full else QUICK, names)]
