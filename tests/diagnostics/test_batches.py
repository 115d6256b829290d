"""Standard errors of streamed means, against those of autoregressive chains."""

import jax
import numpy as np
import pytest
from scipy import signal

from hmckit.diagnostics import batches, mixing
from hmckit.diagnostics.checks import Names


@jax.jit
def stream(values, log_weights):
    def one_chain(moments, values, log_weights):
        def add(moments, row):
            return batches.update_batches(moments, *row), None

        return jax.lax.scan(add, moments, (values, log_weights, np.arange(len(values))))[0]

    empty = batches.init_batches(values[0, 0], len(values))
    return jax.vmap(one_chain)(empty, values, log_weights)


def chains(phi, num_chains=4, size=400):
    noise = np.random.default_rng(0).normal(size=(num_chains, 1200, size))
    return signal.lfilter([np.sqrt(1 - phi**2)], [1, -phi], noise, axis=1)[:, 200:]


def streamed(values, log_weights=None):
    log_weights = np.zeros(values.shape[:2]) if log_weights is None else log_weights
    moments = jax.device_get(stream(values, log_weights))
    return moments, batches.estimate(moments, log_weights.size)


def kinds(values):
    with np.errstate(all="ignore"):
        checks, _ = mixing.check_means(*streamed(values), 1000, Names.of(values, 2), 0)
    return {check.kind for check in checks if check.failed}


@pytest.mark.parametrize(("num_chains", "phi", "tilt"), [(4, 0.7, 0), (4, 0, 1), (1, 0.7, 0)])
def test_the_error_is_the_spread_of_the_mean_over_runs(num_chains, phi, tilt):
    x = chains(phi, num_chains)  # a coordinate is a run
    log_weights = tilt * np.random.default_rng(1).normal(size=x.shape[:2])
    _, found = streamed(x, log_weights)
    means = np.average(x.reshape(-1, 400), axis=0, weights=np.exp(log_weights).ravel())
    np.testing.assert_allclose(found.mean, means, atol=1e-9)
    # Three standard errors, and the shortfall of batches that are not quite independent.
    assert found.mcse.mean() == pytest.approx(means.std(), rel=3 / np.sqrt(800) + 0.1)
    assert found.ess.mean() == pytest.approx(1 / means.var(), rel=0.5)
    assert 1 < found.rhat.mean() < 1.01


def test_slow_and_stuck_means_are_flagged_but_rare_and_constant_ones_are_not():
    x = chains(0.7)
    assert kinds(x) == set() and "ess" in kinds(chains(0.98))
    x[..., :2] = 0
    x[2, 600:630, 1] = 1
    assert kinds(x) == set() and np.isfinite(streamed(x)[1][-3:]).all()
    x[3, :, 0] = 1
    assert "rhat" in kinds(x)


def test_moments_of_whole_chains_become_batches():
    moments, found = streamed(chains(0.7))
    again = batches.estimate(batches.as_batches(batches.by_chain(moments)), 4000)
    np.testing.assert_allclose([again.mean, again.rhat], [found.mean, found.rhat], atol=1e-9)
    assert (again.mcse**2).mean() == pytest.approx(1.7 / 0.3 / 4000, rel=3 * (2 / 1200) ** 0.5)
