"""Any built-in transform, even with no other beside it, tunes each part of a composed kernel."""

import jax
import jax.numpy as jnp
import pytest

import hmckit
from hmckit import adapt


@pytest.mark.parametrize(
    "make", [adapt.fisher_metric, adapt.variance_metric, adapt.decoherence_length]
)
def test_a_lone_windowed_transform_is_given_one_part_at_a_time(make):
    part = hmckit.random_walk(lambda x: -x @ x)
    if make is adapt.fisher_metric:  # it needs gradients
        part = hmckit.hmc(lambda x: -x @ x)
    kernel = hmckit.compose(part, part)
    key = jax.random.key(0)

    def warm_up():
        state = kernel.init(key, jnp.ones(3))
        return hmckit.warmup(key, kernel, state, hmckit.Params(0.1), make(), 20)

    params = jax.eval_shape(warm_up).params
    assert [type(own) for own in params] == [hmckit.Params] * 2
    assert all((own.metric is None) == (make is adapt.decoherence_length) for own in params)
