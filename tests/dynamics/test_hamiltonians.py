import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hmckit import hamiltonians, integrators, metrics
from hmckit.dynamics.system import Point, System


@pytest.mark.parametrize("d", [4, 50])
def test_the_relativistic_momentum_solves_equation_24(d):
    m = np.concatenate([np.geomspace(1e-30, 0.5, 50), 1 - np.geomspace(0.5, 1e-6, 50)])
    logdensity = 7 - d / 2 * np.log(m * (1 - m**2) ** (2 / d - 1))
    log_momentum = 0.5 * np.log((1 - m**2) / m)
    particle = hamiltonians.relativistic(reference=7)
    np.testing.assert_allclose(particle.log_momentum(logdensity, d), log_momentum, atol=1e-9)
    weight = logdensity - 7 - (d - 1) * log_momentum
    np.testing.assert_allclose(particle.log_weight(logdensity, d), weight, atol=1e-7)


@pytest.mark.parametrize("name", ["relativistic", "newtonian"])
def test_yoshida_is_fourth_order(name):
    density = jax.value_and_grad(lambda x: -jnp.sum(jnp.cosh(x)) + 6)
    x, u = jnp.linspace(-1, 0.5, 5), jnp.ones(5) / 5**0.5
    value, gradient = density(x)
    start = Point(x, u, value, gradient, gradient, 0.0)

    def error(step_size):
        rest = integrators.yoshida, System(density, metrics.Identity(5), step_size, None), start
        if name == "newtonian":
            return hamiltonians.newtonian_step(value + 0.5, *rest)[1]
        return hamiltonians.distance_step(hamiltonians.relativistic(), *rest)[1]

    coarse, fine = jax.jit(jax.vmap(error))(jnp.array([0.04, 0.02]))
    assert np.log2(coarse / fine) == pytest.approx(5, abs=0.3)


def test_bad_values_are_refused():
    with pytest.raises(ValueError, match="q must be a finite number"):
        hamiltonians.power("two")
    with pytest.raises(ValueError, match="reference must be a finite number"):
        hamiltonians.relativistic(np.nan)
