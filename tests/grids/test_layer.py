"""The bases are the textbook's, the layer has the Jacobian it claims, and kernels stay exact."""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import fft

import hmckit
from hmckit import Params
from hmckit.dynamics import maps, metrics
from hmckit.dynamics.maps import GridLayer, bases, stacks
from hmckit.dynamics.maps.bases import BasisKind
from hmckit.dynamics.maps.grid_layer import NODE_DISTANCE, Rescaling, features
from hmckit.grids.plan import Grid, GridPlan
from tests.driver.test_kit import MALA
from tests.exactness import assert_exact, skewed

SITES, COSINE, PERIODIC = BasisKind


def hartley(x, axis=-1):
    coefficients = fft.fft(x, axis=axis, norm="ortho")
    return coefficients.real - coefficients.imag


def cosine(x, axis=-1):
    return fft.dct(x, axis=axis, norm="ortho")


def poor_layer(plan, kinds, seed=0):
    """A layer that has nothing to do with any target."""
    rng = np.random.default_rng(seed)
    d = plan.dimension
    scalars = np.array(plan.scalars, np.int32)
    is_mode = ~np.isin(np.arange(d), scalars)
    coarse_modes = np.flatnonzero(is_mode)[:2].astype(np.int32)
    # All modes tend to widen with a scalar, so the log determinant is far from constant.
    widening = np.repeat([0.4, -0.4], scalars.size)[:, None]

    def rescaling(columns):
        directions, _ = np.linalg.qr(columns)
        return Rescaling(directions.T, rng.uniform(-0.5, 0.3, columns.shape[1]))

    return GridLayer(
        pieces=plan.pieces([np.array(of_axes) for of_axes in kinds], np.float64),
        scalars=scalars,
        mixing=rescaling(rng.standard_normal((scalars.size, scalars.size))),
        stiff=rescaling(rng.standard_normal((d, 2)) * is_mode[:, None]),
        coarse_modes=coarse_modes,
        coarse=rescaling(rng.standard_normal((2, 2))),
        mean=0.5 * rng.standard_normal(d),
        log_sd=0.2 * rng.standard_normal(d),
        log_sd_changes=rng.normal(widening, 0.2, (2 * scalars.size, d)) * is_mode,
        offset=0.3 * rng.standard_normal(d) * is_mode,
        shifts=0.5 * rng.standard_normal((2 * scalars.size, d)) * is_mode,
    )


LAYERS = {
    "no scalars": poor_layer(GridPlan((Grid(0, 0, (3, 4)),), (), 12), [[PERIODIC, COSINE]]),
    # Coordinates 131 and 132 are neither scalars nor in a grid.
    "two scalars and two grids": poor_layer(
        GridPlan((Grid(1, 1, (130,)), Grid(3, 133, (2, 3, 2))), (0, 145), 146),
        [[COSINE], [SITES, PERIODIC, COSINE]],
    ),
}


@pytest.mark.parametrize("size", [1, 2, 7, 128, 129, 130, 256])
@pytest.mark.parametrize(
    ("kind", "transform"), [(SITES, np.array), (COSINE, cosine), (PERIODIC, hartley)]
)
def test_a_basis_is_orthonormal_and_is_the_known_transform(size, kind, transform):
    basis = bases.make_basis(np.int32(kind), size, np.float64)
    identity = np.eye(size)
    matrix = basis.to_modes(identity)
    np.testing.assert_allclose(matrix, transform(identity), atol=1e-12)
    np.testing.assert_allclose(matrix @ matrix.T, identity, atol=1e-12)
    np.testing.assert_allclose(basis.to_sites(identity), matrix.T, atol=1e-12)


def test_each_axis_has_its_own_basis_which_a_program_may_choose():
    shape = (2, 131, 5)
    size = math.prod(shape)
    plan = GridPlan((Grid(1, 2, shape),), (), size + 3)
    x = np.random.default_rng(0).standard_normal(plan.dimension).astype(np.float32)
    field = x[2:-1].reshape(shape)

    @jax.jit
    def there_and_back(kinds):
        pieces = plan.pieces([kinds], np.float32)
        modes = bases.to_modes(pieces, x)
        return modes, bases.to_sites(pieces, modes)

    for kinds, expected in [
        ([SITES, COSINE, PERIODIC], hartley(cosine(field, 1), 2)),
        ([COSINE, PERIODIC, SITES], hartley(cosine(field, 0), 1)),
    ]:
        modes, back = there_and_back(np.array(kinds))
        assert modes.dtype == back.dtype == np.float32
        np.testing.assert_allclose(modes, [*x[:2], *expected.ravel(), x[-1]], atol=1e-5)
        np.testing.assert_allclose(back, x, atol=1e-5)


