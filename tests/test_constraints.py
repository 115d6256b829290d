from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from hmckit import constraints as c

INF = np.inf
MIXED = c.interval([0, -INF, -INF, 1, -2, 0], [1, 2, INF, INF, 0, 5])
ALL = [c.positive, c.lower_bound(np.arange(6)), c.upper_bound(-1), c.interval(-1, 3), MIXED]
ALL += [c.lower_bound([0, -INF] * 3), c.ordered, c.positive_ordered, c.simplex, c.corr_cholesky]
each_constraint = pytest.mark.parametrize("constraint", ALL, ids=repr)


@each_constraint
def test_log_jacobian_and_its_gradient_match_autodiff(constraint):
    def entries(free):
        value = c.constrain(free, constraint)
        return value[np.tril_indices(4, -1)] if constraint == c.corr_cholesky else value[:6]

    def expected(free):
        return jnp.linalg.slogdet(jax.jacfwd(entries)(free))[1]

    wrapped = c.wrap(lambda x: 0.0, constraint)
    free = np.array([0.3, -1.2, 0.0, 2.0, -0.4, 0.0])

    @jax.jit
    def run(free):
        back = c.unconstrain(c.constrain(free, constraint), constraint)
        return jax.value_and_grad(wrapped)(free), expected(free), back

    (value, gradient), reference, back = run(free)
    differences = [(wrapped(free + h) - wrapped(free - h)) / 2e-5 for h in 1e-5 * np.eye(6)]
    np.testing.assert_allclose([value, wrapped(free)], reference, atol=1e-12)
    np.testing.assert_allclose(gradient, differences, atol=1e-7)
    np.testing.assert_allclose(back, free, atol=1e-12)
    assert wrapped(np.stack([free, -free])) == pytest.approx(wrapped(free) + wrapped(-free))


@each_constraint
@given(free=arrays(float, (2, 3, 6), elements=st.floats(-6, 6)))
def test_round_trip_on_batches(constraint, free):
    value = c.constrain(free, constraint)
    back = c.unconstrain(value, constraint)  # this also checks the support
    assert isinstance(value, np.ndarray) and isinstance(back, np.ndarray)
    np.testing.assert_allclose(back, free, atol=1e-8)
    np.testing.assert_allclose(value[1, 2], c.constrain(free[1, 2], constraint))


def test_float32_is_accurate_far_out():
    free = [np.array([30, -30, 100 if k == MIXED else 12, -15, 25, 0], np.float32) for k in ALL]
    wrapped = c.wrap(lambda x: 0.0, ALL)
    values, (log_jacobian, gradient) = jax.jit(
        lambda u: (c.constrain(u, ALL), jax.value_and_grad(wrapped)(u))
    )(free)
    wide = [u.astype(float) for u in free]
    assert log_jacobian.dtype == np.float32 and np.isfinite(gradient).all()
    assert log_jacobian == pytest.approx(wrapped(wide), rel=1e-5)
    for found in (values, c.constrain(free, ALL)):
        for value, exact in zip(found, c.constrain(wide, ALL), strict=True):
            assert value.dtype == np.float32
            np.testing.assert_allclose(value, exact, rtol=1e-4, atol=1e-35)


@pytest.mark.parametrize(
    ("constraint", "logdensity", "mean"),
    [
        (c.positive, lambda x, a: (a - 1) * np.log(x) - x, 2),
        (c.interval(0, 1), lambda x, a: (a - 1) * np.log(x) + 4 * np.log1p(-x), 2 / 7),
    ],
)
def test_gamma_and_beta_keep_their_means(constraint, logdensity, mean):
    grid = np.linspace(-12, 12, 101)
    weights = np.exp([c.wrap(logdensity, constraint)(u, 2) for u in grid])
    assert np.average(c.constrain(grid, constraint), weights=weights) == pytest.approx(mean)


class Layer(NamedTuple):
    bias: float
    scale: float


class Model(eqx.Module):
    layers: list
    noise: float
    unused: None = None


POSITION = {"a": 1, "a.b": 1.0, "model": Model([Layer(1.0, 1.0), Layer(1.0, 1.0)], 1.0)}
P = c.positive


