"""The one call: what it takes, what it returns, and what it compiles."""

import gc
import tracemalloc
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from hmckit import Params, constraints
from tests.driver.support import (
    ONE,
    ZERO,
    assert_moments,
    assert_same,
    normal,
    quietly,
    sample_normal,
)
from tests.marks import exhaustive

EXACT = ["auto", "nuts", "hmc", "fdhmc", "adaptive_step_hmc", "billiard"]
SCALES = {"z": 0.1, "a": 1.0, "m": [10.0]}


def scaled_tree(position):
    return sum(jax.tree.leaves(jax.tree.map(lambda x, sd: normal(x, sd, sd), position, SCALES)))


@pytest.mark.parametrize("sampler", [*EXACT, "mclmc", "mchmc"])
def test_every_sampler_gets_every_leaf_right(sampler):
    start = {"z": 0, "a": np.zeros((2, 3), int), "m": [jnp.zeros(1)]}
    result = hmckit.sample(0, scaled_tree, start, sampler=sampler, progress=False)
    assert jax.tree.map(np.shape, result.draws["a"]) == (4, 1000, 2, 3)
    assert result.sampler == ("mams" if sampler == "auto" else sampler)
    assert result.num_gradients > result.stats["num_gradients"].sum() > 0
    assert "m[0][0]" in repr(result.summary())
    for draws, sd in zip(jax.tree.leaves(result.draws), jax.tree.leaves(SCALES), strict=True):
        if sampler in EXACT:
            assert_moments(draws / sd, 1, 1)
        else:
            np.testing.assert_allclose([draws.mean(), draws.std()], sd, rtol=0.1)
    last = jax.tree.map(lambda x: x[0, -1], result.draws)
    assert result.stats["logdensity"][0, -1] == pytest.approx(scaled_tree(last))


@pytest.mark.parametrize(
    ("sampler", "start"), [("mclmc", 0.0), ("mams", np.zeros(1)), exhaustive("mclmc", {"a": 0.0})]
)
def test_one_dimension(sampler, start):
    def logdensity(x):
        return normal(jax.tree.leaves(x)[0], 2, 0.5)

    result = hmckit.sample(0, logdensity, start, sampler=sampler, num_draws=3000, progress=False)
    (draws,) = jax.tree.leaves(result.draws)
    np.testing.assert_allclose([draws.mean(), draws.var()], [2, 0.25], rtol=0.1)


def test_constraints_keep_their_jacobians():
    def logdensity(p):
        gamma, beta = jnp.log(p["a"]) - p["a"], jnp.log(p["b"]) + 4 * jnp.log1p(-p["b"])
        return gamma + beta + jnp.log(p["w"]) @ jnp.array([1.0, 2.0, 4.0])

    support = {"a": constraints.positive, "b": constraints.interval(0, 1), "w": constraints.simplex}
    start = {"a": 1.0, "b": 0.5, "w": np.ones(3) / 3}
    draws = hmckit.sample(0, logdensity, start, constraints=support, progress=False).draws
    assert_moments(draws["a"], 2, 2)
    assert_moments(draws["b"], 2 / 7, 10 / 392)
    share = np.array([0.2, 0.3, 0.5])
    assert_moments(draws["w"], share, share * (1 - share) / 11)


def test_reflection_at_bounds():
    sampler = hmckit.recipe("hmc", bounds=(0, np.array([1, np.inf])))
    draws = hmckit.sample(
        0, lambda x: -x[1], np.full(2, 0.5), sampler=sampler, progress=False
    ).draws
    assert_moments(draws, np.array([0.5, 1]), np.array([1 / 12, 1]))


def test_weighted_draws_are_weighted_in_the_summary():
    result = sample_normal(sampler=hmckit.recipe("mclmc", weighted=True), num_draws=3000)
    assert result.draws.std() > 1.15
    np.testing.assert_allclose(result.summary().sd, 1, rtol=0.05)


@pytest.mark.parametrize(
    ("position", "density"), [("f4", "f8"), ("f8", "f4"), exhaustive("f4", "f4")]
)
def test_draws_keep_the_dtype_of_the_position(position, density):
    def logdensity(x):
        return normal(x.astype(density), 0, 1)

    result = hmckit.sample(0, logdensity, np.zeros(3, position), sampler="nuts", progress=False)
    assert result.draws.dtype == position
    assert_moments(result.draws, 0, 1)


