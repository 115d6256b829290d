"""A leaf that Gibbs updates never change is reported, whatever is kept of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from tests.driver.support import quietly
from tests.marks import exhaustive

LOG_SHARES = np.log([0.3, 0.7])


def labelled(p, distance):
    return jnp.asarray(LOG_SHARES)[p["k"]] - 0.5 * (p["x"] - distance * (2 * p["k"] - 1)) ** 2


def draw_label(key, p, distance):
    logits = jnp.stack([labelled(p | {"k": k}, distance) for k in (0, 1)])
    return {"k": jax.random.categorical(key, logits)}


def only_x(p):
    return p["x"]


def fit(distance, **options):
    sampler = hmckit.recipe("mams", gibbs=[draw_label])
    options |= {"sampler": sampler, "args": (distance,), "progress": False}
    return hmckit.sample(0, labelled, {"k": 0, "x": -6.0}, **options)


def assert_trapped(result):
    assert [(f.kind, f.parameter) for f in result.findings] == [("stuck", "k")]


@pytest.mark.slow
@pytest.mark.parametrize("keep", [None, only_x, exhaustive(hmckit.expectations())])
def test_a_trapped_label_is_reported_and_a_free_one_is_not(keep, tmp_path):
    assert fit(np.array(0.5), keep=keep).findings == ()
    for _ in ("run", "resume"):
        assert_trapped(quietly(fit, np.array(6.0), keep=keep, checkpoint=tmp_path))


@pytest.mark.exhaustive
def test_a_hidden_label_is_checked_under_jit():
    traced = jax.jit(lambda distance: fit(distance, keep=only_x))
    assert traced(0.5).findings == ()
    assert_trapped(traced(6.0))
