"""Least bulk or tail ESS a second: 4 chains, 1,000 draws each, every sampler in a fresh process.

The first call includes compilation, but not imports. The second has new data. hmckit's times
include its summary; the peers' do not. BlackJAX's and NumPyro's own entry points compile on every
call, so their second call is charged XLA's compile time again, though not the tracing; "kept
compiled" is what they reach for a user who holds on to an outer `jit`. Figures are medians over
seeds.
"""

import importlib
from time import perf_counter

import jax
import numpy as np

from benchmarks import harness
from benchmarks.harness import count, geometric_mean, median, ratio, spread
from benchmarks.models import POSTERIORDB, load
from benchmarks.peers import MODULES, SAMPLERS
from benchmarks.scoring import score

NUM_DRAWS = 1000
QUICK = ["sblri", "gp_regr", "hmm"]
# From U(−2, 2), half of the peers' chains are trapped at |θ| > 1, which says nothing about speed.
NARROWER = {"arma": 0.5}
DEFAULT = "blackjax-diagonal"
PEERS = [DEFAULT, "blackjax-dense", "numpyro", "nutpie-low-rank"]


def timed(function, *args, **options):
    start = perf_counter()
    return function(*args, **options), perf_counter() - start


def start_up(who):
    """Do what a timing leaves out: import the sampler's library, and start JAX's backend."""
    importlib.import_module(MODULES[who.split("-")[0]])
    jax.numpy.zeros(1).block_until_ready()


def two_calls(who, name, seed, starts):
    start_up(who)
    posterior, starts = load(name), np.array(starts)
    compilations = []

    def listen(event, seconds, **_):
        if "backend_compile" in event:
            compilations.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    run, preparing = timed(SAMPLERS[who], posterior, NUM_DRAWS)
    recompiling = sum(compilations)  # Only BlackJAX and NumPyro have compiled so far.
    first, running = timed(run, seed, starts, posterior.args)

    compilations.clear()
    # New values, but so close that the reference still holds.
    new_data = tuple(a * (1 + 1e-9) if a.dtype.kind == "f" else a for a in posterior.args)
    second, rerunning = timed(run, seed + 1000, starts, new_data)

    first, second = (score(posterior, r.draws, r.num_gradients) for r in (first, second))
    return {
        "right": first["right"] and second["right"],
        "first_seconds": preparing + running,
        "second_seconds": recompiling + rerunning,
        "first": first["ess"] / (preparing + running),
        "second": second["ess"] / (recompiling + rerunning),
        "kept_compiled": second["ess"] / rerunning,
        "compilations": len(compilations),
    }


def import_seconds():
    lines = ["import jax, time", "start = time.perf_counter()", "import hmckit"]
    return min(harness.python(*lines, "print(time.perf_counter() - start)") for _ in range(3))


def runs(who, name, seeds):
    def fresh(seed):
        starts = (load(name).starts(seed) * NARROWER.get(name, 1)).tolist()
        return harness.in_fresh_process(two_calls, who, name, seed, starts)

    found = [harness.measure("clock", who, [name, s], lambda s=s: fresh(s)) for s in seeds]
    return [record for record in found if record]


def detail(name, who, records):
    return {
        "posterior": name,
        "sampler": who,
        "right": count(records, "right"),
        "first call (s)": median(records, "first_seconds"),
        "first ESS/s": spread(records, "first"),
        "second call (s)": median(records, "second_seconds"),
        "second ESS/s": spread(records, "second"),
        "kept compiled, ESS/s": median(records, "kept_compiled"),
        "compilations in that run": max(record["compilations"] for record in records),
    }


def verdict(name, results):
    def against(peers, field):
        rates = [median(results[who], field) for who in peers if results[who]]
        return ratio(median(results["hmckit"], field), max(rates, default=None))

    return {
        "hmckit's ESS/s as a ratio": name,
        "first call, best peer": against(PEERS, "first"),
        "first call, BlackJAX's default": against([DEFAULT], "first"),
        "second call, best peer": against(PEERS, "second"),
        "second call, best peer kept compiled": against(PEERS, "kept_compiled"),
    }


def mean_row(title, verdicts):
    first, *columns = verdicts[0]
    return {first: title} | {c: geometric_mean([row[c] for row in verdicts]) for c in columns}


def run(full):
    names = harness.targets(POSTERIORDB if full else QUICK, POSTERIORDB)
    seeds = harness.seeds(5 if full else 1)
    results = {n: {who: runs(who, n, seeds) for who in ["hmckit", *PEERS]} for n in names}
    details = [detail(n, who, found) for n in names for who, found in results[n].items() if found]
    verdicts = [verdict(name, results[name]) for name in names]
    # A chain stuck in a minor mode cuts a figure a thousandfold, which says nothing about speed.
    spoilt = {n for n in names for found in results[n].values() for r in found if not r["right"]}
    fair = [row for name, row in zip(names, verdicts, strict=True) if name not in spoilt]
    if verdicts:
        verdicts.append(mean_row("geometric mean", verdicts))
    if spoilt and fair:
        verdicts.append(mean_row(f"of the {len(fair)} where every run is right", fair))
    seconds = harness.measure("clock", "hmckit", ["import"], import_seconds)
    return [*details, *verdicts, {"`import hmckit` after `import jax` (s)": seconds}]
