import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hmckit import metrics
from hmckit.dynamics.reflection import flat_bounds, reflecting_drift, require_inside
from hmckit.dynamics.system import Point, System

LOWER, UPPER = np.array([0.0, -1.0, -np.inf]), np.array([0.3, np.inf, 0.5])
START = np.array([0.1, 0.0, 0.2, 1.7, -2.0, 0.9])
DENSE = metrics.Dense(np.array([[1.0, 0.0, 0.0], [0.6, 0.8, 0.0], [-0.4, 0.3, 1.2]]))


def travel(metric, z, time):
    system = System(lambda x: (0.0, jnp.zeros(3)), metric, None, None)
    point = Point(z[:3], z[3:], 0.0, jnp.zeros(3), jnp.zeros(3), 0.0)
    return jnp.concatenate(reflecting_drift(LOWER, UPPER, system, point, time)[:2])


def test_the_closed_form_agrees_with_going_wall_by_wall():
    scale, times = np.array([1.0, 2.0, 0.5]), np.linspace(-3, 3, 41)
    fold, walls = (
        jax.jit(jax.vmap(travel, (None, None, 0)))(metric, START, times)
        for metric in (metrics.Diagonal(scale), metrics.Dense(np.diag(scale)))
    )
    np.testing.assert_allclose(fold, walls, atol=1e-12)


@pytest.mark.parametrize("metric", [metrics.Diagonal(np.array([1.0, 2.0, 0.5])), DENSE])
def test_many_bounces_are_reversible_and_keep_volume_and_energy(metric):
    flip = np.repeat([1, -1], 3)
    go = jax.jit(lambda z: travel(metric, z, 2.0))
    end = go(START)
    np.testing.assert_allclose(flip * go(flip * end), START, atol=1e-10)
    jacobian = [(go(START + h) - go(START - h)) / 2e-6 for h in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(abs(np.linalg.det(jacobian)), 1, atol=1e-6)
    np.testing.assert_allclose(np.linalg.norm(end[3:]), np.linalg.norm(START[3:]))


def test_too_many_bounces_are_not_passed_off_as_a_move():
    assert np.isnan(travel(DENSE, START, 1e4)[3:]).all()


def test_bounds_spread_over_a_pytree():
    position = {"a": np.ones(2), "b": (np.ones(()), np.ones((1, 2)))}
    lower, upper = flat_bounds(
        ({"a": [0, None]}, {"a": 2, "b": (None, np.array([3, 4]))}), position
    )
    assert lower.tolist() == [0] + 4 * [-np.inf]
    assert upper.tolist() == [2, 2, np.inf, 3, 4]


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (({"a": [0, 2]}, None), r"a\[1\] is 1.0, below the lower bound 2.0"),
        ((None, 0.5), r"a\[0\] is 1.0, above the upper bound 0.5"),
        (({"a": [0, 1]}, 1), r"lower < upper, but at a\[1\]"),
        ((np.nan, None), "lower < upper"),
        ((np.zeros(3), None), "do not fit"),
        (({"typo": 0}, None), "do not fit"),
    ],
)
def test_bad_bounds_are_named(bounds, message):
    with pytest.raises(ValueError, match=message):
        require_inside(bounds, {"a": np.ones(2)})
