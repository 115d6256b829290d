"""Least bulk or tail ESS a second: 4 chains of 1,000 draws, each sampler at its default warm-up.

Each sampler gets a fresh process for each posterior. Its first call includes compiling, but not
imports. One more call for each seed gives the compiled figure, which is their median. hmckit's
times include its checks and its summary; the peers' do not. nutpie runs PyMC models compiled by
Numba, and keeps whatever PyTensor has cached on disk. BlackJAX and NumPyro run inside one outer
`jit` that is kept. Stan runs if PyStan is installed, here or in the interpreter that
HMCKIT_STAN_PYTHON names (PyStan 3.10 needs `setuptools<80`). Its compile is timed once, in CPU
seconds, and `python -m benchmarks.native` does that beforehand.

The limit is hmckit's ESS over the time that its gradients alone would take, shared among the cores.
"""

import importlib
import subprocess

import jax
import numpy as np

from benchmarks import harness
from benchmarks.cache import path_of
from benchmarks.harness import count, geometric_mean, median, ratio, spread
from benchmarks.models import POSTERIORDB, load
from benchmarks.native.samplers import nutpie_calls, stan_calls, stan_python
from benchmarks.peers import MODULES, SAMPLERS, Calls, num_cores, timed
from benchmarks.scoring import score

NUM_DRAWS = 1000
NAMES = [*POSTERIORDB, "schools_centred", "radon_centred", "radon_noncentred"]
QUICK = ["sblri", "gp_regr"]
# From U(−2, 2), half of the peers' chains are trapped at |θ| > 1, which says nothing about speed.
NARROWER = {"arma": 0.5}
PEERS = ["nutpie-numba", "stan", "blackjax-diagonal", "blackjax-dense", "numpyro"]
NUM_BARE_GRADIENTS = 5000


def start_up(who):
    """Do what a timing leaves out: import the sampler's library, and start JAX's backend."""
    importlib.import_module(MODULES[who.split("-")[0]])
    jax.numpy.zeros(1).block_until_ready()


def jax_calls(who, posterior, seeds, starts, compilations):
    start_up(who)
    run, preparing = timed(SAMPLERS[who], posterior, NUM_DRAWS)
    runs = [timed(run, seeds[0], starts[0], posterior.args)]
    compilations.clear()
    for seed, points in zip(seeds[1:], starts[1:], strict=True):
        # New values, but so close that the reference still holds.
        change = 1 + 1e-9 * seed
        data = tuple(a * change if a.dtype.kind == "f" else a for a in posterior.args)
        runs.append(timed(run, seed, points, data))
    return {who: Calls(preparing, runs)}


def bare_gradient_seconds(posterior, position):
    """The time of one gradient on one core, in a compiled loop that does nothing else."""

    def step(_, carry):
        x, total, args = carry
        value, gradient = jax.value_and_grad(posterior.logdensity)(x, *args)
        return x + 1e-30 * gradient, total + value, args  # Each depends on the last.

    @jax.jit
    def loop(x, args):
        return jax.lax.fori_loop(0, NUM_BARE_GRADIENTS, step, (x, 0.0, args))[:2]

    args = jax.device_put(posterior.args)
    seconds = [timed(lambda: jax.block_until_ready(loop(position, args)))[1] for _ in range(4)]
    return min(seconds) / NUM_BARE_GRADIENTS


def time_calls(who, name, starts):
    """A record for each of a peer's samplers. `starts` has a set for each call."""
    posterior, starts, seeds = load(name), np.array(starts), list(range(len(starts)))
    compilations = []

    def listen(event, seconds, **_):
        if "backend_compile" in event:
            compilations.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    if who == "nutpie-numba":
        found = nutpie_calls(name, posterior.args, seeds, NUM_DRAWS)
    elif who == "stan":
        found = stan_calls(name, posterior.args, seeds, NUM_DRAWS, 2 * NARROWER.get(name, 1))
    else:
        found = jax_calls(who, posterior, seeds, starts, compilations)
    extra = {"compilations": len(compilations)}
    if who == "hmckit":
        last, _ = found[who].runs[-1]
        extra["gradient_seconds"] = bare_gradient_seconds(posterior, last.draws[0, -1])

    def scored(run, seconds):
        record = score(posterior, run.draws, run.num_gradients)
        return record | {"seconds": seconds, "rate": record["ess"] / seconds}

    records = {}
    for sampler, (preparing, [(first, seconds), *later]) in found.items():
        compiled = [scored(*call) for call in later]
        records[sampler] = {
            "first": scored(first, preparing + seconds),
            "compiled": compiled,
        } | extra
    return records


