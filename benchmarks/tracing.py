"""What it costs to trace the log density on every call of `sample`, in milliseconds.

This is the median time of all that a later call does to recognise its model: the trace, the checks
of the data, and the lookup of programs. NumPy's data can change in place, so each call reads them.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from benchmarks import harness
from hmckit.tracing import trace_density


def small_model(rng):
    """A regression with 3 coefficients and 100 rows."""

    def logdensity(beta, x, y):
        return norm.logpdf(beta).sum() + norm.logpdf(y, x @ beta).sum()

    return logdensity, np.zeros(3), (rng.normal(size=(100, 3)), rng.normal(size=100))


def large_model(rng, num_rows=10_000, num_factors=20, num_levels=10):
    """A logistic regression with 20 crossed random effects, each with its own scale."""

    def logdensity(position, x, levels, y):
        logits, total = x @ position["beta"], norm.logpdf(position["beta"]).sum()
        for (log_scale, effects), level in zip(position["factors"], levels, strict=True):
            logits += jnp.exp(log_scale) * effects[level]
            total += norm.logpdf(log_scale, -2) + norm.logpdf(effects).sum()
        return total + jax.nn.log_sigmoid(y * logits).sum()

    start = {"beta": np.zeros(20), "factors": [(0.0, np.zeros(num_levels))] * num_factors}
    levels = list(rng.integers(num_levels, size=(num_factors, num_rows)))
    data = rng.normal(size=(num_rows, 20)), levels, rng.choice([-1.0, 1.0], num_rows)
    return logdensity, start, data


def milliseconds(logdensity, start, args, repeats):
    programs, times = {}, []
    for _ in range(repeats):
        began = time.perf_counter()
        programs.setdefault(trace_density(logdensity, start, args).key)
        times.append(time.perf_counter() - began)
    assert len(programs) == 1
    return 1e3 * float(np.median(times[1:]))


def run(full):
    rng, rows, repeats = np.random.default_rng(0), [], 100 if full else 10
    models = {"small": small_model(rng), "large": large_model(rng)}
    with harness.precision("float32"):
        for name, (logdensity, start, args) in models.items():
            for data, given in [("NumPy", args), ("JAX", jax.device_put(args))]:
                plain = milliseconds(logdensity, start, given, repeats)
                jitted = milliseconds(jax.jit(logdensity), start, given, repeats)
                rows.append({"model": name, "data": data, "plain": plain, "jitted": jitted})
    return rows
