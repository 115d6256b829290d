import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from hmckit.dynamics import noise

KEY = jax.random.key(3)


def test_the_bits_are_those_of_jax():
    words, counters = np.array([7, 2**31 + 5], np.uint32), np.arange(64, dtype=np.uint32) ** 5
    ours = np.concatenate(noise.threefry(words, counters[:32], counters[32:]))
    np.testing.assert_array_equal(ours, threefry_2x32(words, counters))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_normals_are_normal_and_independent_across_steps_and_streams(dtype):
    def draw(step, stream):
        return noise.normals_and_uniforms(noise.nth_key(KEY, step), 4, 0, dtype, stream)[0]

    n = 50_000
    steps = jnp.arange(n)
    values = np.hstack(
        [jax.vmap(draw, (0, None))(s, k) for s, k in [(steps, 0), (steps + 1, 0), (steps, 1)]]
    )
    assert values.dtype == dtype
    assert stats.kstest(values[:, :4].ravel(), "norm").pvalue > 1e-3
    assert abs(np.corrcoef(values.T) - np.eye(12)).max() < 4.5 / np.sqrt(n)


def test_a_seed_is_the_key_of_that_seed():
    np.testing.assert_array_equal(noise.host_words(3), noise.host_words(KEY))
    np.testing.assert_array_equal(noise.host_words(3), noise.host_words(jax.random.PRNGKey(3)))


def test_jitter_fills_its_range_evenly():
    factors = noise.jitter_factor(np.arange(1000), 0.5, np.float64)
    assert factors[0] == 1
    assert stats.kstest(factors, "uniform", args=(0.5, 1)).statistic < 0.005
