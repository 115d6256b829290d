import jax
import numpy as np
import pytest
from scipy import stats

from hmckit import targets

COVARIANCE = np.array([[1, 2.7], [2.7, 9]])
SMALL = [
    targets.standard_normal(2),
    targets.gaussian([1, -2], [0.5, 3]),
    targets.gaussian([1, -2], COVARIANCE),
    targets.ill_conditioned_gaussian(4),
    targets.wishart_gaussian(4),
    targets.funnel(4, scale=0.8, slope=1.5),
    targets.rosenbrock(4),
    targets.bimodal(4),
    targets.symmetric_bimodal(4),
    targets.cauchy(4),
]


def assert_mean(values, expected):
    errors = values.std(axis=0) / np.sqrt(len(values))
    np.testing.assert_array_less(np.abs(values.mean(axis=0) - expected), 4.5 * errors)


@pytest.mark.parametrize("target", SMALL, ids=lambda target: target.name)
def test_density_draws_and_moments_agree(target):
    @jax.jit
    def draw(key):
        x = target.sample(key, 50_000)
        return x, jax.vmap(jax.grad(target.logdensity))(x)

    x, gradient = jax.device_get(draw(jax.random.key(0)))
    # Stein's identity, E[f·∇log p + ∇f] = 0, for f = 1 and for f = tanh of each coordinate.
    assert_mean(gradient, 0)
    f = np.tanh(x)[:, :, None]
    assert_mean(f * gradient[:, None] + (1 - f**2) * np.eye(target.dimension), 0)
    assert_mean(target.to_scored(x) ** 2, target.scored_second_moment)
    if target.name == "cauchy":
        assert target.mean is target.variance is target.second_moment is None
    else:
        assert_mean(x, target.mean)
        assert_mean((x - target.mean) ** 2, target.variance)
        assert_mean(x**2, target.second_moment)
    narrow = x[0].astype(np.float32)
    assert jax.eval_shape(target.logdensity, narrow).dtype == np.float32
    assert jax.eval_shape(target.to_scored, narrow).dtype == np.float32


def test_densities_are_normalised_with_the_papers_parameters():
    x, normal = np.array([0.7, -1.3]), stats.norm.pdf
    a, b = x
    for target, density in [
        (targets.gaussian(1, COVARIANCE), stats.multivariate_normal.pdf(x, [1, 1], COVARIANCE)),
        (targets.funnel(2), normal(a, 0, 3) * normal(b, 0, np.exp(a / 2))),
        (targets.funnel(2, 1, 3), normal(a) * normal(b, 0, np.exp(3 * a) ** 0.5)),
        (targets.rosenbrock(2), normal(a, 1) * normal(b, a**2, 0.1**0.5)),
        (targets.bimodal(2), (0.8 * normal(a) + 0.2 * normal(a, 8)) * normal(b)),
        (targets.symmetric_bimodal(2), normal(a, [-3.5, 3.5]).mean() * normal(b)),
        (targets.cauchy(2), stats.cauchy.pdf(x).prod()),
    ]:
        assert target.logdensity(x) == pytest.approx(np.log(density))
        assert target.logdensity(np.array([1, 2])) == target.logdensity(np.array([1.0, 2.0]))


def test_spectra():
    rotated = targets.ill_conditioned_gaussian()
    np.testing.assert_allclose(rotated.scored_second_moment, np.geomspace(0.1, 10, 100))
    assert rotated.variance.max() < 5
    linear = targets.ill_conditioned_gaussian(50, spacing="linear", seed=None)
    np.testing.assert_allclose(linear.variance, np.linspace(0.01, 1, 50))
    assert targets.wishart_gaussian(100).variance.mean() == pytest.approx(100, abs=6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: targets.funnel().logdensity(np.zeros(3)), r"shape \(20,\), not shape \(3,\)"),
        (lambda: targets.funnel(scale=0), "scale must be positive"),
        (lambda: targets.rosenbrock(3), "even"),
        (lambda: targets.gaussian(0, [[1, 2], [2, 1]]), "eigenvalues"),
        (lambda: targets.gaussian(0, [[1, 0], [0.5, 1]]), "symmetric"),
        (lambda: targets.gaussian([0, 0, 0], [1, 1]), "must be shaped"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
