"""HMC, MAMS, NUTS and FDHMC keep their target; unadjusted kernels approach it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from hmckit import Params, integrators
from tests.exactness import (
    LIMIT,
    assert_exact,
    skewed,
    skewed_cdf,
    skewed_draws,
    step_chains,
    worst_z_score,
)

DENSE = hmckit.metrics.dense(np.array([[1.0, 0.3, 0.0], [0.3, 0.8, 0.2], [0.0, 0.2, 1.2]]))
published = partial(hmckit.fdhmc, end_kicks=False)


# The steps are long, so that a fault in the accept test would show.
@pytest.mark.parametrize(
    ("make", "params", "d"),
    [
        pytest.param(hmckit.hmc, Params(0.6, 1.5, DENSE), 3, id="hmc"),
        pytest.param(hmckit.nuts, Params(0.55, metric=DENSE), 3, id="nuts"),
        pytest.param(partial(hmckit.nuts, max_depth=3), Params(0.3), 2, id="nuts at its cap"),
        pytest.param(hmckit.mams, Params(1.2, 2.5, DENSE), 3, id="mams"),
        pytest.param(hmckit.mams, Params(1.2, 2.0), 1, id="mams in one dimension"),
        pytest.param(
            partial(hmckit.mams, refreshment=0.8, integrator=integrators.yoshida),
            Params(1.0, 3.0),
            3,
            id="mams with refreshment and backward kicks",
        ),
        pytest.param(hmckit.fdhmc, Params(0.6, 2.5, DENSE), 3, id="fdhmc"),
        pytest.param(hmckit.fdhmc, Params(1.0, 0.7), 1, id="fdhmc with a short distance"),
        pytest.param(published, Params(0.8, 1.0), 2, id="published fdhmc"),
        pytest.param(
            partial(hmckit.fdhmc, max_steps=4), Params(0.4, 1.5), 2, id="fdhmc at its cap"
        ),
    ],
)
@pytest.mark.usefixtures("precision")
def test_the_law_is_unchanged(make, params, d):
    assert_exact(make(skewed), params, d)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "large", "small"),
    [(partial(hmckit.hmc, adjusted=False), 0.5, 0.06), (hmckit.mclmc, 2.5, 0.25)],
    ids=["hmc", "mclmc"],
)
@pytest.mark.usefixtures("precision")
def test_unadjusted_bias_shows_and_vanishes_with_the_step(make, large, small):
    def score(step_size):
        states, _ = step_chains(make(skewed), Params(step_size, 1.5), skewed_draws(20_000, 3), 12)
        return worst_z_score(skewed_cdf(np.asarray(states.position)))

    assert score(small) < LIMIT < score(large)


def standard_normal(x):
    return -0.5 * jnp.sum(x**2)


@pytest.mark.slow
def test_end_kicks_keep_the_acceptance_in_a_thousand_dimensions():
    starts = np.random.default_rng(0).normal(size=(200, 1000))

    def acceptance(make):
        return step_chains(make(standard_normal), Params(0.35, 47.0), starts)[1].acceptance.mean()

    assert acceptance(hmckit.fdhmc) > 0.7 > 0.3 > acceptance(published)


def test_nuts_turns_in_time_at_every_step_size():
    kernel, step_sizes = hmckit.nuts(standard_normal), jnp.linspace(0.05, 0.5, 100)
    key = jax.random.key(0)
    state = kernel.init(key, jax.random.normal(jax.random.key(1), (200,)))
    infos = jax.lax.map(lambda e: hmckit.run(key, kernel, state, Params(e), 10)[1][1], step_sizes)
    assert (infos.num_steps.mean(axis=1) * step_sizes < 4 * np.pi).all()
    assert infos.num_steps.max() < 512


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hmc", "nuts", "mams", "fdhmc"])
@pytest.mark.usefixtures("precision")
def test_variances_and_covariance_stay_exact(name):
    covariance, n = np.array([[1.0, 2.7], [2.7, 9.0]]), 200_000
    starts = np.random.default_rng(0).multivariate_normal([0, 0], covariance, n)
    precision = np.linalg.inv(covariance)
    kernel = getattr(hmckit, name)(lambda x: -0.5 * x @ precision @ x)
    ends = np.asarray(step_chains(kernel, Params(0.7, 2.5), starts, 5)[0].position)
    error = np.sqrt((covariance**2 + np.outer([1, 9], [1, 9])) / n)
    assert np.mean((ends - starts) ** 2) > 1
    assert (abs(ends.T @ ends / n - covariance) < 4 * error).all()


@pytest.mark.usefixtures("precision")
def test_mclmc_with_coarse_noise_keeps_a_gaussian():
    starts = np.random.default_rng(0).normal(size=(2000, 64))
    ends = step_chains(hmckit.mclmc(standard_normal), Params(3.0, 8.0), starts, 30)[0].position
    assert abs(np.mean(ends * starts)) < 0.1
    assert abs(np.mean(ends**2) - 1) < 4 * np.sqrt(2 / ends.size)
    assert abs(np.mean(ends**4) - 3) < 4 * np.sqrt(96 / ends.size)


def test_vectorised_nuts_gives_each_chain_its_own_draw():
    kernel, keys = hmckit.nuts(skewed), jax.random.split(jax.random.key(0), 12)

    def draw(key, x):
        state, info = kernel.step(key, kernel.init(key, x), Params(0.2))
        return state.position, info.num_steps, info.acceptance

    starts = skewed_draws(12, 3)
    alone = jax.lax.map(lambda pair: draw(*pair), (keys, starts))
    nested = jax.jit(jax.vmap(jax.vmap(draw)))(keys.reshape(3, 4), starts.reshape(3, 4, 3))
    assert len(set(alone[1].tolist())) > 1
    for one, many in zip(alone, nested, strict=True):
        np.testing.assert_allclose(many.reshape(one.shape), one, atol=1e-9)
