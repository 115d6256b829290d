"""Starts that cannot be used as they are."""

import jax.numpy as jnp
import numpy as np
import pytest

import hmckit


def normal(x):
    return -0.5 * jnp.sum(x**2)


@pytest.mark.slow
def test_a_start_in_16_bits_runs_as_one_in_float32_does():
    def draws(dtype):
        return hmckit.sample(0, normal, jnp.zeros(2, dtype), progress=False).draws

    for dtype in (jnp.bfloat16, jnp.float16):
        np.testing.assert_array_equal(draws(dtype), draws(jnp.float32), strict=True)


def test_a_gradient_that_alone_is_not_finite_is_told_with_its_variables():
    def logdensity(p):
        return normal(p["a"]) - jnp.sqrt(p["b"]).sum() - jnp.sqrt(p["c"])

    start = {"a": 0.0, "b": np.array([1.0, 0.0, 0.0]), "c": 0.0}
    with pytest.raises(ValueError, match=r"is finite .* gradient is not finite in b\[1\], c\. "):
        hmckit.sample(0, logdensity, start)


def test_a_start_at_plus_infinity_is_named():
    with pytest.raises(ValueError, match=r"\+inf.*return -inf"):
        hmckit.sample(0, lambda x: jnp.where(x < 1, jnp.inf, -x), 0.0)
