import pickle
import warnings
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hmckit
from hmckit.interop import numpyro_export
from hmckit.interop.numpyro_model import NumPyroModel
from hmckit.interop.precision import check_precision
from tests.driver.support import assert_moments, quietly

numpyro = pytest.importorskip("numpyro")
arviz = pytest.importorskip("arviz")
control_flow = pytest.importorskip("numpyro.contrib.control_flow")
dist, infer, handlers = numpyro.distributions, numpyro.infer, numpyro.handlers
pytestmark = pytest.mark.usefixtures("as_a_new_user")
slow = pytest.mark.slow

COUNTS = np.array([3, 1, 4])


def sample(model, *args, **options):
    return hmckit.sample_numpyro(0, model, args, progress=False, **options)


def poisson(size, counts=None):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    numpyro.sample("share", dist.Dirichlet(np.array([2.0, 3.0, 5.0])))
    numpyro.deterministic("double", 2 * rate)
    with numpyro.plate("row", size):
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)


def test_draws_are_constrained_and_follow_new_data_with_no_compile(compilations):
    for counts in (COUNTS, np.array([9, 0, 10])):
        compilations.clear()
        draws = sample(poisson, 3, kwargs={"counts": counts}).draws
        assert sorted(draws) == ["double", "rate", "share"]
        np.testing.assert_allclose(draws["double"], 2 * draws["rate"])
        assert_moments(draws["rate"], (2 + counts.sum()) / 4, (2 + counts.sum()) / 16)
    assert not compilations
    share = np.array([0.2, 0.3, 0.5])
    assert_moments(draws["share"], share, share * (1 - share) / 11)


def test_the_export_holds_the_data_as_they_were_sampled(monkeypatch):
    counts = COUNTS.copy()
    result = sample(poisson, 3, counts)
    counts[:] = 0
    monkeypatch.setattr(numpyro_export, "_BATCH_BYTES", 30_000)  # several, and a short last one
    data = result.to_arviz(
        coords={"row": list("abc")}, log_likelihood=True, posterior_predictive=True
    )
    rate, simulated = result.draws["rate"][..., None], data.posterior_predictive["counts"]
    np.testing.assert_array_equal(data.observed_data["counts"], COUNTS)
    expected = stats.poisson.logpmf(COUNTS, rate)
    np.testing.assert_allclose(data.log_likelihood["counts"], expected, atol=1e-4)
    assert simulated.dims == ("chain", "draw", "row") and list(simulated["row"]) == list("abc")
    assert_moments((simulated.values - rate) / np.sqrt(rate), 0, 1)
    assert arviz.loo(data, pointwise=True).pareto_k.shape == (3,)
    assert "observed_data" not in pickle.loads(pickle.dumps(result)).to_arviz()


def test_a_users_check_sees_the_sites():
    def check(draws, stats, params):
        return [hmckit.diagnostics.Check("mine", (draws["double"] > 0).all(), "It was called.")]

    with pytest.warns(hmckit.SamplingWarning, match="It was called"):
        sample(poisson, 3, COUNTS, checks=[check])


def test_the_export_needs_the_latent_sites_as_they_are():
    result = sample(poisson, 3, COUNTS, keep=lambda sites: sites | {"rate": sites["double"]})
    with pytest.raises(ValueError, match=r"keep= dropped or changed \['rate'\]"):
        result.to_arviz(log_likelihood=True)


@slow
def test_a_start_may_leave_sites_out():
    for start in ({"initial_position": {"rate": 0.5}}, {"initial_positions": {"rate": np.ones(4)}}):
        assert_moments(sample(poisson, 3, COUNTS, **start).draws["rate"], 10 / 4, 10 / 16)


@slow
def test_a_warm_start_reaches_the_sampler():
    cold = sample(poisson, 3, COUNTS)
    warm = sample(poisson, 3, COUNTS + 1, warm_start=cold.params)
    assert warm.num_warmup < cold.num_warmup
    assert_moments(warm.draws["rate"], 13 / 4, 13 / 16)


def subsampled():
    with numpyro.plate("row", 10, subsample_size=5):
        numpyro.sample("x", dist.Normal())


