"""Gibbs updates between a kernel's steps, against enumeration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import hmckit
from tests.driver.support import assert_full_precision, assert_moments, assert_same, quietly
from tests.driver.test_kit import mala
from tests.marks import exhaustive

SIZE = 4
RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, SIZE))
DATA = X, X @ [0.4, 0.0, -0.3, 0.1] + RNG.normal(size=30)
START = {"beta": np.zeros(SIZE), "included": np.zeros(SIZE, np.int32)}


def spike_and_slab(p, x, y):
    residuals = y - x @ (p["beta"] * p["included"])
    return -0.5 * (residuals @ residuals + p["beta"] @ p["beta"])


def update_indicators(key, p, *data):
    def flip(included, each):
        j, uniform = each
        on, off = (spike_and_slab(p | {"included": included.at[j].set(v)}, *data) for v in (1, 0))
        return included.at[j].set((uniform < jax.nn.sigmoid(on - off)).astype(np.int32)), None

    each = jnp.arange(SIZE), jax.random.uniform(key, (SIZE,))
    return {"included": jax.lax.scan(flip, p["included"], each)[0]}


def assert_right(included):
    (x, y), models = DATA, np.array(list(itertools.product([0, 1], repeat=SIZE)))
    logs = [stats.multivariate_normal.logpdf(y, cov=np.eye(30) + (x * m) @ x.T) for m in models]
    truth = special.softmax(logs) @ models
    assert included.dtype == np.int32
    assert_moments(included, truth, truth * (1 - truth))


def sample(name="auto", update=update_indicators, start=START, key=0, **options):
    sampler = hmckit.recipe(name, gibbs=[update])
    options = {"args": DATA, "progress": False, "num_draws": 2000} | options
    return hmckit.sample(key, spike_and_slab, start, sampler=sampler, **options)


@pytest.mark.slow
def test_inclusion_probabilities_are_right_and_a_checkpoint_resumes(tmp_path):
    result = sample()
    assert_right(result.draws["included"])
    assert "included[3]" in str(result.summary())
    quietly(sample, num_draws=50, checkpoint=tmp_path)
    assert_same(sample(checkpoint=tmp_path), result)


@pytest.mark.parametrize(
    ("update", "start", "message"),
    [
        (lambda key, p, *_: p["included"], START, "must return a dict"),
        (lambda key, p, *_: {"include": p["included"]}, START, "entries, which are"),
        (lambda key, p, *_: {"included": p["included"][0]}, START, "shape"),
        (lambda key, p, *_: {"included": p["beta"]}, START, "floats, but it starts as int32"),
        (lambda key, p, *_: p, START, "nothing to move"),
        (update_indicators, np.zeros(2), "must be a dict"),
    ],
)
def test_a_mistaken_update_is_named(update, start, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample(update=update, start=start)


def test_an_updates_products_are_in_full_precision():
    sampler = hmckit.recipe("mams", gibbs=[lambda key, p: update_indicators(key, p, *DATA)])
    kernel, key = sampler.build(lambda p: spike_and_slab(p, *DATA)), jax.random.key(0)
    assert_full_precision(lambda: kernel.step(key, kernel.init(key, START), hmckit.Params(0.5)))


@pytest.mark.slow
@pytest.mark.parametrize(("start", "value"), [(True, 2), exhaustive(np.int8(0), 200)])
def test_a_value_that_the_starts_dtype_cannot_hold_is_not_passed_over(start, value):
    def update(key, p):
        return {"k": value * jax.random.bernoulli(key).astype(np.int32)}

    options = {"sampler": hmckit.recipe("auto", gibbs=[update]), "num_warmup": 20}
    with pytest.warns(hmckit.SamplingWarning, match="NaN"):
        hmckit.sample(
            0, lambda p: -(p["x"] ** 2), {"x": 0.0, "k": start}, progress=False, **options
        )

    kernel = hmckit.recipe(mala, gibbs=[update]).build(lambda p: -(p["x"] ** 2))
    keys = jax.random.split(jax.random.key(0), 20)
    state = kernel.init(keys[0], {"x": 0.0, "k": start})
    states, _ = jax.vmap(kernel.step, (0, None, None))(keys, state, hmckit.Params(1.0))
    assert 0 < np.isnan(states.logdensity).sum() < 20


@pytest.mark.slow
def test_an_update_sees_the_users_coordinates():
    """The rate is Gamma(3, 1), the count is Poisson(rate), and the flag a fair coin."""

    def logdensity(p):
        return (
            (2 + p["count"]) * jnp.log(p["rate"]) - 2 * p["rate"] - jax.lax.lgamma(p["count"] + 1.0)
        )

    updates = [
        lambda key, p: {"count": jax.random.poisson(key, p["rate"])},
        lambda key, p: {"flag": jax.random.bernoulli(key)},
    ]
    draws = hmckit.sample(
        0,
        logdensity,
        {"rate": 1, "count": 0, "flag": False},
        sampler=hmckit.recipe("nuts", gibbs=updates),
        constraints={"rate": hmckit.constraints.positive},
        progress=False,
    ).draws
    assert [draws[name].dtype.kind for name in ("rate", "count", "flag")] == ["f", "i", "b"]
    assert_moments(draws["rate"], 3, 3)
    assert_moments(draws["count"], 3, 6)


@pytest.mark.exhaustive
def test_among_the_steps_of_a_users_kernel():
    assert_right(sample(mala, thin=10).draws["included"])


@pytest.mark.slow
def test_under_jit():
    assert_right(jax.jit(lambda data: sample(args=data))(DATA).draws["included"])


@pytest.mark.exhaustive
def test_tune_and_build():
    def logdensity(p):
        return spike_and_slab(p, *DATA)

    sampler = hmckit.recipe("mams", gibbs=[lambda key, p: update_indicators(key, p, *DATA)])
    starts = jax.tree.map(lambda x: np.stack([x] * 4), START)
    states, params, _ = hmckit.tune(0, logdensity, starts, sampler)
    run = jax.vmap(
        lambda key, state: hmckit.run(key, sampler.build(logdensity), state, params, 3000)
    )
    assert_right(run(jax.random.split(jax.random.key(0), 4), states)[1][0]["included"])


@pytest.mark.parametrize("applies_metric", [False, True])
def test_a_kernel_keeps_its_memory_and_renews_its_caches(applies_metric):
    """A guided walk, whose direction is memory. With m ~ N(0, 1) and x ~ N(m, 1), Var x = 2."""

    def guided_walk(logdensity):
        def init(key, position):
            value = logdensity(position)
            return hmckit.State(position, value, extra=(1.0, value))

        def step(key, state, params):
            (noise_key, key), (direction, cached) = jax.random.split(key), state.extra
            move = direction * abs(jax.random.normal(noise_key))
            new = init(key, jax.tree.map(lambda x: x + move, state.position))
            new = new._replace(extra=(direction, new.logdensity))
            turned = state._replace(extra=(-direction, cached))
            return hmckit.accept(key, new.logdensity - cached, new, turned)

        return hmckit.Kernel(init, step).with_traits(hmckit.Traits(applies_metric))

    def update(key, p):
        return {"m": p["x"] / 2 + jax.random.normal(key) / np.sqrt(2)}

    sampler = hmckit.recipe(guided_walk, gibbs=[update])
    kernel = sampler.build(lambda p: -(p["m"] ** 2 + (p["x"] - p["m"]) ** 2) / 2)
    state = kernel.init(key := jax.random.key(0), {"m": 0.0, "x": 0.0})
    draws = hmckit.run(key, kernel, state, hmckit.Params(1.0), 40_000)[1][0]
    assert_moments(draws["x"][None], 0, 2)
