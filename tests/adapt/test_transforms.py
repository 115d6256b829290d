from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import PartitionSpec

import hmckit
from hmckit import Params, adapt

KEY = jax.random.key(0)


def normal(scale):
    return lambda x: -0.5 * jnp.sum((x / scale) ** 2)


def tune(kernel, start, params, adaptation, num_steps, num_draws=1000, key=KEY):
    """The tuned parameters, and the positions and infos of a run with them."""

    @jax.jit
    def both(key):
        state = kernel.init(key, start)
        state, tuned, _ = hmckit.warmup(key, kernel, state, params, adaptation, num_steps)
        return tuned, *hmckit.run(key, kernel, state, tuned, num_draws)[1]

    return both(key)


def inverse_mass(metric):
    root = np.asarray(jax.vmap(metric.apply)(jnp.eye(metric.dimension, dtype=metric[0].dtype)))
    return root.T.astype(float) @ root


@pytest.mark.parametrize("length", [2 * np.pi, np.pi])
def test_dual_averaging_meets_its_target_after_warmup_at_resonant_lengths(length):
    kernel = hmckit.hmc(normal(1.0))
    _, x, info = tune(kernel, jnp.ones(25), Params(1e-2, length), adapt.dual_averaging(0.8), 500)
    assert info.acceptance.mean() == pytest.approx(0.8, abs=0.07)
    assert min(hmckit.diagnostics.ess(y[None]).min() for y in (x, x**2)) > 50


def test_energy_variance_meets_its_target_and_decoherence_follows_the_scale():
    tuner = adapt.chain(adapt.energy_variance(5e-4), adapt.decoherence_length("variance"))
    kernel = hmckit.mclmc(normal(3.0), integrator=hmckit.integrators.leapfrog)
    params, _, info = tune(kernel, jnp.ones(100), Params(0.1, 1.0), tuner, 1500)
    assert np.mean(info.energy_error**2) / 100 == pytest.approx(5e-4, rel=0.5)
    assert params.length == pytest.approx(30, rel=0.15)


@pytest.mark.parametrize("num_slow", [0, 10])
def test_decoherence_length_is_four_tenths_of_the_distance_between_samples(num_slow):
    # An AR(1) series has (1 + φ)/(1 − φ) steps between effective samples: here 19 or 999.
    phi = np.where(np.arange(20) < num_slow, 0.998, 0.9)
    series = np.random.default_rng(0).normal(size=(5120, 20))
    for n in range(1, len(series)):
        series[n] = phi * series[n - 1] + np.sqrt(1 - phi**2) * series[n]
    tuner, params = adapt.decoherence_length(), Params(jnp.float64(2), jnp.float64(10))

    def step(carry, x):
        return tuner.update(carry[1], carry[0], hmckit.State(x, x[0], x, x, 0), None), None

    first = tuner.init(params, hmckit.State(*[jnp.zeros(20)] * 5))
    (params, _), _ = jax.lax.scan(step, (params, first), series)
    assert params.length == pytest.approx(0.4 * 2 / np.mean((1 - phi) / (1 + phi)), rel=0.15)


def test_nan_steps_cut_the_step_but_not_to_zero():
    kernel = hmckit.mclmc(lambda x: jnp.sum(2 * jnp.log(x) - x))
    tuner = adapt.energy_variance()
    params, x, _ = tune(kernel, jnp.full(4, 0.5), Params(20.0, 4.0), tuner, 1000, 40_000)
    assert 0.05 < params.step_size < 3 and (x > 0).all()
    assert x.mean() == pytest.approx(3, rel=0.1) and x.var() == pytest.approx(3, rel=0.1)


def test_fixed_distance_is_the_mean_jump_of_long_proposals():
    tuner = adapt.chain(adapt.dual_averaging(0.65), adapt.fixed_distance(200))
    params, _, info = tune(hmckit.fdhmc(normal(2.0)), jnp.ones(50), Params(0.5), tuner, 500)
    # At a random phase t of an orbit the jump is 2σ√d·|sin(t/2)|, whose mean is 4σ√d/π.
    assert params.length == pytest.approx(4 * 2 * np.sqrt(50) / np.pi, rel=0.25)
    assert info.acceptance.mean() == pytest.approx(0.65, abs=0.1)