def unplated():
    which = numpyro.sample("which", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
    numpyro.sample("x", dist.Normal(which * np.ones(2)))


def to_value(**values):
    return {"init_strategy": infer.init_to_value(values=values)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"args": COUNTS, "kwargs": COUNTS}, "args must be a tuple"),
        ({"kwargs": COUNTS}, "kwargs must be a dict"),
        ({"model": 0}, "model must be"),
        ({"counts": COUNTS}, "'counts'.*kwargs="),
        ({"num_samples": 10}, "Use num_draws="),
        ({"constraints": {"rate": hmckit.constraints.positive}}, "twice"),
        ({"initial_position": {"double": 1.0}}, r"'double'.*\['rate', 'share'\]"),
        ({"initial_position": {"share": np.ones(3) / 3}}, r"'share'.*needs the shape \(2,\)"),
        ({"initial_positions": {"rate": 1.0}}, "'rate' the shape"),
        ({"initial_position": np.zeros(3)}, "must be a dict"),
        (to_value(rte=1.0), "init_strategy has 'rte'"),
        (to_value(share=np.ones(2) / 2), r"needs the shape \(3,\)"),
        (to_value(rate=1.0) | {"initial_position": {"rate": 0.0}}, "not both"),
        ({"init_strategy": {"rate": 1.0}}, "init_to_value"),
        ({"args": (3,), "sampler": "tempered"}, r"\['counts'\] are discrete"),
        ({"args": (3, np.ma.masked_equal(COUNTS, 4))}, "'counts' have a mask"),
        ({"model": subsampled, "args": ()}, "subsample"),
        ({"model": unplated, "args": ()}, "'x'.*in no plate"),
        ({"model": lambda: None, "args": ()}, "no continuous latent site"),
    ],
)
def test_a_bad_call_is_refused_before_anything_compiles(call, message, compilations):
    with pytest.raises((TypeError, ValueError), match=message):
        hmckit.sample_numpyro(0, **{"model": poisson, "args": (3, COUNTS)} | call)
    assert not compilations


def test_arguments_reach_the_model_as_they_are():
    def model(frame):
        labels, index = np.unique(frame["group"], return_inverse=True)
        with numpyro.plate("group", len(labels)):
            slope = numpyro.sample("slope", dist.Normal(0, 100))
        elapsed = frame["time"] - frame["time"].min()
        numpyro.sample("y", dist.Normal(slope[index] * elapsed, 1), obs=frame["y"])

    elapsed, group = 5.0 * np.arange(20), np.tile(["a", "b"], 10)
    result = sample(
        model, pd.DataFrame({"time": 1.7e9 + elapsed, "y": 2 * elapsed, "group": group})
    )
    assert_moments(result.draws["slope"], 2, 1 / (elapsed.reshape(10, 2) ** 2).sum(0))
    assert result.to_arviz().posterior["slope"].dims == ("chain", "draw", "group")


@slow
def test_the_draws_go_on_to_predictive_to_plots_and_to_a_new_run():
    result = sample(poisson, 3, COUNTS)
    new = infer.Predictive(poisson, result.draws, batch_ndims=2)(jax.random.key(0), 5)["counts"]
    assert new.shape == (4, 1000, 5)
    assert_moments(new, 10 / 4, 10 / 4 + 10 / 16)
    data = result.to_arviz(posterior_predictive=True)
    if arviz.__version__.startswith("0."):
        arviz.plot_ppc(data, num_pp_samples=5)
    else:
        arviz.plot_ppc_rootogram(data)

    last = {name: x[0, -1] for name, x in result.draws.items()}
    frozen = {"params": hmckit.Params(1e-6, 1e-6), "sampler": "hmc", "num_warmup": 0}
    again = quietly(sample, poisson, 3, COUNTS, num_draws=5, **to_value(**last), **frozen)
    np.testing.assert_allclose(again.draws["share"][:, 0], [last["share"]] * 4, rtol=1e-3)
    median = sample(poisson, 3, COUNTS, init_strategy=infer.init_to_median)
    assert_moments(median.draws["rate"], 10 / 4, 10 / 16)
    with pytest.raises(ValueError, match=r"\['rate'\] outside the support"):
        sample(poisson, 3, COUNTS, **to_value(rate=-1.0))


@slow
def test_params_and_keys_are_held_fixed():
    def model():
        shift = numpyro.param("shift", lambda key: 3 + 0 * jax.random.normal(key))
        shift += jax.random.normal(numpyro.prng_key())
        numpyro.sample("x", dist.Normal(shift, numpyro.param("sd", 2.0)))

    with pytest.warns(UserWarning, match="param site 'shift'.*param site 'sd'.*first value"):
        result = sample(model)
    assert_moments(result.draws["x"], 3 + float(jax.random.normal(jax.random.key(0))), 4)


