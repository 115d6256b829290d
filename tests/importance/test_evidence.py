import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import hmckit
from hmckit.importance.edges import find_edges
from hmckit.importance.particles import Particles
from hmckit.importance.prior import prior_constant
from hmckit.importance.runner import compile_problem
from hmckit.importance.weights import standard_error
from tests.importance import models

MIXTURE = models.mixture(3, widths=(0.1, 1.0), centres=(-6.0, 6.0), scale=10.0)  # a tiny basin


def assert_close(estimate, exact):
    assert abs(estimate.log_evidence - exact) < 4 * estimate.standard_error < 0.1


@pytest.mark.slow
def test_badly_scaled_regression_with_a_vague_prior_in_float32():
    options = {"scale": 100.0, "decades": 3, "correlation": 0.9, "shift": -1e5}
    with jax.enable_x64(False):
        case = models.regression(15, dtype=np.float32, **options)
        estimate = case.estimate(0)
    assert_close(estimate, case.log_evidence)
    assert estimate.draws.dtype == np.float32


@pytest.mark.slow
def test_mixture_has_the_right_weights_and_an_honest_error():
    case = MIXTURE
    estimates = [case.estimate(seed, num_trajectories=1000) for seed in range(8)]
    scores = np.array([(e.log_evidence - case.log_evidence) / e.standard_error for e in estimates])
    assert 0.001 < stats.chi2.cdf(scores @ scores, 8) < 0.999
    shares = [special.softmax(e.log_weights) @ (e.draws.mean(1) < 0) for e in estimates]
    variance = case.first_share * (1 - case.first_share) / sum(e.effective_size for e in estimates)
    assert abs(np.mean(shares) - case.first_share) < 4 * variance**0.5 < 0.04
    again = case.estimate(jax.random.key(0), num_trajectories=1000)
    np.testing.assert_array_equal(again.draws, estimates[0].draws)


def test_uneven_weights_are_reported(monkeypatch):
    def never_cool(run, candidates):
        start, settings = next(candidates)
        return start, settings._replace(temperature=3000.0, cooling=1.0), 1024

    monkeypatch.setattr("hmckit.importance.estimate.choose_settings", never_cool)
    with pytest.warns(hmckit.SamplingWarning, match="(?s)too uneven.*rough estimate"):
        MIXTURE.estimate(0)


@pytest.mark.slow
def test_pytree_with_bounds_data_and_an_unnormalised_prior():
    def loglikelihood(p, heads, counts):
        coins = (heads * jnp.log(p["bias"]) + (20 - heads) * jnp.log1p(-p["bias"])).sum()
        return coins + counts * jnp.log(p["rate"]) - p["rate"]

    def log_prior(p):
        inside = (abs(p["bias"] - 0.5) <= 0.5).all() & (p["rate"] >= 0)
        return jnp.where(inside, 3 - p["rate"], -jnp.inf)

    def sample_prior(key):
        u = jax.random.uniform(key, (4,))
        return {"bias": u[:3], "rate": -jnp.log(u[3])}

    for heads in np.array([0.0, 20.0, 7.0]), np.array([3.0, 19.0, 20.0]):
        estimate = hmckit.evidence(
            0, loglikelihood, log_prior=log_prior, sample_prior=sample_prior, args=(heads, 2.0)
        )
        assert_close(estimate, special.betaln(heads + 1, 21 - heads).sum() + np.log(2 / 8))
        mean = special.softmax(estimate.log_weights) @ estimate.draws["bias"]
        np.testing.assert_allclose(mean, (heads + 1) / 22, atol=0.4 / estimate.effective_size**0.5)


@pytest.mark.slow
def test_heavy_tailed_prior_is_kept_by_slice_steps():
    estimate = hmckit.evidence(
        0,
        lambda x: norm.logpdf(1.0, x[0], 2.0),
        log_prior=lambda x: -jnp.log1p(x**2).sum() - 3 * np.log(np.pi),
        sample_prior=lambda key: jax.random.cauchy(key, (3,)),
        num_trajectories=3000,
    )
    assert_close(estimate, np.log(special.voigt_profile(1.0, 2.0, 1.0)))
    assert estimate.start == "prior"


@pytest.mark.slow
def test_edited_data_are_followed_by_the_same_program():
    data = {"y": np.zeros(1), "sd": 1.0}
    model = (lambda x: norm.logpdf(data["y"], x, data["sd"]).sum(), norm.logpdf, jax.random.normal)
    problem = compile_problem(*model, ())[0]
    for y, sd in (0.0, 1.0), (2.0, 0.5):
        data["y"][0], data["sd"] = y, sd
        case = models.Case(*model, stats.norm.logpdf(y, 0, np.hypot(1, sd)))
        assert_close(case.estimate(0), case.log_evidence)
        assert compile_problem(*model, ())[0] is problem
    usual, mesh = case.estimate(0), jax.make_mesh((2,), ("devices",))
    with jax.set_mesh(mesh), jax.disable_jit(), jax.transfer_guard("disallow"):
        assert case.estimate(0).log_evidence == usual.log_evidence
    with pytest.raises(TypeError, match="cannot sit inside jit"):
        jax.jit(case.estimate)(0)
    with pytest.raises(ValueError, match="loses its mask"):
        data["y"] = np.ma.masked_equal([1.0, -999], -999)
        case.estimate(0)