@pytest.mark.parametrize(
    ("spec", "chosen"),
    [
        (None, []),
        ({}, []),
        (P, range(7)),
        ({"a": P}, [0]),
        ({"a.b": P}, [1]),
        ({"model": {"layers": {1: {"scale": P}}, "noise": P}}, [5, 6]),
        ({"model.layers[0].bias": P, "model": {"layers[1]": P}}, [2, 4, 5]),
        ({"a": None, "model": Model([Layer(None, P), P], None)}, [3, 4, 5]),
        ({"model.layers": None, "model": P}, [6]),
    ],
)
def test_ways_to_name_leaves(spec, chosen):
    resolved = c.resolve(spec, POSITION)
    assert {resolved} == {c.resolve(resolved, POSITION)}
    for form in (spec, resolved):
        free = c.unconstrain(POSITION, form)
        assert jax.tree.leaves(free) == [0 if i in chosen else 1 for i in range(7)]
        assert jax.tree.leaves(c.constrain(free, form)) == [1] * 7


def test_smallest_sizes_and_jax_leaves():
    position, spec = [np.ones(1), np.eye(1), jnp.ones(1)], [c.simplex, c.corr_cholesky, c.ordered]
    free = c.unconstrain(position, spec)
    assert [u.shape for u in free] == [(0,), (0,), (1,)] and isinstance(free[2], jax.Array)
    jax.tree.map(
        np.testing.assert_allclose, jax.jit(lambda u: c.constrain(u, spec))(free), position
    )


def test_equal_by_value_with_a_full_repr():
    assert {c.interval(np.zeros(2), 1), c.lower_bound(-0.0)} == {c.interval([0, 0], 1.0), P}
    assert len(set(ALL)) == len(set(map(repr, ALL))) == len(ALL)
    for constraint in [*ALL, c.upper_bound(np.linspace(0, 1, 2000))]:
        assert eval(repr(constraint), vars(c) | {"inf": INF}) == constraint


@pytest.mark.parametrize(
    ("constraint", "value"),
    [
        (P, 0.0),
        (P, [1, -1]),
        (P, np.nan),
        (c.upper_bound(1), 2),
        (c.interval(0, 1), 1),
        (c.ordered, [1, 1]),
        (c.positive_ordered, [-1, 1]),
        (c.simplex, [0.5, 0.6]),
        (c.simplex, [0, 1]),
        (c.corr_cholesky, [[1, 0], [0.5, 1]]),
        (c.corr_cholesky, [[0.8, 0.6], [0.6, 0.8]]),
        (c.corr_cholesky, [[1, 0], [0.6, -0.8]]),
    ],
)
def test_a_start_outside_the_support_names_its_leaf(constraint, value):
    with pytest.raises(ValueError, match=r"m\.tau is outside its support"):
        c.unconstrain({"m": {"tau": np.array(value)}}, {"m": constraint})


@pytest.mark.parametrize(
    ("position", "spec", "message"),
    [
        ({"mu": 0, "tau": 1}, {"tua": P}, "'tua', which is not in .* mu, tau"),
        ({"a": {"b": 1}, "a.b": 1}, {"a.b": P}, "ambiguous"),
        ({"a": [1]}, {"a": {0: P}, "a[0]": None}, "two different"),
        ({"a": np.ones(2)}, {"a": {0: P}}, r"'a\[0\]', which is not"),
        ({"a": 1}, {"a": "positive"}, "Use None or a constraint"),
        ({"a": 1}, {"a": c.interval}, "Use None or a constraint"),
        ({"a": [0.5, 0.5]}, c.simplex, "use np.array"),
        ({"a": np.ones((2, 3))}, c.corr_cholesky, r"a has shape \(2, 3\)"),
        ({"a": 1}, c.lower_bound([0, 0]), r"a has shape \(\)"),
    ],
)
def test_bad_specs(position, spec, message):
    with pytest.raises((TypeError, ValueError), match=message):
        c.unconstrain(position, spec)


def test_bad_bounds():
    for lower, upper in [(1, 1), ([0, 2], 1), (np.nan, 1), (None, 1)]:
        with pytest.raises(ValueError, match="below upper"):
            c.interval(lower, upper)
    with pytest.raises(TypeError, match="must be constants"):
        jax.jit(c.lower_bound)(0.0)
