"""Memory and overhead for large positions in float32, beside the last release.

A *vector* is the size of one position. Eagerly, the figure is how far the process's peak memory
grew during its first call, which includes the compiler's own memory; this needs Linux. For `tune`
it is what XLA plans for the program's arguments, results and temporaries. The time is by the clock,
for a first call with one chain on one core, over that of as many bare gradients in a compiled loop.
"""

import os
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import harness
from benchmarks.release import unpacked_release

SIDE = 64
# Under the first the field is nearly white. Under the second, it needs its grid to be learned.
NOISE_SDS = (1.0, 0.05)
NUM_BARE_GRADIENTS = 100
# The release takes about 1,500 vectors eagerly, so it is run only up to this dimension.
RELEASE_UP_TO = 10**6


def in_version(version, function, *args):
    return harness.python(
        "import json, sys",
        f"sys.path.insert(0, {unpacked_release().name!r})" if version == "release" else "",
        "import jax",
        "jax.config.update('jax_enable_compilation_cache', False)",
        f"from benchmarks.large import {function.__name__} as function",
        f"print(json.dumps(function(*{args!r})))",
    )


def normal(x, sds):
    return -0.5 * jnp.sum((x / sds) ** 2)


def process_bytes(name):
    line = Path("/proc/self/status").read_text().split(f"{name}:")[1]
    return 1024 * int(line.split()[0])


def sample(logdensity, start, **options):
    import hmckit

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # these runs are too short to be healthy
        return hmckit.sample(0, logdensity, start, progress=False, **options)


def eager_vectors(sampler, dimension, num_chains):
    """Normals with sds from 0.1 to 10, of which two coordinates are kept."""
    import hmckit  # noqa: F401

    sds = jnp.logspace(-1, 1, dimension)
    start = np.zeros(dimension, np.float32)
    jax.jit(jax.grad(normal))(start, sds).block_until_ready()
    before = process_bytes("VmRSS")
    options = {"num_chains": num_chains, "num_draws": 20, "keep": lambda x: x[:2]}
    result = sample(normal, start, args=(sds,), sampler=sampler, **options)
    return {
        "vectors": (process_bytes("VmHWM") - before) / (num_chains * start.nbytes),
        "variance": float(-2 * result.stats["logdensity"].mean() / dimension),
    }


def tune_vectors(sampler, dimension, num_chains):
    import hmckit

    def tune(starts, sds):
        return hmckit.tune(0, lambda x: normal(x, sds), starts, sampler)

    starts = jax.ShapeDtypeStruct((num_chains, dimension), np.float32)
    sds = jax.ShapeDtypeStruct((dimension,), np.float32)
    used = jax.jit(tune).lower(starts, sds).compile().memory_analysis()
    total = used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes
    return {"vectors": total / (4 * starts.size)}


def field_model(noise_sd):
    """A smooth Gaussian field of unknown amplitude, written in white noise and seen with noise."""
    frequencies = [np.fft.fftfreq(SIDE)] * 2 + [np.fft.rfftfreq(SIDE)]
    squared = sum(k**2 for k in np.meshgrid(*frequencies, indexing="ij"))
    spectrum = (2 / (1 + 400 * squared)).astype(np.float32)

    def field(position):
        modes = spectrum * jnp.fft.rfftn(position["white"])
        return jnp.exp(position["log_amplitude"]) * jnp.fft.irfftn(modes)

    def logdensity(position, data):
        prior = jnp.sum(position["white"] ** 2) + position["log_amplitude"] ** 2
        return -0.5 * (prior + jnp.sum((data - field(position)) ** 2) / noise_sd**2)

    white, noise = np.random.default_rng(0).normal(size=(2, SIDE, SIDE, SIDE)).astype(np.float32)
    data = field({"white": white, "log_amplitude": 0.0}) + noise_sd * noise
    return logdensity, {"white": np.zeros_like(white), "log_amplitude": np.float32(0)}, data


def seconds_per_gradient(logdensity, start, data):
    def descend(_, position):
        value, gradient = jax.value_and_grad(logdensity)(position, data)
        return jax.tree.map(lambda x, g: x + 1e-6 * g + 1e-12 * value, position, gradient)

    loop = jax.jit(lambda start: jax.lax.fori_loop(0, NUM_BARE_GRADIENTS, descend, start))
    jax.block_until_ready(loop(start))
    began = time.perf_counter()
    jax.block_until_ready(loop(start))
    return (time.perf_counter() - began) / NUM_BARE_GRADIENTS


def overhead(sampler, noise_sd):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    logdensity, start, data = field_model(noise_sd)
    bare = seconds_per_gradient(logdensity, start, data)
    options = {"num_chains": 1, "keep": lambda x: x["log_amplitude"]}
    before = process_bytes("VmRSS")
    began = time.perf_counter()
    result = sample(logdensity, start, args=(data,), sampler=sampler, **options)
    seconds = time.perf_counter() - began
    return {
        "grids": ", ".join(getattr(result, "grids", ())),
        "vectors": (process_bytes("VmHWM") - before) / start["white"].nbytes,
        "gradients": result.num_gradients,
        "seconds": seconds,
        "over bare gradients": seconds / (bare * result.num_gradients),
    }


def measure(version, function, *args):
    key = [function.__name__, *args]
    found = harness.measure("large", version, key, lambda: in_version(version, function, *args))
    return found or {}


def memory_row(sampler, dimension, num_chains, with_release):
    case = sampler, dimension, num_chains
    eager = measure("hmckit", eager_vectors, *case)
    old_eager, old_tune = (
        measure("release", function, *case) if with_release else {}
        for function in (eager_vectors, tune_vectors)
    )
    return {
        "sampler": sampler,
        "dimension": f"{dimension:,}",
        "chains": num_chains,
        "vectors a chain, eagerly": eager.get("vectors"),
        "release's": old_eager.get("vectors"),
        "in tune": measure("hmckit", tune_vectors, *case).get("vectors"),
        "release's in tune": old_tune.get("vectors"),
        "variance over the truth": eager.get("variance"),
    }


def run(full):
    rows = [memory_row("mclmc", RELEASE_UP_TO, 1, with_release=full)]
    if full:
        others = [("mclmc", 10**6, 4), ("mclmc", 10**7, 1), ("mams", 10**6, 1), ("nuts", 10**6, 1)]
        rows += [memory_row(*case, with_release=False) for case in others]
    for version in ("hmckit", "release") if full else ("hmckit",):
        for noise_sd in NOISE_SDS:
            found = measure(version, overhead, "mclmc", noise_sd)
            rows.append({f"mclmc at {SIDE}³": version, "noise": noise_sd, **found})
    return rows
