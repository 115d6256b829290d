"""Each exported statistic means what ArviZ takes it to mean."""

import jax
import numpy as np
import pytest

import hmckit

arviz = pytest.importorskip("arviz")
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


def result_with(draws, log_weight=None):
    zeros = np.zeros(jax.tree.leaves(draws)[0].shape[:2])
    stats = {"logdensity": zeros, "energy": zeros, "log_weight": zeros}
    if log_weight is not None:
        stats["log_weight"] = log_weight
    return hmckit.Result(draws, stats, None, 0, 0, "mclmc")


SCALAR = np.zeros(SHAPE)
VECTOR = np.zeros((*SHAPE, 3))


@pytest.mark.parametrize(
    ("draws", "options", "message"),
    [
        ({"draw": SCALAR, "a": SCALAR}, {}, "'draw' has the name of a dimension.*result.map"),
        ({"chain": VECTOR}, {}, "'chain' has the name of a dimension"),
        ({"a": VECTOR}, {"dims": {"a": ["a"]}}, "'a' has the name of a dimension"),
        ({"a": VECTOR, "b": SCALAR}, {"dims": {"a": ["b"]}}, "'b' has the name.*dims={'a'"),
        ({"a": VECTOR, "a_dim_0": VECTOR}, {}, "'a_dim_0' has the name of a dimension"),
        ({"a": {"b": SCALAR}, "a.b": SCALAR}, {}, "both be exported as 'a.b'"),
        ({"a/b": SCALAR, "a.b": SCALAR}, {}, "both be exported as 'a.b'"),
        ({"a": VECTOR}, {"dims": {"a": ["school", "year"]}}, "'a'.*has 1 besides chain"),
        ({"a": SCALAR}, {"dims": {"a": ["chain", "draw", "school"]}}, "'a'.*has 0 besides chain"),
        ({"a": VECTOR}, {"dims": {"a": ["draw", "chain", "school"]}}, "'a'.*in that order"),
        ({"a": VECTOR, "b": VECTOR[..., :2]}, {"dims": {"a": ["k"], "b": ["k"]}}, "'k'.*length 2"),
        ({"a": VECTOR}, {"dims": {"a": ["k"]}, "coords": {"k": [0, 1]}}, "'k'.*2 in coords"),
    ],
)
def test_names_that_would_lose_or_mislabel_draws_are_refused(draws, options, message):
    with pytest.raises(ValueError, match=message):
        result_with(draws).to_arviz(**options)


@pytest.mark.parametrize("axes", [["chain", "draw", "school"], ("draw", "school"), "school"])
def test_dims_may_begin_with_chain_and_draw(axes):
    coords = {"school": list("abc"), "chain": [7, 8]}
    a = result_with({"a": VECTOR}).to_arviz(coords, {"a": axes}).posterior["a"]
    assert a.dims == ("chain", "draw", "school") and a.shape == VECTOR.shape
    assert list(a["school"]) == list("abc") and list(a["chain"]) == [7, 8]


@pytest.mark.parametrize("equal_chains", [False, True])
def test_many_short_weighted_chains_agree_with_the_summary(equal_chains):
    x = np.random.default_rng(0).normal(size=(1024, 8))
    log_weight = x.copy()
    if equal_chains:  # every chain has the same weights, so one grid would round them all alike
        x = np.tile(np.arange(8.0), (1024, 1))
        log_weight = -x
    result = result_with({"x": x}, log_weight)
    summary = result.summary()["x"]
    exported = result.to_arviz().posterior["x"].values
    # Systematic resampling is at least about as precise as independent draws.
    assert abs(exported.mean() - summary["mean"]) < 4 * summary["sd"] / np.sqrt(x.size)


def test_draws_without_weight_are_never_exported():
    log_weight = np.array([[-np.inf] * 50, [0.0] * 50])
    assert result_of("mclmc", log_weight=log_weight).to_arviz().posterior["x"].min() == 50
    with pytest.raises(ValueError, match="cannot be resampled"):
        result_of("mclmc", log_weight=np.full(SHAPE, np.nan)).to_arviz()


def test_a_scoped_name_can_be_saved(tmp_path):
    pytest.importorskip("h5netcdf")
    data = result_with({"a/b": VECTOR}).to_arviz({"a/k": list("xyz")}, {"a/b": ["a/k"]})
    data.to_netcdf(tmp_path / "run.nc")
    saved = arviz.from_netcdf(tmp_path / "run.nc").posterior
    assert list(saved["a.b"]["a.k"]) == list(data.posterior["a.b"]["a.k"]) == list("xyz")


@pytest.mark.filterwarnings("error::UserWarning")
def test_more_chains_than_draws_give_no_warning_and_the_version_is_recorded():
    posterior = result_with({"a": np.zeros((8, 2))}).to_arviz().posterior
    assert dict(posterior.sizes) == {"chain": 8, "draw": 2}
    assert posterior.attrs["inference_library_version"] == hmckit.__version__
