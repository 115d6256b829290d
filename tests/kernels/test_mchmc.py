import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hmckit import Params, hamiltonians, integrators, mchmc, mclmc
from tests.exactness import LIMIT, SHAPE

FAMILY = {
    "isokinetic": hamiltonians.isokinetic,
    "variable_mass": hamiltonians.variable_mass,
    "relativistic": hamiltonians.relativistic(-7.0),
    "newtonian": hamiltonians.newtonian,
}


def log_gammas(x):
    return jnp.sum(SHAPE * x - jnp.exp(x))


def runner(kernel, num_steps):
    def chain(key, start, params):
        def step(state, key):
            state, info = kernel.step(key, state, params)
            return state, (state, info)

        return jax.lax.scan(step, kernel.init(key, start), jax.random.split(key, num_steps))[1]

    chains = jax.jit(jax.vmap(chain, (0, 0, None)))
    return lambda x, params: chains(jax.random.split(jax.random.key(0), len(x)), x, params)


@pytest.mark.parametrize("name", FAMILY)
def test_pooled_chains_converge_as_the_step_shrinks(name):
    integrator = None if name == "newtonian" else integrators.leapfrog
    run = runner(mchmc(log_gammas, hamiltonian=FAMILY[name], integrator=integrator), 1500)
    # Starts at very different heights would expose a weight that depended on the start.
    starts = np.linspace(-20, 8, 60)[:, None] * np.ones(5)

    def z_score(step_size):
        states, infos = run(starts, Params(step_size, 2.0))
        weights = np.exp(np.asarray(infos.log_weight)[:, 500:])
        assert weights.mean(axis=1).std() < 0.3 * weights.mean()
        excess = (np.exp(np.asarray(states.position)[:, 500:]) - SHAPE) ** 2 - SHAPE
        heights = np.asarray(states.position)[:, 500:] - 0.42278  # the digamma function at 2
        sums = np.stack([(weights * f.mean(axis=-1)).sum(axis=1) for f in (excess, heights)])
        return np.max(abs(sums.mean(axis=1)) / sums.std(axis=1)) * len(starts) ** 0.5

    assert z_score(0.3) < LIMIT
    if name == "isokinetic":
        assert z_score(1.5) > LIMIT, "the test cannot see a bias"


@pytest.mark.parametrize("name", ["isokinetic", "newtonian"])
def test_a_far_start_arrives_in_single_precision(name):
    kernel = mchmc(lambda x: -0.5 * jnp.sum(x**2) - 1e3, hamiltonian=FAMILY[name])
    starts = np.float32([0.0, 0.01, 3.0, 30.0, 100.0])[:, None] * np.ones(20, np.float32)
    states, _ = runner(kernel, 1500)(starts, Params(1.0, 4.0))
    assert states.position.dtype == np.float32
    np.testing.assert_allclose(np.var(states.position[:, 700:], axis=1).mean(axis=-1), 1, atol=0.2)


def test_bounces_come_every_length_and_never_at_infinity():
    run = runner(mchmc(lambda x: 0.0 * x.sum()), 21)

    def bounces(length):
        directions = np.asarray(run(np.zeros((1, 3)), Params(0.5, length))[0].momentum[0])
        return (1 + np.flatnonzero(abs(np.diff(directions, axis=0)).max(axis=1) > 1e-9)).tolist()

    assert bounces(2.0) == [4, 8, 12, 16, 20]
    assert len(bounces(1.25)) == 8
    assert bounces(np.inf) == []


def test_hidden_coordinates_share_in_the_weight():
    kernel = mclmc(lambda x: -0.5 * jnp.sum(x**2), hamiltonian=hamiltonians.power(2))
    states, infos = runner(kernel, 500)(np.zeros((200, 1)), Params(0.5, 2.0))
    squares, weights = states.position[:, 50:, 0] ** 2, np.exp(infos.log_weight[:, 50:])
    assert np.average(squares, weights=weights) == pytest.approx(1, abs=0.06)
    assert squares.mean() < 0.75


def test_bad_hamiltonians_are_refused():
    with pytest.raises(TypeError, match="hamiltonian must be one of"):
        mchmc(log_gammas, hamiltonian=hamiltonians.relativistic)
    with pytest.raises(ValueError, match="only one"):
        mclmc(log_gammas, weighted=True, hamiltonian=hamiltonians.newtonian)


def test_no_chain_stays_in_a_corner():
    kernel = mclmc(lambda x: jnp.sum(jnp.where(x > 0, -0.5 * x**2, -jnp.inf)))
    starts = abs(np.random.default_rng(0).normal(size=(128, 10)))
    _, infos = runner(kernel, 3000)(starts, Params(0.3, 30.0))
    assert 0.05 < infos.diverged[:, 500:].mean(axis=1).max() < 0.9
