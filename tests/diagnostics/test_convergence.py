from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hmckit.diagnostics import ess, mcse, nested_rhat, rhat

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
STATISTICS = [ess, lambda x: ess(x, "tail"), lambda x: ess(x, "mean"), mcse, rhat]


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def autoregressive(phi, *shape):
    x = normal(*shape)
    for t in range(1, shape[1]):
        x[:, t] = phi * x[:, t - 1] + np.sqrt(1 - phi**2) * x[:, t]
    return x


CASES = {
    "independent": normal(4, 500, 3),
    "correlated": autoregressive(0.95, 4, 500, 3),
    "antithetic": autoregressive(-0.4, 4, 500, 3),
    "odd length": autoregressive(0.5, 3, 101, 3),
    "short": autoregressive(0.3, 4, 10, 20),
    "one chain": autoregressive(0.5, 1, 400, 3),
    "many chains": autoregressive(0.5, 300, 500, 1),
    "apart": normal(4, 200, 3) + np.arange(4)[:, None, None],
    "unequal scales": normal(4, 200, 3) * np.arange(1, 5)[:, None, None],
    "heavy tails": np.random.default_rng(0).standard_cauchy((4, 500, 3)),
    "rejections": np.repeat(normal(4, 100, 3), 3, axis=1),
    "counts": np.random.default_rng(0).poisson(0.5, (4, 1000, 3)),
}


@pytest.mark.parametrize("case", CASES)
def test_matches_arviz(case):
    import arviz  # slow, so only here

    draws = CASES[case]

    def expected(function, **options):
        return np.ravel([function(x, **options) for x in np.moveaxis(draws, -1, 0) * 1.0])

    for method, options in [("bulk", {}), ("mean", {}), ("tail", {"prob": (0.05, 0.95)})]:
        reference = expected(arviz.ess, method=method, **options)
        np.testing.assert_allclose(ess(draws, method), reference, rtol=1e-8)
    np.testing.assert_allclose(mcse(draws), expected(arviz.mcse), rtol=1e-8)
    if len(draws) > 1:
        np.testing.assert_allclose(rhat(draws), expected(arviz.rhat), rtol=1e-8)


def test_autoregressive_chains_and_the_antithetic_cap():
    assert ess(autoregressive(0.8, 4, 1000, 50)).mean() == pytest.approx(444, rel=0.07)
    assert ess(autoregressive(-0.9, 4, 1000)) == pytest.approx(14408, abs=1)


def test_one_drifting_chain_is_flagged():
    assert rhat(normal(1, 1000)) < 1.01 < 1.1 < rhat(normal(1, 1000) + np.linspace(0, 3, 1000))


@pytest.mark.parametrize("num_draws", [8, 500])
def test_chains_stuck_apart_are_flagged(num_draws):
    draws = np.repeat([[0.1], [0.2], [0.3], [0.7]], num_draws, axis=1)
    assert 3.9 < ess(draws) <= 8
    assert rhat(draws) == nested_rhat(draws, 4) == np.inf


@pytest.mark.parametrize("scale", [1e-20, 1e-200, 1e200])
def test_scale_does_not_matter(scale):
    draws = normal(4, 500)
    assert ess(draws * scale) == pytest.approx(2000, rel=0.15)
    assert ess(draws * scale, "mean") == pytest.approx(ess(draws, "mean"))
    assert mcse(draws * scale) / scale == pytest.approx(mcse(draws))


@pytest.mark.parametrize("statistic", [*STATISTICS, lambda x: nested_rhat(x, 2)])
def test_constant_and_non_finite_coordinates_give_nan_alone(statistic):
    draws = normal(4, 500, 5)
    draws[..., 0], draws[0, 3, 1], draws[1, 4, 2], draws[..., 3] = 0.1, np.nan, np.inf, -np.inf
    np.testing.assert_allclose(statistic(draws), [np.nan] * 4 + [statistic(draws[..., 4])])
    assert np.isfinite(statistic(draws)[4])


