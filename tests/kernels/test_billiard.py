import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from hmckit import Params, billiard, metrics
from hmckit.dynamics.system import Point, System
from hmckit.kernels.billiard import _rest_in_ball, _rest_in_cube, _solve, _start_bounce
from tests.exactness import LIMIT, assert_exact, skewed, step_chains, worst_z_score

METRIC = metrics.Dense(np.eye(3) + 0.3 * np.tri(3, k=-1))
WEIGHTS, MEANS, SCALES = np.array([[0.3, 0.5, 0.2], [-1.5, 0.0, 2.0], [0.3, 0.5, 0.25]])


def bumpy(x):
    bumps = np.log(WEIGHTS / SCALES) - 0.5 * ((x[0] - MEANS) / SCALES) ** 2
    return jax.nn.logsumexp(bumps) - 0.5 * jnp.sum(x[1:] ** 2)


@pytest.mark.parametrize(
    ("region", "fixed", "d"),
    [("ball", "bounces", 3), ("cube", "duration", 1)],
)
@pytest.mark.usefixtures("precision")
def test_exact(region, fixed, d):
    params = Params(1.0, 3.0, METRIC if d == 3 else None)
    assert_exact(billiard(skewed, region=region, fixed=fixed), params, d, 10_000, num_steps=2)


@pytest.mark.slow
@pytest.mark.parametrize(("region", "fixed"), [("cube", "bounces"), ("ball", "duration")])
@pytest.mark.usefixtures("precision")
def test_exact_where_the_solver_skips_roots(region, fixed):
    rng = np.random.default_rng(0)
    starts, mode = rng.normal(size=(10_000, 2)), rng.choice(3, 10_000, p=WEIGHTS)
    starts[:, 0] = MEANS[mode] + SCALES[mode] * starts[:, 0]
    kernel = billiard(bumpy, region=region, fixed=fixed)
    states, infos = step_chains(kernel, Params(1.0, 2.0 if fixed == "bounces" else 0.7), starts, 3)
    refused = infos.num_steps < 2 if fixed == "bounces" else infos.acceptance == 0
    assert 0.05 < refused.mean() < 0.9
    x, y = np.asarray(states.position).T
    first = stats.norm.cdf(x[:, None], MEANS, SCALES) @ WEIGHTS
    assert worst_z_score(np.column_stack([first, stats.norm.cdf(y)])) < LIMIT
    tolerance = max(1e-6, 10 * np.finfo(states.logdensity.dtype).eps ** 0.5)  # of the roots
    np.testing.assert_allclose(states.logdensity, jax.vmap(bumpy)(starts), atol=tolerance)


@pytest.mark.parametrize("rest", [_rest_in_ball, _rest_in_cube])
def test_the_flow_through_a_bounce_is_reversible_and_keeps_volume(rest):
    system = System(jax.value_and_grad(skewed), METRIC, 1.0, None)

    @jax.jit
    def flow(y, duration):
        start = system.move(Point(y[:3], y[3:], *4 * [0.0]), y[:3])
        origin = rest(start)
        bounce, _, passed = jax.lax.while_loop(
            lambda carry: ~carry[1],
            lambda carry: _solve(system, carry[0], start.logdensity),
            (_start_bounce(system, origin), False, False),
        )
        q, p = bounce.landing[:2]
        end = jnp.concatenate([q, p + (duration - origin.time) * bounce.landing.force])
        return jnp.where(passed, end, jnp.nan), origin.time

    y, flip = np.array([0.3, -0.5, 1.0, 0.2, -0.5, 0.4]), np.repeat([1, -1], 3)
    time = 1.1 * float(flow(y, 0.0)[1])
    np.testing.assert_allclose(flip * flow(flip * flow(y, time)[0], time)[0], y, atol=1e-6)
    jacobian = [(flow(y + h, time)[0] - flow(y - h, time)[0]) / 2e-4 for h in 1e-4 * np.eye(6)]
    np.testing.assert_allclose(abs(np.linalg.det(jacobian)), 1, atol=1e-3)


def test_any_scale_works_in_single_precision_and_a_mode_stays_put():
    scales = np.float32([1, 1e-3, 1e3, 1])
    starts = scales[:, None] * np.float32([0.5, -1, 1.5])
    starts[3] = 0

    def draw(start, scale):
        kernel = billiard(lambda x: -0.5 * jnp.sum((x / scale) ** 2))
        return kernel.step(jax.random.key(0), kernel.init(0, start), Params(1.0, 6))

    states, infos = jax.jit(jax.vmap(draw))(starts, scales)
    ends = np.asarray(states.position) / scales[:, None]
    np.testing.assert_allclose(ends[1:3], ends[[0, 0]], atol=0.02)
    assert infos.num_steps.tolist() == [6, 6, 6, 0] and not ends[3].any()
    assert infos.num_gradients[0] == 12 and not infos.diverged.any()


def test_caps_and_cliffs_show_in_the_info():
    def cliff(x):
        return jnp.where(x[0] < 1, -0.5 * jnp.sum(x**2), -jnp.inf)

    starts = np.array([[0.5], [-2.0]])
    kernel = billiard(cliff, fixed="duration", max_bounces=3)
    states, infos = step_chains(kernel, Params(1.0, 100.0), starts, 1)
    assert np.array_equal(states.position, starts) and not infos.acceptance.any()
    assert infos.capped.all() and infos.diverged[:, 0].tolist() == [False, True]


def test_unknown_names_are_refused():
    with pytest.raises(ValueError, match="Unknown region 'sphere'"):
        billiard(skewed, region="sphere")
