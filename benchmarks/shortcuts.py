"""What the two shortcuts for a CPU are worth, and the host's work at its worst, in CPU seconds.

One shortcut runs the warm-up's reviews in NumPy, and the other marks a small model's loop for XLA
to merge. Each figure is from a fresh process, and a second call is the median of five.
"""

import os
import subprocess
import sys
import warnings
from contextlib import contextmanager, nullcontext
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import hmckit
from benchmarks import harness
from benchmarks.models import load
from benchmarks.peers import num_cores
from benchmarks.release import timed
from hmckit.driver.devices import merging, placement
from hmckit.driver.run import eager

TARGETS = ["kidiq", "hmm", "schools_centred"]


def _on_device(*inputs, **options):
    return placement.choose_placement(*inputs, **options)._replace(in_numpy=False)


WITHOUT = {
    "neither": nullcontext,
    "NumPy reviews": partial(mock.patch.object, eager, "choose_placement", _on_device),
    "the mark": partial(mock.patch.object, merging, "can_merge", lambda *_: False),
}


def first_and_second(fit):
    warnings.simplefilter("ignore", hmckit.SamplingWarning)
    first, *later = (timed(fit, seed)[1]["cpu"] for seed in range(6))
    return {"first call": first, "second call": float(np.median(later))}


def without(shortcut, name):
    posterior = load(name)
    options = {"initial_positions": posterior.starts(0), "args": posterior.args, "progress": False}
    with WITHOUT[shortcut]():
        return first_and_second(lambda seed: hmckit.sample(seed, posterior.logdensity, **options))


def normal(position):
    return -0.5 * sum(jnp.sum(x**2) for x in jax.tree.leaves(position))


def many_draws():
    sample = partial(hmckit.sample, num_draws=25_000, progress=False)
    return first_and_second(lambda seed: sample(seed, normal, np.zeros(10)))


def many_leaves():
    start = {f"x{i}": 0.0 for i in range(500)}
    return first_and_second(lambda seed: hmckit.sample(seed, normal, start, progress=False))


@contextmanager
def busy_cores():
    spin = f"import os\nwhile os.getppid() == {os.getpid()}: pass"
    others = [subprocess.Popen([sys.executable, "-c", spin]) for _ in range(num_cores())]
    try:
        yield
    finally:
        for process in others:
            process.kill()
            process.wait()


def run(full):
    rows = [
        {"posterior": name, "switched off": shortcut}
        | harness.in_fresh_process(without, shortcut, name)
        for name in (TARGETS if full else TARGETS[:1])
        for shortcut in WITHOUT
    ]
    rows.append({"case": "100,000 draws at d = 10"} | harness.in_fresh_process(many_draws))
    with busy_cores():
        rows.append({"case": "the same, on busy cores"} | harness.in_fresh_process(many_draws))
    return [*rows, {"case": "500 scalar leaves"} | harness.in_fresh_process(many_leaves)]
