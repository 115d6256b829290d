"""A kernel of the user's gets all that the built-in ones do. Only public names are used."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from hmckit import adapt
from tests.driver.support import (
    ONE,
    ZERO,
    assert_full_precision,
    assert_moments,
    assert_same,
    normal,
    quietly,
    sample_normal,
)
from tests.driver.test_funnels import assert_neck_is_right, sample_schools

SDS = np.array([0.01, 0.3, 10.0])


def mala(logdensity):
    def init(key, position):
        return hmckit.State(position, *jax.value_and_grad(logdensity)(position))

    def step(key, state, params):
        (noise_key, key), size = jax.random.split(key), params.step_size
        noise = jax.random.normal(noise_key, state.position.shape, state.position.dtype)
        new = init(key, state.position + size**2 / 2 * state.gradient + size * noise)
        back = noise + size / 2 * (state.gradient + new.gradient)
        log_ratio = new.logdensity - state.logdensity + (noise @ noise - back @ back) / 2
        return hmckit.accept(key, log_ratio, new, state)

    return hmckit.Kernel(init, step)


MALA = hmckit.recipe(mala, target_acceptance=0.574)


def both(logdensity):
    return hmckit.compose(hmckit.hmc(logdensity), hmckit.random_walk(logdensity))


def hidden_bounds(logdensity):
    return hmckit.Kernel(*hmckit.hmc(logdensity, bounds=(-1.0, 1.0)))


def without_info(logdensity):
    init, step, _ = mala(logdensity)
    return hmckit.Kernel(init, lambda *inputs: step(*inputs)[0])


def declaring(**traits):
    return lambda logdensity: mala(logdensity).with_traits(hmckit.Traits(**traits))


class Widths(NamedTuple):
    widths: Any
    repeats: Any = 1


class WalkInfo(NamedTuple):
    num_gradients: Any
    acceptance: Any
    width: Any
    repeats: Any


def walk(logdensity):
    """It has params and an info of its own, and fills only two fields of its state."""

    def init(key, position):
        return hmckit.State(position, logdensity(position))

    def step(key, state, params):
        noise_key, key = jax.random.split(key)
        new = init(key, state.position + params.widths * jax.random.normal(noise_key, (3,)))
        state, info = hmckit.accept(key, new.logdensity - state.logdensity, new, state)
        return state, WalkInfo(0, info.acceptance, params.widths, params.repeats)

    return SimpleNamespace(init=init, step=step)


FIXED = hmckit.Adaptation(lambda *_: (), lambda t, params, *_: (params, t), lambda _, same: same)


def test_a_kernel_for_the_identity_metric_learns_the_metric(monkeypatch):
    result = sample_normal(sd=SDS, sampler=MALA)
    assert_moments(result.draws, 0, SDS**2)
    assert abs(result.stats["acceptance"].mean() - 0.574) < 0.08
    assert hmckit.diagnostics.ess(result.draws).min() > 800
    monkeypatch.setattr(jax.stages.Lowered, "compile", None)  # new data compile nothing
    assert_moments(sample_normal(sd=2 * SDS, sampler=MALA).draws, 0, 4 * SDS**2)


@pytest.mark.parametrize(
    "sampler", [MALA, hmckit.recipe(declaring(applies_metric=True)), hmckit.Sampler(mala, FIXED)]
)
def test_its_products_are_in_full_precision(sampler):
    kernel, key = sampler.build(lambda x: -x @ np.eye(3) @ x), jax.random.key(0)
    assert_full_precision(
        lambda: kernel.step(key, kernel.init(key, position=ONE), hmckit.Params(1))
    )


def test_a_built_in_factory_is_its_name():
    assert_same(sample_normal(sampler=hmckit.recipe(hmckit.mams)), sample_normal(sampler="mams"))


@pytest.mark.slow
def test_a_wrapped_kernel_is_exact_under_any_metric_even_if_it_cares_where_the_origin_is():
    def independence(logdensity):
        def init(key, z):
            return hmckit.State(z, logdensity(z))

        def step(key, state, params):
            noise_key, key = jax.random.split(key)
            new = init(key, 2 * jax.random.normal(noise_key, (2,)))
            weights = [x.logdensity + x.position @ x.position / 8 for x in (new, state)]
            return hmckit.accept(key, weights[0] - weights[1], new, state)

        return hmckit.Kernel(init, step)

    count, metric = 20_000, hmckit.metrics.dense(np.array([[1.0, 0.6], [0.6, 2.0]]))
    kernel = hmckit.recipe(independence).build(lambda x: jnp.sum(2 * x - jnp.exp(x)))
    starts = np.log(np.random.default_rng(0).gamma(2, size=(count, 2)))

    def three_steps(key, start):
        return hmckit.run(key, kernel, kernel.init(key, start), hmckit.Params(1.0, 1.0, metric), 3)

    states, _ = jax.jit(jax.vmap(three_steps))(jax.random.split(jax.random.key(0), count), starts)
    ends = np.exp(states.position)
    assert (states.position != starts).mean() > 0.2
    assert (abs(ends.mean(axis=0) - 2) < 4 * np.sqrt(2 / count)).all()
    np.testing.assert_allclose(states.gradient, 2 - ends, atol=1e-9)


@pytest.mark.slow
def test_a_composed_kernel_tunes_each_part():
    result = sample_normal(sd=SDS, sampler=hmckit.recipe(both))
    assert_moments(result.draws, 0, SDS**2)
    np.testing.assert_array_equal(*(part.metric.factor for part in result.params))
    np.testing.assert_allclose(result.stats["part_acceptance"].mean((0, 1)), [0.8, 0.3], atol=0.1)


@pytest.mark.slow
def test_warmup_adapts_each_part_by_its_own_info():
    kernel, key = both(lambda x: normal(x, ZERO, ONE)), jax.random.key(0)
    tuners = adapt.dual_averaging(0.9), adapt.robbins_monro(0.3)
    state, params, _ = hmckit.warmup(
        key, kernel, kernel.init(key, ONE), hmckit.Params(0.5), tuners, 600
    )
    infos = hmckit.run(key, kernel, state, params, 2000)[1][1]
    np.testing.assert_allclose([x.acceptance.mean() for x in infos.parts], [0.9, 0.3], atol=0.07)


@pytest.mark.slow
def test_params_and_info_of_its_own_are_kept_saved_and_reused(tmp_path):
    first = Widths(np.array([1.0, 1.5, 2.0]), np.int32(3))  # as long as the chains are many
    options = {"sampler": hmckit.Sampler(walk, FIXED, first), "num_chains": 3, "num_warmup": 20}
    options |= {"chain_method": "vectorised"}
    whole = quietly(sample_normal, **options, num_draws=60)
    assert (whole.stats["width"] == first.widths).all()
    assert whole.stats["repeats"].dtype == whole.params.repeats.dtype == np.int32
    quietly(sample_normal, **options, num_draws=30, checkpoint=tmp_path)
    assert_same(quietly(sample_normal, **options, num_draws=60, checkpoint=tmp_path), whole)
    again = quietly(
        sample_normal, **options, num_draws=60, params=hmckit.Result.load(tmp_path).params
    )
    np.testing.assert_array_equal(again.draws, whole.draws)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hmckit.recipe(lambda logdensity: None), "must return a hmckit.Kernel"),
        (lambda: hmckit.recipe(hmckit.hmc(jnp.sum)), "not a kernel"),
        (lambda: hmckit.recipe("auto", gibbs=print), r"gibbs=\[update\]"),
        (
            lambda: sample_normal(sampler=hmckit.recipe(both), params=(hmckit.Params(1),)),
            "tuple of 2",
        ),
        (lambda: sample_normal(params=hmckit.Params(1), warm_start=hmckit.Params(1)), "only one"),
        (lambda: hmckit.recipe("mclmc", weighted=True, gibbs=[print]), "weighted"),
        (lambda: sample_normal(sampler=hmckit.recipe(hidden_bounds)), "whitened coordinates"),
        (lambda: sample_normal(sampler=hmckit.recipe(lambda _: mala(jnp.sum))), "never calls"),
        (lambda: sample_normal(sampler=hmckit.recipe(without_info)), r"return \(state, info\)"),
        (lambda: hmckit.recipe(declaring(acceptance=57.4)), "Traits.acceptance"),
        (lambda: hmckit.recipe(declaring(length="tim")), "Did you mean 'time'"),
        (lambda: sample_normal(warm_start=0.1), "warm_start must be a hmckit.Params"),
    ],
)
def test_a_mistake_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.slow
def test_a_kernel_of_the_users_gets_the_map():
    result = sample_schools(sampler=MALA, num_draws=2000, thin=5)
    assert result.straightened == ("tau",)
    assert_neck_is_right(result)


@pytest.mark.exhaustive
def test_it_runs_on_a_mesh_and_resumes(tmp_path):
    options = {"sd": SDS, "sampler": MALA, "mesh": jax.make_mesh((2,), ("devices",))}
    quietly(sample_normal, **options, num_draws=100, checkpoint=tmp_path)
    assert_moments(sample_normal(**options, checkpoint=tmp_path).draws, 0, SDS**2)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "sampler",
    [MALA, hmckit.Sampler(both, adapt.chain(adapt.dual_averaging(), adapt.fisher_metric()))],
    ids=["recipe", "Sampler"],
)
def test_tune_gives_the_states_and_params_of_the_built_kernel(sampler):
    def logdensity(x):
        return normal(x, ZERO, SDS)

    states, params, _ = hmckit.tune(0, logdensity, np.ones((4, 3)), sampler=sampler)
    run = jax.vmap(
        lambda key, state, params: hmckit.run(key, sampler.build(logdensity), state, params, 1000),
        in_axes=(0, 0, None if sampler is MALA else 0),
    )
    _, (draws, _) = run(jax.random.split(jax.random.key(0), 4), states, params)
    assert_moments(draws, 0, SDS**2)
