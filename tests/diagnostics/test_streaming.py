import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hmckit.diagnostics import (
    bin_indicators,
    init_moments,
    merge_moments,
    second_moment_errors,
    update_moments,
)


@jax.jit
def stream(values, log_weights):
    empty = init_moments(jax.tree.map(lambda x: x[0], values))
    return jax.lax.scan(lambda m, x: (update_moments(m, *x), None), empty, (values, log_weights))[0]


def exact(x, log_weights):
    x, log_weights = x.astype(float), log_weights.astype(float)
    weights = np.exp(log_weights - log_weights.max())
    mean = np.average(x, 0, weights)
    return mean, np.average((x - mean) ** 2, 0, weights), np.logaddexp.reduce(log_weights)


@pytest.mark.parametrize(
    "merge", [lambda m: merge_moments(jax.device_get(m)), jax.jit(merge_moments)]
)
def test_chains_merge_to_the_weighted_moments_and_histogram(merge):
    rng = np.random.default_rng(0)
    x, log_weights = rng.normal(size=(3, 200, 2)), rng.normal(size=(3, 200)) + 2000
    log_weights[1] = -np.inf
    edges = np.linspace(-2, 2, 6)
    values = {"x": x, "positive": x > 0, "bins": bin_indicators(x.astype(np.float32), edges)}
    merged = merge(jax.vmap(stream)(values, log_weights))
    x, log_weights = x.reshape(-1, 2), log_weights.ravel()
    mean, variance, log_total = exact(x, log_weights)
    np.testing.assert_allclose([merged.mean["x"], merged.variance["x"]], [mean, variance])
    np.testing.assert_allclose(merged.log_total_weight, log_total, rtol=1e-12)
    np.testing.assert_allclose(merged.mean["positive"], exact(x > 0, log_weights)[0])
    histogram, _ = np.histogram(x[:, 1], edges, weights=np.exp(log_weights - log_total))
    np.testing.assert_allclose(merged.mean["bins"][1], histogram, rtol=1e-5)
    assert merged.mean["bins"].dtype == np.float32


def test_float32_keeps_moving_in_a_long_run_far_from_zero():
    rng, n = np.random.default_rng(0), 1_000_000
    x = (1000 + rng.normal(size=n) + np.linspace(0, 1, n)).astype(np.float32)
    log_weights = (rng.normal(size=n) - 5000).astype(np.float32)
    moments = stream(x, log_weights)
    assert {leaf.dtype for leaf in jax.tree.leaves(moments)} == {np.dtype("float32")}
    found = moments.mean, moments.variance, moments.log_total_weight
    np.testing.assert_allclose(found, exact(x, log_weights), rtol=1e-6)


def test_a_weightless_value_changes_no_bit():
    update, empty = jax.jit(update_moments), init_moments(np.zeros(2))
    for moments in (empty, update(update(empty, np.ones(2), 0.3), np.array([0.1, 7]), 0.0)):
        after = update(moments, np.array([np.nan, np.inf]), -np.inf)
        for a, b in zip(jax.tree.leaves(moments), jax.tree.leaves(after), strict=True):
            assert np.asarray(a).tobytes() == np.asarray(b).tobytes()
    assert np.isnan(update(empty, np.ones(2), np.nan).mean).all()
    merged = merge_moments(jax.tree.map(lambda x: np.stack([x, x]), empty))
    assert merged.log_total_weight == -np.inf and not merged.mean.any()


def test_bins_at_and_beyond_the_edges():
    found = jax.jit(bin_indicators)(np.array([-1, 0, 1, 2, 3, np.nan]), jnp.arange(3.0))
    np.testing.assert_array_equal(found, [[0, 0], [1, 0], [0, 1], [0, 1], [0, 0], [0, 0]])


@pytest.mark.parametrize("errors", [second_moment_errors, jax.jit(second_moment_errors)])
def test_second_moment_errors(errors):
    found = errors(np.array([[1.1, 2.2], [1.7, 1.8]]), np.array([1.0, 2.0]))
    np.testing.assert_allclose(found, [[0.1, 0.3], [0, 0.4], [0.1, 0.5]], atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: update_moments(init_moments({"a": 0.0}), {"a": np.ones(2)}), "a has shape"),
        (lambda: merge_moments(init_moments(0.0)), "no leading axis"),
        (lambda: bin_indicators(0.0, [1, 0]), "rising"),
        (lambda: bin_indicators(0.0, 10), "rising"),
        (lambda: second_moment_errors(np.ones(3), np.ones(2)), "dimension"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
