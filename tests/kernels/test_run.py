"""`run` can thin its draws, and keep a function of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from hmckit import Params
from tests.exactness import skewed

KEY = jax.random.key(0)


@pytest.mark.usefixtures("precision")
def test_a_thinned_run_is_the_whole_run_summarised():
    kernel = hmckit.compose(hmckit.hmc(skewed, max_steps=3), hmckit.random_walk(skewed))
    state = kernel.init(KEY, jnp.ones(3))
    params = (Params(0.5, 1.4), Params(0.5))
    last, (positions, infos) = hmckit.run(KEY, kernel, state, params, 40)
    end, (sums, thinned) = hmckit.run(KEY, kernel, state, params, 40, thin=4, keep=jnp.sum)

    np.testing.assert_allclose(end.position, last.position, atol=1e-4)
    np.testing.assert_allclose(sums, positions[3::4].sum(axis=1), atol=1e-4)
    assert thinned.capped.sum() > infos.capped[3::4].sum()
    for each, whole in [(infos, thinned), *zip(infos.parts, thinned.parts, strict=True)]:
        each = jax.tree.map(lambda x: x.reshape(10, 4), each)
        np.testing.assert_array_equal(whole.num_gradients, each.num_gradients.sum(axis=1))
        np.testing.assert_array_equal(whole.capped, each.capped.any(axis=1))
        np.testing.assert_allclose(whole.acceptance, each.acceptance.mean(axis=1), atol=1e-4)
        np.testing.assert_allclose(whole.energy, each.energy[:, -1], atol=1e-4)


def test_dropped_steps_take_no_memory():
    kernel = hmckit.Kernel(None, lambda key, state, _: (state, hmckit.Info(jax.random.bits(key))))

    def memory(thin):
        def run(key):
            return hmckit.run(key, kernel, hmckit.State(jnp.ones(3)), None, 5 * thin, thin=thin)

        return jax.jit(run).lower(KEY).compile().memory_analysis().temp_size_in_bytes

    assert memory(100_000) <= memory(10)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"thin": 3}, "multiple of thin=3"), ({"thin": 0}, "thin must"), ({"keep": "x"}, "keep must")],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hmckit.run(KEY, hmckit.hmc(skewed), None, Params(0.1), 10, **options)
