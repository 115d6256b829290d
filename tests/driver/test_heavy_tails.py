"""A tail that the chains seldom enter is found from the density."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from tests.driver.support import quietly
from tests.marks import exhaustive


def fit(key, freedom, **options):
    def logdensity(p, freedom):
        return -(freedom + 1) / 2 * jnp.log1p(p["t"] ** 2 / freedom) - p["z"] @ p["z"] / 2

    start = {"t": 0.0, "z": np.zeros(3)}
    return hmckit.sample(key, logdensity, start, args=(freedom,), progress=False, **options)


@pytest.mark.slow
@pytest.mark.parametrize("freedom", [exhaustive(2.5), 3.0])
def test_a_student_t_with_no_fourth_moment_is_never_quiet(freedom):
    findings = [quietly(fit, seed, freedom).findings for seed in range(10)]
    assert all(any(finding.parameter == "t" for finding in found) for found in findings)
    probed = [x.message for found in findings for x in found if "probably too small" in x.message]
    indices = [float(message.split("k) of ")[1][:4]) for message in probed]
    assert len(indices) >= 3 and np.allclose(indices, 1 / freedom, atol=0.02)


@pytest.mark.slow
def test_a_lighter_tail_is_no_finding_and_nor_is_one_that_was_not_kept():
    assert not any(fit(seed, 10.0).doubtful for seed in range(5))
    assert not fit(0, 3.0, keep=lambda p: {"z": p["z"]}).doubtful


@pytest.mark.slow
@pytest.mark.parametrize(
    "logdensity",
    [
        lambda x: -abs(x),
        exhaustive(lambda x: -jnp.logaddexp(x, -x)),
        exhaustive(lambda x: 40 * jnp.exp(-(x**2) / 80) - jnp.log1p((x / 50) ** 2)),
    ],
    ids=["Laplace", "logistic", "a Cauchy prior of no weight"],
)
def test_a_bounded_force_is_no_finding(logdensity):
    assert not hmckit.sample(0, logdensity, 0.0, progress=False).doubtful


@pytest.mark.exhaustive
def test_each_fit_of_a_vmap_is_judged_by_its_own_tail():
    freedom = np.repeat([2.5, 30.0], 6)
    results = jax.jit(jax.vmap(fit))(jnp.arange(12), freedom)
    np.testing.assert_array_equal(results.doubtful, freedom < 4)
