"""Programs that are compiled as one native function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

from hmckit.driver.devices import merging
from hmckit.driver.devices.placement import choose_placement
from hmckit.driver.devices.programs import Inputs, Program
from tests.driver.support import sample_normal

X = np.linspace(0.1, 0.9, 12)
GROUPS = np.arange(40) % 12


def special_functions(x):
    functions = special.gammaln, special.digamma, special.log_ndtr, special.i0e, special.erfinv
    return sum(f(x).sum() for f in functions) + special.gammainc(x + 1, x).sum()


def recursion(x):
    def step(level, shock):
        return jax.lax.cond(shock > 0.5, jnp.tanh, jnp.sin, level + shock), level

    return jnp.cumsum(jax.lax.scan(step, x[0], x)[1]).max() + special.logsumexp(x)


DENSITIES = {
    "special": (special_functions, True),
    "recursion": (recursion, True),
    "indexed": (lambda x: jnp.sum(x[GROUPS] ** 2) + jnp.prod(jnp.outer(x, x) @ x), None),
    "sorted": (lambda x: jnp.sort(x) @ X, False),
    "cholesky": (lambda x: jnp.linalg.cholesky(jnp.eye(12) + jnp.outer(x, x)).sum(), False),
    "large": (lambda x: jnp.sin(jnp.outer(x, jnp.arange(2.0**14))).mean(), False),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_merging_changes_no_value_and_survives_arguments_that_are_never_read(name):
    density, merges = DENSITIES[name]

    def climb(x, shared, _):
        def step(_, carry):
            return carry[0] + 1e-4 * jax.grad(density)(carry[0]), carry[1]

        return jax.lax.fori_loop(0, shared[0], step, (x, shared[1]))[0], None, None

    inputs = Inputs(X, (np.int32(3), np.ones(3), np.zeros(0), np.bool_(True)))
    placement = choose_placement("sequential", None, 1, 12, False)
    merged, plain = (Program(placement, climb, inputs, may_merge=flag) for flag in (True, False))
    np.testing.assert_allclose(merged(*inputs).each - X, plain(*inputs).each - X, rtol=1e-8)
    if merges is not None:  # whether an index's gradient can merge depends on the version of JAX
        assert merging.can_merge(jax.make_jaxpr(climb)(*inputs)) == merges
    if merges:
        assert merging.MARK in merged.compile().result().as_text()


def test_the_default_samplers_loop_is_merged(monkeypatch):
    loops, on_groups = set(), Program.on_groups

    def noting(program, each, shared, rings=(), threads=False):
        loops.update([program] if rings else [])
        return on_groups(program, each, shared, rings, threads)

    monkeypatch.setattr(Program, "on_groups", noting)
    sample_normal()
    (loop,) = loops
    assert "xla_cpu_small_call" in loop.compile().result().as_text()