@pytest.mark.parametrize("num_draws", range(8))
def test_too_few_draws_give_nan(num_draws):
    assert np.isnan([f(normal(4, num_draws, 2)) for f in STATISTICS]).all()


def test_pytrees_of_any_real_dtype():
    x = normal(4, 100, 2, 3)
    draws = {
        "flag": x > 0,
        "m": [x.astype(np.int8), jnp.asarray(x, jnp.bfloat16)],
        "e": x[:, :, :0],
    }
    for statistic in STATISTICS:
        result = statistic(draws)
        expected = jax.tree.map(lambda a, f=statistic: f(np.asarray(a, float)), draws)
        jax.tree.map(np.testing.assert_array_equal, result, expected)
        assert result["flag"].shape == (2, 3) and np.isfinite(result["flag"]).all()
    assert ess(x)[1, 2] == pytest.approx(ess(x[:, :, 1, 2]))


def test_nested_rhat_by_hand():
    # Superchain means 2 and 8; variances 2 between chains and 2 within them.
    draws = np.array([[0, 2], [2, 4], [6, 8], [8, 10]])
    assert nested_rhat(draws, 2) == pytest.approx(np.sqrt(1 + 18 / 4))
    assert nested_rhat(draws[:, :1], 2) == pytest.approx(np.sqrt(1 + 18 / 2))
    assert np.isnan(nested_rhat(draws[:, :1], 4))


def test_nested_rhat_sees_a_remembered_start_in_one_draw():
    draws = normal(16 * 32, 1, 200)
    assert np.mean(nested_rhat(draws, 16) ** 2 - 1) == pytest.approx(1 / 32, rel=0.1)
    assert nested_rhat(draws + np.repeat(normal(16, 1, 1), 32, axis=0), 16).min() > 1.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ess({"a": np.zeros(9)}), r"a has shape \(9,\)"),
        (lambda: ess(normal(2, 9), "tails"), "Did you mean 'tail'"),
        (lambda: rhat(normal(2, 9) * 1j), "must be real"),
        (lambda: nested_rhat(normal(4, 9), 3), "must divide"),
        (lambda: nested_rhat(normal(4, 9), 1), "at least 2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def all_statistics(draws):
    return [f(draws) for f in STATISTICS] + [nested_rhat(draws, 2)]


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-4), (np.float32, 3e-3)])
def test_traced_statistics_agree_with_numpy(dtype, rtol):
    x = autoregressive(0.7, 4, 201, 2, 35)  # an odd length, and blocks that overlap
    x[..., 0], x[0, 3, :, 1], x[..., 2] = 0.1, np.nan, x[..., 2].round()
    x[..., 3], x[..., 4], x[..., 5] = 1e-25 * x[..., 3], 1e25 * x[..., 4], 1e3 + x[..., 5]
    x[..., 6], x[..., 7] = np.exp(3 * x[..., 6]), x[..., 7] + np.arange(4)[:, None, None]
    fits = np.moveaxis(x, 2, 0).astype(dtype)
    with jax.enable_x64(dtype is np.float64):
        traced = jax.jit(jax.vmap(all_statistics))(fits)
    for i, draws in enumerate(fits):
        for actual, expected in zip(traced, all_statistics(draws), strict=True):
            assert actual.dtype == dtype
            np.testing.assert_allclose(actual[i], expected, rtol=rtol)


def test_traced_statistics_take_pytrees_and_lower_for_accelerators():
    x = normal(4, 20, 2).astype(np.float32)
    draws = {"flag": x > 0, "short": x[:, :3], "empty": x[..., :0], "scalar": x[..., 0]}
    with jax.enable_x64(False):
        jax.tree.map(
            partial(np.testing.assert_allclose, rtol=1e-4), jax.jit(ess)(draws), ess(draws)
        )
        exported = jax.export.export(jax.jit(all_statistics), platforms=["cuda", "tpu"])(x)
    assert "callback" not in exported.mlir_module() and "f64" not in exported.mlir_module()


def test_concrete_jax_arrays_are_measured_in_numpy():
    assert type(ess(jnp.asarray(normal(4, 20, 2)))) is np.ndarray
