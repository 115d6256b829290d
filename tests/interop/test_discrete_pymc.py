"""PyMC models with discrete variables, and with Gibbs updates of the user's."""

import warnings

import jax
import numpy as np
import pytest
from scipy import special, stats

import hmckit
from hmckit.interop.pymc_model import translate_pymc
from hmckit.interop.updates import with_updates
from tests.driver.support import assert_moments

pm = pytest.importorskip("pymc")
pytestmark = pytest.mark.usefixtures("as_a_new_user", "without_a_compiler")


def updated(model, update):
    """The variables at the start, and after the user's update."""
    with jax.enable_x64(True):
        sampler = hmckit.recipe("auto", gibbs=[update])
        translation, recipe = with_updates(translate_pymc(model, None), sampler)
        start = translation.centre
        moved = jax.jit(lambda key: translation.variables(start | recipe.gibbs[0](key, start)))
        return jax.device_get((translation.variables(start), moved(jax.random.key(0))))


@pytest.mark.filterwarnings("ignore:.*missing values")
def test_the_limits_are_those_that_no_free_variable_can_change():
    with pm.Model(coords={"class": list("abc")}) as model, jax.enable_x64(True):
        pm.Categorical("label", pm.Dirichlet("p", np.ones(3), dims="class"), shape=2)
        first = pm.DiscreteUniform("first", 1851, pm.Data("last", 1962))
        pm.DiscreteUniform("second", first, 1962)
        pm.Binomial("some", [3, 7], 0.5)
        pm.Binomial("survivors", pm.Poisson("born", 5), 0.5)
        pm.Bernoulli("answer", 0.5, observed=np.ma.masked_equal([0, 9, 1], 9))
        limits = {name: x[:2] for name, x in translate_pymc(model, None).discrete.items()}
    assert limits == {
        "label": (0, 2),
        "first": (1851, 1962),
        "second": (None, 1962),
        "some": (0, 7),
        "born": (None, None),
        "survivors": (0, None),
        "answer_unobserved": (0, 1),
    }


@pytest.mark.slow
def test_the_labels_of_a_model_with_dims_are_updated():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dims = pytest.importorskip("pymc.dims")
    if not hasattr(dims, "Categorical"):
        pytest.skip("this pymc.dims has no discrete distribution")
    with pm.Model(coords={"class": list("abc"), "row": range(20)}) as model, jax.enable_x64(True):
        p = dims.Dirichlet("p", dims.as_xtensor(np.ones(3), dims=("class",)), core_dims="class")
        label = dims.Categorical("label", p, core_dims="class", dims="row")
        y = dims.as_xtensor(np.arange(20.0) % 3, dims=("row",))
        dims.Normal("y", label, 0.01, observed=y)
        translation, recipe = with_updates(translate_pymc(model, None), "auto")
        found = jax.jit(recipe.gibbs[0])(jax.random.key(0), translation.centre)
    np.testing.assert_array_equal(found["label"], np.arange(20) % 3)
    _, after = updated(model, lambda key, v: {"p": np.array([0.2, 0.3, 0.5])})
    np.testing.assert_allclose(after["p"], [0.2, 0.3, 0.5])


def test_an_update_works_in_the_variables_own_space_and_may_not_move_anothers_bounds():
    with pm.Model() as model:
        top = pm.Gamma("top", 4, 2)
        pm.Deterministic("double", 2 * top)
        pm.Uniform("x", 0, top)
        pm.Dirichlet("p", np.ones(3))
    new = {"x": 3.5, "p": np.array([0.2, 0.3, 0.5])}
    before, after = updated(model, lambda key, v: new | {"top": v["double"]})
    for name, value in (new | {"top": 2 * before["top"]}).items():
        np.testing.assert_allclose(after[name], value)
    with pytest.raises(ValueError, match=r"\['top'\], on which the support of 'x' depends"):
        updated(model, lambda key, v: {"top": 1.0})


def test_counts_with_a_fixed_sum_are_refused_by_name():
    with pm.Model(), pytest.raises(ValueError, match="'split' holds counts with a fixed sum"):
        pm.Multinomial("split", 5, [0.5, 0.5])
        hmckit.sample_pymc(0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*missing values")
def test_a_change_point_with_a_missing_count_is_right_and_exported():
    pytest.importorskip("arviz")
    years = np.arange(8)
    counts = np.ma.masked_equal([5, 4, 6, -1, 3, 1, 0, 1], -1)
    with pm.Model(coords={"year": years}):
        rate = pm.Exponential("rate", 1, shape=2)
        change = pm.DiscreteUniform("change", 1, 7)
        pm.Poisson("y", pm.math.switch(years < change, *rate), observed=counts, dims="year")
        result = hmckit.sample_pymc(0, progress=False)

    changes = np.arange(1, 8)
    is_early = years < changes[:, None]
    periods = np.stack([is_early, ~is_early], axis=1)
    shapes = 1 + periods @ counts.filled(0)
    rates = 1 + periods @ (1 - counts.mask)
    weights = special.softmax((special.gammaln(shapes) - shapes * np.log(rates)).sum(1))
    mean = weights @ changes
    assert_moments(result.draws["change"], mean, weights @ (changes - mean) ** 2)
    missing = stats.nbinom(shapes[periods[..., 3]], 1 - 1 / (1 + rates[periods[..., 3]]))
    mean = weights @ missing.mean()
    variance = weights @ (missing.var() + (missing.mean() - mean) ** 2)
    assert_moments(result.draws["y"][..., 3], mean, variance)

    data = result.to_arviz(log_likelihood=True, posterior_predictive=True)
    assert data.posterior["change"].dtype.kind == "i" and data.posterior["y"].dims[-1] == "year"
    early, late = np.moveaxis(result.draws["rate"][..., None], -2, 0)
    means = np.where(years < result.draws["change"][..., None], early, late)[..., ~counts.mask]
    expected = stats.poisson.logpmf(counts.compressed(), means)
    np.testing.assert_allclose(data.log_likelihood["y_observed"], expected)
