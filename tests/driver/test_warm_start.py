"""`warm_start=` retunes from earlier params, and stops as soon as they fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from tests.driver.support import ONE, ZERO, assert_moments, normal, sample_normal
from tests.driver.test_funnels import assert_neck_is_right, sample_schools
from tests.driver.test_replaced_rules import Scales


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


@pytest.mark.slow
def test_a_diagonal_start_does_not_stop_it_learning_correlations():
    precision = np.linalg.inv([[1, 0.99], [0.99, 1]])
    pilot = hmckit.Params(1.0, 2.0, hmckit.metrics.diagonal(np.ones(2)))
    result = hmckit.sample(
        0, lambda x: -x @ precision @ x / 2, np.zeros(2), warm_start=pilot, progress=False
    )
    factor = result.params.metric.apply(np.eye(2))
    np.testing.assert_allclose(factor.T @ factor, np.linalg.inv(precision), atol=0.02)


@pytest.mark.parametrize("step_size, length", [(1e-5, 1.5), (1.0, 300.0), (1e4, 1e-4)])
def test_a_stale_step_or_length_costs_less_than_twice_a_cold_run(step_size, length):
    cold = sample_normal()
    warm = sample_normal(warm_start=hmckit.Params(step_size, length, cold.params.metric))
    assert_moments(warm.draws, 0, 1)
    assert warm.num_gradients < 2 * cold.num_gradients


@pytest.mark.slow
def test_a_metric_of_the_users_own_class_is_used():
    sds = np.array([0.01, 1, 100])
    start = {"initial_positions": sample_normal(sd=sds).draws[:, -1]}
    warm = sample_normal(sd=sds, warm_start=hmckit.Params(1.5, 2.5, Scales(sds)), **start)
    assert_moments(warm.draws, 0, sds**2)
    assert warmup_gradients(warm) < 0.5 * warmup_gradients(sample_normal(sd=sds, **start))


def groups(position, effects, error):
    mu, log_tau, theta = position[0], position[1], position[2:]
    prior = -0.5 * (mu / 5) ** 2 - 0.5 * log_tau**2
    between = -0.5 * ((theta - mu) / jnp.exp(log_tau)) ** 2 - log_tau
    return prior + jnp.sum(between - 0.5 * ((effects - theta) / error) ** 2)


def sample_groups(error, **options):
    effects = np.linspace(-1.5, 1.5, 8)
    args = effects, np.asarray(error) if isinstance(error, float) else error
    return hmckit.sample(0, groups, np.zeros(10), args=args, progress=False, **options)


@pytest.fixture(scope="module")
def vague_groups():
    pilot = sample_groups(2.0)
    assert pilot.straightened
    return pilot


@pytest.mark.slow
def test_a_reparameterisation_for_vaguer_data_is_dropped(vague_groups):
    cold = sample_groups(0.02)
    warm = sample_groups(0.02, warm_start=vague_groups.params)
    assert warm.num_gradients < 2 * cold.num_gradients
    np.testing.assert_allclose(warm.draws.std((0, 1)), cold.draws.std((0, 1)), rtol=0.1)


@pytest.mark.slow
def test_one_that_cannot_be_dropped_in_time_is_named(vague_groups):
    starts = sample_groups(0.02).draws[:, -1]
    options = {"initial_positions": starts, "warm_start": vague_groups.params, "num_warmup": 60}
    args = np.linspace(-1.5, 1.5, 8), np.asarray(0.02)
    with pytest.warns(hmckit.SamplingWarning, match="warm_start= does not suit"):
        hmckit.sample(0, groups, args=args, num_draws=20, progress=False, **options)


@pytest.mark.exhaustive
def test_in_one_vmap_each_fit_keeps_or_drops_it(vague_groups):
    fit = jax.vmap(lambda error: sample_groups(error, warm_start=vague_groups.params))
    results = jax.jit(fit)(jnp.array([2.0, 0.02]))
    same, precise = (jax.tree.map(lambda x, i=i: x[i], results) for i in range(2))
    assert same.straightened and not precise.straightened
    assert not results.doubtful.any()
    assert precise.num_gradients < 2 * sample_groups(0.02).num_gradients


@pytest.mark.exhaustive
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


@pytest.mark.exhaustive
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
