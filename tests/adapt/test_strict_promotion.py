"""The transforms work under `jax.numpy_dtype_promotion("strict")`."""

import jax
import jax.numpy as jnp
import pytest

import hmckit


@pytest.mark.parametrize("name", ["chees", "energy_variance"])
def test_a_warm_up_keeps_its_dtype(name):
    kernel = hmckit.hmc(lambda x: -0.5 * jnp.sum(x**2))
    transform = getattr(hmckit.adapt, name)()

    def step_size(key):
        state = kernel.init(key, jnp.zeros(3, jnp.float32))
        tuned = hmckit.warmup(key, kernel, state, hmckit.Params(0.3, 1.0), transform, 20)
        return tuned.params.step_size

    keys = jax.random.split(jax.random.key(0), 4)
    with jax.numpy_dtype_promotion("strict"):
        found = jax.eval_shape(jax.vmap(step_size, axis_name="chains"), keys)
    assert found.dtype == jnp.float32
