"""hmckit's samplers under NumPyro's own `MCMC`."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from hmckit.interop.numpyro_chain import _warn_if
from tests.driver.support import assert_moments

numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions
infer = numpyro.infer
pytestmark = pytest.mark.usefixtures("as_a_new_user")
slow = pytest.mark.slow
needs_gibbs = pytest.mark.skipif(not hasattr(infer, "Gibbs"), reason="an older NumPyro")

SCALES = np.array([0.01, 1.0, 100.0], np.float32)
FIELDS = ("potential_energy", "energy", "num_steps", "accept_prob", "adapt_state.step_size")


def model(y):
    """Given y, the posterior of `x` is N(y / 2, SCALES² / 2), and `rate` is Gamma(3, 1)."""
    rate = numpyro.sample("rate", dist.Gamma(3.0, 1.0))
    numpyro.deterministic("time", 1 / rate)
    with numpyro.plate("row", 3):
        x = numpyro.sample("x", dist.Normal(0.0, SCALES))
        numpyro.sample("y", dist.Normal(x, SCALES), obs=y)


def mcmc_of(kernel, **options):
    defaults = {"num_warmup": 0, "num_samples": 1500, "num_chains": 2, "progress_bar": False}
    return infer.MCMC(kernel, **defaults | options)


def assert_posterior(mcmc, y):
    draws = mcmc.get_samples(group_by_chain=True)
    assert_moments(draws["x"], y / 2, SCALES**2 / 2)
    assert_moments(draws["rate"], 3.0, 3.0)
    np.testing.assert_allclose(draws["time"], 1 / draws["rate"], rtol=1e-5)


@pytest.fixture(scope="module")
def fitted():
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        kernel = hmckit.numpyro_kernel(model)
        mcmc = mcmc_of(kernel, chain_method="sequential", jit_model_args=True)
        mcmc.run(jax.random.key(0), SCALES, extra_fields=FIELDS)
    return mcmc


@slow
def test_it_tunes_itself_with_no_draws_of_warm_up(fitted):
    assert_posterior(fitted, SCALES)
    fields = fitted.get_extra_fields()
    assert not fields["diverging"].any()
    assert 0.6 < fields["accept_prob"].mean() < 0.98
    assert fields["num_steps"].mean() < 30  # without a metric it would take thousands
    draws = fitted.get_samples()
    last = {"x": draws["x"][-1], "rate": np.log(draws["rate"][-1])}
    expected = infer.util.potential_energy(model, (SCALES,), {}, last)
    np.testing.assert_allclose(fields["potential_energy"][-1], expected, rtol=1e-4)


@slow
def test_numpyro_and_arviz_read_the_run(fitted, capsys):
    fitted.print_summary()
    assert "Number of divergences: 0" in capsys.readouterr().out
    first_chain = jax.tree.map(lambda x: x[0], fitted.last_state)
    assert "steps of size" in fitted.sampler.get_diagnostics_str(first_chain)
    data = pytest.importorskip("arviz").from_numpyro(fitted, log_likelihood=True)
    assert data.posterior["x"].dims == ("chain", "draw", "row")
    assert data.log_likelihood["y"].shape == (2, 1500, 3)
    assert {"diverging", "step_size", "acceptance_rate"} <= set(data.sample_stats)


@slow
def test_a_pickled_run_goes_on_with_its_tuning_and_other_data(fitted):
    mcmc = pickle.loads(pickle.dumps(fitted))
    mcmc.post_warmup_state = mcmc.last_state
    far = 12 * SCALES  # the log density is so much lower that a stale one would reject every move
    mcmc.run(jax.random.key(1), far)
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(mcmc.post_warmup_state.rng_key, far)
    assert_posterior(mcmc, far)
    jax.tree.map(
        np.testing.assert_array_equal, mcmc.last_state.adapt_state, fitted.last_state.adapt_state
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize(("method", "sampler"), [("vectorized", "mclmc"), ("parallel", "nuts")])
def test_the_other_chain_methods(method, sampler):
    if sampler == "mclmc":  # its default bias could be seen in so many draws
        sampler = hmckit.recipe(sampler, tolerance=0.02)
    mcmc = mcmc_of(hmckit.numpyro_kernel(model, sampler), chain_method=method, num_warmup=10)
    mcmc.run(jax.random.PRNGKey(0), y=SCALES, init_params={"rate": np.zeros(2)})
    assert_posterior(mcmc, SCALES)
    first, second = mcmc.get_samples(group_by_chain=True)["rate"]
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.15


def mixture():
    label = numpyro.sample("label", dist.Bernoulli(0.3))
    numpyro.sample("size", dist.LogNormal(0.01 * label, 0.01))


@slow
@needs_gibbs
def test_it_is_a_block_of_gibbs_under_vmap():
    kernel = infer.DiscreteHMCGibbs(hmckit.numpyro_kernel(mixture))
    mcmc = mcmc_of(kernel, num_warmup=100, chain_method=jax.vmap)
    mcmc.run(jax.random.key(0), extra_fields=["hmc_state.adapt_state.step_size"])
    draws = mcmc.get_samples(group_by_chain=True)
    assert_moments(draws["label"], 0.3, 0.21)
    assert_moments(np.log(draws["size"]) / 0.01 - draws["label"], 0.0, 1.0)
    (step_sizes,) = mcmc.get_extra_fields(group_by_chain=True).values()
    assert (step_sizes == step_sizes[:, :1]).all()  # the tuning ends with the warm-up


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        ("tempered", "tempered"),
        (hmckit.recipe("mclmc", weighted=True), "weights"),
        (hmckit.recipe("auto", gibbs=[print]), "gibbs="),
    ],
)
def test_a_sampler_that_mcmc_cannot_run_is_refused(sampler, message):
    with pytest.raises(ValueError, match=f"{message}.*sample_numpyro"):
        hmckit.numpyro_kernel(model, sampler)


def test_bad_models_and_starts_are_refused():
    def counted():
        numpyro.sample("x", dist.Normal(numpyro.sample("count", dist.Poisson(3.0))))

    def run(model, *args, **options):
        mcmc_of(hmckit.numpyro_kernel(model), num_chains=1).run(jax.random.key(0), *args, **options)

    with pytest.raises(ValueError, match=r"'count'.*discrete"):
        run(counted)
    with pytest.raises(ValueError, match="init_params has 'rat'"):
        run(model, SCALES, init_params={"rat": 0.0})
    with pytest.raises(ValueError, match="not finite where a chain starts"):
        run(model, SCALES, init_params={"rate": jnp.inf, "x": SCALES})


def test_a_compiled_warm_up_warns_only_if_some_chain_gave_up():
    program = jax.jit(jax.vmap(lambda gave_up: _warn_if(gave_up, "It gave up.")))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        program(np.array([False, False]))
        jax.effects_barrier()
        assert not caught
        program(np.array([False, True]))
        jax.effects_barrier()
    assert [warning.category for warning in caught] == [hmckit.SamplingWarning]
