import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from tests.driver.support import assert_moments, normal, quietly, sample_normal
from tests.marks import exhaustive


def test_arviz_gets_its_own_names_with_coords_and_dims():
    arviz = pytest.importorskip("arviz")
    result = hmckit.sample(
        0, lambda p: normal(p["x"], 0, 1) - 7, {"x": np.zeros(3)}, progress=False
    )
    data = result.to_arviz(coords={"axis": ["a", "b", "c"]}, dims={"x": ["axis"]})
    x, stats = data.posterior["x"], data.sample_stats
    assert x.dims == ("chain", "draw", "axis") and list(x.coords["axis"]) == ["a", "b", "c"]
    np.testing.assert_allclose(stats["lp"], -0.5 * (x**2).sum("axis") - 7)
    assert stats["diverging"].dtype == bool
    assert all(name in stats for name in ("acceptance_rate", "n_steps", "step_size"))
    assert ("energy" in stats) == (result.sampler == "nuts")
    np.testing.assert_allclose(arviz.ess(data)["x"], result.summary().ess_bulk)


def test_arviz_gets_weighted_draws_resampled():
    pytest.importorskip("arviz")
    result = sample_normal(sampler=hmckit.recipe("mclmc", weighted=True), num_draws=3000)
    assert float(result.to_arviz().posterior["x"].std()) == pytest.approx(1, abs=0.05)


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="pip install arviz"):
        quietly(sample_normal, num_draws=10).to_arviz()


@pytest.mark.parametrize("library", [exhaustive("equinox"), "flax.linen"])
def test_network_parameters_are_positions(library):
    module, key = pytest.importorskip(library), jax.random.key(0)
    if library == "equinox":
        start, apply = module.nn.Linear(1, 1, key=key), lambda layer, x: layer(x)
    else:
        layer = module.Dense(1)
        start, apply = layer.init(key, jnp.ones(1)), layer.apply

    def logdensity(weights):  # the slope and the intercept are each N(1, ½)
        return normal(apply(weights, jnp.ones(1)), 2, 1) + normal(
            apply(weights, -jnp.ones(1)), 0, 1
        )

    result = hmckit.sample(0, logdensity, start, progress=False)
    assert jax.tree.structure(result.draws) == jax.tree.structure(start)
    assert any(name.endswith("bias[0]") for name in result.summary().names)
    for leaf in jax.tree.leaves(result.draws):
        assert_moments(leaf, 1, 0.5)


@pytest.mark.slow
def test_a_diffrax_solve_that_fails_in_warm_up_says_what_to_do(as_a_new_user):
    diffrax = pytest.importorskip("diffrax")

    def logdensity(log_rate, throw):
        decay = diffrax.ODETerm(lambda t, y, args: -jnp.exp(log_rate) * y)
        steps = {"stepsize_controller": diffrax.PIDController(1e-3, 1e-3), "max_steps": 32}
        solved = diffrax.diffeqsolve(decay, diffrax.Bosh3(), 0, 1, 0.1, 1.0, throw=throw, **steps)
        value = normal(solved.ys[0], 0.4, 0.2) + normal(log_rate, 0, 3)
        return jnp.where(solved.result == diffrax.RESULTS.successful, value, -jnp.inf)

    with pytest.raises(Exception, match="pass throw=False"):
        hmckit.sample(0, logdensity, 0.0, args=(True,), progress=False)
    result = quietly(hmckit.sample, 0, logdensity, 0.0, args=(False,), progress=False)
    assert abs(np.median(result.draws)) < 1