@slow
def test_a_start_is_found_where_the_data_bound_a_site():
    def model(y):
        top = numpyro.sample("top", dist.Exponential(1.0))
        numpyro.sample("y", dist.Uniform(0, top, validate_args=True), obs=y)

    mean = np.exp(-2) / special.exp1(2)
    assert_moments(
        quietly(sample, model, 2.0, num_draws=4000).draws["top"], mean, 3 * mean - mean**2
    )
    with pytest.raises(ValueError, match=r"density of 'y' is not finite\. Check the data"):
        sample(model, np.nan)


@slow
def test_a_gradient_that_alone_is_not_finite_is_named():
    def model():
        scale = numpyro.sample("scale", dist.HalfNormal())
        numpyro.sample("other", dist.Normal())
        numpyro.sample("y", dist.TruncatedNormal(0, scale, low=0, high=np.inf), obs=1.0)

    with pytest.raises(ValueError, match=r"density is finite, but its gradient in \['scale'\]"):
        sample(model)


@slow
def test_entries_that_obs_mask_leaves_unused_do_not_drift():
    y = np.array([1, np.nan, 2, 3])

    def model():
        mean = numpyro.sample("mean", dist.Normal(0, 10))
        with numpyro.plate("row", 4):
            numpyro.sample("y", dist.Normal(mean), obs=y, obs_mask=~np.isnan(y))
        numpyro.sample("z", dist.LogNormal(), obs=y, obs_mask=~np.isnan(y))

    result = sample(model)  # a warning would be an error
    draws = result.draws
    assert_moments(draws["mean"], 6 / 3.01, 1 / 3.01)
    assert_moments(draws["y"][..., 1], 6 / 3.01, 1 + 1 / 3.01)
    assert_moments(np.log(draws["z"][..., 1]), 0, 1)
    data = result.to_arviz(log_likelihood=True)
    assert arviz.loo(data, var_name="y_observed", pointwise=True).pareto_k.shape == (3,)


@slow
def test_an_unwrapped_angle_is_not_checked():
    @handlers.reparam(config={"angle": infer.reparam.CircularReparam()})
    def model():
        numpyro.sample("angle", dist.VonMises(3.1, 20.0))

    draws = sample(model).draws
    assert np.ptp(draws["angle_unwrapped"].mean(1)) > 6  # the chains are on different turns
    cosine, square = special.iv([1, 2], 20) / special.iv(0, 20)
    assert_moments(np.cos(draws["angle"] - 3.1), cosine, (1 + square) / 2 - cosine**2)


def grid_moments(grid, log_density):
    weights = special.softmax(log_density)
    return weights @ grid, weights @ grid**2 - (weights @ grid) ** 2


@slow
def test_enumerated_sites_are_summed_out_of_the_density_and_the_likelihood():
    pytest.importorskip("funsor")
    y, means = np.array([-2.0, 1.5, 2.5, 0.1, 3.0]), np.array([-2.0, 2.0])

    def model():
        p = numpyro.sample("p", dist.Uniform())
        numpyro.deterministic("other", 1 - p)
        with numpyro.plate("row", len(y)):
            which = numpyro.sample("which", dist.Bernoulli(p), infer={"enumerate": "parallel"})
            mean = numpyro.deterministic("mean", jnp.asarray(means)[which])
            numpyro.sample("y", dist.Normal(mean), obs=y)

    def likelihood(p):
        low, high = stats.norm.pdf(y, means[:, None])
        return np.log((1 - p[..., None]) * low + p[..., None] * high)

    result, grid = sample(model), np.linspace(0, 1, 2001)
    assert sorted(result.draws) == ["other", "p"]
    assert_moments(result.draws["p"], *grid_moments(grid, likelihood(grid).sum(-1)))
    data = result.to_arviz(log_likelihood=True, posterior_predictive=True)
    np.testing.assert_allclose(data.log_likelihood["y"], likelihood(result.draws["p"]), atol=1e-4)
    mean = 4 * result.draws["p"].mean() - 2
    assert_moments(data.posterior_predictive["y"], mean, 5 - mean**2)


