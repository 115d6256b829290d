"""Each climbing rule, on NumPy and JAX arrays."""

import jax.numpy as jnp
import numpy as np
import pytest

from hmckit.adapt.hill_climbing import Points, QuasiNewton, Rprop, Steepest, climb
from hmckit.control import as_numpy_would
from hmckit.trees import namespace

PEAK = np.array([1.0, -2.0, 0.5])
WIDTHS = np.array([0.5, 1.0, 2.0])
STARTS = np.array([[4.0, 3.0, -3.0], [-2.0, 0.0, 6.0]])


def evaluate(x):
    """A normal that is NaN beyond a wall just past its peak."""
    z = (x - PEAK) / WIDTHS
    logdensity = namespace(x).where(x[:, 1] < -2.5, np.nan, -(z**2).sum(axis=1) / 2)
    return Points(x, logdensity, -z / WIDTHS)


def quasi_newton(starts):
    return QuasiNewton.start(starts, np.ones(3), 0.01)


def steepest(starts):
    return evaluate(starts), Steepest(np.eye(3), np.ones(2))


def rprop(starts):
    first = evaluate(starts)
    signs = namespace(starts).sign(first.gradient)
    return first, Rprop(starts, signs, np.full((2, 3), 0.1), np.ones(2, bool))


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize("begin", [quasi_newton, steepest, rprop])
def test_each_rule_reaches_the_peak(begin, xp):
    with as_numpy_would():
        best, _, num_steps = climb(evaluate, *begin(xp.asarray(STARTS)), max_steps=100)
    assert namespace(best) is xp
    assert (abs(best.position - PEAK[None]) < 0.05 * WIDTHS[None]).all()
    assert (num_steps < 30) == (begin is quasi_newton)
