"""Models that read a `jax.Ref`, and runs under strict dtype promotion."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from hmckit.tracing import check_indices, trace_density
from tests.driver.support import assert_moments

X = np.array([0.3, -0.7, 1.1], np.float32)
Y = np.array([1.0, 2.0, 3.0], np.float32)


def normal(x, y):
    return -0.5 * jnp.sum((x - y) ** 2)


def in_a_loop(x, ref):
    return jax.lax.fori_loop(0, 3, lambda i, total: total + normal(x[i], ref[i]), 0.0)


def with_a_rule(x, ref):
    density = jax.custom_vjp(lambda x: normal(x, ref[...]))
    density.defvjp(lambda x: (density(x), x), lambda x, t: (t * (ref[...] - x),))
    return density(x)


READERS = {
    "whole": lambda x, ref: normal(x, ref[...]),
    "entries": lambda x, ref: normal(x[0], ref[0]) + normal(x[1:], ref[1:]),
    "jitted": jax.jit(lambda x, ref: normal(x, ref[...])),
    "in a loop": in_a_loop,
    "with a rule": with_a_rule,
}


def vmap_can_read_one_entry():
    """JAX 0.8.0 gives such a read one axis too many."""
    read = jax.vmap(lambda row: jax.new_ref(row)[0])
    return jax.eval_shape(read, np.ones((2, 3))).shape == (2,)


@pytest.mark.parametrize("name", READERS)
def test_a_ref_is_read_at_each_call_and_is_no_part_of_the_key(name):
    if name in ("entries", "in a loop") and not vmap_can_read_one_entry():
        pytest.skip("This JAX cannot vectorise ref[i].")
    ref = jax.new_ref(jnp.asarray(Y))
    first = trace_density(READERS[name], X, (ref,))
    ref[...] = 2 * Y
    second = trace_density(READERS[name], X, (ref,))
    assert first.key == second.key
    assert first.fingerprint()["data"] != second.fingerprint()["data"]

    @jax.jit
    def gradients(constants):
        return jax.vmap(jax.grad(first.bind(constants)))(X[None])

    np.testing.assert_allclose(gradients(first.constants)[0], Y - X, rtol=1e-6)
    np.testing.assert_allclose(gradients(second.constants)[0], 2 * Y - X, rtol=1e-6)


def test_indices_in_a_ref_are_checked():
    groups = jax.new_ref(jnp.array([1, 2, 3]))
    traced = trace_density(lambda x: normal(x[groups[...]], Y), X)
    with pytest.raises(IndexError, match="numbered from 1"):
        check_indices(traced, X)


def test_a_density_may_write_only_to_a_ref_of_its_own():
    ref = jax.new_ref(jnp.asarray(Y))

    def adding_to(choose, x):
        target = choose()
        target[...] += 1
        return normal(x, target[...])

    traced = trace_density(partial(adding_to, lambda: jax.new_ref(ref[...])), X)
    np.testing.assert_allclose(traced.bind(traced.constants)(X), normal(X, Y + 1), rtol=1e-6)
    with pytest.raises(ValueError, match=r"writes to a jax\.Ref"):
        trace_density(partial(adding_to, lambda: ref), X)


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"):
        yield


def test_under_jit_a_ref_is_read_when_the_program_runs():
    ref = jax.new_ref(jnp.asarray(Y))

    @jax.jit
    def gradient(x):
        traced = trace_density(lambda x: normal(x, ref[...]), x)
        return jax.grad(traced.bind(traced.constants))(x)

    for mean in (Y, -Y):
        ref[...] = mean
        np.testing.assert_allclose(gradient(X), mean - X, rtol=1e-6)


def test_sample_follows_a_ref_under_strict_promotion(strict):
    ref = jax.new_ref(jnp.asarray(Y))

    def draws(key):
        return hmckit.sample(key, lambda x: normal(x, ref[...]), X, progress=False).draws

    for mean in (Y, -Y):
        ref[...] = mean
        assert_moments(draws(0), mean, 1)


def test_tune_and_run_trace_with_a_ref_under_strict_promotion(strict):
    ref = jax.new_ref(jnp.asarray(Y))

    def density(x):
        return normal(x, ref[...])

    def tune_and_run(key):
        states, params, _ = hmckit.tune(key, density, np.stack([X, -X]), "nuts")
        run = partial(hmckit.run, key, hmckit.nuts(density), params=params, num_steps=5)
        states, *_ = jax.vmap(run)(states)
        return states.position

    positions = jax.eval_shape(tune_and_run, jax.random.key(0))
    assert (positions.shape, positions.dtype) == ((2, 3), np.float32)
