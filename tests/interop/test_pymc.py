import subprocess
import sys
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hmckit
from hmckit.interop.pymc_model import translate_pymc
from hmckit.tracing import trace_density
from tests.driver.support import assert_moments

pm = pytest.importorskip("pymc")
pytensor = pytest.importorskip("pytensor")
pytestmark = pytest.mark.usefixtures("as_a_new_user", "without_a_compiler")
slow = pytest.mark.slow

COUNTS = np.array([3, 1, 4])


def poisson():
    with pm.Model(coords={"site": list("abc")}) as model:
        rate = pm.Gamma("rate", pm.Data("shape", 2.0), 1.0, dims="site", initval=np.full(3, 3.0))
        pm.Deterministic("double", 2 * rate, dims="site")
        pm.Poisson("counts", rate, observed=pm.Data("seen", COUNTS, dims="site"), dims="site")
    return model


def test_draws_follow_set_data_with_no_compile_and_exports_do_not(compilations):
    with poisson():
        first = hmckit.sample_pymc(0, progress=False)
        pm.set_data({"seen": np.zeros(3, int), "shape": 1.0})  # values that PyTensor simplifies
        compilations.clear()
        second = hmckit.sample_pymc(0, progress=False)
    assert not compilations
    assert sorted(first.draws) == ["double", "rate"] and first.draws["rate"].dtype == np.float64
    np.testing.assert_allclose(first.draws["double"], 2 * first.draws["rate"])
    assert_moments(first.draws["rate"], (2 + COUNTS) / 2, (2 + COUNTS) / 4)
    assert_moments(second.draws["rate"], 1 / 2, 1 / 4)

    data, rate = first.to_arviz(log_likelihood=True, posterior_predictive=True), first.draws["rate"]
    assert list(data.posterior["double"]["site"]) == list("abc")
    np.testing.assert_array_equal(data.observed_data["counts"], COUNTS)
    np.testing.assert_allclose(data.log_likelihood["counts"], stats.poisson.logpmf(COUNTS, rate))
    with poisson():
        own = pm.sample_posterior_predictive(first.to_arviz(), random_seed=0, progressbar=False)
    for predicted in (data, own):
        assert_moments(predicted.posterior_predictive["counts"].values - rate, 0, (2 + COUNTS) / 2)


def test_observations_outside_the_support_are_refused_by_name():
    message = r"density of 'counts' is not finite for 1 of its 3 values, first at \[1\]"
    with poisson(), pytest.raises(ValueError, match=message):
        pm.set_data({"seen": np.array([3, -1, 4])})
        hmckit.sample_pymc(0, progress=False)


def test_the_export_takes_more_chains_than_draws_and_a_slash_in_a_dimension(tmp_path):
    with pm.Model(coords={"in/out": ["in", "out"]}) as model, jax.enable_x64(True):
        mean = pm.Normal("mean", dims="in/out")
        pm.Normal("y", mean, 0.01, observed=np.zeros(2), dims="in/out")
        source = translate_pymc(model, None).source()
    means = np.arange(20.0).reshape(5, 2, 2)
    run_stats = dict.fromkeys(["logdensity", "energy", "log_weight"], np.zeros((5, 2)))
    result = hmckit.Result({"mean": means}, run_stats, None, 0, 0, "mams")
    result.source = source
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*chain")
        data = result.to_arviz(log_likelihood=True, posterior_predictive=True)
    np.testing.assert_allclose(data.log_likelihood["y"], stats.norm.logpdf(0, means, 0.01))
    np.testing.assert_allclose(data.posterior_predictive["y"], means, atol=0.06)

    arviz = pytest.importorskip("arviz")
    if arviz.__version__.startswith("0."):
        assert "in/out" in data.posterior.dims  # PyMC's own functions look for it
        data.to_netcdf(tmp_path / "run.nc")
        assert "in.out" in arviz.from_netcdf(tmp_path / "run.nc").posterior.dims


def test_the_start_is_the_models_initial_point():
    with jax.enable_x64(True):
        starts = [translate_pymc(poisson(), x).centre for x in (None, {"rate": np.ones(3)})]
    np.testing.assert_allclose([x["rate_log__"] for x in starts], np.log([[3] * 3, [1] * 3]))


