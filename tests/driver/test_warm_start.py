"""`warm_start=` retunes from earlier params, and stops as soon as they fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from tests.driver.support import ONE, ZERO, assert_moments, normal, sample_normal
from tests.driver.test_funnels import assert_neck_is_right, sample_schools


def warmup_gradients(result):
    return result.num_gradients - result.stats["num_gradients"].sum()


@pytest.mark.parametrize("sd", [1.1, 1e-3, 100.0])
def test_the_tuning_follows_the_new_posterior(sd):
    pilot, sds = sample_normal(), sd * ONE
    warm = sample_normal(1, sd=sds, initial_positions=pilot.draws[:, -1], warm_start=pilot.params)
    assert_moments(warm.draws, 0, sd**2)
    assert hmckit.diagnostics.ess(warm.draws).min() > 1500
    if sd == 1.1:
        assert warmup_gradients(warm) < 0.5 * warmup_gradients(pilot)


@pytest.mark.parametrize("mean", [100.0, 600.0])
def test_chains_that_only_seem_to_have_arrived_begin_again(mean):
    sds = np.array([0.1, 1, 10])
    pilot = sample_normal(sd=1e-3 * sds)
    options = {"initial_positions": pilot.draws[:, -1], "warm_start": pilot.params}
    assert_moments(sample_normal(1, mean * ONE, sds, **options).draws, mean, sds**2)


def test_a_diagonal_start_does_not_stop_it_learning_correlations():
    precision = np.linalg.inv([[1, 0.99], [0.99, 1]])
    pilot = hmckit.Params(1.0, 2.0, hmckit.metrics.diagonal(np.ones(2)))
    result = hmckit.sample(
        0, lambda x: -x @ precision @ x / 2, np.zeros(2), warm_start=pilot, progress=False
    )
    factor = result.params.metric.apply(np.eye(2))
    np.testing.assert_allclose(factor.T @ factor, np.linalg.inv(precision), atol=0.02)


@pytest.mark.slow
def test_a_scan_carries_the_params_over_growing_data():
    def day(carry, count):
        positions, params = carry
        result = hmckit.sample(
            count, normal, initial_positions=positions, args=(ZERO, ONE / count), warm_start=params
        )
        return (result.draws[:, -1], result.params), result

    states, params, cold = hmckit.tune(0, lambda x: normal(x, ZERO, ONE), np.ones((4, 3)))
    counts = jnp.arange(2, 12)
    _, results = jax.lax.scan(day, (states.position, params), counts)
    assert not results.doubtful.any()
    for draws, count in zip(results.draws, counts, strict=True):
        assert_moments(draws * count, 0, 1)
    spent = results.num_gradients - results.stats["num_gradients"].sum((1, 2))
    assert np.median(spent) < 0.5 * cold.num_gradients


@pytest.mark.slow
def test_it_brings_a_map_into_jit():
    pilot = sample_schools()
    result = jax.jit(lambda key, params: sample_schools(key, warm_start=params))(1, pilot.params)
    assert result.straightened == ("tau",) and not result.doubtful
    assert_neck_is_right(result)


@pytest.mark.slow
def test_params_of_nuts_from_format_2_still_sample():
    old = hmckit.Params(0.8, np.inf)
    assert sample_normal(params=old).sampler == "nuts"
    assert_moments(jax.jit(lambda params: sample_normal(params=params))(old).draws, 0, 1)


@pytest.mark.slow
def test_stopped_draws_can_be_used_under_grad_and_others_are_refused():
    def loss(mean, stop):
        draws = hmckit.sample(0, normal, ZERO, args=(mean, ONE), num_draws=500).draws
        return jnp.mean((stop(draws) - 2 * mean[None, None]) ** 2, axis=(0, 1)).sum()

    slope = jax.grad(loss)(jnp.ones(3), jax.lax.stop_gradient)
    np.testing.assert_allclose(slope, 4, atol=0.5)
    with pytest.raises(TypeError, match="stop_gradient"):
        jax.eval_shape(jax.grad(lambda mean: loss(mean, lambda draws: draws)), jnp.ones(3))
