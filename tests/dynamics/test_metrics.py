import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hmckit import metrics


def matrix(apply, d):
    return np.stack([apply(jnp.asarray(column)) for column in np.eye(d)], axis=1)


@given(st.integers(0, 1000))
def test_each_metric_is_a_square_root_of_its_inverse_mass(seed):
    rng, d = np.random.default_rng(seed), 4
    variances, eigenvalues = np.exp(3 * rng.normal(size=d)), np.exp(rng.normal(size=2))
    vectors, root = np.linalg.qr(rng.normal(size=(d, 2)))[0], np.diag(np.sqrt(variances))
    full = root @ (np.eye(d) + vectors @ np.diag(eigenvalues - 1) @ vectors.T) @ root
    for metric, expected in [
        (metrics.diagonal({"a": variances[0], "b": variances[1:]}), np.diag(variances)),
        (metrics.dense(full), full),
        (metrics.low_rank(variances, vectors, eigenvalues), full),
    ]:
        s = matrix(metric.apply, d)
        np.testing.assert_allclose(s @ s.T, expected, rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(matrix(metric.apply_transpose, d), s.T, atol=1e-12)
        np.testing.assert_allclose(metrics.marginal_variances(metric), np.diag(expected))


def test_dense_momenta_have_the_mass_as_covariance():
    # A whitened momentum z stands for the momentum S⁻ᵀz.
    inverse = np.linalg.inv(matrix(metrics.dense([[4, 1.8], [1.8, 1]]).apply_transpose, 2))
    np.testing.assert_allclose(inverse @ inverse.T, [[1.316, -2.368], [-2.368, 5.263]], atol=1e-3)
