"""Models that several files share, so that each is compiled once."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import hmckit

ZERO, ONE = np.zeros(3), np.ones(3)


def normal(x, mean, sd):
    return -0.5 * jnp.sum(((x - mean) / sd) ** 2)


def sample_normal(key=0, mean=ZERO, sd=ONE, **options):
    if "initial_positions" not in options:
        options.setdefault("initial_position", np.zeros_like(mean))
    return hmckit.sample(key, normal, args=(mean, sd), **{"progress": False} | options)


def quietly(function, *args, **options):
    """For runs that are too short to be healthy."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hmckit.SamplingWarning)
        return function(*args, **options)


def assert_moments(draws, mean, variance):
    """Within 4 Monte Carlo standard errors, of a run that has enough effective draws."""
    draws = np.asarray(draws, float)
    for values, truth in [(draws, mean), ((draws - mean) ** 2, variance)]:
        assert np.min(hmckit.diagnostics.ess(values, "mean")) > 200
        error = abs(values.mean(axis=(0, 1)) - truth)
        assert (error < 4 * hmckit.diagnostics.mcse(values)).all()


def assert_same(first, second):
    for name in ("draws", "stats", "params", "num_gradients", "num_warmup", "expectations"):
        jax.tree.map(np.testing.assert_array_equal, getattr(first, name), getattr(second, name))


def assert_full_precision(function):
    found = re.findall(r"precision=\(?([\w.]+)", str(jax.make_jaxpr(function)()))
    assert set(found) == {"Precision.HIGHEST"}
