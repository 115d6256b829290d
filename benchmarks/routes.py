"""The pure routes against an eager `sample`: least ESS per gradient, with the warm-up counted.

Each is compiled once for all seeds. "tune and run" takes one MAMS transition for each draw.
"""

from functools import cache

import jax
import numpy as np

import hmckit
from benchmarks import efficiency, harness
from benchmarks.harness import count, geometric_mean, median, ratio
from benchmarks.models import SUITE, load
from benchmarks.scoring import score

QUICK = ["kidiq", "eight_schools"]


def tune_and_run(posterior, key, starts, args):
    def logdensity(x):
        return posterior.logdensity(x, *args)

    def draw(key, state):
        return hmckit.run(key, hmckit.mams(logdensity), state, params, efficiency.NUM_DRAWS)[1]

    tuning_key, key = jax.random.split(key)
    states, params, report = hmckit.tune(tuning_key, logdensity, starts)
    draws, infos = jax.vmap(draw)(jax.random.split(key, len(starts)), states)
    return draws, report.num_gradients + infos.num_gradients.sum(), report.capped


def traced_sample(posterior, key, starts, args):
    result = hmckit.sample(key, posterior.logdensity, initial_positions=starts, args=args)
    return result.draws, result.num_gradients, result.doubtful


ROUTES = {"hmckit-tune": tune_and_run, "hmckit-jit": traced_sample}


def runs(who, name, seeds):
    program = cache(lambda: jax.jit(lambda *inputs: ROUTES[who](load(name), *inputs)))

    def scored(seed):
        posterior = load(name)
        draws, spent, doubtful = program()(
            jax.random.key(seed), posterior.starts(seed), posterior.args
        )
        return score(posterior, np.asarray(draws), spent) | {"warning": bool(doubtful)}

    found = [harness.measure("routes", who, [name, s], lambda s=s: scored(s)) for s in seeds]
    return [record for record in found if record]


def compare(name, seeds):
    eager = efficiency.runs("hmckit", name, seeds)
    row = {"posterior": name, "eager: right": count(eager, "right")}
    for title, who in [("tune and run", "hmckit-tune"), ("under jit", "hmckit-jit")]:
        records = runs(who, name, seeds)
        rates = (median(found, "ess_per_gradient") for found in (records, eager))
        row |= {f"{title}: right": count(records, "right"), f"{title}: over eager": ratio(*rates)}
    return row


def run(full):
    seeds = harness.seeds(5 if full else 1)
    rows = [compare(name, seeds) for name in harness.targets(SUITE if full else QUICK, SUITE)]
    means = {x: geometric_mean([row[x] for row in rows]) for x in rows[0] if "over" in x}
    return [*rows, dict.fromkeys(rows[0]) | {"posterior": "geometric mean"} | means]
