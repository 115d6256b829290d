"""A position may hold leaves that are not numbers, as an Equinox module does."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from hmckit.static import restored, sealed
from tests.driver.support import assert_moments, normal, quietly

eqx = pytest.importorskip("equinox")


class Layer(eqx.Module):
    weight: jax.Array
    activation: Callable
    mode: str = "flat"
    width: int = 2

    def __call__(self):
        assert type(self.mode) is str  # a user's function sees the leaves themselves
        return self.activation(self.weight.reshape(self.width))


def start(activation=jnp.negative):
    return {"layer": Layer(jnp.zeros(2), activation), "scale": 1}


def logdensity(position):
    """The weights are N(−3, 1), and the scale is Exponential(1)."""
    return normal(position["layer"](), 3.0, 1.0) - position["scale"]


def fit(position, **options):
    options = {"constraints": {"scale": hmckit.constraints.positive}, "progress": False} | options
    return hmckit.sample(0, logdensity, position, **options)


def assert_carried(layer):
    assert layer.activation is jnp.negative
    assert (type(layer.mode), type(layer.width)) == (str, int)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("run")


@pytest.fixture(scope="module")
def result(folder):
    return fit(start(), checkpoint=folder)


def test_the_draws_are_the_module(result):
    assert_carried(result.draws["layer"])
    assert_moments(result.draws["layer"].weight, -3.0, 1.0)
    assert_moments(result.draws["scale"], 1.0, 1.0)
    assert list(result.summary().names) == ["layer.weight[0]", "layer.weight[1]", "scale"]
    mapped = result.map(lambda p: {"output": p["layer"](), "layer": p["layer"]})
    np.testing.assert_array_equal(mapped.draws["output"], -result.draws["layer"].weight)
    assert_carried(mapped.draws["layer"])
    assert_carried(jax.jit(lambda result: result)(result).draws["layer"])
    assert_carried(dataclasses.replace(result, sampler="other").draws["layer"])
    pytest.importorskip("arviz")
    assert set(result.to_arviz().posterior.data_vars) == {"layer.weight", "scale"}


@pytest.mark.slow
def test_it_is_saved_and_resumed(result, folder, tmp_path):
    result.save(tmp_path / "result.npz")
    for path in (tmp_path / "result.npz", folder):
        assert set(hmckit.Result.load(path).draws) == {"layer.weight", "scale"}
        assert eqx.tree_equal(hmckit.Result.load(path, like=start()).draws, result.draws)
    assert eqx.tree_equal(fit(start(), checkpoint=folder).draws, result.draws)
    with pytest.raises(ValueError, match="different model"):
        fit(start(jnp.tanh), checkpoint=folder)


@pytest.mark.slow
def test_keep_checks_and_a_warm_start(result):
    seen = []
    kept = quietly(
        fit,
        start(),
        keep=lambda p: (p["layer"], p["layer"]()),
        checks=[lambda draws, stats, params: seen.append(draws[0])],
        expectations=lambda p: p["layer"],
        warm_start=result.params,
    )
    layers, outputs = kept.draws
    assert_carried(layers)
    assert_carried(seen[0])
    assert_carried(kept.expectations.mean)
    assert_moments(outputs, 3.0, 1.0)


@pytest.mark.slow
def test_a_traced_run_returns_the_module_in_its_result():
    def density(layer):
        return normal(layer(), 3.0, 1.0)

    def run(key):
        return hmckit.sample(key, density, start()["layer"], keep=hmckit.expectations())

    assert_carried(jax.eval_shape(run, jax.random.key(0)).expectations.mean)


def test_kernels_carry_the_leaves_through_a_scan():
    def density(layer):
        return normal(layer(), 3.0, 1.0)

    kernel = hmckit.compose(hmckit.hmc(density), hmckit.random_walk(density))
    params = hmckit.Params(0.5, 1.5), hmckit.Params(0.5)

    def chain(key):
        state = kernel.init(key, start()["layer"])
        return hmckit.run(key, kernel, state, params, 500, keep=lambda layer: layer())

    states, (outputs, _) = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 4))
    assert_moments(outputs, 3.0, 1.0)
    assert states.position.activation(1.0) == -1.0
    assert states.position.mode == "flat"


def test_only_the_settings_of_a_module_with_such_leaves_are_carried():
    position = start() | {"flag": True, "dtype": jnp.float32, "rate": 0.5}
    assert [np.size(x) for x in jax.tree.leaves(sealed(position))] == [2, 1, 1]
    assert eqx.tree_equal(restored(sealed(position)), position)
    plain = {"layer": Layer(jnp.zeros(2), None, None), "flag": True}
    assert sealed(plain) is plain


def test_weights_in_a_class_that_is_no_pytree_are_refused():
    @dataclasses.dataclass
    class Unregistered:
        weight: np.ndarray

    with pytest.raises(TypeError, match="must hold real numbers, but hidden is"):
        fit(start() | {"hidden": Unregistered(np.zeros(2))})


@pytest.mark.exhaustive
def test_the_states_from_tune_suit_the_users_own_kernel():
    def density(layer):
        return normal(layer(), 3.0, 1.0)

    def tuned_step(key):
        layers = Layer(jnp.zeros((2, 2)), jnp.negative)
        states, params, _ = hmckit.tune(key, density, layers, "hmc")
        return jax.vmap(hmckit.hmc(density).step, (None, 0, None))(key, states, params)

    states, _ = jax.eval_shape(tuned_step, jax.random.key(0))
    assert states.position.weight.shape == (2, 2)
    assert_carried(restored(states.position))
