"""`expectations=` beside `keep=`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from hmckit.driver.storage.saving import Saver
from tests.driver.support import ONE, ZERO, assert_same, normal, quietly, sample_normal

BOTH = {"keep": lambda x: x[1:], "expectations": lambda x: {"a": x[1] ** 2, "b": x}}


def assert_of_the_same_draws(result):
    squares = np.asarray(result.draws)[..., 0] ** 2
    np.testing.assert_allclose(result.expectations.mean["a"], squares.mean())
    np.testing.assert_allclose(result.expectations.variance["a"], squares.var())


def test_draws_and_means_come_from_one_run_and_change_no_draw():
    plain = sample_normal()
    result = sample_normal(**BOTH)
    np.testing.assert_array_equal(result.draws, plain.draws[..., 1:])
    assert_of_the_same_draws(result)
    beside_all = sample_normal(expectations=BOTH["expectations"])
    np.testing.assert_array_equal(beside_all.draws, plain.draws)
    np.testing.assert_allclose(beside_all.expectations.mean["b"], plain.draws.mean(axis=(0, 1)))


@pytest.mark.slow
def test_both_go_through_a_checkpoint(tmp_path, monkeypatch):
    whole = sample_normal(**BOTH)
    quietly(sample_normal, checkpoint=tmp_path, num_draws=300, **BOTH)
    monkeypatch.setattr(Saver, "conclude", lambda *_: None)  # as if the process were killed
    assert_same(sample_normal(checkpoint=tmp_path, **BOTH), whole)
    assert_same(hmckit.Result.load(tmp_path), whole)
    with pytest.raises(ValueError, match="expectations over 1000 draws"):
        sample_normal(checkpoint=tmp_path, num_draws=500, **BOTH)
    for other in (None, lambda x: {"a": x[1] ** 3, "b": x}):
        with pytest.raises(ValueError, match="different expectations"):
            sample_normal(checkpoint=tmp_path, **BOTH | {"expectations": other})


@pytest.mark.slow
def test_both_under_jit():
    def fit(key):
        options = {"params": hmckit.Params(0.8, 2.0), "num_warmup": 0, "num_draws": 50}
        return hmckit.sample(key, normal, ZERO, args=(ZERO, ONE), sampler="mclmc", **options | BOTH)

    assert_of_the_same_draws(jax.jit(fit)(0))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"expectations": True}, TypeError, "expectations must be a function"),
        ({"expectations": lambda x: None}, ValueError, "expectations must return"),
        ({"expectations": jnp.sin, "keep": hmckit.expectations()}, ValueError, "both say"),
        ({"expectations": lambda x: x[jnp.array([0, 5])]}, IndexError, "expectations="),
    ],
)
def test_bad_expectations_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        sample_normal(**options)
