"""A transform reads the defaults that `Info` promises for the fields that a kernel leaves out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from hmckit import adapt


class OwnInfo(NamedTuple):
    acceptance: Any
    width: Any


@pytest.mark.parametrize("make", [adapt.fisher_metric, adapt.chees, adapt.energy_variance])
@pytest.mark.parametrize("info", [hmckit.Info(acceptance=0.5), OwnInfo(0.5, 3)])
def test_a_short_info_is_read_as_the_full_one(make, info):
    transform = make()
    params = hmckit.Params(0.5)
    state = hmckit.State(jnp.ones(3), jnp.zeros(()), -jnp.ones(3), jnp.ones(3))

    @jax.jit
    def updates(full):
        tuning = transform.init(params, state)
        return [transform.update(tuning, params, state, each) for each in (info, full)]

    jax.tree.map(np.testing.assert_allclose, *updates(hmckit.Info(acceptance=0.5)))
