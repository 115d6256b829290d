"""`recipe(step_size=, length=, metric=)` replaces one rule, and the rest of the warm-up goes on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import hmckit
from hmckit import adapt, metrics, recipe
from tests.driver.support import assert_moments, assert_same, quietly, sample_normal
from tests.driver.test_checkpoint import interrupt
from tests.driver.test_funnels import assert_neck_is_right, sample_schools

SD = np.array([0.01, 1.0, 30.0])
MEAN, VARIANCE = special.digamma(4), special.polygamma(1, 4)


def skewed(x):
    """The logarithms of Gamma(4) variables, in very different units."""
    return jnp.sum(4 * x / SD - jnp.exp(x / SD))


def sample(sampler, key=0, **options):
    return hmckit.sample(key, skewed, np.zeros(3), sampler=sampler, progress=False, **options)


def assert_right(result):
    assert not result.doubtful
    assert_moments(np.asarray(result.draws) / SD, MEAN, VARIANCE)


class Scales(NamedTuple):
    """A metric of the user's own class, which works on one vector and not on rows of them."""

    scale: jax.Array

    @property
    def dimension(self):
        return self.scale.shape[0]

    def apply(self, momentum):
        return self.scale * momentum.reshape(self.dimension)

    def apply_transpose(self, gradient):
        return self.apply(gradient)


def inflated_variances(factor, as_metric=metrics.diagonal):
    """A user's rule whose result shows that it ran, and that it saw four chains on its axis."""

    def init(params, state):
        return 0.0, state.position, jnp.asarray(SD**2 * VARIANCE / 10)

    def update(tuning, params, state, info):
        count, mean, squares = tuning
        deviation = state.position - mean
        mean = mean + deviation / (count + 1)
        return params, (count + 1, mean, squares + deviation * (state.position - mean))

    def final(tuning, params):
        count, _, squares = tuning
        variances = jax.lax.psum(squares / count, "chains") / 4
        return params._replace(metric=as_metric(factor * variances))

    return hmckit.Adaptation(init, update, final)


def assert_inflated(metric, factor):
    # About 600 draws give an sd within 3%, so this is five standard errors.
    np.testing.assert_allclose(metric.scale, SD * np.sqrt(factor * VARIANCE), rtol=0.15)


@pytest.mark.slow
def test_transforms_replace_the_rules_and_resume_from_a_checkpoint(tmp_path, monkeypatch):
    def sampler(factor=100.0):
        return recipe("hmc", metric=inflated_variances(factor), length=adapt.chees())

    result = sample(sampler())
    assert_right(result)
    assert_inflated(result.params.metric, 100)
    assert 0.05 < result.params.length < 0.4  # about a quarter orbit, in these units
    assert 0.7 < result.stats["acceptance"].mean() < 0.97  # the default still tuned the step

    short = quietly(sample, sampler(), num_warmup=40)
    assert (short.params.metric.scale > 2 * SD).all()  # the rule is read within any budget

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt(patch, at_step=90)
        sample(sampler(), checkpoint=tmp_path)
    assert_same(sample(sampler(), checkpoint=tmp_path), result)
    with pytest.raises(ValueError, match="different sampler"):
        sample(sampler(factor=50.0), checkpoint=tmp_path)


@pytest.mark.slow
def test_held_values_are_kept_exactly_and_are_not_compiled_in(tmp_path):
    for step_size, length in [(0.3, 2.0), (0.25, 1.5)]:
        metric = metrics.diagonal(SD**2 * VARIANCE)
        result = sample(recipe("hmc", step_size=step_size, length=length, metric=metric))
        assert_right(result)
        jax.tree.map(
            np.testing.assert_array_equal, result.params, hmckit.Params(step_size, length, metric)
        )
        assert result.stats["num_steps"].mean() == pytest.approx(length / step_size, rel=0.05)

    sample(recipe("hmc", step_size=0.3, length=2.0, metric=metric), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="different sampler"):
        sample(recipe("hmc", step_size=0.3, length=2.5, metric=metric), checkpoint=tmp_path)


@pytest.mark.slow
def test_a_tiny_held_step_is_not_taken_for_a_stall_nor_replaced_by_a_warm_start():
    sampler = recipe("hmc", step_size=1e-4, length=1e-3)
    result = quietly(sample, sampler, num_warmup=150, warm_start=hmckit.Params(0.5, 1.0))
    assert result.params[:2] == (1e-4, 1e-3) and result.num_warmup == 150
    assert not result.flags["jump"] and not result.flags["noise"]


@pytest.mark.slow
@pytest.mark.parametrize("units", [1e-3, 1e3])
def test_a_held_metric_of_any_class_and_any_overall_scale_costs_little(units):
    result = sample(recipe("mams", metric=Scales(units * SD)))
    assert_right(result)
    np.testing.assert_array_equal(result.params.metric.scale, units * SD)
    assert hmckit.diagnostics.ess(result.draws).min() / result.num_gradients > 0.1


class Masked(NamedTuple):
    """A metric whose dimension is one of its leaves, and which has a mask."""

    dimension: int
    is_wide: np.ndarray

    def apply(self, momentum):
        return jnp.where(~self.is_wide, 1.0, 100.0) * momentum

    apply_transpose = apply