def test_the_density_is_pymcs_with_invalid_parameters_and_far_tails():
    with pm.Model() as model:
        p = pm.Normal("p")
        pm.Bernoulli("hit", p, observed=1)
        pm.Censored("cut", pm.Normal.dist(100 * p), lower=50, upper=None, observed=50)
    theirs = model.compile_logp()
    with jax.enable_x64(True):
        ours = jax.jit(jax.value_and_grad(translate_pymc(model, None).logdensity))
        for p in (0.01, 0.49, 0.53, 0.99):
            value, gradient = ours({"p": p})
            slope = (theirs({"p": p + 1e-6}) - theirs({"p": p - 1e-6})) / 2e-6
            np.testing.assert_allclose(
                value, theirs({"p": p}), rtol=1e-6
            )  # it has float32 constants
            np.testing.assert_allclose(gradient["p"], slope, rtol=1e-5)
        assert ours({"p": 1.5})[0] == -np.inf


def test_data_are_constants_only_where_they_set_a_shape():
    with pm.Model() as model, jax.enable_x64(True):
        x = pm.Normal("x", shape=3)
        pm.Poisson("count", pm.math.exp(x.sum()), observed=pm.Data("seen", np.array(0)))
        first = translate_pymc(model, None)
        pm.set_data({"seen": np.array(5)})
        second = translate_pymc(model, None)
        assert len({trace_density(x.logdensity, x.centre).key for x in (first, second)}) == 1

        pm.Potential("chosen", x[pm.Data("mask", np.array([1, 0, 1])) > 0].sum())
        point = {"x": np.array([0.1, 0.2, 0.4])}
        value = jax.jit(translate_pymc(model, None).logdensity)(point)
        np.testing.assert_allclose(value, model.compile_logp()(point), rtol=1e-6)


def test_what_cannot_be_sampled_is_named():
    class Airy(pytensor.graph.Op):
        itypes = otypes = (pytensor.tensor.dscalar,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.asarray(special.airy(inputs[0])[0])

    with pytest.raises(TypeError, match=r"inside `with model:`"):
        hmckit.sample_pymc(0)
    with pytest.raises(TypeError, match="first argument is a key"):
        hmckit.sample_pymc(poisson())
    with pytest.raises(TypeError, match="Use num_warmup="):
        hmckit.sample_pymc(0, poisson(), tune=10)
    with pytest.raises(TypeError, match="warm_start must be"):
        hmckit.sample_pymc(0, poisson(), warm_start="yesterday")
    with pytest.raises(ValueError, match="initvals has 'rte'"):
        hmckit.sample_pymc(0, poisson(), initvals={"rte": 1.0})
    with pm.Model(), pytest.raises(ValueError, match=r"'y'.*no one log density"):
        pm.Normal(
            "y", pm.Normal("x"), observed=pm.Minibatch(np.ones(3), batch_size=2), total_size=3
        )
        hmckit.sample_pymc(0)
    with pm.Model():
        pm.Potential("wave", Airy()(pm.Normal("x")))
        with pytest.raises(NotImplementedError, match=r"'wave'.*Airy"):
            hmckit.sample_pymc(0)


@slow
def test_no_global_setting_changes():
    code = """
import os, jax, hmckit, pymc as pm
before = os.environ.get("XLA_FLAGS"), jax.config.jax_enable_x64
with pm.Model():
    pm.Normal("x")
    assert hmckit.sample_pymc(0, progress=False).draws["x"].dtype == "float64"
assert before == (os.environ.get("XLA_FLAGS"), jax.config.jax_enable_x64)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@slow
def test_a_bambi_models_intercept_is_that_of_its_own_predictors():
    bambi, rng = pytest.importorskip("bambi"), np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(10, 1, 60), "group": np.tile(list("abc"), 20)})
    design = np.column_stack([np.ones(60), frame.x, frame.group == "b", frame.group == "c"])
    frame["y"] = design @ [1, 2, 3, -3] + rng.normal(size=60)
    priors = {name: bambi.Prior("Flat") for name in ("Intercept", "common")}
    model = bambi.Model("y ~ x + group", frame, priors=priors | {"sigma": 1.0})
    result = hmckit.sample_pymc(0, model, progress=False)
    assert "mu" not in result.draws

    weights = np.dstack([result.draws[name] for name in ("Intercept", "x", "group")])
    best = np.linalg.lstsq(design, frame.y)[0]
    assert_moments(weights, best, np.diag(np.linalg.inv(design.T @ design)))
    data = result.to_arviz(log_likelihood=True)
    expected = stats.norm.logpdf(frame.y.to_numpy(), weights @ design.T)
    np.testing.assert_allclose(data.log_likelihood["y"], expected)
    model.predict(data, kind="response")
    np.testing.assert_allclose(data.posterior["mu"], weights @ design.T)
    with pytest.warns(UserWarning, match="Pass the bambi.Model itself"):
        hmckit.sample_pymc(0, model.backend.model, progress=False)
