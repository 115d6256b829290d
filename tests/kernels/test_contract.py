"""What every kernel promises, checked by one body of tests."""

import re
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import hmckit
from hmckit import Params, metrics


def composed(logdensity):
    both = hmckit.compose(hmckit.hmc(logdensity), hmckit.random_walk(logdensity))
    return hmckit.Kernel(both.init, lambda key, state, p: both.step(key, state, (p, p)))


NAMES = ["hmc", "nuts", "fdhmc", "mams", "mclmc", "mchmc", "adaptive_step_hmc", "billiard"]
KERNELS = {name: getattr(hmckit, name) for name in [*NAMES, "random_walk"]} | {"compose": composed}
KERNELS |= {f"{name} halving": partial(KERNELS[name], max_halvings=3) for name in ("mams", "nuts")}
every_kernel = pytest.mark.parametrize("make", KERNELS.values(), ids=KERNELS)
KEY = jax.random.key(0)


def logdensity(position):
    return sum(jnp.sum(2 * x - jnp.exp(x)) for x in jax.tree.leaves(position))


def tree(dtype):
    return {"a": jnp.full((), 0.3, dtype), "b": [jnp.linspace(-0.5, 1, 2, dtype=dtype)[None]]}


def types(values):
    return jax.tree.map(lambda x: (x.shape, x.dtype, x.weak_type), values)


@every_kernel
def test_float32_pytrees_under_jit_and_vmap_trace_once(make):
    chex.clear_trace_counter()
    kernel = make(chex.assert_max_traces(logdensity, n=2 if make is composed else 1))
    keys = jax.random.split(KEY, 16)
    step = jax.jit(jax.vmap(chex.assert_max_traces(kernel.step, n=1), (0, 0, None)))
    with jax.numpy_dtype_promotion("strict"):
        first = jax.jit(jax.vmap(kernel.init, (0, None)))(keys, tree(jnp.float32))
        states, _ = step(keys, first, Params(0.3, 2.0))
        states, infos = step(keys[::-1], states, Params(0.25, 3.0))

    assert types(states) == types(first)
    assert states.position["a"].dtype == infos.acceptance.dtype == jnp.float32
    assert len(np.unique(states.position["a"])) > 8
    assert ((infos.acceptance >= 0) & (infos.acceptance <= 1) & ~infos.diverged).all()
    values, gradients = jax.vmap(jax.value_and_grad(logdensity))(states.position)
    np.testing.assert_allclose(states.logdensity, values, atol=1e-4)
    np.testing.assert_allclose(states.gradient["b"][0], gradients["b"][0], atol=1e-4)


class WithAndWithoutJit(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_step_gives_the_same_draw(self):
        for name in ("hmc", "mclmc"):  # one with a loop, and one without
            kernel, params = KERNELS[name](logdensity), Params(0.3, 2.0)
            state = self.variant(kernel.init)(KEY, tree(jnp.float64))
            after, _ = self.variant(kernel.step)(KEY, state, params)
            expected, _ = jax.jit(kernel.step)(KEY, state, params)
            chex.assert_trees_all_close(after, expected, atol=1e-10)
            assert types(after) == types(state) and after.position["a"] != state.position["a"]

    @chex.variants(with_jit=True, without_jit=True)
    def test_refresh_renews_the_cache_and_nothing_else(self):
        def tempered(position):
            return logdensity(position) / 2

        state = hmckit.mchmc(logdensity).init(KEY, tree(jnp.float32))
        state = state._replace(num_draws=jnp.int32(7))
        fresh = self.variant(partial(hmckit.refresh, tempered))(state)
        gradient = jax.tree.map(lambda g: g / 2, state.gradient)
        expected = state._replace(logdensity=state.logdensity / 2, gradient=gradient)
        chex.assert_trees_all_close(fresh, expected, rtol=1e-5)
        assert types(fresh) == types(state)


@every_kernel
def test_a_metric_is_a_change_of_variables(make):
    direction = np.array([[2.0], [-1.0], [2.0]]) / 3
    each = [
        metrics.diagonal(np.array([0.5, 2.0, 4.0])),
        metrics.dense(np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.3], [0.1, -0.3, 0.7]])),
        metrics.low_rank(np.array([0.5, 2.0, 4.0]), direction, np.array([3.0])),
    ]

    # One compiled program serves all three: each is used where its index is chosen.
    class Chosen:
        dimension = 3

        def __init__(self, index):
            self.index = index

        def apply(self, p):
            return jnp.stack([m.apply(p) for m in each])[self.index.astype(int)]

        def apply_transpose(self, g):
            return jnp.stack([m.apply_transpose(g) for m in each])[self.index.astype(int)]

    jax.tree_util.register_pytree_node(Chosen, lambda c: ([c.index], None), lambda _, x: Chosen(*x))
    each.append(metrics.diagonal(np.ones(3)))
    start, keys = jnp.array([0.3, -0.5, 1.0]), jax.random.split(KEY, 8)

    @jax.jit
    def whitened_end(root, index):
        inverse, params = jnp.linalg.inv(root), Params(0.2, 2.0, Chosen(index))
        kernel = make(lambda x: logdensity(inverse @ x))

        def end(key):
            return inverse @ kernel.step(key, kernel.init(key, root @ start), params)[0].position

        return jax.lax.map(end, keys)

    roots = [np.stack([m.apply(column) for column in np.eye(3)], axis=1) for m in each]
    *ends, plain = [whitened_end(root, np.float64(i)) for i, root in enumerate(roots)]
    assert not np.allclose(plain, start)
    np.testing.assert_allclose(ends, [plain] * 3, atol=1e-6)


