"""Each exported statistic means what ArviZ takes it to mean."""

import numpy as np
import pytest

import hmckit

pytest.importorskip("arviz")
SHAPE = (2, 50)


def result_of(sampler, **changes):
    """A run whose draw x has the log density −x, and diverged if x is a multiple of 3."""
    x = np.arange(100.0).reshape(SHAPE)
    stats = {
        "logdensity": -x,
        "energy": x + 1,
        "diverged": x % 3 == 0,
        "num_steps": x.astype(int),
        "capped": np.zeros(SHAPE, bool),
        "log_weight": np.zeros(SHAPE),
    }
    return hmckit.Result({"x": x}, stats | changes, hmckit.Params(0.5), 0, 0, sampler)


def test_statistics_stay_with_their_draws_when_those_are_resampled():
    log_weight = np.random.default_rng(0).normal(size=SHAPE)
    data = result_of("mclmc", log_weight=log_weight).to_arviz()
    x, stats = data.posterior["x"].values, data.sample_stats
    assert len(np.unique(x)) < x.size
    np.testing.assert_array_equal(stats["lp"], -x)
    np.testing.assert_array_equal(stats["n_steps"], x)
    np.testing.assert_array_equal(stats["diverging"], x % 3 == 0)


@pytest.mark.parametrize("sampler", ["nuts", "hmc", "mams", "mclmc", "billiard"])
def test_only_a_gaussian_momentum_gives_an_energy_and_only_a_tree_a_depth(sampler):
    stats = result_of(sampler).to_arviz().sample_stats
    assert ("energy" in stats) == (sampler in ("nuts", "hmc"))
    assert ("reached_max_treedepth" in stats) == (sampler == "nuts")


def test_a_custom_sampler_has_an_energy_only_if_its_kinetic_part_is_positive():
    x = result_of("custom").draws["x"]
    for energy, expected in [(x + 1, True), (x, False), (x + np.cos(x), False)]:
        assert ("energy" in result_of("custom", energy=energy).to_arviz().sample_stats) == expected


def test_draws_in_a_sticky_tail_are_marked_as_diverging():
    x = result_of("mams").draws["x"]
    stats = result_of("mams", sticky=x < 5).to_arviz().sample_stats
    np.testing.assert_array_equal(stats["diverging"], (x % 3 == 0) | (x < 5))


@pytest.mark.parametrize("option", ["log_likelihood", "posterior_predictive"])
def test_a_bare_density_has_no_likelihood_to_export(option):
    with pytest.raises(ValueError, match=f"{option}=True needs the model"):
        result_of("nuts").to_arviz(**{option: True})