@pytest.mark.slow
def test_nuts_goes_as_far_as_a_poor_held_metric_needs():
    sds = np.array([1.0, 300.0, 100.0])
    sampler = recipe("nuts", metric=Masked(3, np.array([False, False, True])))
    result = sample_normal(sd=sds, sampler=sampler, num_draws=1500)
    assert_moments(result.draws, 0, sds**2)


@pytest.mark.slow
def test_a_warm_start_keeps_its_step_under_a_held_metric_of_another_scale():
    metric = metrics.diagonal(SD**2 * VARIANCE / 100**2)
    options = {"warm_start": hmckit.Params(80.0, 150.0, metric), "num_warmup": 0, "num_draws": 10}
    starts = np.tile(SD * np.log(4), (4, 1))
    sampler = recipe("hmc", metric=metric)
    result = quietly(hmckit.sample, 0, skewed, initial_positions=starts, sampler=sampler, **options)
    assert result.params[:2] == (80, 150)


@pytest.mark.slow
def test_mclmc_takes_a_transform_for_its_step_and_a_held_length():
    def fit(target):
        return sample(recipe("mclmc", step_size=adapt.energy_variance(target), length=4.0))

    result = fit(1e-6)
    assert_right(result)
    assert result.params.length == 4
    # The default's rule aims 500 times as high. Squared errors have a heavy tail.
    assert 0.2e-6 < result.stats["energy_variance"].mean() / 3 < 5e-6


@pytest.mark.exhaustive
def test_under_jit_and_vmap_a_held_value_may_be_traced():
    own_class = inflated_variances(4.0, lambda variances: Scales(jnp.sqrt(variances)))

    def fit(length):
        return sample(recipe("mams", metric=own_class, length=length))

    lengths = jnp.array([1.2, 1.6])
    results = jax.jit(jax.vmap(fit))(lengths)
    np.testing.assert_array_equal(results.params.length, lengths)
    for i in range(2):
        result = jax.tree.map(lambda x, i=i: x[i], results)
        assert_right(result)
        assert_inflated(result.params.metric, 4)


@pytest.mark.exhaustive
def test_a_transform_pools_over_the_chains_of_a_mesh():
    mesh = jax.make_mesh((2,), ("chains",))
    result = sample(recipe("hmc", metric=inflated_variances(100.0)), mesh=mesh)
    assert_right(result)
    assert_inflated(result.params.metric, 100)


@pytest.mark.exhaustive
def test_a_transform_sees_the_coordinates_of_a_learned_reparameterisation():
    result = sample_schools(sampler=recipe("auto", metric=adapt.variance_metric()))
    assert result.straightened == ("tau",) and not result.doubtful
    assert isinstance(result.params.metric.linear, metrics.Diagonal)
    assert_neck_is_right(result)


@pytest.mark.exhaustive
def test_tune_runs_transforms_for_a_composed_kernel_between_gibbs_updates():
    def density(p):
        return skewed(p["x"]) - 0.5 * (p["y"] - p["x"][1]) ** 2

    def draw_y(key, p):
        return {"y": p["x"][1] + jax.random.normal(key)}

    def both(logdensity):
        return hmckit.compose(hmckit.random_walk(logdensity), hmckit.hmc(logdensity))

    sampler = recipe(
        both,
        gibbs=[draw_y],
        step_size=adapt.dual_averaging(0.95),
        metric=adapt.variance_metric("dense"),
    )
    starts = {"x": np.zeros((4, 3)), "y": np.zeros(4)}
    states, params, report = hmckit.tune(0, density, starts, sampler)
    assert not report.capped
    run = jax.vmap(lambda key, x: hmckit.run(key, sampler.build(density), x, params, 1500)[1])
    draws, infos = run(jax.random.split(jax.random.key(1), 4), states)
    assert_moments(np.asarray(draws["x"]) / SD, MEAN, VARIANCE)
    assert infos.parts[1].acceptance.mean() == pytest.approx(0.95, abs=0.03)


def test_a_factory_still_gets_an_option_of_the_same_name():
    seen = []

    def named(logdensity, length="unset", metric="unset"):
        seen.append((length, metric))
        return hmckit.hmc(logdensity)

    def open_ended(logdensity, **options):
        seen.append(options)
        return hmckit.hmc(logdensity)

    assert recipe(named, length=3, metric=None, step_size=0.1).held == {"step_size": 0.1}
    assert recipe(open_ended, step_size=0.1, length=adapt.chees()).held == {}
    assert seen == [(3, None), {"step_size": 0.1}]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("hmc", {"step_size": -1.0}, "step_size must be positive"),
        ("hmc", {"length": np.ones(3)}, "length must be one number"),
        ("hmc", {"length": adapt.chees}, "call it"),
        ("hmc", {"metric": np.ones(3)}, "hmckit.metrics.diagonal"),
        ("hmc", {"metric": metrics.Diagonal(np.ones(2))}, "^metric has dimension 2"),
        ("hmc", {"metric": adapt.dual_averaging()}, "never sets params.metric"),
        ("hmc", {"length": adapt.dual_averaging()}, "never sets params.length"),
        ("hmc", {"step_size": 0.1, "target_acceptance": 0.9}, "Give only one"),
        ("nuts", {"length": 1.0}, "nuts chooses the length"),
        ("tempered", {"step_size": 0.1}, "takes no step_size"),
    ],
)
def test_a_bad_choice_is_refused_by_name(name, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample(recipe(name, **options))
