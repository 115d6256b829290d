"""The gradient check names a wrong leaf, and raises no false alarm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hmckit.tracing import gradient_mismatch

RNG = np.random.default_rng(0)
DESIGN, LABELS = RNG.normal(size=(5000, 6)), RNG.choice([-1.0, 1.0], 5000)
SMOOTH = {
    "normal": lambda x: -0.5 * x @ x,
    "quartic": lambda x: -jnp.sum(x**4),
    "cauchy": lambda x: -jnp.log1p(x**2).sum(),
    "laplace": lambda x: -abs(x).sum(),
    "narrow": lambda x: -0.5e8 * x @ x,
    "wide": lambda x: -0.5e-8 * x @ x,
    "logistic": lambda x: jax.nn.log_sigmoid(LABELS * (DESIGN @ x)).sum(),
}
AWKWARD = {
    "root": lambda x: -jnp.sqrt(abs(x)).sum(),
    "jump": lambda x: -0.5 * x @ x + 3.0 * (x > 0).sum(),
    "stairs": lambda x: -jnp.floor(10 * abs(x)).sum(),
    "sloping stairs": lambda x: -0.5 * x @ x - jnp.floor(100 * x).sum() / 10,
    "huge constant": lambda x: 1e7 - 0.5 * x @ x,
    "cancelled constant": lambda x: jax.lax.optimization_barrier(1e5 - x @ x) - 1e5 - x.sum(),
    "edge": lambda x: jnp.where((x >= 0).all(), -x.sum(), -jnp.inf),
    "undefined": lambda x: jnp.sum(jnp.log(x) - x),
    "funnel": lambda x: -(x[0] ** 2) / 18 - 0.5 * jnp.sum(x[0] + x[1:] ** 2 * jnp.exp(-x[0])),
    "ripples": lambda x: -0.5 * x @ x + 0.1 * jnp.sin(1000 * x).sum(),
    "badly scaled": lambda x: -jnp.sum(jnp.cosh(x * 10.0 ** np.arange(-6, 6, 2))),
    "flat": lambda x: 0.0 * x[0],
}
SIZES = [1, 3, 2]


def batched(density, factor=1.0):
    program = jax.jit(jax.vmap(jax.value_and_grad(density)))

    def value_and_gradient(points):
        values, gradients = map(np.asarray, program(points))
        return values, gradients * np.asarray(factor, points.dtype)

    return value_and_gradient


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", SMOOTH | AWKWARD)
def test_no_false_alarms(name, dtype):
    rng = np.random.default_rng(1)
    # Far out, float32 blurs fine stairs into a slope, which their gradient really does miss.
    far = [] if "stairs" in name and dtype == np.float32 else [30, 1e6]
    starts = [s * rng.uniform(-2, 2, 6) for s in (0, 1e-6, 1e-2, 1, 1, *far) for _ in range(8)]
    with jax.enable_x64(dtype == np.float64):
        function = batched((SMOOTH | AWKWARD)[name], 1.01)  # as from a numerical solver
        for start in [*starts, *np.abs(starts), np.ones(6)]:
            assert gradient_mismatch(function, start.astype(dtype), SIZES) == (-1, 240)


@pytest.mark.parametrize("factor", [0.5, 0, -1, 1.5])
@pytest.mark.parametrize("name", SMOOTH)
def test_the_wrong_leaf_is_named(name, factor):
    function = batched(SMOOTH[name], np.repeat([1, factor, 1], SIZES))
    for start in [np.zeros(6), *np.random.default_rng(2).uniform(-2, 2, (10, 6))]:
        assert gradient_mismatch(function, start.astype(np.float32), SIZES)[0] == 1


@pytest.mark.parametrize("wrong", [-1, 0, 37, 69])
def test_many_leaves_in_numpy_and_under_jit(wrong):
    factors = np.where(np.arange(70) == wrong, 0.5, 1).astype(np.float32)[None]

    def check(x):
        return gradient_mismatch(lambda x: (-0.5 * (x * x).sum(1), -x * factors), x, [1] * 70)[0]

    start = np.where(factors[0] < 1, 1, 0.1).astype(np.float32)
    assert check(start) == jax.jit(check)(start) == wrong
