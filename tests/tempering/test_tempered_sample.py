"""`sampler="tempered"`: its draws, its evidence, its findings and its errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy.stats import multivariate_t

import hmckit
from benchmarks.models import multimodal
from hmckit.tempering import checks, initial_params

NORMAL = {
    "log_prior": lambda x: norm.logpdf(x).sum(),
    "sample_prior": lambda key: jax.random.normal(key, (2,)),
}


def box(x):
    return jnp.where((abs(x) < 1).all(), -np.log(4), -jnp.inf)


def in_box(key):
    return jax.random.uniform(key, (2,), minval=-1)


@pytest.mark.slow
def test_a_narrow_mode_is_found_weighed_and_counted_in_the_evidence(tmp_path):
    target = multimodal.unequal_widths()
    # This prior is not normalised, so its constant must be measured.
    prior = {"log_prior": lambda x: target.log_prior(x) + 3, "sample_prior": target.sample_prior}
    options = {"sampler": hmckit.recipe("tempered", **prior), "checkpoint": tmp_path / "run"}
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        result = hmckit.sample(0, target.logdensity, target.start, progress=False, **options)
    assert result.sampler == "tempered" and not result.doubtful
    assert target.total_variation(result.draws) < 0.03  # five standard errors
    assert abs(result.log_evidence) < 4 * result.log_evidence_error < 0.1
    rejection = result.stats["swap_rejection"].mean(axis=(0, 1))
    assert np.ptp(rejection) < 0.15
    result.save(tmp_path / "result.npz")
    for path in ("run", "result.npz"):
        assert hmckit.Result.load(tmp_path / path).log_evidence == result.log_evidence


def metropolis(logdensity):
    """A user's kernel, which knows of no metric and keeps no gradient."""

    def step(key, state, params):
        first, second = jax.random.split(key)
        x = state.position + params.step_size * jax.random.normal(first, state.position.shape)
        value = logdensity(x)
        acceptance = jnp.exp(jnp.minimum(value - state.logdensity, 0))
        accepted = jax.random.uniform(second) < acceptance
        position = jnp.where(accepted, x, state.position)
        return hmckit.State(position, jnp.where(accepted, value, state.logdensity)), hmckit.Info(
            1, acceptance
        )

    return hmckit.Kernel(lambda key, x: hmckit.State(x, logdensity(x)), step)


@pytest.mark.exhaustive
def test_under_jit_and_vmap_with_constraints_a_users_kernel_and_no_prior():
    def logdensity(position, share):
        log_rate = jnp.log(position["rate"])
        modes = norm.logpdf(log_rate, jnp.array([-3.0, 3.0]), jnp.array([0.05, 0.3]))
        return jax.nn.logsumexp(modes, b=jnp.array([share, 1 - share])) - log_rate + 2

    def fit(share):
        return hmckit.sample(
            0,
            logdensity,
            {"rate": 15.0},
            args=(share,),
            constraints={"rate": hmckit.constraints.positive},
            sampler=hmckit.recipe("tempered", kernel=metropolis, num_levels=6),
        )

    shares = jnp.array([0.2, 0.7])
    results = jax.jit(jax.vmap(fit))(shares)
    np.testing.assert_allclose((results.draws["rate"] < 1).mean(axis=(1, 2)), shares, atol=0.035)
    assert (abs(results.log_evidence - 2) < 4 * results.log_evidence_error).all()
    assert not results.doubtful.any()


@pytest.mark.exhaustive
def test_a_numpyro_models_own_prior_gives_its_evidence():
    numpyro = pytest.importorskip("numpyro")
    distributions = numpyro.distributions

    def model():
        x = numpyro.sample("x", distributions.Uniform(-4, 6))
        numpyro.sample("y", distributions.Normal(x**2, 0.2), obs=9.0)

    sampler = hmckit.recipe("tempered", num_levels=6)
    result = hmckit.sample_numpyro(0, model, sampler=sampler, progress=False)
    x, width = np.linspace(-4, 6, 20_000, retstep=True)
    truth = np.log(np.sum(norm.pdf(9.0, x**2, 0.2)) * width / 10)
    assert abs(result.log_evidence - truth) < 4 * result.log_evidence_error < 0.1
    assert abs(np.mean(result.draws["x"] > 0) - 0.5) < 0.035
    other = hmckit.evidence(
        0,
        lambda x: norm.logpdf(9.0, x**2, 0.2),
        log_prior=lambda x: jnp.where(abs(x - 1) < 5, -np.log(10), -jnp.inf),
        sample_prior=lambda key: jax.random.uniform(key, minval=-4, maxval=6),
    )
    error = np.hypot(other.standard_error, result.log_evidence_error)
    assert abs(result.log_evidence - other.log_evidence) < 4 * error


def test_other_samplers_have_no_evidence():
    result = hmckit.Result(np.zeros((1, 4)), {"logdensity": np.zeros((1, 4))}, None, 0, 0, "mams")
    assert result.log_evidence is None and result.log_evidence_error is None


