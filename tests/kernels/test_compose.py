import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from hmckit import Params, billiard, compose, hmc, mams, mclmc, random_walk, refresh
from tests.exactness import assert_exact, skewed, step_chains
from tests.marks import exhaustive


@pytest.mark.usefixtures("precision")
def test_random_walk_is_exact():
    assert_exact(random_walk(skewed), Params(0.8, 3), num_chains=15_000)


@pytest.mark.slow
@pytest.mark.usefixtures("precision")
def test_kernels_with_different_padding_compose_exactly():
    kernel = compose(mams(skewed), compose(billiard(skewed), random_walk(skewed)))
    params = Params(0.8, 1.5), (Params(1.0, 1), Params(1.0, 1))
    assert_exact(kernel, params, d=1, num_chains=10_000, num_steps=3)


def cached_walk(logdensity):
    """A guided walk. It keeps a cache beside its direction, which starts from a constant."""

    def init(key, position):
        value, gradient = jax.value_and_grad(logdensity)(position)
        direction = jnp.sign(jax.random.normal(key, dtype=value.dtype)) * np.ones(3, value.dtype)
        return hmckit.State(position, value, gradient, 0 * gradient, extra=(direction, value))

    def step(key, state, params):
        (noise_key, key), (direction, cached) = jax.random.split(key), state.extra
        noise = abs(jax.random.normal(noise_key, (3,), cached.dtype))
        new = init(key, state.position + params.step_size * direction * noise)
        new = new._replace(extra=(direction, new.logdensity))
        turned = state._replace(extra=(-direction, cached))
        return hmckit.accept(key, new.logdensity - cached, new, turned)

    return hmckit.Kernel(init, step)


@pytest.mark.slow
@pytest.mark.parametrize("nested", [exhaustive(False), True])
def test_a_parts_own_cache_follows_the_moves_of_the_others(nested):
    walk, params = cached_walk(skewed), Params(0.8)
    walk, params = (compose(walk), (params,)) if nested else (walk, params)
    assert_exact(compose(hmc(skewed), walk), (Params(0.5, 1.5), params), num_chains=15_000)


def test_memory_that_starts_at_a_constant_is_not_taken_for_a_cache():
    @jax.jit
    def init(key, position):
        state = hmc(skewed).init(key, position)
        return state._replace(extra=(jnp.asarray(np.zeros(2)), state.logdensity))

    def count(key, state, params):
        return state._replace(extra=(state.extra[0] + 1, state.extra[1])), hmckit.Info(
            energy=state.extra[0][0]
        )

    kernel = compose(hmc(skewed), hmckit.Kernel(init, count))
    infos = step_chains(kernel, 2 * (Params(0.3),), np.ones((1, 3)))[1]
    assert infos.parts[1].energy.tolist() == [[0, 1, 2, 3]]


def test_a_parts_transform_sees_its_own_extra():
    def update(tuning, params, state, info):
        direction, _ = state.extra
        return params._replace(length=abs(direction).sum()), tuning

    reads = hmckit.Adaptation(lambda *_: (), update, lambda _, params: params)
    kernel, key = compose(hmc(skewed), cached_walk(skewed)), jax.random.key(0)
    tuners, state = (hmckit.adapt.dual_averaging(), reads), kernel.init(key, jnp.ones(3))
    assert hmckit.warmup(key, kernel, state, Params(0.5), tuners, 3).params[1].length == 3


def test_each_kernel_keeps_its_jitter_and_its_momentum():
    def flat(x):
        return 0.0 * jnp.sum(x)

    starts, long, straight = np.zeros((1, 2)), Params(0.1, 2.0), Params(0.1, np.inf)
    alone = step_chains(hmc(flat), long, starts)[1]
    kernel = compose(mclmc(flat), hmc(flat))
    first = jax.vmap(lambda key: kernel.init(jax.random.split(key)[0], starts[0]))
    states, infos = step_chains(kernel, (straight, long), starts)
    assert np.array_equal(infos.num_gradients, alone.num_gradients + 2)
    assert states.num_draws == 4
    direction = first(jax.random.split(jax.random.key(1), 1)).extra[0][0]
    np.testing.assert_allclose(states.extra[0][0], direction)


def test_a_weighted_partner_spoils_the_weight_loudly():
    kernel = compose(mclmc(skewed, weighted=True), random_walk(skewed))
    assert np.isnan(step_chains(kernel, 2 * (Params(0.1),), np.ones((1, 2)), 1)[1].log_weight).all()


def test_bad_input_is_refused():
    with pytest.raises(TypeError, match="separate arguments"):
        compose([hmc(skewed)])
    kernel = compose(hmc(skewed), hmc(skewed), hmc(skewed))
    with pytest.raises(TypeError, match="tuple of 3 Params"):
        kernel.step(0, kernel.init(0, np.ones(2)), Params(0.1))


def test_gibbs_is_exact_with_refresh_and_not_without():
    # λ ~ Gamma(5, rate 5) and x | λ ~ N(0, I/λ). Each chain starts at an exact draw.
    def chain(key, refreshes):
        def sweep(state, key):
            gibbs_key, step_key = jax.random.split(key)
            squares = jnp.sum(state.position**2)
            # Twice a Gamma(6) variable is χ² with 12 degrees of freedom.
            lam = jnp.sum(jax.random.normal(gibbs_key, (12,)) ** 2) / (10 + squares)

            def conditional(x):
                return -0.5 * lam * jnp.sum(x**2)

            state = jax.lax.cond(refreshes, lambda: refresh(conditional, state), lambda: state)
            return hmc(conditional).step(step_key, state, Params(0.5, 1.5))[0], lam

        start_key, run_key = jax.random.split(key)
        noise = jax.random.normal(start_key, (12,))
        x = noise[:2] / jnp.sqrt(jnp.mean(noise[2:] ** 2))
        state = hmc(lambda x: -0.5 * jnp.sum(x**2)).init(start_key, x)
        return jax.lax.scan(sweep, state, jax.random.split(run_key, 20))[1][-1]

    keys, error = jax.random.split(jax.random.key(0), 10_000), np.sqrt(0.2 / 10_000)
    run = jax.jit(jax.vmap(chain, (0, None)))
    assert abs(run(keys, True).mean() - 1) < 4 * error < abs(run(keys, False).mean() - 1)
