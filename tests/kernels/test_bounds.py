import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from hmckit import Params, hmc, integrators, metrics
from tests.exactness import LIMIT, step_chains, worst_z_score

LOWER, UPPER = np.array([0.5, -1.0, -np.inf]), np.array([0.7, np.inf, 0.3])
CASES = {
    "diagonal": (metrics.Diagonal(np.array([1.0, 0.7, 1.2])), integrators.yoshida),
    "dense": (metrics.Dense(np.eye(3) + 0.4 * np.tri(3, k=-1)), integrators.leapfrog),
}


def normal_inside(x):
    return jnp.where(jnp.all((x >= LOWER) & (x <= UPPER)), -0.5 * jnp.sum(x**2), jnp.nan)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.usefixtures("precision")
def test_a_truncated_normal_is_kept(case):
    metric, integrator = CASES[case]
    law = stats.truncnorm(LOWER, UPPER)
    starts = law.ppf(np.random.default_rng(0).random((10_000, 3)))
    kernel = hmc(normal_inside, bounds=(LOWER, UPPER), integrator=integrator)
    states, infos = step_chains(kernel, Params(0.5, 1.5, metric), starts)
    assert infos.acceptance.mean() > 0.6 and not infos.diverged.any()
    assert worst_z_score(law.cdf(states.position)) < LIMIT


def test_pytree_bounds_hold_in_single_precision():
    kernel = hmc(lambda q: -q["rate"] - jnp.sum(q["x"] ** 2), bounds=({"rate": 0}, None))
    start = {"rate": np.ones(2000, np.float32), "x": np.ones((2000, 2), np.float32)}

    def chain(key, start):
        def step(state, key):
            return kernel.step(key, state, Params(0.2, 1.5))

        return jax.lax.scan(step, kernel.init(key, start), jax.random.split(key, 20))[0].position

    end = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 2000), start)
    assert end["rate"].dtype == np.float32 and end["x"].min() < 0
    assert stats.kstest(end["rate"], "expon").pvalue > 1e-4


def test_bad_bounds_fail_early():
    with pytest.raises(TypeError, match="pair"):
        hmc(normal_inside, bounds=0)
    with pytest.raises(ValueError, match="lower < upper"):
        hmc(normal_inside, bounds=(1, 1))
    with pytest.raises(ValueError, match="start is outside"):
        hmc(normal_inside, bounds=(LOWER, UPPER)).init(jax.random.key(0), np.zeros(3))
