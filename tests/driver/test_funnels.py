"""`sample` straightens a funnel, and the map goes wherever the tuning goes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hmckit
from hmckit import adapt, constraints, metrics
from hmckit.driver.devices.placed import PlacedEngine
from hmckit.driver.run.probing import Prober
from hmckit.dynamics.maps import Warp
from tests.driver.support import assert_moments, assert_same, quietly, sample_normal
from tests.driver.test_warnings import centred_schools
from tests.local_level import LocalLevel
from tests.marks import exhaustive

START, SUPPORT = {"mu": 0.0, "tau": 1.0, "theta": np.zeros(8)}, {"tau": constraints.positive}


def sample_schools(key=0, logdensity=centred_schools, **options):
    return hmckit.sample(key, logdensity, START, constraints=SUPPORT, progress=False, **options)


def assert_neck_is_right(result):
    """By quadrature, with the effects and their mean integrated out."""
    y, sd = np.array([28, 8, -3, 7, -1, 1, 18, 12]), np.array([15, 10, 16, 11, 9, 11, 10, 18])
    taus = np.arange(0.025, 60, 0.05)
    likelihood = [stats.multivariate_normal.pdf(y, cov=25 + np.diag(sd**2 + t**2)) for t in taus]
    mass = likelihood / (25 + taus**2)
    share = mass[taus < 0.25].sum() / mass.sum()
    assert_moments(np.asarray(result.draws["tau"]) < 0.25, share, share * (1 - share))


def funnel(x):
    return -(x[0] ** 2) / 18 - 9 * x[0] / 2 - jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) / 2


def test_neals_funnel_is_right_and_doubts_only_its_heavy_tails():
    result = quietly(hmckit.sample, 0, funnel, np.zeros(10), progress=False)
    # Each of x[1:] has a kurtosis of 3·e⁹, so one far draw can truly dominate its sd.
    truthful = {("sd", f"x[{i}]") for i in range(1, 10)}
    assert {(finding.kind, finding.parameter) for finding in result.findings} <= truthful
    draws = np.asarray(result.draws)
    assert_moments(draws[..., 0], 0, 9)
    assert_moments(draws[..., 1:] * np.exp(-draws[..., :1] / 2), 0, 1)


@pytest.mark.slow
def test_both_necks_of_a_local_level_are_entered_and_its_map_is_saved(tmp_path):
    model = LocalLevel(15)
    result = hmckit.sample(0, model.logdensity, np.zeros(17), progress=False)
    assert hmckit.diagnostics.ess(result.draws, "tail").min() > 0.05 * result.num_gradients
    result.save(tmp_path / "level.npz")
    params = hmckit.Result.load(tmp_path / "level.npz").params
    again = hmckit.sample(1, model.logdensity, np.zeros(17), warm_start=params, progress=False)
    shares = np.array([model.mass.sum(axis=axis)[model.grid < -3.025].sum() for axis in (1, 0)])
    assert shares.min() > 0.01
    for fit in (result, again):
        assert_moments(np.asarray(fit.draws[..., :2]) < -3.025, shares, shares * (1 - shares))


@pytest.fixture(scope="module")
def schools():
    return sample_schools()


def test_centred_schools_is_right_quiet_and_fast(schools):
    assert schools.straightened == ("tau",)
    assert_neck_is_right(schools)
    assert hmckit.diagnostics.ess(schools.draws["tau"], "tail") > 0.08 * schools.num_gradients


def test_saved_params_carry_the_map(schools, tmp_path):
    schools.save(tmp_path / "schools.npz")
    loaded = hmckit.Result.load(tmp_path / "schools.npz")
    again = sample_schools(1, params=loaded.params)
    assert loaded.straightened == again.straightened == ("tau",)
    assert_neck_is_right(again)


@pytest.mark.slow
def test_a_checkpoint_carries_a_map_that_is_on_trial(schools, tmp_path, monkeypatch):
    advance = PlacedEngine.advance

    def until_it_has_drawn_with_a_map(self, stage, plan, *others):
        if metrics.split(plan.metric).map and plan.block.first_draw:
            raise KeyboardInterrupt
        return advance(self, stage, plan, *others)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(PlacedEngine, "advance", until_it_has_drawn_with_a_map)
        sample_schools(checkpoint=tmp_path)
    for _ in range(2):  # from the middle of warm-up, and then from the end
        assert_same(sample_schools(checkpoint=tmp_path), schools)


@pytest.mark.exhaustive
@pytest.mark.parametrize("learn", [adapt.chees(), adapt.decoherence_length(rule="variance")])
def test_a_length_is_learned_in_the_coordinates_of_the_map(learn):
    params = hmckit.sample(0, funnel, np.zeros(10), progress=False).params
    kernel, key = hmckit.mams(funnel), jax.random.key(0)
    tuned = hmckit.warmup(key, kernel, kernel.init(key, jnp.ones(10)), params, learn, 1000)
    assert 0.7 < tuned.params.length / np.sqrt(10) < 2.5  # as for a standard normal


@pytest.mark.slow
def test_a_fixed_warm_up_keeps_its_length():
    result = sample_schools(num_warmup=300)
    assert (result.num_warmup, result.straightened) == (300, ("tau",))


@pytest.mark.slow
def test_a_map_that_slows_the_chains_is_dropped(monkeypatch):
    kink = Warp(np.arange(3), np.zeros(3), np.full(3, 0.01), np.full(3, 0.9))
    offers = [(kink,)]
    monkeypatch.setattr(Prober, "look", lambda *_: offers.pop() if offers else ())
    result = sample_normal()
    assert not offers
    assert not isinstance(result.params.metric, metrics.Straightened)
    assert_moments(result.draws, 0, 1)


def test_reparameterise_must_be_a_bool():
    with pytest.raises(TypeError, match="reparameterise must be True or False"):
        hmckit.recipe("auto", reparameterise="no")


@pytest.mark.exhaustive
def test_under_jit_halving_enters_the_neck_and_params_bring_a_map(schools):
    fit = jax.jit(lambda key, params: sample_schools(key, params=params, num_draws=4000))
    for seed in range(3):
        assert_neck_is_right(fit(jax.random.key(seed), None))
    mapped = fit(jax.random.key(0), schools.params)
    assert not mapped.doubtful
    assert mapped.straightened == ("tau",)
    assert_neck_is_right(mapped)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"sampler": "nuts"},
        exhaustive({"sampler": "mclmc"}),
        exhaustive({"num_chains": 256, "num_draws": 100}),
    ],
    ids=str,
)
def test_other_kernels_and_many_chains_get_a_map(options):
    result = sample_schools(**options)
    assert result.straightened == ("tau",)
    assert_neck_is_right(result)


@pytest.mark.exhaustive
def test_chains_on_a_mesh_get_a_map():
    result = sample_schools(mesh=jax.make_mesh((2,), ("devices",)))
    assert result.straightened == ("tau",)
    assert_neck_is_right(result)


@pytest.mark.slow
def test_every_probe_is_counted():
    calls = []

    def counted(p):
        jax.debug.callback(lambda _: calls.append(None), p["mu"])
        return centred_schools(p)

    result = sample_schools(logdensity=counted, num_draws=500)
    jax.effects_barrier()
    assert result.straightened == ("tau",)
    assert result.num_gradients == len(calls)


@pytest.mark.slow
def test_kinks_do_not_raise_the_acceptance():
    result = hmckit.sample(
        0, lambda x: -jnp.abs(x).sum(), np.ones(20), num_draws=8000, progress=False
    )
    assert result.stats["acceptance"].mean() < 0.87
    assert_moments(result.draws, 0, 2)
