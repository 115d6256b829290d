"""What a sharded field costs each of four devices, read from the compiled programs.

The model is a 64³ field, split along its first axis, with two scalars and data of the field's
shape. Its density needs no collective but sums, so any other is hmckit's. Sizes are in fields:
the largest collective by its result, and memory as arguments, outputs and temporaries on one
device. The share compares that memory with the same call's on one device. Nothing is timed.
"""

import json
import math
import os
import re
import subprocess
import sys
import warnings
from contextlib import contextmanager
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import hmckit
from hmckit.driver.devices import programs

SHAPE = (64, 64, 64)
NUM_DEVICES = 4
PARAMS = hmckit.Params(step_size=1.0, length=5.0)
COLLECTIVE = re.compile(
    r" = (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
)


def collectives(compiled):
    """How many numbers the result of each collective in a program has, on one device."""
    results = COLLECTIVE.findall(compiled.as_text())
    shapes = [re.findall(r"\[([\d,]*)\]", result) for result in results]
    return [sum(math.prod(map(int, filter(None, x.split(",")))) for x in own) for own in shapes]


def bytes_on_a_device(compiled):
    memory = compiled.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return held - memory.alias_size_in_bytes


@contextmanager
def compiled_programs():
    """A list that gains each program that an eager call compiles."""
    found = []
    original = programs._compile

    def compile_and_note(*inputs):
        found.append(original(*inputs))
        return found[-1]

    programs.family.cache_clear()
    with mock.patch.object(programs, "_compile", compile_and_note):
        yield found


def logdensity(position, data):
    signal = position["level"] + position["field"]
    prior = position["level"] ** 2 + position["other"] ** 2 + jnp.sum(position["field"] ** 2)
    return -0.5 * (prior + jnp.sum((data - signal) ** 2))


def start_and_data(mesh, shape, chains=()):
    """With leading axes of `chains` in the start. Without a mesh, they are on one device."""

    def put(x, num_leading):
        spec = jax.P(*[None] * num_leading, "space")
        return jax.device_put(x, mesh and jax.NamedSharding(mesh, spec))

    data = np.random.default_rng(0).normal(0, 2**0.5, shape).astype(float)
    scalar = jnp.zeros(chains)
    field = put(np.broadcast_to(data / 2, chains + shape), len(chains))
    return {"field": field, "level": scalar, "other": scalar}, put(data, 0)


def steps_of(name):
    def programs_of(mesh):
        def kernel(data):
            return getattr(hmckit, name)(lambda position: logdensity(position, data))

        key = jax.random.key(0)
        start, data = start_and_data(mesh, SHAPE)
        state = kernel(data).init(key, start)
        step = jax.jit(lambda state, data: kernel(data).step(key, state, PARAMS))
        return [step.lower(state, data).compile()]

    return programs_of


def tune(mesh):
    def tuned(starts, data):
        return hmckit.tune(0, lambda position: logdensity(position, data), starts, "mclmc")

    return [jax.jit(tuned).lower(*start_and_data(mesh, SHAPE, chains=(1,))).compile()]


def sample(mesh):
    start, data = start_and_data(mesh, SHAPE)
    with compiled_programs() as found, warnings.catch_warnings():
        warnings.simplefilter("ignore", hmckit.SamplingWarning)  # the run is far too short
        hmckit.sample(
            0,
            logdensity,
            start,
            args=(data,),
            sampler="mclmc",
            num_chains=1,
            num_warmup=60,
            num_draws=2,
            keep=lambda position: position["level"],
            expectations=lambda position: position["field"],
            progress=False,
        )
    return found


CALLS = {
    "a step of mclmc": steps_of("mclmc"),
    "a step of mams": steps_of("mams"),
    "a step of nuts": steps_of("nuts"),
    "tune under jit": tune,
    "sample": sample,
}


def measure(names):
    size = math.prod(SHAPE)
    rows = []
    for name in names:
        alone = max(map(bytes_on_a_device, CALLS[name](None)))
        for kind in ("Auto", "Explicit"):
            types = (getattr(jax.sharding.AxisType, kind),)
            found = CALLS[name](jax.make_mesh((NUM_DEVICES,), ("space",), types))
            sizes = [n for program in found for n in collectives(program)]
            memory = max(map(bytes_on_a_device, found))
            row = {
                "call": name,
                "axes": kind,
                "collectives of a share or more": sum(n >= size / NUM_DEVICES for n in sizes),
                "largest collective": max(sizes) / size,
                "memory on one device": alone / (4 * size),
                "on each of four": memory / (4 * size),
                "share": memory / alone,
            }
            rows.append(row)
    return rows


def run(full):
    """In a process of its own, since the number of devices is fixed when JAX starts."""
    flags = f"--xla_force_host_platform_device_count={NUM_DEVICES}"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "0"}
    command = [sys.executable, "-m", "benchmarks.sharded", *CALLS]
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    return json.loads(output)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1:])))
