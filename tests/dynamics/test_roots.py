import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hmckit.dynamics.roots import refine, start_search


def solve(phi, guesses):
    def step(search):
        return refine(search, *jax.value_and_grad(phi)(search.x), 1e-12)

    def one(guess):
        return jax.lax.while_loop(lambda s: ~(s.found | s.capped), step, start_search(guess))

    return jax.jit(jax.vmap(one))(jnp.array(guesses))


def test_a_quadratic_takes_two_evaluations():
    search = solve(lambda x: x * (3 - x), [0.5, 7.0, 1e3])
    np.testing.assert_allclose(search.x, 3)
    assert search.evaluations.tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    "phi",
    [lambda x: x * (jnp.e - 1) - jnp.expm1(x), lambda x: jnp.log(1 + 3 * x - 3 * x**2)],
    ids=["exponential wall", "undefined beyond the root"],
)
def test_convergence_is_superlinear_and_survives_bad_guesses(phi):
    search = solve(phi, [1.1, 1e-6, 1e3])
    np.testing.assert_allclose(search.x, 1, atol=1e-10)
    assert search.evaluations[0] <= 6
    assert search.evaluations.max() <= 25


def test_a_cliff_is_not_a_root():
    search = solve(lambda x: jnp.where(x < 1, x, -jnp.inf), [0.3])
    assert search.capped.all() and search.blocked.all()
