"""The warm-up inside the user's own `jit`, `vmap` and `shard_map`."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from scipy import special

import hmckit
from hmckit import constraints
from hmckit.driver import traced
from hmckit.driver.model.starts import Origin
from tests.driver.support import assert_moments, normal
from tests.marks import exhaustive

KEY = jax.random.key(0)
SD = np.array([0.01, 1.0, 100.0], np.float32)
SKEWED_MOMENTS = special.digamma(2), special.polygamma(1, 2)


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def skewed(x):
    """The logarithms of Gamma(2) variables, in very different units."""
    return jnp.sum(2 * x / SD - jnp.exp(x / SD))


def starts(count):
    return np.random.default_rng(0).uniform(-2, 2, (count, 3)).astype(np.float32) * SD


def draw(key, kernel, states, params, count=1000):
    keys = jax.random.split(key, len(states.logdensity))
    return jax.vmap(lambda k, s: hmckit.run(k, kernel, s, params, count)[1][0])(keys, states)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("mams", marks=pytest.mark.slow),
        pytest.param("nuts", marks=pytest.mark.slow),
        *map(exhaustive, ["hmc", "fdhmc", "mclmc", "mchmc", "adaptive_step_hmc"]),
    ],
)
def test_tune_then_run_is_right(name):
    @jax.jit
    def fit(key):
        states, params, report = hmckit.tune(key, skewed, starts(4), name)
        return draw(key, getattr(hmckit, name)(skewed), states, params, 3000), report

    draws, report = jax.device_get(fit(KEY))
    assert not report.capped and report.num_gradients >= 4 * report.num_steps > 100
    assert draws.dtype == np.float32
    if name in ("mclmc", "mchmc"):
        np.testing.assert_allclose((draws / SD).mean((0, 1)), SKEWED_MOMENTS[0], atol=0.1)
        np.testing.assert_allclose((draws / SD).var((0, 1)), SKEWED_MOMENTS[1], rtol=0.2)
    else:
        assert_moments(draws / SD, *SKEWED_MOMENTS)


@pytest.mark.slow
def test_an_eager_tune_compiles_once_and_follows_new_data(monkeypatch):
    compiled = []
    compile_quickly = traced.compile_quickly
    monkeypatch.setattr(
        traced, "compile_quickly", lambda x: compiled.append(x) or compile_quickly(x)
    )
    sampler = hmckit.Sampler(hmckit.hmc, hmckit.adapt.dual_averaging())

    def end_of_tuning(key, mean, num_warmup=50):
        mean = np.full(3, mean, np.float32)
        density = lambda x: normal(x, mean, 1.0)  # noqa: E731
        states, _, report = hmckit.tune(key, density, np.zeros((4, 3)), sampler, num_warmup)
        assert report.num_steps == num_warmup
        return float(states.position.mean())

    for key, mean in enumerate([5.0, -5.0, 10.0]):
        assert end_of_tuning(key, mean) == pytest.approx(mean, abs=1.2)  # four standard errors
    assert len(compiled) == 1
    end_of_tuning(0, 5.0, num_warmup=60)

    for length in (1.0, 2.0):  # a sampler's first params are not compiled in
        other = sampler._replace(params=hmckit.Params(0.1, length))
        _, params, _ = hmckit.tune(0, skewed, starts(4), other, 5)
        assert (params.length == length).all()


@pytest.mark.slow
class TestWithAndWithoutJit(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_num_warmup_is_exact_and_the_gradients_are_counted(self):
        calls = []

        def count(_, gradient):
            jax.debug.callback(lambda _: calls.append(1), gradient[0])
            return (gradient,)

        watched = jax.custom_vjp(lambda x: x)
        watched.defvjp(lambda x: (x, None), count)

        def counted(p):
            return skewed(watched(p["x"]))

        tune = partial(hmckit.tune, logdensity=counted, sampler="hmc", num_warmup=37)
        states, params, report = self.variant(tune)(KEY, positions={"x": starts(1)})
        jax.effects_barrier()
        assert report.num_steps == 37 and report.num_gradients == len(calls)
        chex.assert_shape([states.position["x"], params.step_size], [(1, 3), ()])


@pytest.mark.slow
def test_shards_pool_their_chains_and_draw_their_own_numbers():
    mesh, chains = jax.sharding.Mesh(jax.devices(), ("d",)), PartitionSpec("d")

    @jax.jit
    @partial(jax.shard_map, mesh=mesh, in_specs=chains, out_specs=(chains, PartitionSpec()))
    def tune(positions):
        states, params, report = hmckit.tune(KEY, skewed, positions, axis_name="d")
        return states, (params, report.num_steps)

    states, (params, num_steps) = jax.device_get(tune(np.tile(starts(256), (2, 1))))
    assert len(np.unique(states.position[:, 0])) > 500 and num_steps < 100
    # The last states are draws already.
    z = (states.position / SD - SKEWED_MOMENTS[0]) / SKEWED_MOMENTS[1] ** 0.5
    assert abs(z.mean(axis=0)).max() < 4 / 512**0.5
    np.testing.assert_allclose(np.linalg.norm(params.metric.factor, axis=1) / SD, 0.75, rtol=0.2)


@pytest.mark.slow
def test_fits_in_one_vmap_are_each_right_or_doubtful():
    def logdensity(p, y, weight):
        rate = 2 * jnp.log(p["rate"]) - y * p["rate"]
        return rate + normal(weight * (p["mean"] - y), 0, y / 100)

    def fit(key, y, weight):
        start, support = {"rate": 1.0, "mean": 0.0}, {"rate": constraints.positive}
        return hmckit.sample(key, lambda p: logdensity(p, y, weight), start, constraints=support)

    ys, weights = np.array([0.01, 1, 100, 1, np.nan]), np.array([1, 1, 1, 0, 1])
    results = jax.jit(jax.vmap(fit))(jax.random.split(KEY, 5), ys, weights)
    assert results.doubtful.tolist() == [False, False, False, True, True]
    for i, y in enumerate(ys[:3]):
        assert_moments(results.draws["rate"][i] * y, 3, 3)
        assert_moments(results.draws["mean"][i] / y, 1, 1e-4)
    improper, undefined = (jax.tree.map(lambda x, i=i: x[i], results) for i in (3, 4))
    assert ("unbounded", "mean") in [finding[:2] for finding in improper.findings]
    assert "start" in [finding.kind for finding in undefined.findings]
    spent = results.stats["num_gradients"].sum(axis=(1, 2))
    assert spent[3] < 3 * spent[:3].max()  # or the others would wait for it


@pytest.mark.exhaustive
def test_keep_thin_and_expectations_select_from_the_same_traced_run():
    def run(**options):
        return jax.jit(lambda key: hmckit.sample(key, skewed, 0 * SD, **options))(KEY)

    whole = np.asarray(run(num_draws=999).draws)
    part = run(num_draws=333, thin=3, keep=lambda x: x[1])
    np.testing.assert_allclose(part.draws, whole[:, 2::3, 1], atol=1e-3)
    streamed = run(num_draws=999, keep=hmckit.expectations())
    np.testing.assert_allclose(streamed.expectations.mean, whole.mean(axis=(0, 1)), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [exhaustive("own sampler"), "given params", exhaustive("nuts")])
def test_other_samplers_under_jit(kind):
    tuner = hmckit.adapt.chain(hmckit.adapt.dual_averaging(), hmckit.adapt.variance_metric())
    options = {
        "own sampler": {"sampler": hmckit.Sampler(hmckit.nuts, tuner)},
        "given params": {"params": hmckit.Params(0.5, 3.0, hmckit.metrics.diagonal(SD**2))},
        "nuts": {"sampler": "nuts"},
    }[kind]
    fit = jax.jit(lambda x: hmckit.sample(0, skewed, initial_positions=x, **options))
    assert_moments(np.asarray(fit(starts(4)).draws) / SD, *SKEWED_MOMENTS)


@pytest.mark.parametrize("d", [3, exhaustive(200), 600])
def test_both_lower_for_accelerators_with_no_callback(d):
    def both(key, x):
        logdensity = partial(normal, mean=0, sd=1)
        return hmckit.tune(key, logdensity, x, "mclmc"), hmckit.sample(key, logdensity, x[0])

    traced = jax.jit(both).trace(KEY, np.ones((4, d), np.float32))
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "callback" not in text and "f64" not in text


def test_a_start_from_outside_the_jit_may_mix_numbers_and_jax_arrays():
    start = {"a": 0.0, "b": jnp.zeros(2), "c": jnp.arange(2)}
    origin = jax.eval_shape(
        lambda: Origin.of(start, None, {"a": constraints.lower_bound(-1)}).points
    )
    assert origin.shape == (1, 5)


@pytest.mark.parametrize("option", [{"checkpoint": "folder"}, {"min_ess": 500}])
def test_what_needs_the_host_is_refused_under_jit(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}= needs the host"):
        jax.jit(lambda: hmckit.sample(0, skewed, SD, **option))()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"positions": {"a": np.zeros(4), "b": 0.0}}, "positions needs the same leading axis"),
        ({"num_warmup": -1}, "num_warmup must be at least 0"),
        ({"sampler": "nutz"}, "Did you mean 'nuts'"),
        ({"sampler": hmckit.Sampler(hmckit.hmc, hmckit.adapt.chees)}, "Call it"),
    ],
)
def test_bad_arguments_of_tune_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hmckit.tune(KEY, skewed, **{"positions": starts(4)} | options)
