"""The single transforms are safe far from the typical set, in float32."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from hmckit import Info, Params, State, adapt

KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def warm_and_run(make_kernel, tuner, num_steps, num_draws):
    """A program from a Gaussian's sds to draws and infos, starting from N(0, I)."""

    @jax.jit
    def run(sd):
        start_key, init_key, warmup_key, run_key = jax.random.split(KEY, 4)
        kernel = make_kernel(lambda x: -0.5 * jnp.sum((x / sd) ** 2))
        state = kernel.init(init_key, jax.random.normal(start_key, sd.shape))
        state, params, _ = hmckit.warmup(warmup_key, kernel, state, Params(0.1), tuner, num_steps)
        return hmckit.run(run_key, kernel, state, params, num_draws)[1]

    return run


@pytest.mark.slow
def test_composed_mclmc_finds_every_scale():
    tuner = adapt.chain(adapt.energy_variance(), adapt.fisher_metric(), adapt.decoherence_length())
    run = warm_and_run(hmckit.mclmc, tuner, 2000, 2000)
    for sd in (np.geomspace(0.01, 10, 50), np.geomspace(1e-3, 1e3, 50)):
        np.testing.assert_allclose(run(sd)[0].std(axis=0), sd, rtol=0.2)


@pytest.mark.parametrize("order", [1, -1], ids=["metric first", "step first"])
def test_the_step_follows_a_metric_that_changes_at_the_last_step(order):
    def schedule(steps):
        return steps == 100

    metric = adapt.variance_metric(schedule=schedule)
    tuner = adapt.chain(*[metric, adapt.windowed(adapt.dual_averaging(), schedule)][::order])
    run = warm_and_run(hmckit.nuts, tuner, 100, 200)
    for sd in (100.0, 0.01):
        _, info = run(np.full(50, sd))
        assert 0.6 < info.acceptance.mean() < 0.99  # a step left far too short accepts everything


def test_a_step_that_nothing_tunes_is_left_as_it_was_given():
    kernel = hmckit.hmc(lambda x: -0.5 * jnp.sum((x / 0.3) ** 2))
    tuner = adapt.chain(adapt.variance_metric())
    tuned = hmckit.warmup(KEY, kernel, kernel.init(KEY, jnp.ones(2)), Params(0.25), tuner, 20)
    assert tuned.params.step_size == 0.25 and (tuned.params.metric.scale != 1).all()


TRANSFORMS = {
    "dual_averaging": adapt.dual_averaging,
    "energy_variance": adapt.energy_variance,
    "decoherence_length": adapt.decoherence_length,
    "chees": adapt.chees,
    "fixed_distance": partial(adapt.fixed_distance, 20),
    "variance_metric": adapt.variance_metric,
    "dense variance_metric": partial(adapt.variance_metric, "dense"),
    "fisher_metric": adapt.fisher_metric,
    "low-rank fisher_metric": partial(adapt.fisher_metric, "low_rank"),
    "chain": lambda: adapt.chain(
        adapt.energy_variance(), adapt.variance_metric(), adapt.decoherence_length()
    ),
}


def extreme_history(seed, num_steps=160, d=3):
    """States and infos with the worst values that a kernel can report."""
    rng = np.random.default_rng(seed)
    sizes = rng.choice([0, 1e-30, 1e-10, 1, 1e10, 1e30], rng.integers(1, 4))

    def values(*shape):
        each = rng.choice(sizes, (num_steps, *shape)) * rng.normal(size=(num_steps, *shape))
        return each.astype(np.float32)

    failed, counts = rng.random(num_steps) < rng.choice([0, 0.3, 1]), np.ones(num_steps, np.int32)
    states = State(values(d), values(), values(d), values(d), counts, extra=abs(values()))
    infos = Info(
        num_gradients=counts,
        acceptance=np.where(failed, 0, rng.choice([0, 0.5, 1])).astype(np.float32),
        energy_error=np.where(failed, np.inf, values()),
        diverged=failed,
        log_weight=0 * values(),
        capped=failed,
        energy=values(),
        num_steps=counts,
    )
    return states, infos


@pytest.mark.parametrize("name", TRANSFORMS)
def test_no_transform_returns_a_value_that_is_not_finite(name):
    tuner = TRANSFORMS[name]()

    @jax.jit
    def replay(history):
        def step(carry, seen):
            carry = tuner.update(carry[1], carry[0], *seen)
            return carry, carry[0]

        state, info = jax.tree.map(lambda x: x[0], history)
        params = Params(jnp.float32(0.1), jnp.float32(1))
        first = tuner.update(tuner.init(params, state), params, state, info)
        (params, tuning), every = jax.lax.scan(step, first, history)
        return tuning, every, tuner.final(tuning, params)

    for seed in range(40):
        tuning, *outputs = jax.device_get(replay(extreme_history(seed)))
        assert all(np.isfinite(x).all() for x in jax.tree.leaves((tuning, outputs))), seed
        assert all((p.step_size > 0).all() and (p.length > 0).all() for p in outputs), seed


class WithAndWithoutJit(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_step_that_is_too_long_is_cut(self):
        kernel, params = hmckit.mams(lambda x: -0.5 * jnp.sum(x**2)), Params(20.0, 20.0)
        state, info = jax.jit(kernel.step)(KEY, kernel.init(KEY, jnp.ones(3)), params)
        for tuner in (adapt.dual_averaging(), adapt.energy_variance()):
            tuning = self.variant(tuner.init)(params, state)
            tuned, after = self.variant(tuner.update)(tuning, params, state, info)
            chex.assert_trees_all_equal_shapes_and_dtypes(after, tuning)
            assert 0 < tuned.step_size < params.step_size