@slow
def test_a_shared_discrete_site_is_predicted_from_its_posterior():
    pytest.importorskip("funsor")

    def model():
        shift = numpyro.sample("shift", dist.Normal())
        switch = numpyro.sample("switch", dist.Bernoulli(0.5))
        with numpyro.plate("row", 3):
            numpyro.sample("y", dist.Normal(20.0 * switch + shift), obs=np.full(3, 20.0))

    with pytest.warns(UserWarning, match="'switch' is discrete and has no data"):
        result = sample(model)
    assert_moments(result.to_arviz(posterior_predictive=True).posterior_predictive["y"], 20, 1.25)
    with pytest.raises(ValueError, match="tie them together"):
        result.to_arviz(log_likelihood=True)


@slow
def test_the_export_sorts_out_factors_scopes_events_and_computed_data():
    def model(y):
        with handlers.scope(prefix="a"), numpyro.plate("row", 4):
            mean = numpyro.sample("mean", dist.Normal().expand([2]).to_event(1))
            numpyro.deterministic("twice", 2 * mean)
            numpyro.factor("penalty", -(mean[:, 0] ** 2))
            numpyro.sample("y", dist.Normal(mean).to_event(1), obs=jnp.log(y))
        numpyro.sample("residual", dist.Normal(), obs=mean[0, 0] - 1)

    y = np.arange(1.0, 9.0).reshape(4, 2)
    data = sample(model, y).to_arviz(log_likelihood=True)
    assert set(data.observed_data.data_vars) == {"a.y"}
    assert set(data.log_likelihood.data_vars) == {"a.y", "residual"}
    np.testing.assert_allclose(data.observed_data["a.y"], np.log(y), rtol=1e-6)
    assert data.log_likelihood["a.y"].dims == ("chain", "draw", "a.row")
    assert data.posterior["a.twice"].dims[2] == "a.row"


@slow
def test_it_runs_under_jit_and_vmap():
    counts = np.array([[3, 1, 4], [9, 0, 10]])
    results = jax.jit(jax.vmap(lambda y: sample(poisson, 3, y)))(counts)
    assert not results.doubtful.any()
    for rate, total in zip(results.draws["rate"], 2 + counts.sum(1), strict=True):
        assert_moments(rate, total / 4, total / 16)


@pytest.mark.exhaustive
def test_a_state_space_model_agrees_with_numpyro():
    from benchmarks import workflow
    from benchmarks.workflow_models.numpyro_models import state_space

    row = workflow.row("NumPyro", workflow.with_numpyro, state_space)
    assert row["agree"] and row["least ESS"] > 200


