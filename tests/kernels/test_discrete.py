"""`discrete_update`: chains that start at exact draws must move, and must stay at that law."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import special, stats

import hmckit
from hmckit.dynamics.noise import split_key
from tests.exactness import LIMIT, worst_z_score

NUM_CHAINS = 20_000
LENGTH = 12  # of the shortest vector for which `terms` is used


def updated(update, starts, num_steps=3):
    def chain(key, start):
        def step(position, key):
            return update(key, position), None

        return jax.lax.scan(step, {"k": start}, jax.random.split(key, num_steps))[0]["k"]

    ends = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), len(starts)), starts)
    assert ends.shape == starts.shape
    return np.asarray(ends)


def assert_law(values, law):
    """Each column is an independent draw from this SciPy distribution."""
    values = values.reshape(len(values), -1)
    within = np.random.default_rng(1).random(values.shape)
    assert worst_z_score(law.cdf(values) - within * law.pmf(values)) < LIMIT


def correlation(starts, ends):
    return np.corrcoef(starts.ravel(), ends.ravel())[0, 1]


def test_a_small_support_is_drawn_exactly_in_one_step_from_any_start(precision):
    logits = 2 * np.sin(np.arange(41.0))
    logits[5] = -np.inf
    table = jnp.asarray(logits).at[5].set(np.nan)
    update = hmckit.discrete_update(lambda p: table[p["k"] + 10], "k", -10, 30)
    ends = updated(update, np.zeros(NUM_CHAINS, np.int32), num_steps=1)
    expected = NUM_CHAINS * special.softmax(logits)
    counts = np.bincount(ends + 10, minlength=41)
    assert stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 1e-4
    assert -5 not in ends and ends.dtype == np.int32


@pytest.mark.parametrize(
    ("law", "logpmf", "limits"),
    [
        (stats.geom(0.15), lambda k: k * np.log(0.85), (1, None)),
        (stats.poisson(900), lambda k: jstats.poisson.logpmf(k, 900.0), (None, None)),
        (stats.dlaplace(0.02), lambda k: -0.02 * abs(k), (None, None)),
        (stats.boltzmann(0.004, 1000), lambda k: -0.004 * k, (0, 999)),
    ],
    ids=["small count", "large count", "signed", "wide interval"],
)
def test_windows_keep_the_law_and_mix_at_any_scale(law, logpmf, limits):
    starts = law.rvs(NUM_CHAINS, random_state=0)
    ends = updated(hmckit.discrete_update(lambda p: logpmf(p["k"]), "k", *limits), starts)
    assert_law(ends, law)
    assert correlation(starts, ends) < 0.5


def test_a_narrow_dtype_does_not_wrap_around():
    law = stats.boltzmann(0.01, 256)
    starts = law.rvs(NUM_CHAINS, random_state=0).astype(np.uint8)
    ends = updated(hmckit.discrete_update(lambda p: -0.01 * p["k"], "k"), starts)
    assert ends.dtype == np.uint8
    assert_law(ends.astype(int), law)


FIELD = np.linspace(-1, 1, LENGTH)


@pytest.mark.parametrize(
    ("coupling", "terms"),
    [(0.0, "field"), (1.5, "field"), (1.5, "far off")],
)
def test_coupled_indicators_keep_their_law_whatever_the_terms(coupling, terms):
    def logdensity(p):
        k = p["k"].ravel()
        return (FIELD * k).sum() + coupling * (k[1] == k[10])

    def guess(p):
        return {"field": 1.0, "far off": -3.0}[terms] * FIELD.reshape(3, 4) * p["k"]

    states = np.array(list(itertools.product([False, True], repeat=LENGTH)))
    weights = special.softmax([logdensity({"k": state}) for state in states])
    starts = np.random.default_rng(0).choice(states, NUM_CHAINS, p=weights)
    update = hmckit.discrete_update(logdensity, "k", terms=guess)
    ends = updated(update, starts.reshape(-1, 3, 4)).reshape(starts.shape)

    assert ends.dtype == bool and correlation(starts[:, 1], ends[:, 1]) < 0.2
    pairs = np.einsum("s,si,sj->ij", weights, 1.0 * states, 1.0 * states)
    errors = (1.0 * ends).T @ ends / NUM_CHAINS - pairs
    assert abs(errors / np.sqrt(pairs * (1 - pairs) / NUM_CHAINS)).max() < LIMIT


@pytest.mark.parametrize("is_coupled", [False, True])
def test_a_vector_of_counts_keeps_its_law_whatever_the_terms(is_coupled):
    def independent(k):
        """If the first two counts are coupled, then it is their difference that is Poisson."""
        return k.at[..., 1].add(-k[..., 0]) if is_coupled else k

    def logdensity(p):
        return jstats.poisson.logpmf(independent(p["k"]), 6.0).sum()

    starts = stats.poisson(6).rvs((NUM_CHAINS // 4, LENGTH), random_state=0)
    starts[:, 1] += is_coupled * starts[:, 0]
    terms = lambda p: jstats.poisson.logpmf(p["k"], 6.0)  # noqa: E731
    ends = updated(hmckit.discrete_update(logdensity, "k", 0, terms=terms), starts, num_steps=1)
    assert_law(np.asarray(independent(jnp.asarray(ends))), stats.poisson(6))
    assert correlation(starts[:, 1], ends[:, 1]) < 0.6


def test_right_terms_spare_the_evaluations_for_each_number():
    calls = []

    def logdensity(p, slope):
        jax.debug.callback(lambda: calls.append(None))
        return slope * p["k"].sum()

    counts = []
    for factor in (1, 2):
        terms = lambda p, slope, factor=factor: factor * slope * p["k"]  # noqa: E731
        update = hmckit.discrete_update(logdensity, "k", terms=terms)
        jax.block_until_ready(jax.jit(update)(jax.random.key(0), {"k": np.ones(50, bool)}, 0.5))
        jax.effects_barrier()
        counts.append(len(calls))
        calls.clear()
    assert counts == [4, 4 + 2 * 50]


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_a_sweep_splits_its_key_as_jax_does(impl):
    key = jax.random.key(7, impl=impl)
    ours = [jax.random.key_data(x) for x in split_key(key, 3)]
    np.testing.assert_array_equal(ours, jax.random.key_data(jax.random.split(key, 3)))


def flat(p):
    return 0.0


@pytest.mark.parametrize(
    ("arguments", "options", "start", "message"),
    [
        (("k", flat), {}, 0, "the log density and then the name"),
        ((flat, "k", 0, np.array([2, 3])), {}, 0, "high must be one int"),
        ((flat, "k", 0.5), {}, 0, "low must be one int"),
        ((flat, "k", 3, 2), {}, 0, "leaves 'k' no value"),
        ((flat, "j"), {}, 0, r"for 'j', but the position's entries are \['k'\]"),
        ((flat, "k"), {}, 3.0, "'k' starts as float"),
        ((flat, "k"), {"terms": 1}, 0, "terms must be a function"),
        ((flat, "k"), {"terms": flat}, np.zeros(LENGTH, int), r"the shape \(12,\)"),
    ],
)
def test_bad_arguments_are_refused(arguments, options, start, message):
    with pytest.raises((TypeError, ValueError), match=message):
        update = hmckit.discrete_update(*arguments, **options)
        jax.eval_shape(update, jax.random.key(0), {"k": start})
