"""Gibbs updates, `keep`, a user's kernel and `result.map` have the guards that the density has."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from hmckit.driver import guards
from hmckit.driver.model.problem import Problem, origin_for
from tests.driver.support import quietly
from tests.marks import exhaustive

pytestmark = pytest.mark.filterwarnings("error:hmckit cannot")  # a skipped check passes anything

FROM_1 = np.array([1, 2, 3, 1, 2, 3])
Y = np.array([0.3, -1.0, 2.0, 0.7, 1.5, -0.4])
TIMES = 1.7e9 + 5.0 * np.arange(6)
MASKED = np.ma.masked_equal([1.0, 2, 3, -999, 5, 6], -999)
START = {"m": np.zeros(3), "v": 1.0}
SHORT = {"num_warmup": 30, "num_draws": 100, "progress": False}


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def logdensity(p):
    return -0.5 * jnp.sum((Y - p["m"][FROM_1 - 1]) ** 2) / p["v"] - 4 * jnp.log(p["v"]) - 1 / p["v"]


def with_update(read):
    def update(key, p):
        return {"v": (1 + 0.5 * jnp.sum((Y - read(p["m"])) ** 2)) / jax.random.gamma(key, 3.0)}

    return hmckit.recipe("auto", gibbs=[update])


def with_kernel(read):
    def walk(density):
        def init(key, position):
            return hmckit.State(position, density(position))

        def step(key, state, params):
            noise_key, key = jax.random.split(key)
            size = params.step_size * jnp.sum(read(jnp.arange(1.0, 4.0)))
            new = init(key, state.position + size * jax.random.normal(noise_key, (4,)))
            return hmckit.accept(key, new.logdensity - state.logdensity, new, state)

        return hmckit.Kernel(init, step)

    return hmckit.recipe(walk)


def sample(**options):
    return hmckit.sample(0, logdensity, START, **SHORT | options)


def made_up(draws):
    stats = dict.fromkeys(["logdensity", "log_weight"], np.zeros((4, 100), np.float32))
    return hmckit.Result(draws, stats, None, 0, 0, "mams")


NORMAL = made_up(np.random.default_rng(0).normal(size=(4, 100, 3)).astype(np.float32))
DOORS = {
    "gibbs=": lambda read: sample(sampler=with_update(read)),
    "keep=": lambda read: sample(keep=lambda p: read(p["m"])),
    "as keep=": lambda read: sample(keep=hmckit.expectations(lambda p: read(p["m"]))),
    "your kernel": lambda read: sample(sampler=with_kernel(read)),
    "map": NORMAL.map,
    "summary": NORMAL.summary,
}


@pytest.mark.parametrize("door", DOORS)
def test_an_index_out_of_range_is_an_error_that_names_the_function(door):
    with pytest.raises(IndexError, match=rf"Index 3 .* size 3 in .*{door}.*m\[FROM_1\].*from 1"):
        DOORS[door](lambda m: m[FROM_1])


@pytest.mark.parametrize("door", DOORS)
def test_data_that_jax_would_change_are_refused(door):
    with pytest.raises(ValueError, match="loses their differences"):
        DOORS[door](lambda m: m[0] * TIMES)
    with pytest.raises(ValueError, match="loses its mask"):
        DOORS[door](lambda m: m[0] * jnp.array(MASKED))


def test_tune_refuses_an_updates_index_too():
    starts = jax.tree.map(lambda x: np.stack([x, x]), START)
    with pytest.raises(IndexError, match="an update in gibbs="):
        hmckit.tune(0, logdensity, starts, with_update(lambda m: m[FROM_1]))


def check_start(sampler, density=logdensity, start=START):
    origin = origin_for(sampler, start, None, None, ())
    problem = Problem.of(density, origin, sampler, (), num_chains=4)
    return guards.checked_at_start(problem).bad_index


@pytest.mark.parametrize("sampler", [with_update, exhaustive(with_kernel)])
def test_under_jit_the_outcome_at_the_start_is_returned(sampler):
    raised = jax.vmap(lambda g: check_start(sampler(lambda m: m[g])).raised)
    assert jax.jit(raised)(np.stack([FROM_1 - 1, FROM_1])).tolist() == [False, True]


@pytest.mark.slow
def test_a_kernel_that_picks_a_coordinate_beyond_the_last_is_refused():
    def one_at_a_time(density):
        def step(key, state, params):
            which, size, key = jax.random.split(key, 3)
            moved = state.position.at[jax.random.randint(which, (), 0, 5)]
            position = moved.add(params.step_size * jax.random.normal(size))
            new = hmckit.State(position, density(position))
            return hmckit.accept(key, new.logdensity - state.logdensity, new, state)

        return hmckit.Kernel(lambda key, x: hmckit.State(x, density(x)), step)

    with pytest.raises(IndexError, match=r"Index 4 .* size 4 in your kernel"):
        check_start(hmckit.recipe(one_at_a_time))


def test_an_update_that_masks_its_padding_by_a_product_is_legal():
    """A disturbed probability above 1 makes a NaN, which must not count by changing the label."""

    def update(key, p):
        padded = jax.lax.map(lambda i: jax.nn.sigmoid(p["m"])[i], FROM_1)
        log_odds = jnp.sum((FROM_1 < 3) * jnp.log1p(-padded))
        return {"z": jax.random.bernoulli(key, jax.nn.sigmoid(log_odds))}

    start = {"m": np.zeros(3), "z": False}
    assert check_start(hmckit.recipe("auto", gibbs=[update]), lambda p: p["m"][0], start) is None


def test_map_finds_an_index_that_one_draw_overruns():
    labels = np.zeros((4, 100), np.int32)
    labels[2, 57] = 3
    table = jnp.array([1.0, 2.0, 5.0])
    with pytest.raises(IndexError, match=r"Index 3 .* size 3 in the function given to map"):
        made_up(labels).map(lambda k: table[k])
    masked = made_up(labels).map(lambda k: jnp.where(k < 3, table[k], 0))
    assert masked.draws.sum() == 399


@pytest.mark.exhaustive
def test_under_jit_map_gives_the_finding_to_the_fit_that_overruns():
    labels = np.arange(400, dtype=np.int32).reshape(4, 100) % 4
    table = jnp.array([1.0, 2.0, 5.0])
    both = jax.tree.map(lambda *x: np.stack(x), made_up(labels % 3), made_up(labels))
    mapped = jax.jit(lambda results: results.map(lambda k: table[k]))(both)
    assert mapped.flags["index"].tolist() == [False, True]
    assert "table[k]" in jax.tree.map(lambda x: x[1], mapped).findings[0].message


SHARES = np.array([0.5, 0.3, 0.2])


def labelled(p, num_proposed):
    return jnp.log(SHARES)[p["k"]] - 0.5 * p["x"] ** 2


def propose_label(key, p, num_proposed):
    label_key, key = jax.random.split(key)
    label = jax.random.randint(label_key, (), 0, num_proposed)
    log_ratio = labelled(p | {"k": label}, num_proposed) - labelled(p, num_proposed)
    return {"k": hmckit.accept(key, log_ratio, label, p["k"])[0]}


def sample_labels(num_proposed, update=propose_label, **options):
    options |= {"sampler": hmckit.recipe("auto", gibbs=[update]), "args": (num_proposed,)}
    return quietly(hmckit.sample, 0, labelled, {"k": 0, "x": 0.0}, **SHORT | options)


@pytest.mark.slow
def test_a_label_beyond_the_last_category_is_a_finding():
    assert not sample_labels(3).flags["index"]
    result = sample_labels(4)
    assert result.doubtful
    (message,) = [finding.message for finding in result.findings if finding.kind == "index"]
    assert "Index 3 is out of range for an axis of size 3" in message


@pytest.mark.exhaustive
def test_such_a_label_is_found_though_it_is_not_kept_and_the_update_indexes_nothing():
    def update(key, p, num_proposed):
        return {"k": jax.random.randint(key, (), 0, num_proposed)}

    assert sample_labels(4, update, keep=hmckit.expectations(lambda p: p["x"])).flags["index"]


@pytest.mark.exhaustive
def test_such_a_label_is_found_beside_a_bijection():
    shifted = hmckit.constraints.bijection(lambda free: (free + 1, 0.0), lambda x: x - 1)
    assert sample_labels(4, constraints={"x": shifted}).flags["index"]


@pytest.mark.slow
def test_under_vmap_only_the_fits_with_a_bad_label_or_a_bad_keep_have_the_finding():
    def flag(num_proposed, table):
        keep = lambda p: jnp.arange(3.0)[table[jnp.minimum(p["k"], 2)]]  # noqa: E731
        return sample_labels(num_proposed, keep=keep).flags["index"]

    tables = np.array([[0, 1, 2], [0, 1, 2], [1, 2, 3]])
    assert jax.jit(jax.vmap(flag))(np.array([3, 4, 3]), tables).tolist() == [False, True, True]


def sample_walk(start, centre):
    """An integer that takes steps of one, about a centre with a standard deviation of 3."""

    def density(p):
        return -0.5 * ((p["k"] - centre) / 3) ** 2 - 0.5 * p["x"] ** 2

    def walk(key, p):
        step_key, key = jax.random.split(key)
        moved = p["k"] + jax.random.rademacher(step_key, ())
        return {"k": hmckit.accept(key, density(p | {"k": moved}) - density(p), moved, p["k"])[0]}

    sampler = hmckit.recipe("auto", gibbs=[walk])
    return quietly(hmckit.sample, 0, density, {"k": start, "x": 0.0}, sampler=sampler, **SHORT)


@pytest.mark.slow
def test_an_integer_that_outgrows_float32_is_reported_and_not_reset():
    result = sample_walk(2**24 - 5, centre=2**24)
    assert result.draws["k"].min() > 2**24 - 100
    (message,) = [finding.message for finding in result.findings if finding.kind == "precision"]
    assert "16,777,216" in message
    assert not sample_walk(2**24 - 100, centre=2**24 - 100).flags["precision"]


def test_an_integer_start_that_float32_would_round_is_refused():
    with pytest.raises(ValueError, match=r"k starts at 16777217.*float64"):
        sample_walk(2**24 + 1, centre=2**24)


@pytest.mark.exhaustive
def test_a_numpyro_models_masked_padding_is_legal_and_its_keep_is_guarded():
    numpyro = pytest.importorskip("numpyro")

    def model():
        m = numpyro.sample("m", numpyro.distributions.Normal(np.zeros(3)))
        mean = numpyro.deterministic("mean", m[FROM_1])
        numpyro.sample("y", numpyro.distributions.Normal(mean).mask(FROM_1 < 3), obs=Y)

    assert not quietly(hmckit.sample_numpyro, 0, model, **SHORT).flags["index"]
    with pytest.raises(IndexError, match="keep="):
        hmckit.sample_numpyro(0, model, keep=lambda p: p["m"][FROM_1], **SHORT)
