"""Order, reversibility and Jacobians of the integrators and the fixed-distance leapfrog."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hmckit import integrators
from hmckit.dynamics.flows import canonical, isokinetic, normalise
from hmckit.dynamics.metrics import Dense
from hmckit.dynamics.system import Point, System
from hmckit.kernels.fdhmc import extend_path, start_path
from tests.exactness import skewed

METRIC = Dense(jnp.array([[1.0, 0.0, 0.0], [0.4, 0.8, 0.0], [-0.2, 0.3, 1.1]]))
X, P = jnp.array([0.4, 1.0, -0.3]), normalise(jnp.array([0.7, -0.4, 1.0]))
ORDERS = {"leapfrog": 2, "minimal_norm": 2, "yoshida": 4}


def begin(x, p, step_size=0.3):
    system = System(jax.value_and_grad(skewed), METRIC, step_size, None)
    return system, system.move(Point(x, p, None, None, None, jnp.zeros(())), x)


def follow(name, flow, x, p, step_size, num_steps):
    system, start = begin(x, p)

    def step(_, point):
        return integrators.integrate(getattr(integrators, name), flow, system, point, step_size)

    return start, jax.lax.fori_loop(0, num_steps, step, start)


@pytest.mark.parametrize("flow", [canonical, isokinetic], ids=["canonical", "isokinetic"])
@pytest.mark.parametrize("name", ORDERS)
def test_order_and_reversibility(name, flow):
    run = jax.jit(lambda x, p, n: follow(name, flow, x, p, 1 / n, n))
    coarse, fine = (abs(flow.energy_error(*run(X, P, n))) for n in (32, 64))
    assert np.log2(coarse / fine) == pytest.approx(ORDERS[name], abs=0.1)

    _, end = run(X, P, 3)
    _, back = run(end.position, -end.momentum, 3)
    np.testing.assert_allclose([back.position, -back.momentum], [X, P], atol=1e-12)


def test_canonical_steps_keep_volume():
    def mapped(z):
        _, end = follow("yoshida", canonical, z[:3], z[3:], 0.3, 3)
        return jnp.concatenate([end.position, end.momentum])

    assert np.linalg.det(jax.jit(jax.jacfwd(mapped))(jnp.append(X, P))) == pytest.approx(1)


def test_isokinetic_work_is_minus_the_log_jacobian():
    def mapped(z):  # the radius is carried along, so only the sphere's area can change
        radius = jnp.linalg.norm(z[3:])
        _, end = follow("leapfrog", isokinetic, z[:3], z[3:] / radius, 0.5, 3)
        return jnp.concatenate([end.position, radius * end.momentum]), end.work

    jacobian, work = jax.jit(jax.jacfwd(mapped, has_aux=True))(jnp.append(X, P))
    assert abs(work) > 0.1
    assert np.linalg.slogdet(jacobian)[1] == pytest.approx(-work)


@pytest.mark.parametrize("force", [0.0, 1e12])
def test_isokinetic_kick_survives_extreme_forces(force):
    point = begin(X, P)[1]._replace(force=jnp.array([force, 0.0, 0.0]))
    kicked = isokinetic.kick(point, jnp.asarray(1.0))
    np.testing.assert_allclose(kicked.momentum, [1, 0, 0] if force else P, atol=1e-12)
    assert kicked.work == pytest.approx(force)


@pytest.mark.parametrize("end_kicks", [False, True])
def test_fixed_distance_map_is_an_involution_with_the_stated_jacobian(end_kicks):
    def mapped(z, distance):
        system, point = begin(z[:3], z[3:6])
        first = start_path(system, point, z[6], distance, end_kicks)
        path = jax.lax.while_loop(
            lambda path: ~path.arrived, lambda path: extend_path(system, path, end_kicks), first
        )
        end = jnp.concatenate([path.point.position, -path.point.momentum, path.time[None]])
        return end, (end, first.speed / path.speed, path.num_steps)

    differentiated = jax.jit(jax.jacfwd(mapped, has_aux=True))
    z = jnp.concatenate([X, 1.5 * P, jnp.array([0.21])])
    for distance, is_short in [(2.0, False), (0.1, True)]:
        jacobian, (end, ratio, num_steps) = differentiated(z, distance)
        assert (num_steps == 1) == is_short
        assert abs(np.linalg.det(jacobian)) == pytest.approx(ratio)
        np.testing.assert_allclose(differentiated(end, distance)[1][0], z, atol=1e-12)
        if not end_kicks:
            assert ratio == pytest.approx(np.linalg.norm(z[3:6]) / np.linalg.norm(end[3:6]))
