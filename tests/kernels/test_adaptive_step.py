import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from hmckit import Params, adaptive_step_hmc, integrators, metrics
from hmckit.dynamics.system import Point, System
from hmckit.kernels import adaptive_step
from hmckit.trees import Layout
from tests.exactness import LIMIT, assert_exact, skewed, step_chains, worst_z_score

METRIC = metrics.Dense(np.eye(3) + 0.3 * np.tri(3, k=-1))


def of_both(q, p):
    return jnp.exp(-0.3 * jnp.tanh(q[0]) - 0.1 * p[1] ** 2)


@pytest.mark.parametrize(
    ("options", "step_size"),
    [({"sigma": of_both}, 0.6), ({"sigma": of_both, "z_range": (0.7, 2.0)}, 0.7)],
    ids=["conditional z", "uniform z"],
)
@pytest.mark.usefixtures("precision")
def test_exact(options, step_size):
    assert_exact(
        adaptive_step_hmc(skewed, **options), Params(step_size, 2.0, METRIC), num_chains=15_000
    )


@pytest.mark.usefixtures("precision")
def test_a_funnel_is_kept_and_its_neck_is_passable():
    def funnel(q):
        return -(q[0] ** 2) / 18 - 0.5 * jnp.sum(q[0] + q[1:] ** 2 * jnp.exp(-q[0]))

    def scales(v):
        return np.column_stack([np.full_like(v, 3), *3 * [np.exp(v / 2)]])

    noise = np.random.default_rng(0).normal(size=(10_000, 4))
    starts = noise * scales(3 * noise[:, 0])
    states, infos = step_chains(adaptive_step_hmc(funnel), Params(0.25, 2.0), starts)
    ends = np.asarray(states.position)
    assert worst_z_score(stats.norm.cdf(ends / scales(ends[:, 0]))) < LIMIT
    assert infos.acceptance[starts[:, 0] < -6].mean() > 0.3
    assert np.array_equal(infos.num_gradients, 2 + 2 * infos.num_steps)


@pytest.mark.parametrize("sigma", [None, of_both])
def test_a_step_is_reversible_keeps_volume_and_tracks_sigma(sigma):
    system = System(jax.value_and_grad(skewed), METRIC, 0.05, None)
    layout = Layout.of(np.zeros(3))

    @jax.jit
    def step(y):
        point = Point(y[:3], y[3:6], 0.0, y[:3], y[:3], 0.0)
        point, change = adaptive_step._move(system, point, y[:3], sigma is None)
        local = adaptive_step._log_sigma_and_rate(sigma, layout, system, point, change)
        start = adaptive_step._Phase(point, y[6], *local)
        end = adaptive_step._step(sigma, layout, integrators.minimal_norm, system, start)
        return jnp.concatenate([*end.point[:2], end.z[None]]), end.log_sigma - start.log_sigma

    y, flip = np.array([0.3, -0.5, 1.0, 1.2, -0.7, 0.4, 1.3]), np.array([1, 1, 1, -1, -1, -1, 1])
    end, growth = step(y)
    np.testing.assert_allclose(flip * step(flip * end)[0], y, atol=1e-12)
    jacobian = [(step(y + h)[0] - step(y - h)[0]) / 2e-6 for h in 1e-6 * np.eye(7)]
    np.testing.assert_allclose(np.linalg.det(jacobian), 1, atol=1e-7)
    np.testing.assert_allclose(np.log(y[6] / end[6]), growth, rtol=0.01)


def test_sigma_sees_pytrees_and_its_cost_is_counted():
    def sigma(q, p):
        return 1 / (1 + q["a"] ** 2 + jnp.sum(p["b"] ** 2))

    kernel = adaptive_step_hmc(lambda q: -(q["a"] ** 2) - jnp.sum(q["b"] ** 2), sigma, sigma_cost=2)
    state = kernel.init(0, {"a": np.float32(1), "b": np.ones(2, np.float32)})
    state, info = jax.jit(kernel.step)(jax.random.key(0), state, Params(0.1, 0.5))
    assert info.num_gradients == 2 + 3 * 5
    assert info.acceptance.dtype == info.energy_error.dtype == state.position["a"].dtype


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": lambda q, p: q[0] - 2}, "positive"),
        ({"sigma": lambda q, p: jnp.exp(p[0] - p[1])}, "even in p"),
        ({"sigma": lambda q, p: q}, "scalar"),
        ({"sigma": 0.5}, "function"),
        ({"sigma": of_both, "z_range": (0, 1)}, "0 < low < high"),
        ({"sigma": lambda q, p: 1.0, "z_range": (1, 2)}, "depends on p"),
        ({"z_range": (1, 2)}, "depends on p"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        adaptive_step_hmc(skewed, **options).init(0, np.ones(3))
