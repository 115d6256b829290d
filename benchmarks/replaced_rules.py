"""The default warm-up with one rule replaced: by a user's rule for the metric, or by ChEES.

Figures are ESS per gradient with the warm-up counted, as medians over seeds, for four chains of
1,000 draws of MAMS. Beside each is the number of runs that were right and gave no warning.
"""

import warnings
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

import hmckit
from benchmarks import harness
from benchmarks.models import NAMES, load
from benchmarks.scoring import score

POSTERIORS = ["kidiq", "mesquite", "gp_regr", "eight_schools", "german_credit"]


def covariance_rule():
    """The covariance of all chains' draws, shrunk towards its diagonal."""

    def init(params, state):
        size = state.position.size
        return 0.0, state.position, jnp.zeros((size, size))

    def update(tuning, params, state, info):
        count, mean, squares = tuning
        deviation = state.position - mean
        mean = mean + deviation / (count + 1)
        return params, (count + 1, mean, squares + jnp.outer(deviation, state.position - mean))

    def final(tuning, params):
        count, _, squares = tuning
        covariance = jax.lax.pmean(squares / count, "chains")
        ridge = jnp.diag(jnp.diag(covariance)) / count
        return params._replace(metric=hmckit.metrics.dense(covariance + ridge))

    return hmckit.Adaptation(init, update, final)


SAMPLERS = {
    "default": lambda: "auto",
    "user's metric": lambda: hmckit.recipe("auto", metric=covariance_rule()),
    "chees": lambda: hmckit.recipe("auto", length=hmckit.adapt.chees(axis_name="chains")),
}


@cache
def fitter(name, sampler, route):
    def fit(key, starts, args):
        options = {"initial_positions": starts, "args": args, "progress": False}
        return hmckit.sample(key, load(name).logdensity, sampler=SAMPLERS[sampler](), **options)

    return jax.jit(fit) if route == "jit" else fit


def scored(name, sampler, route, seed):
    posterior = load(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hmckit.SamplingWarning)
        result = fitter(name, sampler, route)(seed, posterior.starts(seed), posterior.args)
    record = score(posterior, np.asarray(result.draws), result.num_gradients)
    return record | {"sound": bool(record["right"] and not result.doubtful)}


def cell(name, sampler, route, seeds):
    def measure(seed):
        compute = partial(scored, name, sampler, route, seed)
        label = sampler.replace("'", "").replace(" ", "-")
        return harness.measure("replaced_rules", "hmckit", [name, label, route, seed], compute)

    records = [record for record in map(measure, seeds) if record]
    median = harness.cell(harness.median(records, "ess_per_gradient"))
    return f"{median} ({harness.count(records, 'sound')})"


def run(full):
    names = harness.targets(POSTERIORS if full else POSTERIORS[:1], NAMES)
    seeds = harness.seeds(3 if full else 1)
    return [
        {"posterior": name, "route": route}
        | {sampler: cell(name, sampler, route, seeds) for sampler in SAMPLERS}
        for route in ("eager", "jit")
        for name in names
    ]
