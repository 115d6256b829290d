"""The tempered kernel, its transforms and its evidence, without `sample`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import hmckit
from hmckit.tempering import initial_params, log_evidence, sweep
from tests.exactness import LIMIT, worst_z_score

# Prior and posterior are logs of gamma variables, and so is every level between them.
SHAPES, RATES = np.array([1.0, 3.0]), np.array([0.3, 2.0])
BETAS = np.array([0, 0.25, 0.6, 1])
PRIOR = {
    "log_prior": lambda x: jnp.sum(x - RATES[0] * jnp.exp(x) + np.log(RATES[0])),
    "sample_prior": lambda key: jnp.log(jax.random.exponential(key, (2,)) / RATES[0]),
}


def skewed(x):
    return jnp.sum(SHAPES[1] * x - RATES[1] * jnp.exp(x))


def stay(logdensity):
    """An inner kernel that never moves, so that only swaps and jumps can."""
    return hmckit.Kernel(
        lambda key, x: hmckit.State(x), lambda key, state, params: (state, hmckit.Info(0))
    ).with_traits(hmckit.base.Traits(applies_metric=True))


def poor_modes():
    """Of unequal shapes and heights, and none of them where the posterior's one mode is."""
    factor = np.array([[[0.4, 0.3], [0, 0.8]], [[1.1, -0.4], [0, 0.5]], [[1, 0], [0, 1]]])
    centre, height = np.array([[0.8, -0.2], [-0.5, 0.6], [0, 0]]), np.array([0, -1, -np.inf])
    return type(initial_params(0.0).modes)(centre, height, factor, np.linalg.inv(factor))


def departure(inner, modes, num_chains=20_000):
    """How far from their law all levels are, in standard errors, four sweeps after exact draws."""
    shapes, rates = (np.interp(BETAS, [0, 1], x)[:, None] for x in (SHAPES, RATES))
    starts = np.log(np.random.default_rng(0).gamma(shapes, 1 / rates, (num_chains, 4, 2)))
    kernel = hmckit.tempered(skewed, inner, **PRIOR, num_levels=4)
    params = initial_params(np.zeros(2), 4)
    params = params._replace(betas=BETAS, modes=modes, search=None, num_sweeps=4)

    def chain(key, x):
        state = kernel.init(key, x[-1])
        values, gradients = jax.vmap(jax.value_and_grad(skewed))(x)
        levels = state.extra.levels._replace(position=x, logdensity=values, gradient=gradients)
        state = state._replace(extra=state.extra._replace(levels=levels))
        state, info = kernel.step(key, state, params)
        return state.extra.levels.position.at[-1].set(state.position), info

    ends, infos = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(1), num_chains), starts)
    assert np.mean(ends[:, -1] != starts[:, -1]) > 0.5, "the last level barely moved"
    uniforms = special.gammainc(shapes, rates * np.exp(ends))
    return worst_z_score(uniforms.reshape(num_chains, -1)), infos


@pytest.mark.slow
def test_composing_leaves_the_hot_levels_where_they_are():
    kernel = hmckit.compose(hmckit.hmc(skewed), hmckit.tempered(skewed, stay, num_levels=4))
    state = kernel.init(jax.random.key(0), jnp.zeros(2))
    params = hmckit.Params(0.3), initial_params(np.zeros(2), 4)._replace(search=None)
    ends, _ = hmckit.run(jax.random.key(0), kernel, state, params, 5)
    ladder = ends.extra[1][2]
    assert type(ladder).__name__ == "Ladder" and len(np.unique(ladder.levels.position)) == 8


def test_swaps_are_exact():
    assert departure(stay, None)[0] < LIMIT


def test_jumps_are_exact_with_poor_modes_and_both_routes_give_the_evidence():
    z_score, infos = departure(stay, poor_modes())
    assert z_score < LIMIT
    assert 0.2 < infos.jump_acceptance.mean() < 0.8
    truth = 2 * (special.gammaln(SHAPES[1]) - SHAPES[1] * np.log(RATES[1]))
    draws = jax.tree.map(lambda x: np.reshape(x, (4, -1, *x.shape[1:])), infos._asdict())
    draws["num_round_trips"] = np.full((1, 1), 10**6)  # these draws are independent
    for lost in ("stones", "bridge"):
        value, error = log_evidence(draws | {lost: np.full_like(draws[lost], -np.inf)})
        assert abs(value - truth) < 4 * error < 0.05