def import_seconds():
    lines = ["import jax, time", "start = time.perf_counter()", "import hmckit"]
    return min(harness.python(*lines, "print(time.perf_counter() - start)") for _ in range(3))


def measure(who, name, num_seeds):
    def fresh():
        starts = [load(name).starts(seed) * NARROWER.get(name, 1) for seed in range(1 + num_seeds)]
        return harness.in_fresh_process(time_calls, who, name, np.array(starts).tolist())

    key = [name, num_seeds, "seeds"]
    if who == "stan" and not stan_python() and not path_of("clock", who, *key).exists():
        return {}
    try:
        return harness.measure("clock", who, key, fresh) or {}
    except subprocess.CalledProcessError:  # It has printed why. The other cells are still of use.
        print(f"\n**{who} failed on {name}, and is left out.**")
        return {}


def detail(name, who, record):
    return {
        "posterior": name,
        "sampler": who,
        "right": count([record["first"], *record["compiled"]], "right"),
        "first call (s)": record["first"]["seconds"],
        "first ESS/s": record["first"]["rate"],
        "compiled call (s)": median(record["compiled"], "seconds"),
        "compiled ESS/s": spread(record["compiled"], "rate"),
        "compilations after the first call": record["compilations"],
    }


def verdict(name, records):
    ours, peers = records["hmckit"], {who: r for who, r in records.items() if who != "hmckit"}
    rates = {who: median(record["compiled"], "rate") for who, record in records.items()}
    best = max(peers, key=rates.get, default=None)
    best_first = max((record["first"]["rate"] for record in peers.values()), default=None)
    limit = median(ours["compiled"], "ess_per_gradient") * num_cores() / ours["gradient_seconds"]
    return {
        "hmckit on": name,
        "first call ÷ best peer's": ratio(ours["first"]["rate"], best_first),
        "compiled ÷ best peer's": ratio(rates["hmckit"], rates.get(best)),
        "limit ÷ compiled": ratio(limit, rates["hmckit"]),
        "limit (ESS/s)": limit,
        "a gradient (µs)": 1e6 * ours["gradient_seconds"],
        "best peer, compiled": best,
    }


def mean_row(title, verdicts):
    first, *columns = verdicts[0]
    means = {c: geometric_mean([row[c] for row in verdicts]) if "÷" in c else None for c in columns}
    return {first: title} | means


def run(full):
    names = harness.targets(NAMES if full else QUICK, NAMES)
    num_seeds = len(harness.seeds(3))
    results = {name: {} for name in names}
    for name in names:
        for who in ["hmckit", *PEERS]:
            results[name] |= measure(who, name, num_seeds)
    details = [detail(n, who, record) for n in names for who, record in results[n].items()]
    verdicts = [verdict(name, results[name]) for name in names if "hmckit" in results[name]]

    # A chain stuck in a minor mode cuts a figure a thousandfold, which says nothing about speed.
    def is_fair(row):
        pair = [
            results[row["hmckit on"]].get(who) for who in ("hmckit", row["best peer, compiled"])
        ]
        return all(record and all(call["right"] for call in record["compiled"]) for record in pair)

    fair = list(filter(is_fair, verdicts))
    means = [mean_row("geometric mean", verdicts)] if verdicts else []
    if 0 < len(fair) < len(verdicts):
        means.append(mean_row(f"of the {len(fair)} where both are always right", fair))
    seconds = harness.measure("clock", "hmckit", ["import"], import_seconds)
    return [*details, *verdicts, *means, {"`import hmckit` after `import jax` (s)": seconds}]
