"""A PyMC model means under hmckit what it means under PyMC."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import hmckit
from hmckit.interop.pymc_model import translate_pymc
from hmckit.interop.special import betainc
from hmckit.tracing import trace_density
from tests.driver.support import assert_moments

pm = pytest.importorskip("pymc")
pytensor = pytest.importorskip("pytensor")
pt = pytensor.tensor
pytestmark = pytest.mark.usefixtures("as_a_new_user", "without_a_compiler")
slow = pytest.mark.slow

FROM_ONE, X = np.array([1, 2, 3, 3]), np.arange(4.0)


def in_a_scan(a, g):
    pm.Potential("y", pytensor.scan(lambda i, a: a[i], g, non_sequences=a, return_updates=False))


@pytest.mark.parametrize(
    "use",
    [
        lambda a, g: pm.Normal("y", a[g], observed=X),
        lambda a, g: pm.Normal("y", a[g]),
        lambda a, g: pm.Deterministic("y", a[g]),
        lambda a, g: pm.Potential("y", a[g].inc(1.0)),
        lambda a, g: pm.Potential("y", pt.switch(g < 3, a[g], 0)),  # masked, yet PyMC refuses
        in_a_scan,
    ],
)
def test_groups_numbered_from_one_are_refused(use, compilations):
    message = "'y'.*index 3, from 'g',.*size 3 in 'a'.*numbered from 1"
    with pm.Model(), pytest.raises(IndexError, match=message):
        use(pm.Normal("a", shape=3), pm.Data("g", FROM_ONE))
        hmckit.sample_pymc(0)
    assert not compilations


def test_new_data_are_checked_again():
    with pm.Model() as model, jax.enable_x64(True):
        a, g = pm.Normal("a", shape=3), pm.Data("g", np.array([0, 1, 2, -3]))
        pm.Normal("y", a[g] * pm.Data("x", X) + pm.Data("one", [1.0], shape=(1,)), observed=2 * X)
        translate_pymc(model, None)
        pm.set_data({"g": np.arange(4)})
        with pytest.raises(IndexError, match=r"index 3, from 'g',.*size 3.*new groups"):
            hmckit.sample_pymc(0)
        pm.set_data({"g": FROM_ONE - 1, "x": [1.0]})
        with pytest.raises(ValueError, match=r"'y'.*'x' has the shape \(1,\).*broadcast"):
            hmckit.sample_pymc(0)


def test_a_priors_undeclared_broadcast_is_refused():
    with pm.Model(), pytest.raises(ValueError, match=r"(?s)'b'.*'m' has the shape \(1,\)"):
        pm.Normal("b", pm.Data("m", [1.0]), shape=3)
        hmckit.sample_pymc(0)


@pytest.mark.skipif(not pm.__version__.startswith("5."), reason="PyMC 6 allows for float32 there")
def test_a_zero_sum_that_float32_cannot_hold_is_refused():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        pm.Dirichlet("share", np.ones(5))
        translate_pymc(model, None)
        pm.ZeroSumNormal("z", shape=5)
        with pytest.raises(ValueError, match=r"'z' is not finite around the chains.*float64"):
            hmckit.sample_pymc(0)


def test_the_incomplete_beta_function_and_its_derivatives():
    generator = np.random.default_rng(0)
    a, b = 10 ** generator.uniform(-2, 4, (2, 300))
    a[:200], b[100:] = np.ceil(a[:200]), np.ceil(b[100:])  # here the fraction ends
    x = np.clip(special.betaincinv(a, b, generator.uniform(size=300) ** 8), 1e-30, 1 - 1e-6)
    with jax.enable_x64(True):
        both = jax.jit(jax.vmap(jax.value_and_grad(betainc, (0, 1, 2))))
        value, slopes = jax.device_get(both(a, b, x))
        edges = jax.device_get(both(a, b, np.arange(300) % 2.0))
    np.testing.assert_allclose(value, special.betainc(a, b, x), rtol=1e-8)
    np.testing.assert_allclose(slopes[2], stats.beta.pdf(x, a, b), rtol=1e-8)
    for slope, (da, db) in zip(slopes[:2], [(1e-6 * a, 0), (0, 1e-6 * b)], strict=True):
        rise = special.betainc(a + da, b + db, x) - special.betainc(a - da, b - db, x)
        np.testing.assert_allclose(2 * slope * (da + db) / value, rise / value, 1e-5, 1e-12)
    np.testing.assert_array_equal(edges[0], np.arange(300) % 2)
    np.testing.assert_array_equal(edges[1][:2], 0)


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("Interpolated", "plain"),
        pytest.param("StudentT", "truncated", marks=slow),
        pytest.param("NegativeBinomial", "truncated below", marks=slow),
        pytest.param("SkewNormal", "plain", marks=slow),
        pytest.param("Laplace", "censored", marks=slow),
        pytest.param("HurdleGamma", "plain", marks=slow),
        pytest.param("Mixture", "plain", marks=slow),
        pytest.param("GARCH11", "plain", marks=slow),
    ],
)
def test_a_likelihood_has_pymcs_value_and_gradient(name, form):
    from benchmarks.likelihoods import compare

    assert compare(name, form)[0].startswith("agrees")


@slow
@pytest.mark.parametrize(
    "term",
    [
        lambda u: pm.Poisson("y", pt.exp(u) * X, observed=[0, 1, 2, 5]),  # an exposure of zero
        lambda u: pm.Truncated("y", pm.Gamma.dist(pt.exp(u), 1), 0, 5, observed=X + 1),
        lambda u: pm.Truncated("y", pm.Gamma.dist(2, u), 1, pm.Data("top", np.inf), observed=2),
        lambda u: pm.Bernoulli("y", pm.math.invprobit(u * 10 * X), observed=X > 0),
        lambda u: pm.Potential("y", pt.switch(u < 0.5, pt.sqrt(0.5 - u), 0)),
        lambda u: pm.Potential("y", pt.ive(X, pt.exp(u)) + pt.kv(1.3, pt.exp(u))),
        lambda u: pm.Potential("y", pm.icdf(pm.Gamma.dist(2, 1), pt.sigmoid(u))),
        lambda u: pm.Potential("y", pm.icdf(pm.Normal.dist(), pt.sigmoid(u))),
    ],
)
def test_unused_branches_and_special_functions_have_the_densitys_slope(term):
    with pm.Model() as model, jax.enable_x64(True), np.errstate(all="ignore"):
        term(pm.Normal("u"))
        theirs, logdensity = model.compile_logp(), translate_pymc(model, None).logdensity
        values, gradients = jax.jit(jax.vmap(jax.value_and_grad(logdensity)))({"u": np.ones(2)})
        slope = (theirs({"u": 1 + 1e-6}) - theirs({"u": 1 - 1e-6})) / 2e-6
        np.testing.assert_allclose(values, theirs({"u": 1.0}), rtol=1e-6)
        np.testing.assert_allclose(gradients["u"], slope, rtol=1e-5)


def test_an_ordinary_model_does_not_pay_for_unused_branches():
    with pm.Model() as model, jax.enable_x64(True):
        mean, alpha = pm.HalfNormal("mean"), pm.Gamma("alpha", 2, 1)
        pm.NegativeBinomial("y", mean * (1 + X), alpha, observed=X.astype(int))
        found = translate_pymc(model, None)
        assert not trace_density(found.logdensity, found.centre).needs_gradient_check


def test_what_pymc_lacks_too_is_refused_by_name():
    with pm.Model(), pytest.raises(NotImplementedError, match=r"'y'.*LogCDF"):
        pm.Censored("y", pm.Rice.dist(pm.HalfNormal("s"), 1), 0.5, 3, observed=1)
        hmckit.sample_pymc(0)
    with pm.Model(), pytest.raises(NotImplementedError, match=r"'y'.*no derivative"):
        pm.Potential("y", pt.kv(pm.HalfNormal("order"), 2.0))
        hmckit.sample_pymc(0)


@slow
def test_a_hurdle_model_with_an_unknown_dispersion_runs_from_its_map():
    y, grid = np.array([0, 1, 2, 5, 5, 3, 0, 5]), np.linspace(1e-3, 20, 4000)
    counts = stats.nbinom(grid, grid / (grid + 3))
    terms = counts.logpmf(y[y > 0, None]) - counts.logsf(0)
    weights = special.softmax(stats.gamma.logpdf(grid, 4, scale=0.5) + terms.sum(0))
    with pm.Model():
        u = pm.Gamma("u", 4, 2)
        pm.Deterministic("twice", 2 * u)
        pm.HurdleNegativeBinomial("y", 0.7, mu=3, alpha=u, observed=y)
        best = pm.find_MAP(method="Powell", progressbar=False)
        result = hmckit.sample_pymc(0, initvals=best, progress=False)
    assert_moments(result.draws["u"], weights @ grid, weights @ (grid - weights @ grid) ** 2)
