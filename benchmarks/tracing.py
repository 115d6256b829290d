"""What it costs to trace and check the log density on every call of `sample`.

"plain" and "jitted" are the median milliseconds of all that a later call does to recognise its
model: the trace, the checks of the data and the indices, and the lookup of programs.
"index check" is the share of a first call's CPU time that the check of the indices takes.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import hmckit
from benchmarks import harness
from hmckit.tracing import check_indices, trace_density
from hmckit.trees import as_floats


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


def grouped_model(rng, in_loop=False, padded=False):
    """Twenty group means. Padded rows index past the end, and are masked away."""

    def logdensity(means, group, y):
        def term(group, y):
            return jnp.where(group < 20, norm.logpdf(y, means[group]), 0)

        terms = jax.lax.map(lambda row: term(*row), (group, y)) if in_loop else term(group, y)
        return norm.logpdf(means).sum() + terms.sum()

    return logdensity, np.zeros(20), (np.arange(200) % (20 + padded), rng.normal(size=200))


def milliseconds(logdensity, start, args, repeats):
    programs, times, start = {}, [], as_floats(start)
    for _ in range(repeats):
        began = time.perf_counter()
        density = trace_density(logdensity, start, args)
        check_indices(density, start)
        programs.setdefault(density.key)
        times.append(time.perf_counter() - began)
    assert len(programs) == 1
    return 1e3 * float(np.median(times[1:]))


def share_of_index_check(logdensity, start, args):
    start = as_floats(start)
    density = trace_density(logdensity, start, args)
    began = time.process_time()
    check_indices(density, start)
    checked = time.process_time()
    hmckit.sample(0, logdensity, start, args=args, progress=False)
    return (checked - began) / (time.process_time() - began)


def run(full):
    rng, rows, repeats = np.random.default_rng(0), [], 100 if full else 10
    models = {
        "small": small_model(rng),
        "grouped": grouped_model(rng),
        "grouped, in a loop": grouped_model(rng, in_loop=True),
        "padded": grouped_model(rng, padded=True),
        "padded, in a loop": grouped_model(rng, in_loop=True, padded=True),
        "large": large_model(rng),
    }
    if not full:
        del models["large"], models["grouped, in a loop"]
    with harness.precision("float32"):
        for name, (logdensity, start, args) in models.items():
            row = {"model": name, "index check": share_of_index_check(logdensity, start, args)}
            for data, given in [("NumPy", args), ("JAX", jax.device_put(args))]:
                plain = milliseconds(logdensity, start, given, repeats)
                jitted = milliseconds(jax.jit(logdensity), start, given, repeats)
                rows.append(row | {"data": data, "plain": plain, "jitted": jitted})
    return rows