@every_kernel
def test_gradient_count_is_honest_and_nan_is_refused(make):
    calls = []

    def counted(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return jnp.sum(jnp.log(1 - x**2))

    kernel = make(counted)
    state, step = jax.jit(kernel.init)(KEY, jnp.array([0.1, -0.2, 0.3])), jax.jit(kernel.step)
    jax.effects_barrier()
    calls.clear()
    _, info = step(KEY, state, Params(0.1, 2.0))
    jax.effects_barrier()
    # The default σ adds a Hessian-vector product to each evaluation.
    assert info.num_gradients == len(calls) * (2 if make is hmckit.adaptive_step_hmc else 1) > 0

    after, info = step(KEY, state, Params(1000.0, 3000.0))
    assert np.isfinite(after.logdensity) and (abs(after.position) < 1).all()
    if make is not hmckit.billiard:  # which has no step to be too long
        assert info.diverged and info.acceptance == 0
        np.testing.assert_array_equal(after.position, state.position)


@every_kernel
def test_lowers_for_accelerators_in_full_precision(make):
    position = tree(jnp.float32)
    kernel = make(lambda x: logdensity(x) + jnp.sum(x["b"][0].T @ x["b"][0]))

    def one_step(key, position, factor):
        params = Params(0.3, 2.0, metrics.Dense(factor))
        return kernel.step(key, kernel.init(key, position), params)[0].position

    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(one_step), platforms=["cuda", "tpu"])
        text = export(KEY, position, jnp.eye(3, dtype=jnp.float32)).mlir_module()
    products = [line for line in text.splitlines() if "dot_general" in line and " = " in line]
    products = [line for line in products if "stablehlo." in line]
    assert products and all("HIGHEST" in line for line in products)
    assert "callback" not in text and "f64" not in text


def test_a_precision_that_the_user_chose_is_kept():
    def precisions(product):
        def density(x):
            return jnp.sum(product(x, x))

        def both(x):
            return hmckit.refresh(density, hmckit.hmc(density).init(KEY, x))

        text = str(jax.make_jaxpr(both)(jnp.eye(2, dtype=jnp.float32)))
        return set(re.findall(r"precision=\(?([\w.]+)", text))

    assert precisions(jnp.matmul) == precisions(jax.jit(jnp.matmul)) == {"Precision.HIGHEST"}
    assert precisions(partial(jnp.matmul, precision="default")) == {"Precision.DEFAULT"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions(jnp.matmul) == {"Precision.HIGH"}


@pytest.mark.parametrize("name", ["hmc", "nuts halving"])
def test_an_infinite_density_is_refused_and_told_from_a_wall(name):
    kernel = KERNELS[name](lambda x: jnp.where(x == 0, 0.0, jnp.inf))
    state, info = kernel.step(KEY, kernel.init(KEY, 0.0), Params(1.0, 1.0))
    assert state.position == 0 and info.diverged and info.energy_error == -np.inf


@every_kernel
def test_traces_inside_shard_map_for_one_dimension(make):
    kernel, chains = make(logdensity), PartitionSpec("chains")
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("chains",))

    @partial(jax.shard_map, mesh=mesh, in_specs=chains, out_specs=chains)
    @jax.vmap
    def chain(key, position):
        return hmckit.run(key, kernel, kernel.init(key, position), Params(0.3, 1.0), 5)[1][0]

    assert jax.eval_shape(chain, jax.random.split(KEY, 4), jnp.zeros(4)).shape == (4, 5)


@pytest.mark.parametrize("name", ["nuts", "fdhmc"])
def test_reaching_the_cap_is_reported(name):
    cap = {"max_depth": 3} if name == "nuts" else {"max_steps": 7}
    kernel = getattr(hmckit, name)(logdensity, **cap)
    _, info = jax.jit(kernel.step)(KEY, kernel.init(KEY, jnp.ones(2)), Params(1e-7, 1.0))
    assert info.capped and info.num_gradients == 7 and not info.diverged
    assert name == "nuts" or info.acceptance == 0


def test_numbers_integers_and_numpy_arrays_are_positions():
    kernel = hmckit.hmc(logdensity)
    state = kernel.init(KEY, {"a": 0, "b": 1.0, "c": np.arange(2)})
    after, _ = jax.jit(kernel.step)(KEY, state, Params(1, 2))
    assert types(after) == types(state)
    assert after.position["c"].dtype == jnp.float64


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hmckit.hmc(lambda x: x).init(KEY, jnp.ones(2)), "must return a scalar"),
        (lambda: hmckit.hmc(logdensity).init(KEY, {"a": "one"}), "a is 'one'"),
        (lambda: hmckit.hmc(logdensity, integrator=(0.3, 1, 0.7)), "same backward"),
        (lambda: hmckit.hmc(logdensity, max_steps=0), "max_steps must be at least 1"),
        (lambda: hmckit.fdhmc(logdensity, integrator=hmckit.integrators.yoshida), "leapfrog"),
        (lambda: hmckit.refresh(logdensity, jnp.ones(2)), "must be a hmckit.State"),
        (lambda: hmckit.refresh(logdensity, hmckit.State(*[np.ones(4)] * 5)), "under jax.vmap"),
        (lambda: metrics.dense(np.ones((2, 2)) - np.eye(2)), "not positive definite"),
        (lambda: metrics.diagonal(np.array([1.0, 0.0])), "positive"),
        (lambda: metrics.low_rank(np.ones(2), np.ones((2, 1)), np.ones(1)), "orthonormal"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
