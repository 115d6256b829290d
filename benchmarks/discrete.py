"""Models with discrete variables, beside each library's own sampler at its default settings.

Those are `pm.sample`, and NumPyro's `DiscreteHMCGibbs` around NUTS, which takes no unbounded
variable. Each runs 4 chains of 1,000 draws in a fresh process, twice. The first call includes
compiling, though PyTensor keeps whatever it has cached on disk. Seconds are those of the whole
call, by the wall clock, and hmckit's include its checks.

The ESS is the least bulk ESS of any number that varies. An error is the distance of a mean from
the one found by enumeration, in Monte Carlo standard errors. Gradients are those of sampling,
and leave out what the discrete updates evaluate.
"""

import importlib
import logging
import time
import warnings
from functools import partial

import jax
import numpy as np

import hmckit
from benchmarks import harness
from benchmarks.models.discrete import MODELS
from hmckit.diagnostics import ess, mcse

NUM_CHAINS = 4
NUM_DRAWS = 1000
# In the quick run each model meets one peer. Each is beside the library that it is best known from.
QUICK = {
    "change_point": "pymc",
    "mixture": "numpyro",
    "population": "pymc",
    "spike_and_slab": "numpyro",
}
# A rare value of an indicator may be missing from the draws, so no standard error is taken as less.
LEAST_ERROR = 1 / (NUM_CHAINS * NUM_DRAWS) ** 0.5 / 10


def with_hmckit(library, model):
    sample = hmckit.sample_pymc if library == "pymc" else hmckit.sample_numpyro
    given = model.pymc() if library == "pymc" else model.numpyro

    def call(seed):
        result = sample(seed, given, progress=False)
        return result.draws, result.stats["num_gradients"].sum()

    return call


def with_pymc(model):
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    given = model.pymc()

    def call(seed):
        options = {"chains": NUM_CHAINS, "progressbar": False, "compute_convergence_checks": False}
        data = pm.sample(model=given, random_seed=seed, **options)
        draws = {name: data["posterior"][name].values for name in model.means}
        return draws, (data["sample_stats"]["n_steps"].values + 1).sum()

    return call


def with_numpyro(model):
    from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs

    counts = {"num_warmup": 1000, "num_samples": NUM_DRAWS, "num_chains": NUM_CHAINS}
    kernel = DiscreteHMCGibbs(NUTS(model.numpyro))
    mcmc = MCMC(kernel, **counts, chain_method="sequential", progress_bar=False)

    def call(seed):
        mcmc.run(jax.random.key(seed), extra_fields=["hmc_state.num_steps"])
        steps = mcmc.get_extra_fields()["hmc_state.num_steps"]
        return jax.device_get(mcmc.get_samples(group_by_chain=True)), (steps + 1).sum()

    return call


def score(draws, means):
    sizes = []
    errors = []
    for name, truth in means.items():
        values = np.asarray(draws[name], float).reshape(NUM_CHAINS, NUM_DRAWS, -1)
        varies = values.std(axis=(0, 1)) > 0
        sizes.append(ess(values[..., varies]).min())
        standard_error = np.fmax(mcse(values), LEAST_ERROR * (values.max() == 1))
        errors.append((abs(values.mean(axis=(0, 1)) - truth) / standard_error).max())
    return {"ess": float(min(sizes)), "error": float(max(errors))}


def measure(name, library, is_ours):
    """A record of the first call, and one of the second."""
    warnings.simplefilter("ignore")
    importlib.import_module(library)
    jax.numpy.zeros(1).block_until_ready()
    model = MODELS[name]()
    peer = with_pymc if library == "pymc" else with_numpyro
    call = with_hmckit(library, model) if is_ours else peer(model)
    records = []
    for seed in (0, 1):
        began = time.perf_counter()
        draws, num_gradients = call(seed)
        cost = {"seconds": time.perf_counter() - began, "gradients": int(num_gradients)}
        records.append(cost | score(draws, model.means))
    return records


def row(name, library, is_ours):
    who = f"hmckit-{library}" if is_ours else library
    compute = partial(harness.in_fresh_process, measure, name, library, is_ours)
    records = harness.measure("discrete", who, [name], compute)
    if records is None:
        return None
    first, second = records
    return {
        "model": name,
        "sampler": who,
        "worst error": max(first["error"], second["error"]),
        "ESS": harness.geometric_mean([x["ess"] for x in records]),
        "ESS per gradient": harness.geometric_mean([x["ess"] / x["gradients"] for x in records]),
        "ESS a second, first call": first["ess"] / first["seconds"],
        "second call": second["ess"] / second["seconds"],
    }


def run(full):
    rows = []
    for name in MODELS:
        for library in ("pymc", "numpyro") if full else (QUICK[name],):
            rows.append(row(name, library, is_ours=True))
            if (name, library) != ("population", "numpyro"):
                rows.append(row(name, library, is_ours=False))
    return [found for found in rows if found]
