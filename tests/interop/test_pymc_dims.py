"""Models written with `pymc.dims`, and frozen ones, from the density through to the export."""

import warnings

import jax
import numpy as np
import pytest

import hmckit
from hmckit.interop.pymc_model import translate_pymc
from hmckit.interop.translation import Prior
from hmckit.tracing import trace_density
from tests.driver.support import assert_moments

pm = pytest.importorskip("pymc")
with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # PyMC 5 calls the module experimental
    pmd = pytest.importorskip("pymc.dims")
optimization = pytest.importorskip("pymc.model.transform.optimization")
pytestmark = pytest.mark.usefixtures("as_a_new_user", "without_a_compiler")

# Only PyMC 6 has a class of frozen models.
freeze = getattr(optimization, "freeze_model", optimization.freeze_dims_and_data)
COORDS = {"group": ["a", "b", "c"], "row": range(6), "trait": ["tall", "wide"]}
GROUP = np.array([0, 1, 2, 0, 1, 2])
SEEN = np.arange(12.0).reshape(6, 2) / 4


def many_kinds():
    with pm.Model(coords=COORDS) as model:
        group = pmd.Data("index", GROUP, dims="row")
        scale = pmd.HalfNormal("scale", 1.0, dims="trait")
        share = pmd.Dirichlet(
            "share", pmd.as_xtensor(np.ones(3), dims=["group"]), core_dims="group"
        )
        chance = pmd.Beta("chance", 2.0, 3.0)
        effect = pmd.ZeroSumNormal("effect", core_dims="group", dims=("group", "trait"))
        plain = pmd.as_xtensor(pm.Normal("plain", dims="trait"), dims=["trait"])
        mean = pmd.Deterministic("mean", (effect * share).isel(group=group) + plain + chance)
        pmd.Potential("pull", -(plain**2))
        pmd.Normal("y", mean, scale, observed=pmd.Data("seen", SEEN, dims=("row", "trait")))
    return model


def group_means():
    """Each mean has two observations, so its posterior is N(their sum / 3, 1 / 3)."""
    with pm.Model(coords=COORDS) as model:
        group = pmd.Data("index", GROUP, dims="row")
        mean = pmd.Normal("mean", dims=("trait", "group"))
        fitted = pmd.Deterministic("fitted", mean.isel(group=group), dims=("row", "trait"))
        pmd.Normal("y", fitted, observed=pmd.Data("seen", SEEN, dims=("row", "trait")))
    return model


def test_the_density_and_the_variables_are_those_of_pymc():
    model = many_kinds()
    generator = np.random.default_rng(0)
    with jax.enable_x64(True):
        translation = translate_pymc(model, None)
        point = {name: generator.normal(size=x.shape) for name, x in translation.centre.items()}
        value, gradient = jax.jit(jax.value_and_grad(translation.logdensity))(point)
        variables = jax.jit(translation.variables)(point)

    theirs = model.compile_logp()
    np.testing.assert_allclose(value, theirs(point))
    direction = {name: generator.normal(size=x.shape) for name, x in point.items()}
    ahead, behind = (
        theirs({name: x + step * direction[name] for name, x in point.items()})
        for step in (1e-6, -1e-6)
    )
    slope = sum(np.vdot(gradient[name], direction[name]) for name in point)
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, rtol=1e-6)

    named = [model[name] for name in variables]
    graphs = model.replace_rvs_by_values(named)
    values = model.compile_fn(graphs, inputs=model.value_vars, on_unused_input="ignore")(point)
    assert set(variables) == {"scale", "share", "chance", "effect", "plain", "mean"}
    for variable in named:  # the export labels the axes in this order
        dims = model.named_vars_to_dims.get(variable.name, ())
        assert variables[variable.name].shape == tuple(len(COORDS[dim]) for dim in dims)
    for ours, expected in zip(variables.values(), values, strict=True):
        np.testing.assert_allclose(ours, expected)


def test_new_data_give_the_same_program_and_are_checked():
    def traced():
        translation = translate_pymc(model, None)
        return trace_density(translation.logdensity, translation.centre, ())

    with group_means() as model, jax.enable_x64(True):
        before = traced()
        pm.set_data({"seen": -SEEN, "index": GROUP[::-1]})
        after = traced()
        assert before.key == after.key
        assert before.fingerprint()["data"] != after.fingerprint()["data"]

        pm.set_data({"index": GROUP + 1})
        with pytest.raises(IndexError, match=r"'y'.*index 3, from 'index',.*numbered from 1"):
            hmckit.sample_pymc(0)


def test_tempering_can_draw_from_the_prior():
    with pm.Model(coords=COORDS) as model, jax.enable_x64(True):
        pmd.LogNormal("size", pmd.as_xtensor(np.arange(3.0), dims=["group"]), 0.5)
        prior = translate_pymc(model, None).prior()
        assert isinstance(prior, Prior), prior
        draws = jax.jit(jax.vmap(prior.sample_prior))(jax.random.split(jax.random.key(0), 400))
    assert_moments(np.reshape(draws["size_log__"], (4, 100, 3)), np.arange(3.0), 0.25)


@pytest.mark.slow
def test_a_frozen_model_with_dims_is_sampled_and_exported():
    with freeze(group_means()):
        result = hmckit.sample_pymc(0, num_draws=300, progress=False)
    assert_moments(result.draws["mean"], (SEEN[:3] + SEEN[3:]).T / 3, 1 / 3)

    data = result.to_arviz(log_likelihood=True, posterior_predictive=True)
    assert data.posterior["mean"].dims == ("chain", "draw", "trait", "group")
    assert list(data.posterior["group"].values) == COORDS["group"]
    assert data.constant_data["index"].dims == ("row",)
    residual = data.posterior["fitted"] - data.observed_data["y"]
    expected = -0.5 * (residual**2 + np.log(2 * np.pi))
    np.testing.assert_allclose(data.log_likelihood["y"].transpose(*expected.dims), expected)
    noise = data.posterior_predictive["y"] - data.posterior["fitted"]
    assert_moments(noise.values, 0.0, 1.0)
