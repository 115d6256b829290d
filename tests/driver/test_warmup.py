"""The default warm-up, on targets that have broken others."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import hmckit
from tests.driver.support import ONE, assert_moments, normal, quietly, sample_normal
from tests.marks import exhaustive


@pytest.mark.parametrize("sampler", ["auto", "mclmc"])
@pytest.mark.parametrize("steps", [0, 1, 2, 19, 20, 21, 149, 150, 151])
def test_num_warmup_is_exact(steps, sampler):
    result = quietly(sample_normal, sampler=sampler, num_warmup=steps, num_draws=5)
    assert result.num_warmup == steps
    assert 0 < result.params.step_size < np.inf
    assert 0 < abs(np.linalg.det(result.params.metric.factor)) < np.inf
    assert result.num_gradients - result.stats["num_gradients"].sum() >= 4 * steps


@pytest.mark.parametrize(
    ("sampler", "d"),
    [
        ("mams", 10),
        ("mams", 400),
        pytest.param("mams", 2000, marks=pytest.mark.slow),
        exhaustive("nuts", 1000),
    ],
)
def test_acceptance_is_near_its_target(sampler, d):
    options = {"sampler": sampler, "num_draws": 500, "keep": lambda x: x[:3]}
    result = sample_normal(0, np.zeros(d), np.ones(d), **options)
    assert result.stats["acceptance"].mean() == pytest.approx(0.8, abs=0.1)
    assert result.stats["num_steps"].mean() > 1
    assert result.stats["logdensity"].mean() == pytest.approx(-d / 2, abs=0.2 * d**0.5)


@pytest.mark.slow
def test_more_chains_cost_no_more_each_and_agree_on_the_step():
    sd = np.geomspace(0.1, 10, 30)
    runs = [
        quietly(sample_normal, 0, 0 * sd, sd, num_chains=n, num_draws=1, sampler="hmc")
        for n in (1, 8, 128)
    ]
    costs = [run.num_gradients / len(run.draws) for run in runs]
    steps = [run.params.step_size for run in runs]
    assert max(costs) < 1.25 * costs[0] and max(steps) < 1.5 * min(steps)


@pytest.mark.slow
def test_units_hardly_change_the_cost():
    costs = []
    for unit in (1, 1e-4, 1e4):
        result = sample_normal(0, 3 * unit * ONE, unit * np.array([1, 5, 0.2]))
        assert_moments(result.draws / unit, 3, np.array([1, 25, 0.04]))
        costs.append(result.num_gradients)
    assert max(costs) < 1.5 * min(costs)


@pytest.mark.slow
def test_a_distant_straggler_does_not_spoil_the_metric():
    starts = np.array([ONE, -ONE, 0.5 * ONE, 1e7 * ONE])
    result = sample_normal(initial_positions=starts)
    assert_moments(result.draws, 0, 1)
    np.testing.assert_allclose(abs(result.params.metric.factor), np.eye(3), atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, exhaustive(np.float64)])
def test_raw_collinear_regression(dtype):
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(100, 1))
    x = (3 + shared + 0.1 * rng.normal(size=(100, 5))) * np.geomspace(1e-4, 1e4, 5)
    y = x @ np.geomspace(1e4, 1e-4, 5) + rng.normal(size=100)

    def logdensity(beta, x, y):
        return -0.5 * jnp.sum((y - x @ beta) ** 2)

    args = x.astype(dtype), y.astype(dtype)
    result = hmckit.sample(0, logdensity, np.zeros(5, dtype), args=args, progress=False)
    inverse = np.linalg.pinv(x / x.std(axis=0)) / x.std(axis=0)[:, None]
    assert_moments(result.draws, inverse @ y, (inverse**2).sum(axis=1))
    assert result.num_gradients < 20_000


@pytest.mark.slow
def test_curved_targets_get_smaller_steps_and_more_of_them():
    result = hmckit.sample(0, lambda x: jnp.sum(0.5 * x - jnp.exp(x)), np.zeros(10), progress=False)
    assert result.stats["acceptance"].mean() > 0.9
    assert_moments(result.draws, special.digamma(0.5), special.polygamma(1, 0.5))


@pytest.mark.slow
def test_a_box_with_no_gradient_is_right():
    def box(x):
        return jnp.sum(jnp.where(abs(x) < 1, 0.0 * x, -jnp.inf))

    options = {"num_draws": 4000, "progress": False}
    assert_moments(quietly(hmckit.sample, 0, box, np.zeros(2), **options).draws, 0, 1 / 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("logdensity", "start", "mean", "variance"),
    [
        (lambda x: jnp.sum(2 * jnp.log(x) - x), np.full(4, 0.5), 3, 3),
        (lambda x: jnp.sum(jnp.log(1 - x**2)), np.full(3, 0.1), 0, 0.2),
    ],
    ids=["gamma", "parabola"],
)
def test_mclmc_beside_a_region_of_nan(logdensity, start, mean, variance):
    result = quietly(hmckit.sample, 0, logdensity, start, sampler="mclmc", progress=False)
    assert np.isfinite(result.stats["logdensity"]).all() and result.params.step_size > 0.01
    assert result.draws.mean() == pytest.approx(mean, abs=0.1 * variance**0.5)
    assert result.draws.var() == pytest.approx(variance, rel=0.1)


@pytest.mark.slow
def test_mclmc_starts_where_the_gradient_is_zero():
    result = sample_normal(initial_positions=np.zeros((4, 3)), sampler="mclmc", num_draws=2000)
    assert result.draws.var() == pytest.approx(1, rel=0.1)


@pytest.mark.slow
def test_a_cusp_is_no_trouble_away_from_it():
    result = hmckit.sample(0, lambda x: -jnp.linalg.norm(x), ONE, progress=False)
    assert_moments(np.linalg.norm(result.draws, axis=-1), 3, 3)


@pytest.mark.exhaustive
def test_mclmc_bounds_the_bias_of_a_hierarchical_scale():
    """One scale carries the error of 600 coordinates, which the energy target does not see."""

    def logdensity(x):
        log_scale, steps = x[0], x[1:] - 0.7 * jnp.roll(x[1:], 1)
        return normal(log_scale, 0, 0.2) + normal(steps, 0, jnp.exp(log_scale)) - 600 * log_scale

    def run(sampler, num_draws):
        options = {"sampler": sampler, "keep": lambda x: x[0] / 0.2, "num_draws": num_draws}
        result = quietly(hmckit.sample, 0, logdensity, np.zeros(601), **options, progress=False)
        return abs(result.draws.mean()), hmckit.diagnostics.mcse(result.draws), result.params

    bias, error, _ = run(hmckit.recipe("mclmc", reparameterise=False), 2000)
    assert bias < 0.1 + 3 * error < 0.4
    plain = hmckit.recipe("mclmc", integrator=hmckit.integrators.minimal_norm, reparameterise=False)
    bias, error, params = run(plain, 2000)
    assert bias < 0.1 + 3 * error < 0.4
    energy_alone = hmckit.Sampler(plain.kernel, hmckit.adapt.energy_variance(), params)
    bias, error, _ = run(energy_alone, 10_000)
    assert bias > 0.1 + 3 * error


@pytest.mark.slow
def test_chains_that_start_far_down_an_exponential_wall_arrive():
    def logdensity(x):
        return jnp.sum(200 * x - jnp.exp(100 * x))

    starts = np.random.default_rng(0).uniform(1, 2, (4, 3))
    result = hmckit.sample(0, logdensity, initial_positions=starts, progress=False)
    assert_moments(100 * result.draws, special.digamma(2), special.polygamma(1, 2))


@pytest.mark.slow
def test_a_chain_that_is_frozen_far_down_is_moved_to_the_others():
    def logdensity(x):  # an island that no step can leave, and too large for a dense metric
        island = jnp.where(x[0] == 100, -1e5 - x[0], jnp.nan)
        return jnp.where(x[0] < 50, 0, island) - 0.5 * x @ x

    starts = np.random.default_rng(0).normal(size=(4, 150))
    starts[0, 0] = 100
    result = hmckit.sample(0, logdensity, initial_positions=starts, progress=False)
    assert_moments(result.draws[..., :3], 0, 1)


@pytest.mark.slow
def test_a_wide_direction_among_many_coordinates_is_learned():
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(600, 6)))[0]
    sd = np.geomspace(0.05, 20, 6)

    def logdensity(x):
        return -0.5 * (x @ x + (sd**-2 - 1) @ (x @ directions) ** 2)

    keep = lambda x: x @ directions  # noqa: E731
    result = hmckit.sample(0, logdensity, np.zeros(600), keep=keep, progress=False)
    assert_moments(result.draws, 0, sd**2)


@pytest.mark.slow
def test_heavy_tails_do_not_run_away_with_the_metric():
    options = {"sampler": "mclmc", "num_chains": 1, "num_warmup": 3000, "num_draws": 1}
    cauchy = hmckit.targets.cauchy(600).logdensity
    result = quietly(hmckit.sample, 0, cauchy, np.zeros(600), **options, progress=False)
    assert result.params.metric.scale.max() < 2 * np.median(result.params.metric.scale)


def test_min_ess_goes_on_until_the_ess_is_there_and_keeps_the_first_draws():
    short, long = sample_normal(), sample_normal(min_ess=9000)
    summary = long.summary()
    assert 9000 <= min(summary.ess_bulk.min(), summary.ess_tail.min()) < 2 * 9000
    np.testing.assert_array_equal(long.draws[:, :1000], short.draws)
    with pytest.warns(hmckit.SamplingWarning, match="min_ess"):
        capped = sample_normal(num_draws=50, min_ess=10**6)
    assert capped.draws.shape[1] == 32 * 50
