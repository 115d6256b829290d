"""The key of `init` decides the lengths of a chain's trajectories."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from hmckit import Params
from tests.driver.support import quietly


def normal(x):
    return -0.5 * jnp.sum(x**2)


def wrapped(logdensity):
    return hmckit.Kernel(*hmckit.hmc(logdensity))


def composed(logdensity):
    return hmckit.compose(hmckit.hmc(logdensity))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("factory", "params"),
    [
        (hmckit.hmc, Params(0.01)),
        (composed, (Params(0.01),)),
        slow(hmckit.mams, Params(0.01)),
        slow(hmckit.fdhmc, Params(0.01)),
        slow(hmckit.adaptive_step_hmc, Params(0.01)),
        slow(hmckit.recipe(wrapped).build, Params(0.01)),
    ],
)
def test_different_keys_of_init_give_different_lengths(factory, params):
    kernel = factory(normal)

    def stage(init_key):
        state = kernel.init(init_key, jnp.ones(2))
        last, (_, infos) = hmckit.run(0, kernel, state, params, 3)
        return state.num_draws, last.num_draws, infos.num_steps

    first, last, lengths = jax.jit(jax.vmap(stage))(jnp.array([0, *range(20)]))
    assert (first == 0).all()
    assert (last == 3).all()
    np.testing.assert_array_equal(lengths[0], lengths[1])
    assert min(len(np.unique(of_draw)) for of_draw in lengths.T) > 10


@pytest.mark.slow
def test_the_chains_of_sample_share_their_lengths():
    sampler = hmckit.Sampler(composed, hmckit.adapt.dual_averaging())
    options = {"params": (Params(0.01),), "num_draws": 10, "chain_method": "vectorised"}
    result = quietly(hmckit.sample, 0, normal, 1.0, sampler=sampler, progress=False, **options)
    lengths = result.stats["num_steps"]
    assert (lengths == lengths[0]).all()
    assert len(np.unique(lengths)) > 1