def test_each_feature_is_one_at_its_own_node_alone():
    values, _ = features(NODE_DISTANCE * np.array([[1.0], [-1.0], [0.0]]))
    np.testing.assert_allclose(values, np.eye(3, 2), atol=1e-12)


@pytest.mark.parametrize("name", LAYERS)
def test_the_inverse_jacobian_and_gradients_agree_with_autodiff(name):
    layers = (LAYERS[name],)
    rng = np.random.default_rng(1)
    z, of_user = 2 * rng.standard_normal((2, 3, layers[0].mean.size))
    x, log_determinant, pullback = maps.to_user(layers, z)
    assert isinstance(x, np.ndarray)
    back, inverse_log_determinant, inverse_pullback = maps.to_straight(layers, x)
    np.testing.assert_allclose(back, z, atol=1e-10)
    np.testing.assert_allclose(inverse_log_determinant, -log_determinant, atol=1e-10)

    @jax.jit
    def derivatives(z):
        return jax.jacfwd(lambda z: maps.to_user(layers, z)[:2])(z)

    jacobian, of_determinant = map(np.array, zip(*map(derivatives, z), strict=True))
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(jacobian)[1], atol=1e-9)
    of_straight = np.einsum("ni,nij->nj", of_user, jacobian) + of_determinant
    for found, expected in [
        (pullback(of_user), of_straight),
        (maps.straighten(layers, x, 0.0, of_user)[2], of_straight),
        (inverse_pullback(of_straight), of_user),
        (maps.restore(layers, z, 0.0, of_straight)[2], of_user),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("traced", [False, True])
def test_a_switched_layer_keeps_its_form_and_is_itself_or_the_identity(name, traced):
    layers = metrics.in_dtype((LAYERS[name],), np.float32)
    switched = jax.jit(maps.switched) if traced else maps.switched
    chex.assert_trees_all_equal(switched(layers, True), layers)
    assert not maps.is_identity(layers)

    broken = jax.tree.map(lambda x: x * np.nan if x.dtype.kind == "f" else x, layers)
    points = np.random.default_rng(0).normal(0, 100, (2, layers[0].mean.size)).astype(np.float32)
    off = jax.device_get(switched(broken, False))
    chex.assert_trees_all_equal_shapes_and_dtypes(off, layers)
    assert maps.is_identity(off)
    for carry in (maps.straighten, maps.restore):
        moved, logdensity, gradients = carry(off, points, 0.0, points + 1)
        np.testing.assert_array_equal(moved, points)
        np.testing.assert_array_equal(logdensity, 0)
        np.testing.assert_array_equal(gradients, points + 1)


def assert_exact_under_a_poor_layer(kernel, step_size, length):
    layer = poor_layer(GridPlan((Grid(1, 1, (3,)),), (0,), 4), [[COSINE]])
    metric = metrics.Straightened((layer,), metrics.diagonal(np.linspace(0.7, 1.2, 4)))
    assert_exact(kernel, Params(step_size, length, metric), d=4, num_chains=10_000)


def test_a_built_in_kernel_stays_exact():
    assert_exact_under_a_poor_layer(hmckit.mams(skewed), 1.0, 2.5)


@pytest.mark.slow
def test_a_users_kernel_stays_exact_but_not_without_the_jacobian(monkeypatch):
    assert_exact_under_a_poor_layer(MALA.build(skewed), 0.8, 1.0)

    def without_jacobian(*arguments, cross=stacks.cross):
        crossing = cross(*arguments)
        return crossing._replace(log_determinant=jnp.zeros_like(crossing.log_determinant))

    monkeypatch.setattr(stacks, "cross", without_jacobian)
    with pytest.raises(AssertionError, match="the law changed"):
        assert_exact_under_a_poor_layer(MALA.build(skewed), 0.8, 1.0)
