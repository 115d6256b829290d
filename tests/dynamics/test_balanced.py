"""The corrected kick is a valid move, and does what it is for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from hmckit import Params, integrators
from hmckit.dynamics import balanced
from hmckit.dynamics.flows import isokinetic, normalise
from hmckit.dynamics.metrics import Identity
from hmckit.dynamics.system import Point, System
from tests.exactness import assert_exact, skewed, skewed_draws, step_chains

D = 16
X = jnp.asarray(skewed_draws(1, D)[0])
U = normalise(jnp.asarray(np.random.default_rng(1).normal(size=D)))


def begin(x, u, step_size):
    system = System(jax.value_and_grad(skewed), Identity(D), step_size, None)
    return system, system.move(Point(x, u, None, None, None, jnp.zeros(())), x)


def test_the_corrected_leapfrog_is_reversible_with_the_stated_jacobian():
    def mapped(z, flow=balanced.for_leapfrog):
        radius = jnp.linalg.norm(z[D:])
        system, start = begin(z[:D], z[D:] / radius, 1.5)
        end = integrators.integrate(integrators.leapfrog, flow, system, start, 1.5)
        z = jnp.concatenate([end.position, -radius * end.momentum])
        return z, (z, end.work)

    differentiated, start = jax.jit(jax.jacfwd(mapped, has_aux=True)), jnp.append(X, U)
    jacobian, (end, work) = differentiated(start)
    assert abs(end - mapped(start, isokinetic)[0]).max() > 1e-3
    assert np.linalg.slogdet(jacobian)[1] == pytest.approx(-work)
    np.testing.assert_allclose(differentiated(end)[1][0], start, atol=1e-12)


def test_the_balanced_step_is_of_second_order():
    @jax.jit
    def error(n):
        system, start = begin(X, U, 2 / n)
        step = lambda _, point: balanced.balanced_step(system, point, lambda u: u)  # noqa: E731
        return abs(isokinetic.energy_error(start, jax.lax.fori_loop(0, n, step, start)))

    assert np.log2(error(32) / error(64)) == pytest.approx(2, abs=0.1)


@pytest.mark.usefixtures("precision")
def test_mams_with_corrected_kicks_is_exact():
    assert_exact(hmckit.mams(skewed), Params(1.3, 4.0), d=D, num_chains=20_000, num_steps=8)


@pytest.mark.slow
def test_corrected_kicks_keep_the_acceptance_of_long_steps():
    starts = np.random.default_rng(0).normal(size=(100, 1000))

    def acceptance(integrator):
        kernel = hmckit.mams(lambda x: -0.5 * jnp.sum(x**2), integrator=integrator)
        return step_chains(kernel, Params(35.0, 50.0), starts)[1].acceptance.mean()

    assert acceptance(integrators.leapfrog) > 0.75 > 0.55 > acceptance([0.5, 1.0, 0.5])


@pytest.mark.slow
def test_mclmc_keeps_stiff_and_soft_modes_at_a_long_step():
    sd = np.repeat([1.0, 3.0], 200)
    starts = sd * np.random.default_rng(0).normal(size=(500, 400))

    def worst_z_score(**options):
        kernel = hmckit.mclmc(lambda x: -0.5 * jnp.sum((x / sd) ** 2), **options)
        ends = step_chains(kernel, Params(36.0, 40.0), starts, 30)[0].position
        squares = (np.asarray(ends) / sd) ** 2
        return abs(squares.reshape(500, 2, 200).mean(axis=(0, 2)) - 1).max() / np.sqrt(2 / 1e5)

    assert worst_z_score() < 4 < 12 < worst_z_score(integrator=(0.25, 0.5, 0.5, 0.5, 0.25))