@pytest.mark.parametrize(
    ("options", "start", "message"),
    [
        ({"sample_prior": lambda key: 1.3 * jax.random.normal(key, (2,))}, 0, "do not follow"),
        ({"log_prior": box, "sample_prior": lambda key: abs(in_box(key))}, 0, "do not follow"),
        ({"sample_prior": jax.random.normal}, 0, r"one position, shaped \(2,\)"),
        ({"log_prior": box}, 0, "outside log_prior's support"),
        ({"log_prior": box, "sample_prior": in_box}, 3, "does not cover"),
        ({"log_prior": lambda x: -x @ x / 2, "normalised_prior": True}, 0, "constant is 1.8"),
    ],
)
def test_a_wrong_prior_is_refused_before_warm_up(options, start, message):
    sampler = hmckit.recipe("tempered", **NORMAL | options)
    with pytest.raises(ValueError, match=message):
        hmckit.sample(0, NORMAL["log_prior"], np.full(2, float(start)), sampler=sampler)


def failed_checks(**changes):
    """The kinds of finding for a healthy run's stats, with these changes."""
    rng, shape = np.random.default_rng(0), (4, 200)
    stats = {
        "num_round_trips": np.ones(shape, int),
        "swap_rejection": np.full((*shape, 3), 0.4),
        "uncovered": np.zeros(shape, bool),
        "mode": rng.integers(2, size=shape),
        "stones": rng.normal(0, 0.3, (*shape, 2, 3)),
        "bridge": rng.normal(0, 0.3, (*shape, 2)),
    }
    stats |= {name: change(stats[name]) for name, change in changes.items()}
    params = initial_params(np.zeros(2), 4)
    params.modes.logdensity[:3] = 0, -1, -9
    findings = [check.finding() for check in checks.checks(None, stats, params) if check.failed]
    return [finding.kind for finding in findings]


def test_each_finding_is_made_alone():
    assert failed_checks() == []
    assert failed_checks(num_round_trips=lambda x: x[:, :5]) == ["round_trips"]
    assert failed_checks(swap_rejection=lambda x: 2 * x) == ["ladder"]
    assert failed_checks(swap_rejection=lambda x: np.nan * x) == ["ladder"]
    assert failed_checks(mode=lambda x: 0 * x) == ["unvisited_mode"]
    assert failed_checks(bridge=lambda x: x + np.array([0.5, 0])) == ["evidence"]
    assert failed_checks(stones=lambda x: 9 * x, bridge=lambda x: 9 * x) == ["evidence"]
    with pytest.raises(ValueError, match=r"does not cover the posterior.*100%"):
        failed_checks(uncovered=lambda x: ~x)


def vague_log_prior(precision):
    return jax.scipy.stats.gamma.logpdf(precision, 0.001, scale=1000)


def vague_draw(key):
    return 1000 * jax.random.gamma(key, 0.001)


@pytest.mark.parametrize("floor", [0.0, 1e-30])
def test_a_prior_whose_draws_underflow_or_are_clipped_gives_way_to_a_normal(floor):
    def draw(key):
        return jnp.maximum(jax.random.uniform(key) ** 1000, floor)  # as Beta(0.001, 1) is

    def log_prior(x):
        return -0.999 * jnp.log(x) + np.log(0.001)

    sampler = hmckit.recipe("tempered", log_prior=log_prior, sample_prior=draw)
    assert sampler._with_checked_prior(np.array(0.5), None).log_prior is None


@pytest.mark.exhaustive
def test_a_very_vague_gamma_prior_gives_the_right_evidence():
    y = np.array([0.3, -1.2, 0.8, 2.0, -0.5, 0.1])

    def logdensity(precision):
        return vague_log_prior(precision) + norm.logpdf(y, 0, precision**-0.5).sum()

    prior = {"log_prior": vague_log_prior, "sample_prior": vague_draw}
    sampler = hmckit.recipe("tempered", num_levels=6, **prior)
    options = {"constraints": hmckit.constraints.positive, "progress": False}
    result = hmckit.sample(0, logdensity, 1.0, sampler=sampler, **options)
    truth = multivariate_t.logpdf(y, np.zeros(6), df=0.002)
    assert abs(result.log_evidence - truth) < 4 * result.log_evidence_error < 0.1
    assert [finding.kind for finding in result.findings] == ["reference"] and not result.doubtful


@pytest.mark.slow
def test_plain_params_are_used_and_a_result_says_why_it_has_no_evidence():
    sampler = hmckit.recipe("tempered", num_levels=4, evidence=False, why_no_evidence="It is flat.")
    options = {"sampler": sampler, "params": hmckit.Params(1.0, 2.0), "progress": False}
    result = hmckit.sample(0, norm.logpdf, 0.0, **options)
    assert abs(result.draws.std() - 1) < 0.08
    assert result.log_evidence is None and not result.doubtful
    assert result.findings == (("no_evidence", None, "log_evidence is None. It is flat."),)