def test_new_data_compiles_nothing_and_leaks_nothing():
    traces, compilations = [], []

    def logdensity(x, y, label):
        traces.append(label)
        return normal(x, y, 1)

    def fit(y):
        options = {"args": (np.full(3, y), "a string"), "num_draws": 200, "num_warmup": 40}
        return quietly(hmckit.sample, 0, logdensity, ZERO, **options, progress=False).draws.mean()

    fit(0.0)
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: compilations.append(name)
    )
    tracemalloc.start()
    sizes = []
    for y in np.arange(12.0):
        assert fit(y) == pytest.approx(y, abs=0.2)
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert len(traces) == 13  # once for each call, however many programs use it
    assert not [name for name in compilations if "backend_compile" in name]
    assert sizes[-1] - sizes[1] < 100_000  # one leaked result is 100 kB


def test_changing_data_that_the_density_closes_over_is_noticed():
    y = np.zeros(3)

    def logdensity(x):
        return normal(x, y, 1)

    hmckit.sample(0, logdensity, ZERO, progress=False)
    y += 5
    assert_moments(hmckit.sample(0, logdensity, ZERO, progress=False).draws, 5, 1)


def test_the_key_alone_decides_the_draws(capsys):
    first = sample_normal(jax.random.key(5))
    assert_same(first, sample_normal(5, progress=True))
    assert "1000/1000" in capsys.readouterr().err
    assert (first.draws != sample_normal(6).draws).all()
    assert len(np.unique(first.draws[:, -1, 0])) == 4


def test_thin_and_keep_select_from_the_same_run():
    whole = sample_normal(num_draws=3000)
    part = sample_normal(thin=3, keep=lambda x: {"first": x[0], "sign": x[1] > 0})
    np.testing.assert_array_equal(part.draws["first"], whole.draws[:, 2::3, 0])
    np.testing.assert_array_equal(part.draws["sign"], whole.draws[:, 2::3, 1] > 0)
    assert part.num_gradients == whole.num_gradients

    streamed = sample_normal(num_draws=3000, keep=hmckit.expectations(jnp.square))
    assert streamed.draws is None
    np.testing.assert_allclose(streamed.expectations.mean, (whole.draws**2).mean(axis=(0, 1)))
    np.testing.assert_allclose(streamed.expectations.variance, (whole.draws**2).var(axis=(0, 1)))


def test_starts_are_exact_or_spread_and_retried():
    still = {"params": Params(1e-12, 1e-12), "num_warmup": 0, "num_draws": 1, "sampler": "hmc"}
    starts = np.arange(15.0).reshape(5, 3)
    result = quietly(sample_normal, initial_positions=starts, **still)
    np.testing.assert_allclose(result.draws[:, 0], starts, atol=1e-9)

    def narrow_support(x):
        return jnp.sum(jnp.log(1e-6 - x**2))

    spread = quietly(hmckit.sample, 0, narrow_support, ZERO, **still, progress=False).draws
    assert abs(spread).max() < 1e-3 and spread.std(axis=0).min() > 1e-5


@pytest.mark.parametrize("sampler", ["auto", exhaustive("nuts")])
def test_tuning_can_be_reused(sampler):
    sd = np.array([0.01, 1, 100])
    first = sample_normal(sd=sd, sampler=sampler)
    second = sample_normal(1, sd=sd, sampler=sampler, params=first.params)
    jax.tree.map(np.testing.assert_array_equal, first.params, second.params)
    assert second.num_warmup < first.num_warmup
    assert_moments(second.draws / sd, 0, 1)


def test_your_own_sampler_can_pool():
    pooled = [hmckit.adapt.dual_averaging, hmckit.adapt.variance_metric]
    tuner = hmckit.adapt.chain(*(transform(axis_name="chains") for transform in pooled))
    result = sample_normal(sd=3 * ONE, sampler=hmckit.Sampler(hmckit.nuts, tuner), num_warmup=300)
    assert result.num_warmup == 300 and result.params.step_size.shape == ()
    np.testing.assert_allclose(result.params.metric.scale, 3, rtol=0.25)
    assert_moments(result.draws, 0, 9)


