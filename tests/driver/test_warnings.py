"""A doubtful run says so once, by name; a healthy one says nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from hmckit import Params, constraints
from tests.driver.support import ONE, assert_moments, normal, quietly, sample_normal
from tests.marks import exhaustive


def findings(function, *args, **options):
    with pytest.warns(hmckit.SamplingWarning) as caught:
        result = function(*args, **options, progress=False)
    (warning,) = [w for w in caught if w.category is hmckit.SamplingWarning]
    assert all(finding.message in str(warning.message) for finding in result.findings)
    return {finding.kind: finding.parameter for finding in result.findings}


def centred_schools(p):
    y, sd = jnp.array([28, 8, -3, 7, -1, 1, 18, 12]), jnp.array([15, 10, 16, 11, 9, 11, 10, 18])
    prior = normal(p["mu"], 0, 5) - jnp.log1p((p["tau"] / 5) ** 2)
    return (
        prior
        + normal(p["theta"], p["mu"], p["tau"])
        - 8 * jnp.log(p["tau"])
        + normal(y, p["theta"], sd)
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["auto", exhaustive("nuts")])
def test_a_funnel_that_is_left_alone_names_its_scale(name):
    sampler = hmckit.recipe(name, target_acceptance=0.8, reparameterise=False, max_halvings=0)
    start, support = {"mu": 0.0, "tau": 1.0, "theta": np.zeros(8)}, {"tau": constraints.positive}
    found = findings(hmckit.sample, 0, centred_schools, start, constraints=support, sampler=sampler)
    assert found["divergences"] == "tau"


def two_modes(p, log_weight):
    x = p["x"]
    return jnp.logaddexp(normal(x, -20, 1), log_weight + normal(x, 20, 1)) + normal(p["y"], 0, 1)


ON_BOTH_SIDES = {"x": np.array([-20.0, -19, 19, 20]), "y": np.zeros(4)}


@pytest.mark.slow
def test_separate_modes_are_reported_left_alone_and_not_taken_for_a_scale():
    options = {"initial_positions": ON_BOTH_SIDES, "args": (-3.0,)}
    assert findings(hmckit.sample, 0, two_modes, **options)["modes"] == "x"
    result = quietly(hmckit.sample, 0, two_modes, **options, progress=False)
    np.testing.assert_allclose(result.draws["x"].mean(axis=1), [-20, -20, 20, 20], atol=0.3)
    assert abs(result.params.metric.factor).max() < 1.2


@pytest.mark.slow
def test_leaving_a_negligible_mode_is_visible_and_warns_if_most_chains_needed_it():
    options = {"initial_positions": ON_BOTH_SIDES, "args": (-100.0,)}
    result = hmckit.sample(0, two_modes, **options, progress=False)
    assert result.moved_chains == (2, 3) and result.findings == ()
    assert_moments(result.draws["x"], -20, 1)
    options["initial_positions"] = ON_BOTH_SIDES | {"x": np.array([-20.0, 19, 20, 21])}
    assert list(findings(hmckit.sample, 0, two_modes, **options)) == ["moved_chains"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("logdensity", "support", "culprits"),
    [
        (lambda p: normal(p["a"], 0, 1), None, {"b"}),
        (lambda p: normal(p["a"] + p["b"], 0, 1), None, {"a", "b"}),
        (lambda p: normal(p["a"], 0, 1) - jnp.logaddexp(0, -p["b"]), None, {"b"}),
        (lambda p: normal(p["a"], 0, 1), {"b": constraints.positive}, {"b"}),
    ],
    ids=["flat", "ridge", "separation", "flat and positive"],
)
def test_an_improper_posterior(logdensity, support, culprits):
    start = {"a": 1.0, "b": 1.0}
    found = findings(hmckit.sample, 0, logdensity, start, constraints=support, num_draws=200)
    assert found["unbounded"] in culprits


@pytest.mark.slow
def test_too_little_precision():
    def run(dtype, **options):
        mean = np.full(2, 1e6, dtype)
        return sample_normal(0, mean, np.full(2, 1e-3, dtype), initial_position=mean, **options)

    assert {"precision", "stuck"} <= set(findings(run, np.float32, num_draws=200))
    assert_moments((run(np.float64).draws - 1e6) * 1e3, 0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["hmc", exhaustive("fdhmc")])
def test_caps_are_reported(sampler):
    fixed = {"params": Params(1e-8, 1.0), "num_warmup": 0, "num_draws": 20, "sampler": sampler}
    starts = 1e-7 * np.eye(4, 3)
    assert "caps" in findings(sample_normal, sd=1e-7 * ONE, initial_positions=starts, **fixed)


@pytest.mark.slow
def test_steps_that_are_too_short_or_too_long():
    fixed = {"num_warmup": 0, "sampler": hmckit.recipe("hmc", max_halvings=0)}
    assert {"rhat", "ess"} <= set(findings(sample_normal, params=Params(0.01, 0.01), **fixed))
    assert "stuck" in findings(sample_normal, params=Params(5.0, 10.0), **fixed)
    streamed = findings(
        sample_normal, params=Params(0.01, 0.01), keep=hmckit.expectations(), **fixed
    )
    assert "rhat" in streamed


@pytest.mark.slow
def test_bias_of_an_unadjusted_run():
    assert "bias" in findings(sample_normal, params=Params(6.0, 3.0), sampler="mclmc")
    assert "bias" in findings(sample_normal, num_warmup=10, sampler="mclmc")


@pytest.mark.slow
def test_many_short_chains_use_nested_rhat():
    assert sample_normal(num_chains=256, num_draws=4).findings == ()
    with pytest.warns(hmckit.SamplingWarning, match="nested R-hat"):
        sample_normal(num_chains=256, num_draws=4, num_warmup=0, params=Params(0.01, 0.01))


@pytest.mark.slow
def test_params_that_do_not_suit_the_density():
    params = sample_normal().params
    for sd in (0.03, 0.001):
        assert next(iter(findings(sample_normal, sd=sd * ONE, params=params))) == "params"


def faulty(x, curvature, jump, edge, holes, spacing):
    """A standard normal, but for the fault that is turned on. Rounding spares the gradient."""
    value = 0.5 * curvature * jnp.sum(x**2)
    rounded = 0.5 * curvature * jnp.sum((jnp.round(x / spacing) * spacing) ** 2)
    value += jnp.where(x[0] > 0, jump, 0) + jnp.round(1e4 * (rounded - value)) / 1e4
    value = jnp.where(abs(jnp.sin(1e6 * x.sum())) > 1 - holes, -np.inf, value)
    return jnp.where(x[0] > edge, np.inf, value)


FAULTS = [
    ({"curvature": 1.0}, "unbounded", "sign"),
    ({"jump": 3.0}, "jump", "a jump"),
    ({"edge": 2.0}, "not_finite", "+inf"),
    ({"holes": 0.7}, "not_finite", "not finite around the chains"),
    ({"spacing": 1.4}, "noise", "TF32"),
]


def with_fault(**changes):
    """As arrays, so that one program serves every fault."""
    defaults = {"curvature": -1.0, "jump": 0.0, "edge": np.inf, "holes": 0.0, "spacing": 1e-6}
    return tuple(np.float32(x) for x in (defaults | changes).values())


def fit_faulty(args):
    return hmckit.sample(0, faulty, np.zeros(3, np.float32), args=args, progress=False)


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "kind", "words"), FAULTS, ids=[str(x[0]) for x in FAULTS])
def test_a_faulty_density_is_named_first_and_costs_little(fault, kind, words):
    with jax.enable_x64(False):
        result, sound = (quietly(fit_faulty, with_fault(**x)) for x in (fault, {}))
    assert result.findings[0].kind == kind and words in result.findings[0].message
    assert not sound.doubtful and result.num_gradients < 300 * sound.num_gradients


@pytest.mark.exhaustive
def test_faulty_densities_are_named_under_jit():
    with jax.enable_x64(False):
        flags = jax.jit(lambda args: fit_faulty(args).flags)
        assert not any(flags(with_fault()).values())
        assert all(flags(with_fault(**fault))[kind] for fault, kind, _ in FAULTS)


def test_streamed_means_have_errors():
    result = sample_normal(keep=hmckit.expectations())
    stored, streamed = sample_normal().summary(), result.summary()
    assert not result.doubtful and "q50" not in repr(streamed)
    np.testing.assert_allclose(streamed.mcse, stored.mcse, rtol=3 * 0.13)
    np.testing.assert_array_equal(streamed.rhat, result.expectations.rhat)


def test_healthy_runs_are_silent():
    assert sum(bool(quietly(sample_normal, seed).findings) for seed in range(40)) <= 1