@pytest.mark.slow
def test_the_whole_sweep_is_exact():
    assert departure(hmckit.mams, poor_modes())[0] < LIMIT


@pytest.mark.slow
def test_a_broken_swap_is_caught(monkeypatch):
    monkeypatch.setattr(sweep, "_probability", lambda log_ratio: jnp.exp(log_ratio / 2))
    assert departure(stay, None)[0] > 2 * LIMIT


@pytest.mark.slow
def test_a_broken_jump_is_caught(monkeypatch):
    def as_if_symmetric(*arguments, propose=sweep.propose_jump):
        jump = propose(*arguments)
        return jump._replace(log_mixture_to=jump.log_mixture_from)

    monkeypatch.setattr(sweep, "propose_jump", as_if_symmetric)
    assert departure(stay, poor_modes())[0] > 2 * LIMIT


@pytest.mark.slow
def test_with_no_rejections_a_round_trip_ends_every_other_sweep():
    kernel = hmckit.tempered(PRIOR["log_prior"], stay, **PRIOR, num_levels=4)
    state = kernel.init(0, jnp.zeros(2))
    _, (_, infos) = hmckit.run(0, kernel, state, hmckit.Params(1.0), 40)
    assert infos.num_round_trips[:6].sum() == 0 and infos.num_round_trips[20:].sum() == 10
    assert infos._fields[:8] == hmckit.Info._fields


def test_the_evidences_error_allows_for_autocorrelation():
    rng = np.random.default_rng(0)
    terms = np.repeat(0.5 * rng.standard_normal((300, 4, 80, 2, 3)), 10, axis=2)
    trips = np.full((300, 1, 1), 10**6)
    value, error = log_evidence(
        {"stones": terms, "bridge": terms[..., 0] * 9, "num_round_trips": trips}
    )
    assert 0.75 < stats.tstd(value / error) < 1.15


@pytest.mark.slow
def test_every_evaluation_is_counted():
    calls = []

    @jax.custom_jvp
    def counted(x):
        return skewed(x)

    @counted.defjvp
    def _(primals, tangents):
        def gradient(x):
            calls.append(x.size // 2)
            return SHAPES[1] - RATES[1] * np.exp(x)

        (x,), (dx,) = primals, tangents
        slope = jax.pure_callback(gradient, x, x, vmap_method="expand_dims")
        return skewed(x) + 0 * slope.sum(), slope @ dx

    kernel = hmckit.tempered(counted, **PRIOR, num_levels=4)
    state = jax.block_until_ready(kernel.init(0, jnp.zeros(2)))
    calls.clear()
    state, info = jax.jit(kernel.step)(0, state, initial_params(jnp.zeros(2), 4))
    assert int(info.num_gradients) == sum(calls) > 800
    found = state.extra.found
    assert np.isfinite(found.logdensity).sum() == 1
    np.testing.assert_allclose(found.centre[0], np.log(SHAPES[1] / RATES[1]), atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_prior": skewed}, "sample_prior is missing"),
        ({"log_prior": 1.0, "sample_prior": skewed}, "log_prior must be a function"),
        ({"num_levels": 1}, "num_levels must be at least 2"),
        ({"kernel": "mams"}, "kernel must be a function"),
        ({"kernel": hmckit.mclmc}, "must be exact"),
        ({"kernel": lambda f: hmckit.hmc(f, bounds=(0, 1))}, "constraints"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hmckit.tempered(skewed, **options)


def test_an_inner_kernel_that_ignores_the_levels_density_is_refused():
    def posterior(x):
        return -jnp.sum(x**2)

    kernel = hmckit.tempered(posterior, lambda _: hmckit.mams(posterior))
    with pytest.raises(ValueError, match="ignored its argument"):
        jax.eval_shape(lambda x: kernel.step(0, kernel.init(0, x), hmckit.Params(0.1)), jnp.ones(2))
