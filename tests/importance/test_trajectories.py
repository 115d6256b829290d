import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

from hmckit import metrics
from hmckit.importance import Model, Settings, all_lengths, random_length
from hmckit.importance.trajectories import rotate

Y, NOISE = np.array([1.0, -0.5, 0.0]), np.array([0.5, 0.7, 0.4])
FROM_PRIOR = Model(
    lambda x: norm.logpdf(Y, x, NOISE).sum(),
    lambda x: 7 - 0.5 * (x**2).sum(),  # the constant must not matter
    lambda key: jax.random.normal(key, (3,)),
)
# The same integral from a box, which trajectories leave.
FROM_BOX = Model(
    lambda x: norm.logpdf(Y, x, NOISE).sum() + norm.logpdf(x).sum(),
    lambda x: 0.0,
    lambda key: jax.random.uniform(key, (3,), minval=-1.5, maxval=1.5),
    lambda x: jnp.where((abs(x) < 1.5).all(), -3 * np.log(3), -jnp.inf),
)
METRIC = metrics.dense(np.array([[1.0, 0.3, 0.0], [0.3, 1.5, 0.0], [0.0, 0.0, 0.8]]))


def assert_exact(draws):
    weights = np.exp(draws.log_weight - stats.norm.logpdf(Y, 0, np.hypot(1, NOISE)).sum())
    terms = np.column_stack([weights - 1, weights[:, None] * (draws.position - Y / (1 + NOISE**2))])
    errors = stats.sem(terms)
    assert errors.max() < 0.03
    assert (abs(terms.mean(0)) < 4 * errors).all()


@pytest.mark.parametrize(
    ("method", "model"),
    [(all_lengths, FROM_PRIOR), (all_lengths, FROM_BOX), (random_length, FROM_PRIOR)],
)
def test_weights_are_exact_for_any_settings(method, model):
    options = {"capacity": 32} if method is all_lengths else {}
    run = jax.jit(jax.vmap(lambda k, s: method(k, model, s, **options), (0, None)))
    keys = jax.random.split(jax.random.key(0), 20_000)
    for settings in [
        Settings(4.0, 0.25, 0.93, 2, 25, 1.0, METRIC),
        Settings(3.0, 0.2, 0.95, 0, 40, 0.0, METRIC),  # more lengths than the capacity
        Settings(2.0, 0.3, 0.9, 1, 14, 3.0, METRIC),
    ]:
        draws = run(keys, settings)
        assert_exact(jax.device_get(draws))
        assert draws.num_steps.max() == settings.max_steps


def test_one_length_has_the_basic_weight():
    # With no force and no prior only the momentum changes, so the weight gives away its size.
    model = Model(lambda x: 0.0, lambda x: 0.0, lambda key: jnp.zeros(4))
    settings = Settings(9.0, 0.1, 0.9, 5, 5)
    for method in all_lengths, random_length:
        draw = jax.jit(lambda key, method=method: method(key, model, settings))(jax.random.key(1))
        first = draw.position / (0.1 * (0.9 ** np.arange(5)).sum())
        ratio = stats.norm.logpdf(0.9**5 * first) - stats.norm.logpdf(first, 0, 3)
        np.testing.assert_allclose(draw.log_weight, ratio.sum() + 20 * np.log(0.9))
        assert draw.num_gradients == 6


@pytest.mark.parametrize("d", [1, 4, 5])
def test_rotations_are_proper_and_undone_by_the_opposite_angle(d):
    matrix = jax.jit(jax.vmap(rotate, (0, None, None)))
    for mirror in range(d):
        turn = np.asarray(matrix(np.eye(d), 0.7, mirror))
        np.testing.assert_allclose(matrix(np.eye(d), -0.7, mirror), turn.T)
        np.testing.assert_allclose(turn @ turn.T, np.eye(d), atol=1e-14)
        assert np.linalg.det(turn) > 0
        assert d == 1 or np.trace(turn) < d


def batch(method, d, steps):
    model = Model(
        lambda x: -(x["a"] ** 2).sum(),
        lambda x: -abs(x["a"]).sum(),
        lambda key: {"a": jnp.zeros(d, jnp.float32)},
    )
    settings = Settings(5.0, 0.1, 0.99, steps // 2, steps, 0.3)
    return jax.jit(jax.vmap(lambda key: method(key, model, settings)))


def test_memory_does_not_grow_with_steps_times_dimension():
    keys = jax.random.split(jax.random.key(0), 4)
    short, long = (
        batch(all_lengths, 500, steps).lower(keys).compile().memory_analysis().temp_size_in_bytes
        for steps in (10, 10_000)
    )
    assert long - short < 4 * 10_000 * 4 * 3  # a few numbers a step, where states would be 500


@pytest.mark.parametrize("method", [all_lengths, random_length])
def test_lowers_for_accelerators_in_float32(method):
    with jax.enable_x64(False):
        keys = jax.random.split(jax.random.key(0), 4)
        exported = jax.export.export(batch(method, 3, 20), platforms=["cuda", "tpu"])(keys)
    assert [str(x.dtype) for x in exported.out_avals] == ["float32", "float32", "int32", "int32"]


@pytest.mark.parametrize(
    "bad",
    [{"temperature": 0}, {"step_size": -1}, {"cooling": 1.1}, {"min_steps": -1}, {"max_steps": 1}],
)
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=f"settings.{next(iter(bad))} must be"):
        all_lengths(0, FROM_PRIOR, Settings(4.0, 0.2, 0.9, 2, 9)._replace(**bad))


def test_traced_lengths_need_a_capacity():
    with pytest.raises(TypeError, match="Give capacity"):
        jax.jit(lambda s: all_lengths(0, FROM_PRIOR, s))(Settings(4.0, 0.2, 0.9, 2, 9))
