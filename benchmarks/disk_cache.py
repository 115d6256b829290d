"""A first call in a new process, with JAX's persistent cache empty and then filled."""

import tempfile

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from benchmarks import harness
from benchmarks.models import NAMES, load
from benchmarks.peers import hmckit_sample, timed


def first_call(name, folder):
    posterior, events = load(name), []
    starts = posterior.starts(0)
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_enable_compilation_cache", True)
    reset_cache()
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
    _, seconds = timed(hmckit_sample(posterior, 1000), 0, starts, posterior.args)
    return seconds, events.count("cache_hits"), events.count("compile_requests_use_cache")


def row(name):
    with tempfile.TemporaryDirectory() as folder:
        empty, filled = (harness.in_fresh_process(first_call, name, folder) for _ in range(2))
    return {
        "posterior": name,
        "empty (s)": empty[0],
        "filled (s)": filled[0],
        "programs found": f"{filled[1]}/{filled[2]}",
    }


def run(full):
    names = ["kidiq", "hmm", "radon_centred"] if full else ["kidiq"]
    return [row(name) for name in harness.targets(names, NAMES)]
