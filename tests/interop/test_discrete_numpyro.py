"""NumPyro models with discrete sites, and with Gibbs updates of the user's."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import hmckit
from hmckit.interop.numpyro import translate_numpyro
from hmckit.interop.numpyro_model import NumPyroModel
from hmckit.interop.starts import PartialStart, search
from hmckit.interop.updates import with_updates
from hmckit.kernels.gibbs import sweep
from tests.driver.support import assert_moments

numpyro = pytest.importorskip("numpyro")
pytest.importorskip("funsor")
control_flow = pytest.importorskip("numpyro.contrib.control_flow")
dist = numpyro.distributions
pytestmark = pytest.mark.usefixtures("as_a_new_user")

SUMMED = {"enumerate": "parallel"}
Y = np.array([0.3, -1.0, 2.0])


def swept(model, position, gibbs=(), args=(), num_sweeps=4000):
    """The variables along one chain of sweeps, in which the kernel moves nothing."""
    translation = translate_numpyro(NumPyroModel(model, args, {}, sums_unmarked=False))
    translation, recipe = with_updates(translation, hmckit.recipe("auto", gibbs=gibbs))

    def step(position, key):
        position = position | sweep(recipe.gibbs, key, position).entries
        return position, translation.variables(position)

    start = jax.tree.map(jnp.asarray, translation.centre | position)
    _, draws = jax.lax.scan(step, start, jax.random.split(jax.random.key(0), num_sweeps + 100))
    return {name: np.asarray(x)[None, 100:] for name, x in draws.items()}


def assert_weighted(draws, values, log_weights):
    weights = special.softmax(log_weights)
    mean = weights @ values
    assert_moments(draws, mean, weights @ (values - mean) ** 2)


def with_site(distribution, mean_of=lambda k: k, plate="row", infer=None):
    """A model whose site "k" lies in this plate, or in none."""

    def model():
        shift = numpyro.sample("shift", dist.Normal())
        if plate is None:
            k = numpyro.sample("k", distribution, infer=infer)
        else:
            with numpyro.plate(plate, 3):
                k = numpyro.sample("k", distribution, infer=infer)
        with numpyro.plate("row", 3):
            numpyro.sample("y", dist.Normal(shift + mean_of(k)), obs=Y)

    return model


COIN = dist.Bernoulli(0.5)


@pytest.mark.parametrize(
    ("model", "limits"),
    [
        pytest.param(with_site(COIN), None, id="a label for each row"),
        pytest.param(with_site(COIN, plate=None), None, id="one for all rows"),
        pytest.param(with_site(COIN, infer={"enumerate": None}), (0, 1), id="asked for"),
        pytest.param(with_site(dist.Poisson(2.0), infer=SUMMED), (0, None), id="unbounded"),
        pytest.param(with_site(dist.DiscreteUniform(1, 4), infer=SUMMED), (1, 4), id="from 1"),
        pytest.param(with_site(dist.Binomial(np.array([2, 5, 3]), 0.5)), (0, 5), id="uneven"),
        pytest.param(with_site(COIN.expand([3]), plate=None), (0, 1), id="no plate"),
        pytest.param(with_site(COIN, jnp.sum), (0, 1), id="added up"),
        pytest.param(with_site(COIN, lambda k: np.eye(3) @ k), (0, 1), id="multiplied"),
        pytest.param(with_site(COIN, plate="feature"), (0, 1), id="another plate"),
    ],
)
def test_a_site_is_summed_out_only_where_that_is_right(model, limits):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bound = NumPyroModel(model, (), {})
    is_summed = limits is None
    assert any("'k' is discrete and has no data" in str(x.message) for x in caught) == is_summed
    assert {n: x[:2] for n, x in bound.discrete.items()} == ({} if is_summed else {"k": limits})


def test_a_count_with_a_flat_prior_finds_a_start_and_is_bounded_by_its_data():
    serials = np.array([610, 190, 560, 240])

    def model():
        flat = dist.ImproperUniform(dist.constraints.positive_integer, (), ())
        numpyro.sample("y", dist.DiscreteUniform(1, numpyro.sample("size", flat)), obs=serials)

    with numpyro.validation_enabled(False):  # NumPyro's density then ignores the bounds
        translation = translate_numpyro(NumPyroModel(model, (), {}))
        start = search(translation, PartialStart("initial_position", {}, translation.centre))
        draws = swept(model, start)
    sizes = np.arange(610, 10**6)
    assert draws["size"].min() == 610
    assert_weighted(np.log(draws["size"]), np.log(sizes), -4 * np.log(sizes))


def test_missing_counts_are_imputed_beside_a_site_that_is_summed_out():
    def model():
        busy = numpyro.sample("busy", dist.Bernoulli(0.3), infer=SUMMED)
        with numpyro.plate("row", 2):
            seen = np.array([True, False])
            numpyro.sample("y", dist.Poisson(2.0 + 3 * busy), obs=np.array([4, -1]), obs_mask=seen)

    draws = swept(model, {})
    counts = np.arange(40)
    joint = sum(
        p * stats.poisson.pmf(4, r) * stats.poisson.pmf(counts, r) for p, r in [(0.7, 2), (0.3, 5)]
    )
    assert sorted(draws) == ["y", "y_unobserved"] and (draws["y"][..., 0] == 4).all()
    assert_weighted(draws["y"][..., 1], counts, np.log(joint))
    assert draws["y_unobserved"][..., 0].max() < 10  # the unused entry does not drift


def test_sites_inside_a_scan_are_updated():
    def model():
        def step(previous, y):
            state = numpyro.sample("state", dist.Bernoulli(0.1 + 0.8 * previous))
            numpyro.sample("y", dist.Normal(state), obs=y)
            return state, None

        control_flow.scan(step, 0, Y)

    paths = np.indices((2, 2, 2)).reshape(3, -1).T
    stays = np.diff(paths, prepend=0) == 0
    log_weights = (np.log(np.where(stays, 0.9, 0.1)) + stats.norm.logpdf(Y, paths)).sum(1)
    assert_weighted(swept(model, {})["state"], paths, log_weights)


def counted(counts):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    numpyro.deterministic("double", 2 * rate)
    numpyro.sample("counts", dist.Poisson(rate), obs=counts)
    numpyro.sample("next", dist.Poisson(rate))


def draw_rate(key, variables, counts):
    return {"rate": jax.random.gamma(key, 2.0 + counts.sum() + variables["next"]) / 4}


def test_an_update_sees_and_sets_the_models_own_variables():
    def draw_next(key, variables, share=0.5):  # its default is not replaced by the model's argument
        return {"next": jax.random.poisson(key, share * variables["double"])}

    draws = swept(counted, {}, [draw_rate, draw_next], args=(np.array([3, 4]),))
    assert_moments(draws["rate"], 3, 1)
    assert_moments(draws["next"], 3, 4)


def bounded():
    top = numpyro.sample("top", dist.Poisson(3.0))
    numpyro.sample("x", dist.Uniform(0, 1 + top))


def shares():
    numpyro.sample("split", dist.Multinomial(5, np.ones(2) / 2))


def setting(**values):
    return {"sampler": hmckit.recipe("auto", gibbs=[lambda key, variables: values])}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (setting(double=1.0), "'double', which is deterministic"),
        (setting(counts=1), "'counts', which is observed"),
        (setting(rate=np.ones(2)), r"'rate' the shape \(2,\)"),
        (setting(next=1.0), "floats to 'next'"),
        (setting(), "must return a dict"),
        (
            setting(top=2) | {"model": bounded, "args": ()},
            r"\['top'\], on which the support of 'x'",
        ),
        ({"model": shares, "args": ()}, "'split' holds counts with a fixed sum"),
        (
            {"sampler": hmckit.Sampler(hmckit.nuts, hmckit.adapt.dual_averaging())},
            "'next'.*Sampler",
        ),
        (
            {"sampler": hmckit.recipe("mchmc", hamiltonian=hmckit.hamiltonians.Power(2))},
            "'next'.*weighted",
        ),
        ({"initial_position": {"next": 1.5}}, "'next' the value 1.5, but it takes integers"),
        (
            {"model": with_site(dist.Poisson(1.0), lambda k: Y[:k], None), "args": ()},
            r"\['k'\] are JAX",
        ),
    ],
)
def test_what_cannot_be_updated_is_refused_by_name(call, message, compilations):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        hmckit.sample_numpyro(0, **{"model": counted, "args": (np.array([3, 4]),)} | call)
    assert not compilations


@pytest.mark.slow
def test_a_fit_with_both_kinds_of_update_is_right_and_exports_its_discrete_sites():
    pytest.importorskip("arviz")
    y = np.linspace(-1, 3, 12)

    def model(y):
        share = numpyro.sample("share", dist.Uniform())
        shift = numpyro.sample("shift", dist.Normal(0.0, 0.5))
        with numpyro.plate("row", len(y)):
            label = numpyro.sample("label", dist.Categorical(jnp.stack([1 - share, share])))
            numpyro.sample("y", dist.Normal(shift + jnp.array([0.0, 2.0])[label]), obs=y)

    def draw_share(key, variables):
        count = variables["label"].sum()
        return {"share": jax.random.beta(key, 1 + count, 1 + len(y) - count)}

    sampler = hmckit.recipe("auto", gibbs=[draw_share])
    start = numpyro.infer.init_to_value(values={"shift": 0.5, "label": y > 1})
    result = hmckit.sample_numpyro(
        0, model, (y,), sampler=sampler, init_strategy=start, num_draws=2000, progress=False
    )

    grids = np.meshgrid((np.arange(100) + 0.5) / 100, np.linspace(-3, 3, 121))
    share, shift = (grid.reshape(-1, 1) for grid in grids)
    high = share * stats.norm.pdf(y, shift + 2)
    either = high + (1 - share) * stats.norm.pdf(y, shift)
    log_weights = np.log(either).sum(1) + stats.norm.logpdf(shift[:, 0], 0, 0.5)
    assert_weighted(result.draws["share"], share[:, 0], log_weights)
    assert_weighted(result.draws["shift"], shift[:, 0], log_weights)
    chance = special.softmax(log_weights) @ (high / either)
    assert_moments(result.draws["label"], chance, chance * (1 - chance))

    data = result.to_arviz(log_likelihood=True, posterior_predictive=True)
    assert data.posterior["label"].dims[-1] == "row" and data.posterior["label"].dtype.kind == "i"
    means = result.draws["shift"][..., None] + 2 * result.draws["label"]
    np.testing.assert_allclose(data.log_likelihood["y"], stats.norm.logpdf(y, means), atol=1e-4)
    assert_moments(data.posterior_predictive["y"].values - means, 0, 1)
    assert "label[0]" in str(result.summary())
