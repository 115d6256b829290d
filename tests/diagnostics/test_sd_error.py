"""The check on an sd's Monte Carlo error, calibrated on made-up draws. A coordinate is a run."""

import jax
import numpy as np
import pytest
from scipy import signal, special, stats

from hmckit.diagnostics import mixing, tails

RUNS, GRID = 200, np.linspace(-7, 7, 1401)


def schools_tau(z):
    """The quantiles of eight schools' scale, with the effects integrated out."""
    y, sd = np.array([28, 8, -3, 7, -1, 1, 18, 12]), np.array([15, 10, 16, 11, 9, 11, 10, 18])
    tau = np.geomspace(1e-4, 1e3, 5000)
    weight = 1 / (sd**2 + tau[:, None] ** 2)
    total = weight.sum(axis=1) + 1 / 25
    twice = np.log(weight).sum(axis=1) - np.log(total) - weight @ y**2 + (weight @ y) ** 2 / total
    mass = (np.exp(twice / 2) * tau / (1 + tau**2 / 25)).cumsum()
    return np.interp(special.ndtr(z), mass / mass[-1], tau)


def runs(quantile, phi=0.3):
    noise = np.random.default_rng(0).normal(size=(4, 1050, RUNS))
    z = signal.lfilter([np.sqrt(1 - phi**2)], [1, -phi], noise, axis=1)[:, 50:]
    return np.interp(z, GRID, quantile(GRID))


def share_flagged(draws):
    logdensity = -(draws**2).sum(axis=2)
    check = tails.noisy_sd(mixing.survey([draws], None), [draws], logdensity, None)
    return check.numbers["count"] / draws.shape[2]


@pytest.mark.parametrize(
    ("quantile", "least", "most"),
    [
        (lambda z: z, 0, 0),
        (schools_tau, 0, 0.01),
        (lambda z: stats.gamma.ppf(special.ndtr(z), 0.5), 0, 0.01),
        (lambda z: z > 3, 0, 0),
        (lambda z: np.exp(z / 2), 0, 0),
        (lambda z: stats.t.ppf(special.ndtr(z), 10), 0, 0),
        (lambda z: stats.t.ppf(special.ndtr(z), 2), 0.5, 1),
        (lambda z: np.exp(2 * z), 0.95, 1),
        (lambda z: stats.halfcauchy.ppf(special.ndtr(z)), 0.95, 1),
    ],
    ids=["normal", "tau", "gamma", "rare", "mild", "t10", "t2", "wide", "half-Cauchy"],
)
def test_only_heavy_tails_are_flagged(quantile, least, most):
    assert least <= share_flagged(runs(quantile)) <= most


def test_a_lognormals_sd_is_flagged_where_an_excursion_has_made_it_wrong():
    draws = runs(np.exp)
    too_large = draws.std(axis=(0, 1)) > 1.12 * stats.lognorm(1).std()
    assert share_flagged(draws[..., too_large]) > 0.5
    assert share_flagged(draws[..., ~too_large]) < 0.1


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(
    ("scale", "flagged"), [("sampled", False), ("hidden", True), ("one each", True)]
)
def test_only_the_children_of_one_sampled_scale_are_excused(scale, flagged, traced):
    rng = np.random.default_rng(0)
    log_sds = 1.5 * rng.normal(size=(4, 1000, 9 if scale == "one each" else 1))
    z = rng.normal(size=(4, 1000, 9))
    logdensity = -(log_sds + z**2 / 2).sum(axis=2) - (log_sds**2).sum(axis=2) / 4.5
    leaves = [z * np.exp(log_sds)] + [log_sds] * (scale != "hidden")

    def failed(leaves, logdensity):
        return tails.noisy_sd(mixing.survey(leaves, None), leaves, logdensity, None).failed

    assert (jax.jit(failed) if traced else failed)(leaves, logdensity) == flagged


@pytest.mark.parametrize("tilt", [0, 0.5])
def test_the_error_is_the_spread_of_the_sd_over_runs(tilt):
    draws = runs(lambda z: z, phi=0.7)
    weights = np.exp(tilt * np.random.default_rng(1).normal(size=(4, 1000)))
    sds = np.sqrt(np.average(draws.reshape(-1, RUNS) ** 2, axis=0, weights=weights.ravel()))
    error = mixing.survey([draws], weights / weights.sum()).sd_error.mean()
    assert error == pytest.approx(sds.std(), rel=3 / np.sqrt(2 * RUNS))