def lengths_from_chees(name, num_chains, axis_name):
    """Each chain's length, in units of the widest scale."""
    kernel = getattr(hmckit, name)(normal(jnp.ones(10).at[0].set(8.0)))
    learn = adapt.chees(optax.adam(0.05, b1=0.0, b2=0.95), axis_name=axis_name)
    tuner = adapt.chain(adapt.dual_averaging(axis_name=axis_name), learn)

    def chain(key):
        state = kernel.init(key, jax.random.normal(key, (10,)))
        steps = 150 if num_chains > 100 else 1000
        return hmckit.warmup(key, kernel, state, Params(0.5, 1.0), tuner, steps).params.length

    return jax.jit(jax.vmap(chain, axis_name="chains"))(jax.random.split(KEY, num_chains)) / 8


@pytest.mark.parametrize(("name", "num_chains"), [("mams", 1000), ("fdhmc", 4)])
def test_chees_finds_the_widest_scale(name, num_chains):
    lengths = lengths_from_chees(name, num_chains, "chains")
    speed = 10**0.5
    assert np.ptp(lengths) == 0
    assert 1 < lengths[0] / speed < 2.5  # a quarter of an orbit is 1.57


def test_chees_finds_the_widest_scale_in_most_lone_chains():
    lengths = lengths_from_chees("hmc", 32, None)
    assert np.median(lengths) == pytest.approx(np.pi / 2, rel=0.15)
    assert lengths.min() > 1
    # About 1 lone chain in 15 overshoots. At that rate, over 8 of 32 do so once in 5,000 runs.
    assert np.sum(lengths > 2.5) <= 8


COVARIANCE = np.array([[1e-4, 0.99, 0], [0.99, 1e4, 0], [0, 0, 1.0]])


@pytest.mark.parametrize(
    ("transform", "structure", "tolerance"),
    [
        (adapt.variance_metric, "diagonal", 0.3),
        (adapt.variance_metric, "dense", 0.3),
        (adapt.fisher_metric, "auto", 0.01),
    ],
)
def test_metrics_recover_the_covariance_in_float32(transform, structure, tolerance):
    precision, schedule = np.linalg.inv(COVARIANCE).astype(np.float32), adapt.windows(2000)
    tuner = adapt.chain(
        transform(structure, schedule=schedule), adapt.windowed(adapt.dual_averaging(), schedule)
    )
    kernel, start = hmckit.nuts(lambda x: -0.5 * x @ precision @ x), jnp.zeros(3, jnp.float32)
    params, _, info = tune(kernel, start, Params(0.01), tuner, 2000, 300)
    expected = COVARIANCE * np.eye(3) if structure == "diagonal" else COVARIANCE
    ratios = np.linalg.eigvals(np.linalg.solve(expected, inverse_mass(params.metric)))
    assert params.metric[0].dtype == np.float32
    assert abs(np.log(ratios)).max() < 2 * tolerance
    assert info.acceptance.mean() > 0.7


@pytest.mark.parametrize("transform", [adapt.variance_metric, adapt.fisher_metric])
@pytest.mark.slow
def test_dense_metrics_from_few_draws_do_no_harm(transform):
    tuner = adapt.chain(transform("dense", schedule=adapt.windows(150)), adapt.dual_averaging())
    kernel, start = hmckit.hmc(normal(1.0)), jax.random.normal(KEY, (100,), jnp.float32)
    params, x, _ = tune(kernel, start, Params(0.3, 1.5), tuner, 150)
    assert np.linalg.cond(inverse_mass(params.metric)) < 100
    assert x.var() == pytest.approx(1, rel=0.05)


@pytest.mark.slow
def test_low_rank_fisher_finds_a_wide_and_a_narrow_direction():
    d = 200
    wide, narrow = np.linalg.qr(np.random.default_rng(0).normal(size=(d, 2)))[0].T
    kernel = hmckit.hmc(lambda x: -0.5 * (x @ x - 0.99 * (wide @ x) ** 2 + 24 * (narrow @ x) ** 2))
    tuner = adapt.chain(adapt.fisher_metric(schedule=adapt.windows(800)), adapt.dual_averaging())
    params, _, _ = tune(kernel, jnp.ones(d), Params(0.1, 2.0), tuner, 800, 1)
    mass = inverse_mass(params.metric)
    assert params.metric.directions.shape == (32, d)
    assert wide @ mass @ wide > 25 and narrow @ mass @ narrow < 0.1