def cauchy_and_cut_normal(constant):
    """Ten Cauchy priors and a normal cut at −1.5, whose log integral is −0.069 + `constant`."""

    def log_prior(x):
        cut = jnp.where(x[0] > -1.5, norm.logpdf(x[0]), -jnp.inf)
        return cut - jnp.log1p(x[1:] ** 2).sum() - 10 * float(np.log(np.pi)) + constant

    def sample_prior(key):
        u = jax.random.uniform(key, (11,), minval=1e-7)
        cut = -jax.scipy.special.ndtri(u[0] * float(special.ndtr(1.5)))
        return jnp.append(cut, jnp.tan(np.pi * (u[1:] - 0.5)))

    exact = 10 * np.log(special.voigt_profile(1.0, 0.1, 1.0))
    exact += stats.norm.logpdf(1, 0, np.hypot(1, 0.1)) - special.log_ndtr(1.5)
    return models.Case(lambda x: norm.logpdf(1.0, x, 0.1).sum(), log_prior, sample_prior, exact)


@pytest.mark.slow
def test_a_small_constant_of_the_prior_is_neither_dropped_nor_taken_as_exact():
    with jax.enable_x64(False):
        case = cauchy_and_cut_normal(0.0)
        estimate = case.estimate(0)
        with pytest.warns(hmckit.SamplingWarning, match=r"constant seems to be -0\.0[67]"):
            case.estimate(0, normalised_prior=True)
        normalised = cauchy_and_cut_normal(-float(special.log_ndtr(1.5)))
        declared = normalised.estimate(0, normalised_prior=True)
    assert_close(estimate, case.log_evidence)
    assert_close(declared, case.log_evidence)
    assert estimate.standard_error > 1.05 * standard_error(estimate.log_weights)
    assert declared.standard_error == pytest.approx(standard_error(declared.log_weights), 1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("d", [30, 50])
def test_accurate_runs_in_many_dimensions_do_not_warn(d):
    with jax.enable_x64(False):
        case = models.regression(d, dtype=np.float32)
        for seed in range(5):
            assert_close(case.estimate(seed), case.log_evidence)  # a warning is an error here


@pytest.mark.slow
def test_doubts_come_in_one_warning():
    def spikes(x):
        return jnp.where(x[0] > 2, jnp.nan, 1e16 + 30 * jnp.cos(9 * x).sum())

    case = models.Case(spikes, *models.normal_prior(4, 1.0, float), np.nan)
    with pytest.warns(hmckit.SamplingWarning) as caught:
        case.estimate(0, num_trajectories=200)
    (warning,) = caught
    for cause in "too many modes", "NaN", "too coarse":
        assert cause in str(warning.message)


@pytest.mark.parametrize(("claimed_scale", "mismatched"), [(1.0, False), (1.6, True)])
def test_prior_constant(claimed_scale, mismatched):
    def evaluate(x):
        return Particles(x, None, None, 2 + stats.laplace.logpdf(x, 0, claimed_scale).sum(1), None)

    rng = np.random.default_rng(0)
    constant, error, score = prior_constant(rng, evaluate, lambda: rng.laplace(size=(1024, 4)), 1)
    assert (abs(score) > 6) == mismatched
    assert mismatched or abs(constant - 2) < 4 * error < 0.05


@pytest.mark.parametrize("prior", [stats.cauchy(), stats.gamma(0.5), stats.uniform()])
def test_the_error_of_the_priors_constant_is_honest(prior):
    def evaluate(x):
        return Particles(x, None, None, prior.logpdf(x).sum(1), None)

    rng = np.random.default_rng(0)
    found = [prior_constant(rng, evaluate, lambda: prior.rvs((256, 5), rng), 1) for _ in range(20)]
    values, errors, mismatches = np.transpose(found)
    assert 0.001 < stats.chi2.cdf(np.sum((values / errors) ** 2), 20) < 0.999
    assert abs(mismatches).max() < 4.5


def test_only_fixed_bounds_are_edges():
    def log_prior(x):
        inside = (abs(x[:, 0] - 1) <= 2) & (x[:, 1] <= 5) & (x[:, 2] < x[:, 3])
        return np.where(inside, 0, -np.inf)

    rng = np.random.default_rng(0)
    ordered = np.sort(rng.normal(size=(1024, 2)))
    draws = np.column_stack([rng.uniform(-1, 3, 1024), 5 - rng.exponential(size=1024), ordered])
    np.testing.assert_allclose(
        find_edges(log_prior, draws), [[2, 1, 0, 0], [1, 5, 0, 0], [2, -1, 1, 1]]
    )


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"log_prior": lambda x: jnp.log(x)}, ValueError, "log_prior is not finite"),
        ({"loglikelihood": lambda x: x * jnp.nan}, ValueError, "finite at only 0"),
        (
            {"loglikelihood": lambda x: jnp.ones(2)},
            ValueError,
            "loglikelihood must return a scalar",
        ),
        ({"sample_prior": lambda key: 1.0}, ValueError, "does not vary"),
        ({"sample_prior": lambda key: 1}, TypeError, "must return floats"),
        ({"log_prior": None}, TypeError, "log_prior must be a function"),
        ({"args": np.ones(2)}, TypeError, "args must be a tuple"),
        ({"num_trajectories": 5}, ValueError, "num_trajectories must be at least"),
    ],
)
def test_bad_input(change, error, message):
    good = {"loglikelihood": jnp.sin, "log_prior": norm.logpdf, "sample_prior": jax.random.normal}
    with pytest.raises(error, match=message):
        hmckit.evidence(0, **{**good, **change})