def test_custom_and_forward_only_derivatives():
    @jax.custom_vjp
    def reverse_only(x):
        return normal(x, 1, 1)

    reverse_only.defvjp(lambda x: (reverse_only(x), x), lambda x, g: (g * (1 - x),))

    def forward_only(x):
        halve = lambda carry: (carry[0] + 1, carry[1] / 2)  # noqa: E731
        return jax.lax.while_loop(lambda c: c[0] < 2, halve, (0, 4 * normal(x, 1, 1)))[1]

    for logdensity in (reverse_only, forward_only):
        assert_moments(hmckit.sample(0, logdensity, ZERO, progress=False).draws, 1, 1)


class Pair(NamedTuple):
    left: float
    right: np.ndarray


def test_results_save_and_load(tmp_path):
    result = sample_normal(keep=lambda x: Pair(x[0], x[1:]))
    result.save(tmp_path / "result")
    assert_same(result, hmckit.Result.load(tmp_path / "result", like=Pair(0, 0)))
    assert sorted(hmckit.Result.load(tmp_path / "result").draws) == ["left", "right"]
    (tmp_path / "cut").write_bytes((tmp_path / "result").read_bytes()[:-50])
    with pytest.raises(ValueError, match="damaged"):
        hmckit.Result.load(tmp_path / "cut")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target_acept": 0.9}, "target_acept"),
        ({"sampler": "nutz"}, "Did you mean 'nuts'"),
        ({"num_draws": 0}, "num_draws must be at least 1"),
        ({"num_chains": 2.5}, "num_chains must be an int"),
        ({"num_warmup": -1}, "num_warmup must be at least 0"),
        ({"chain_method": "pmap"}, "chain_method"),
        ({"args": ZERO}, r"args=\(data,\)"),
        ({"initial_positions": np.zeros((2, 3))}, "exactly one"),
        ({"params": Params(0.1, 1.0, hmckit.metrics.diagonal(np.ones(2)))}, "dimension 2"),
        ({"params": Params(-0.1)}, "positive step_size"),
        ({"constraints": {"tau": constraints.positive}}, "tau"),
        ({"num_draws": 10**12}, r"GB.*thin.*statistics are always stored"),
    ],
)
def test_bad_arguments_are_refused_before_any_tracing(options, message):
    def logdensity(x):
        raise AssertionError("traced")

    with pytest.raises((TypeError, ValueError), match=message):
        hmckit.sample(0, logdensity, ZERO, **options)


@pytest.mark.parametrize(
    ("logdensity", "sampler", "message"),
    [
        (lambda p: p["b"], "auto", r"scalar, but returned shape \(2,\)"),
        (lambda p: p["a"] - jnp.linalg.norm(p["b"]), "auto", r"gradient.*b\[0\]"),
        (lambda p: jnp.log(p["a"] - 1), "auto", "density is -inf.*value of a "),
        (lambda p: p["a"], hmckit.recipe("hmc", bounds=(0.5, None)), r"outside the bounds: b\[0\]"),
        (lambda p: p["a"], hmckit.recipe("adaptive_step_hmc", sigma=lambda q, p: -1.0), "positive"),
    ],
)
def test_bad_starts_name_the_cause(logdensity, sampler, message):
    with pytest.raises(ValueError, match=message):
        hmckit.sample(0, logdensity, {"a": 1.0, "b": np.zeros(2)}, sampler=sampler)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("nuts", {"max_dept": 5}, "Did you mean 'max_depth'"),
        ("nuts", {"tolerance": 0.1}, "exact"),
        ("mclmc", {"target_acceptance": 0.9}, "no accept test"),
        ("hmc", {"bounds": (1, 0)}, "lower < upper"),
    ],
)
def test_bad_recipes_are_refused(name, options, message):
    with pytest.raises(ValueError, match=message):
        hmckit.recipe(name, **options)


@pytest.mark.slow
def test_memory_stays_near_the_size_of_the_output():
    def peak(**options):
        zeros, ones = np.zeros(10_000, "f4"), np.ones(10_000, "f4")
        run = lambda n: quietly(sample_normal, 0, zeros, ones, num_draws=n, **options)  # noqa: E731
        run(1)
        tracemalloc.start()
        run(400)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    tuned = {"params": Params(20.0, 150.0), "num_warmup": 0, "sampler": "mams"}
    assert 64e6 < peak(**tuned) < 1.5 * 64e6
    assert peak(**tuned, keep=lambda x: x[0]) < 10e6