def test_during_acts_only_in_its_steps():
    def add(tuning, params, state, info):
        return params._replace(length=params.length + 1), tuning

    counter = hmckit.Adaptation(lambda *_: (), add, lambda _, p: p._replace(length=10 * p.length))
    tuner = adapt.chain(adapt.during(counter, 3, 7), adapt.during(adapt.variance_metric(), 50))
    params, _, _ = tune(hmckit.mclmc(normal(1.0)), jnp.ones(2), Params(0.1, 1.0), tuner, 20, 1)
    assert params.length == 50
    np.testing.assert_array_equal(params.metric.scale, 1)


@pytest.mark.parametrize("num_steps", [0, 1, 19])
def test_warmup_takes_exactly_its_steps(num_steps):
    kernel = hmckit.hmc(normal(1.0), max_steps=1)
    tuner = adapt.chain(
        adapt.variance_metric(schedule=adapt.windows(num_steps)), adapt.dual_averaging()
    )
    tuned = hmckit.warmup(KEY, kernel, kernel.init(KEY, jnp.ones(2)), Params(0.5), tuner, num_steps)
    assert tuned.state.num_draws == tuned.num_gradients == num_steps
    assert 0 < tuned.params.step_size < np.inf and (tuned.params.metric.scale > 0).all()


def every_transform(axis_name=None):
    pooled = [adapt.dual_averaging, adapt.energy_variance, adapt.decoherence_length, adapt.chees]
    pooled += [adapt.fixed_distance, partial(adapt.variance_metric, "dense"), adapt.fisher_metric]
    return adapt.chain(*(transform(axis_name=axis_name) for transform in pooled))


def warm(key, position, tuner, num_steps=50, make=hmckit.fdhmc):
    kernel = make(lambda tree: sum(map(normal(1.0), jax.tree.leaves(tree))))
    return hmckit.warmup(key, kernel, kernel.init(key, position), Params(0.5), tuner, num_steps)


@pytest.mark.parametrize(
    "tuner", [every_transform(), adapt.fisher_metric("low_rank")], ids=["all", "low rank"]
)
def test_warmup_lowers_for_accelerators_on_a_pytree(tuner):
    position = {"z": np.float32(0), "a": np.zeros((2, 3), "f4"), "m": [np.zeros(1, "f4")]}
    with jax.enable_x64(False):
        function = jax.jit(lambda key, x: warm(key, x, tuner).state.position)
        exported = jax.export.export(function, platforms=["cuda", "tpu"])(KEY, position)
    assert exported.out_tree == jax.tree.structure(position)
    assert "callback" not in exported.mlir_module()


@pytest.mark.slow
def test_pooling_across_devices_gives_one_tuning():
    mesh, chains = (
        jax.sharding.Mesh(np.array(jax.devices()[:2]), ("chains",)),
        PartitionSpec("chains"),
    )

    @jax.jit
    @partial(jax.shard_map, mesh=mesh, in_specs=chains, out_specs=chains)
    def per_device(keys, positions):
        tuned = warm(keys[0], positions[0], every_transform("chains"))
        return jax.tree.map(lambda x: x[None], (tuned.params, tuned.state.position))

    params, positions = per_device(jax.random.split(KEY), jnp.ones((2, 3)))
    assert (positions[0] != positions[1]).all()
    for values in jax.tree.leaves(params):
        assert np.isfinite(values).all()
        np.testing.assert_array_equal(values[0], values[1])


@pytest.mark.slow
def test_memory_is_small_and_does_not_grow_with_the_steps():
    tuner = adapt.chain(adapt.energy_variance(), adapt.fisher_metric(), adapt.decoherence_length())

    def memory(num_steps):
        function = jax.jit(lambda x: warm(KEY, x, tuner, num_steps, hmckit.mclmc).params)
        compiled = function.lower(jnp.ones(100_000, jnp.float32)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(100) == memory(10_000) < 200e6
