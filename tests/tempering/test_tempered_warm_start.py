"""Earlier params under tempering: what is refused, and what is tried on the new density."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import hmckit
from hmckit.driver.run import memory
from hmckit.tempering import adaptation, initial_params, warm_start


def standard(x):
    return norm.logpdf(x).sum()


def finished(position, num_levels=16, **options):
    return initial_params(position, num_levels, **options)._replace(search=None)


def with_axis(params, size):
    return jax.tree.map(lambda x: np.stack([x] * size), params)


@pytest.mark.parametrize(
    ("argument", "value", "message"),
    [
        ("warm_start", hmckit.Params(0.5), "must be the params of an earlier 'tempered' run"),
        ("params", (hmckit.Params(0.5),) * 2, "must be the params of an earlier 'tempered' run"),
        ("warm_start", finished(np.zeros(3)), "does not fit.*2 coordinates"),
        ("params", finished(np.zeros(2), 5), "does not fit.*16 levels"),
        ("warm_start", with_axis(with_axis(finished(np.zeros(2)), 4), 3), "holds a batch of fits"),
    ],
)
def test_params_that_cannot_serve_are_refused(argument, value, message):
    with pytest.raises((TypeError, ValueError), match=f"^{argument} {message}"):
        hmckit.sample(0, standard, np.zeros(2), sampler="tempered", **{argument: value})


@pytest.mark.parametrize("max_modes", [0, 2, 200])
def test_a_warm_start_takes_this_runs_slots_and_dtype(max_modes):
    cold = initial_params(np.zeros(2), max_modes=5)
    earlier = with_axis(finished(np.zeros(2, np.float32), max_modes=max_modes), 3)
    accepted = warm_start.accept_params(earlier, "warm_start", cold)
    forms = jax.tree.map(
        lambda x: (x.shape, x.dtype), (accepted._replace(search=cold.search), cold)
    )
    assert forms[0] == forms[1]


def test_tuning_is_kept_only_if_every_level_moved_well():
    cold = initial_params(np.zeros(2), 4, max_modes=0)
    tuned = cold._replace(scale=7 * cold.scale, reference_scale=np.full(2, 7.0))

    def is_kept(acceptance, **changes):
        params = warm_start.after_trial(tuned._replace(**changes), np.array(acceptance), np.ones(2))
        assert params.scale[0, 0] == params.reference_scale[0]
        np.testing.assert_array_equal(params.betas, cold.betas)
        return params.scale[0, 0] == 7

    assert is_kept([0.7, 0.4, 0.9])
    for last in (0.0, 1.0, np.nan):
        assert not is_kept([0.7, 0.7, last])
    assert not is_kept([0.7, 0.7, 0.7], betas=cold.betas / 2)


def wide_and_narrow(x, share, unit):
    """A wide mode at 3, and a narrow one at 0 with this share of the mass. Both are normalised."""
    wide = norm.logpdf(x, 3 * unit, unit).sum()
    narrow = norm.logpdf(x, 0, 0.05 * unit).sum()
    return jnp.logaddexp(jnp.log1p(-share) + wide, jnp.log(share) + narrow)


@pytest.mark.slow
def test_a_warm_start_finds_a_new_narrow_mode_whatever_it_brings():
    @jax.jit
    def fit(earlier, share, unit):
        options = {"sampler": "tempered", "args": (share, unit), "num_draws": 500}
        return hmckit.sample(0, wide_and_narrow, np.zeros(8), warm_start=earlier, **options)

    untuned = with_axis(finished(np.zeros(8)), 4)
    cold_cost = fit(untuned, 0.7, 1.0).num_gradients
    for old_unit in (1.0, 1e-4, 1e4):
        earlier = jax.device_get(fit(untuned, 0.0, old_unit).params)
        assert earlier.modes.is_filled[0].sum() == 1
        result = fit(earlier, 0.7, 1.0)
        assert abs(np.mean(result.draws.mean(axis=-1) < 1) - 0.7) < 0.05  # five standard errors
        assert abs(result.log_evidence) < 4 * result.log_evidence_error < 0.2
        assert result.params.modes.is_filled[0].sum() == 2
        assert result.num_gradients < 2 * cold_cost


@pytest.mark.exhaustive
def test_tuning_again_refits_the_earlier_modes_and_forgets_those_that_are_gone():
    def logdensity(x):  # no search from 0 would come upon the second mode
        return jnp.logaddexp(norm.logpdf(x, 0, 1), norm.logpdf(x, 1e4, 0.1))

    earlier = finished(0.0, 4)
    earlier.modes.centre[:2, 0] = [1e4 + 1, 5]
    earlier.modes.logdensity[:2] = 50
    kernel = hmckit.tempered(logdensity, num_levels=4)
    modes = hmckit.warmup(0, kernel, kernel.init(0, 0.0), earlier, adaptation(), 2).params.modes
    found = np.column_stack([modes.centre[:, 0], modes.factor[:, 0, 0]])[modes.is_filled]
    np.testing.assert_allclose(sorted(found.tolist()), [[0, 1], [1e4, 0.1]], atol=0.01)


@pytest.mark.slow
def test_the_guard_on_memory_counts_the_modes(monkeypatch):
    monkeypatch.setattr(memory, "_free_memory", lambda: 16e9)
    with pytest.raises(MemoryError, match="Lower num_chains, as the chains' states, params"):
        hmckit.sample(0, standard, np.zeros(1000), sampler="tempered", num_chains=1024, num_draws=8)


def test_the_guard_on_memory_counts_any_adaptations_state(monkeypatch):
    monkeypatch.setattr(memory, "_free_memory", lambda: 1e8)
    hoarding = hmckit.Adaptation(
        lambda params, state: jnp.zeros(10**7),
        lambda tuning, params, state, info: (params, tuning),
        lambda tuning, params: params,
    )
    with pytest.raises(MemoryError, match="Lower num_chains"):
        hmckit.sample(0, standard, 0.0, sampler=hmckit.Sampler(hmckit.random_walk, hoarding))
