import numpy as np
import pytest
from scipy import stats

from hmckit.importance.weights import effective_size, pareto_k, standard_error


@pytest.mark.parametrize("shape", [-0.3, 0.3, 1.0])
def test_pareto_k_recovers_the_shape(shape):
    weights = stats.genpareto.rvs(shape, size=100_000, random_state=0)
    assert abs(pareto_k(np.log(weights) + 1e4) - shape) < 4 * (1 + abs(shape)) / 948**0.5


def test_standard_error_is_the_relative_error_of_the_mean():
    weights = np.random.default_rng(0).exponential(size=500)
    assert standard_error(np.log(weights) - 1e4) == pytest.approx(
        stats.sem(weights) / weights.mean()
    )


def test_equal_and_zero_weights():
    equal, zero = np.zeros(200), np.full(200, -np.inf)
    assert (effective_size(equal), standard_error(equal), pareto_k(equal)) == (200, 0, -np.inf)
    assert (effective_size(zero), standard_error(zero), pareto_k(zero)) == (0, np.inf, np.inf)