def held_params(model):
    """The warning about param sites, from a call that is refused just after it, and so is quick."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with pytest.raises(TypeError, match="must be a dict"):
            sample(model, initial_position=0.0)
    return " ".join(str(x.message) for x in caught if "param site" in str(x.message))


@pytest.mark.parametrize("library", ["flax.nnx", "flax.linen", "equinox"])
def test_weights_that_no_prior_matches_are_named(library):
    from numpyro.contrib import module

    # Flax's NNX reads JAX's private names, so on a new JAX it may itself fail to import.
    nn = pytest.importorskip(library, exc_type=ImportError)
    if library == "flax.nnx":
        declare = partial(module.random_nnx_module, "net", nn.Linear(1, 1, rngs=nn.Rngs(0)))
    elif library == "flax.linen":
        declare = partial(module.random_flax_module, "net", nn.Dense(1), input_shape=(1,))
    else:
        layer = nn.nn.Linear(1, 1, key=jax.random.key(0))
        declare = partial(module.random_eqx_module, "net", layer)

    def with_prior(prior):
        return lambda: numpyro.sample("y", dist.Normal(declare(prior)(np.ones(1))), obs=1.0)

    assert not held_params(with_prior(dist.Normal()))
    text = held_params(with_prior({"bias": dist.Normal(), "w": dist.Normal()}))
    assert "'net$params'" in text and "bias" not in text
    assert ("'weight'" if library == "equinox" else "'kernel'") in text
    with pytest.raises(ValueError, match=r"no continuous latent.*'net\$params'.*'bias'"):
        sample(with_prior({"w": dist.Normal()}))


def test_a_param_that_the_user_has_set_needs_no_warning():
    def model():
        numpyro.sample("x", dist.Normal(numpyro.param("shift", 0.0), numpyro.param("sd", 1.0)))

    text = held_params(handlers.substitute(model, data={"shift": 3.0}))
    assert "'sd'" in text and "'shift'" not in text


@pytest.mark.filterwarnings("ignore:Out-of-support")
@pytest.mark.parametrize(
    "start",
    [
        {},
        {"initial_positions": {"rate": np.zeros(4)}},
        {"initial_position": {"rate": 0.0, "share": np.zeros(2)}},
        pytest.param({"init_strategy": infer.init_to_uniform}, marks=slow),
    ],
)
def test_observations_outside_the_support_are_refused_by_name(start):
    message = r"density of 'counts' is not finite for 1 of its 3 values, first at \[1\]"
    with pytest.raises(ValueError, match=message) as caught:
        sample(poisson, 3, np.array([3, -1, 4]), **start)
    assert "density of 'rate'" not in str(caught.value)


def export_of(model, draws, **options):
    """The export of draws that were written by hand, which needs no run."""
    zeros = np.zeros(next(iter(draws.values())).shape[:2])
    run_stats = {"logdensity": zeros, "energy": zeros, "log_weight": zeros}
    result = hmckit.Result(draws, run_stats, None, 0, 0, "mams")
    result.source = numpyro_export.snapshot(NumPyroModel(model, (), {}))
    return result.to_arviz(log_likelihood=True, **options)


MEANS = {"mean": np.linspace(-1, 1, 8, dtype=np.float32).reshape(2, 4)}


def test_only_observed_rows_are_exported():
    y = np.array([1.0, -99, 2, 3])
    grid = np.array([[1.0, -99], [-99, -99], [2, 3]])

    def model():
        normal = dist.Normal(numpyro.sample("mean", dist.Normal()))
        with numpyro.plate("row", 4):
            numpyro.sample("y", normal, obs=y, obs_mask=y > 0)
            numpyro.sample("whole", normal, obs=y)
            numpyro.sample("none", normal.mask(False), obs=y)
        with handlers.mask(mask=grid > 0):
            numpyro.sample("cells", normal, obs=grid)
        numpyro.sample("pairs", normal.mask(grid > 0).to_event(1), obs=grid)

        def step(carry, value):
            numpyro.sample("series", normal.mask(value > 0), obs=value)
            return carry, None

        control_flow.scan(step, 0.0, y)

    draws = MEANS | {"y_unobserved": np.zeros((2, 4, 4), np.float32)}
    data = export_of(model, draws, coords={"row": list("abcd")}, posterior_predictive=True)
    expected = stats.norm.logpdf([1, 2, 3], MEANS["mean"][..., None])
    for name in ("y_observed", "cells", "series"):
        np.testing.assert_array_equal(data.observed_data[name], [1, 2, 3])
        np.testing.assert_allclose(data.log_likelihood[name], expected, rtol=1e-5)
        assert data.posterior_predictive[name].dims == data.log_likelihood[name].dims
    assert list(data.observed_data["y_observed_index"]) == list("acd")
    np.testing.assert_array_equal(data.observed_data["pairs"], [[1, np.nan], [2, 3]])
    assert data.log_likelihood["pairs"].shape == (2, 4, 2)
    assert data.log_likelihood["whole"].dims == ("chain", "draw", "row")
    assert "none" not in data.log_likelihood and "none" not in data.observed_data


def test_a_mask_that_depends_on_a_latent_site_drops_no_term_that_counts():
    def model():
        mean = numpyro.sample("mean", dist.Normal())
        numpyro.sample("y", dist.Normal(mean).mask(mean > np.array([-9, 5])), obs=np.zeros(2))

    data = export_of(model, {"mean": 6 * MEANS["mean"]})
    assert data.log_likelihood["y"].shape == (2, 4, 2)


def test_a_simplex_that_float32_clips_is_told_to_use_float64():
    def model(concentration):
        numpyro.sample("share", dist.Dirichlet(np.full(5, concentration)))

    with pytest.warns(hmckit.SamplingWarning, match=r"precision for share\[.*Use float64"):
        sample(model, 0.1)
    assert not sample(model, 0.5).doubtful


@pytest.mark.exhaustive
def test_a_probability_that_is_clipped_near_one_is_reported_eagerly_and_under_jit():
    def model(shape):
        numpyro.sample("p", dist.Beta(shape, shape))

    clipped = quietly(sample, model, 0.1)
    assert clipped.flags["precision"] and clipped.doubtful

    @jax.jit
    def is_flagged(result, draws):
        result.draws = draws
        described = SimpleNamespace(supports={"p": "unit_interval"}, float64_setting="")
        check_precision(result, described, altered=())
        return result.flags["precision"]

    healthy = sample(model, 1.0)
    assert is_flagged(healthy, clipped.draws) and not is_flagged(healthy, healthy.draws)
