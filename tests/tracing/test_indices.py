"""An index that is out of range is an error, unless its author chose or masked what it does."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import hmckit
from hmckit import fences
from hmckit.tracing import check_indices, indices, trace_density

pytestmark = pytest.mark.filterwarnings("error:hmckit cannot")  # a skipped check passes anything

FROM_0 = np.array([0, 1, 2, 3, 1, 2])
FROM_1 = FROM_0 + 1
Y = np.array([0.3, -1.0, 2.0, 0.7, 1.5, -0.4])


def check(terms, *args):
    """With a start of zeros, as is usual."""
    start = np.zeros(4, np.float32)

    def logdensity(a, *args):
        return -jnp.sum(a**2) - jnp.sum(terms(a, *args))

    return check_indices(trace_density(logdensity, start, args), start)


def forbid_compiling(monkeypatch):
    monkeypatch.setattr(indices, "_cache", lambda _: pytest.fail("A probe was compiled."))


def square(x):
    return (x - 1) ** 2


@jax.custom_jvp
def with_rule(a, g):
    return a[g]


with_rule.defjvp(lambda primals, tangents: (with_rule(*primals), tangents[0][primals[1]]))


def by_while(a, g):
    step = lambda s: (s[0] + 1, s[1] + square(a[jnp.asarray(g)[s[0]]]))  # noqa: E731
    return lax.while_loop(lambda s: s[0] < len(g), step, (0, 0.0))[1]


PROVED_IN_NUMPY = {
    "read": lambda a, g: (a[g] - Y) ** 2,
    "scaled by zero": lambda a, g: square(a[0] * a[g]),
    "column": lambda a, g: square(jnp.stack([a, a, a])[1, g]),
    "table of floats": lambda a, g: square(a[jnp.array(np.c_[9 * Y, g])[:, 1].astype(int)]),
    "unpacked": lambda a, g: square(a[jnp.unstack(jnp.stack([g + 9, g]))[1]]),
    "chained": lambda a, g: square(a[jnp.array([3, 2, 1, 0])[g]]),
    "take": lambda a, g: square(jnp.take(a, g)),
    "take_along_axis": lambda a, g: square(jnp.take_along_axis(a, jnp.asarray(g), 0)),
    "add": lambda a, g: square(a.at[g].add(Y)),
    "set": lambda a, g: a * jnp.zeros(4).at[g].set(Y),
    "vmap": lambda a, g: square(jax.vmap(lambda i: a[i])(g)),
    "vmap of jit": lambda a, g: square(jax.vmap(jax.jit(lambda i: a[i]))(g)),
    "vmap of update": lambda a, g: square(
        jax.vmap(lambda i: lax.dynamic_update_slice(a, jnp.ones(1), (i,)))(g)
    ),
    "update slice": lambda a, g: square(lax.dynamic_update_slice(a, jnp.ones(1), (g[3],))),
    "scan": lambda a, g: lax.scan(lambda c, i: (c + square(a[i]), None), 0.0, g)[0],
    "fori_loop": lambda a, g: lax.fori_loop(
        0, 6, lambda t, c: c + square(a[jnp.asarray(g)[t - 1]]), 0.0
    ),
    "cond": lambda a, g: lax.cond(a[0] < 9, lambda: square(a[g]), lambda: jnp.zeros(6)),
    "checkpoint": lambda a, g: jax.checkpoint(lambda a: square(a[g]))(a),
    "custom_jvp": lambda a, g: square(with_rule(a, g)),
}
WAYS = PROVED_IN_NUMPY | {"while": by_while}


@pytest.mark.parametrize("way", WAYS)
def test_groups_numbered_from_1_are_refused(way):
    with pytest.raises(IndexError, match=r"Index 4 .* size 4 .*test_indices.py:\d+, `.*from 1"):
        check(WAYS[way], FROM_1)


@pytest.mark.parametrize("way", PROVED_IN_NUMPY)
@pytest.mark.parametrize("g", [FROM_0, FROM_0 - 2], ids=["positive", "negative"])
def test_sound_indices_compile_nothing(way, g, monkeypatch):
    forbid_compiling(monkeypatch)
    assert check(WAYS[way], g) is None


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        (lambda a: square(a[7]), "Index 7 .* size 4"),
        (lambda a: square(a[np.array([0, -6])]), "Index -6 .* size 4"),
        (lambda a: square(lax.dynamic_slice(a, (2,), (3,))), "Index 4 .* size 4"),
        (lambda a: square(jnp.outer(a, Y)[np.array([0, 3]), np.array([0, 6])]), "6 .* size 6"),
        (lambda a: lax.fori_loop(0, 5, lambda t, c: c + square(a[t]), 0.0), "Index 4"),
        (lambda a: a * jnp.asarray(Y)[jnp.floor(a + 8).astype(int)], "Index 8 .* size 6"),
        (lambda a: square(a[2 * jnp.array([1, 100], np.int8)]), "Index -56"),
    ],
)
def test_the_error_gives_the_index_and_the_size(terms, words):
    with pytest.raises(IndexError, match=words):
        check(terms)


REAL = FROM_1 < 4
LEGAL = {
    "clip": lambda a, g: square(a.at[g].get(mode="clip")),
    "clip of one": lambda a, g: square(a.at[jnp.asarray(g)[3]].get(mode="clip")),
    "fill": lambda a, g: square(jnp.nan_to_num(jnp.take(a, g, mode="fill"))),
    "fill by partial": lambda a, g: square(partial(jnp.take, fill_value=0)(a, g)),
    "drop": lambda a, g: square(a.at[g].add(Y, mode="drop")),
    "drop in jit": jax.jit(lambda a, g: square(a.at[g].set(Y, mode="drop"))),
    "drop by options": lambda a, g, **_: square(a.at[g].add(Y, **{"mode": "drop"})),
    "drop with a rule": lambda a, g: with_rule(a.at[g].set(a[0] * Y, mode="drop"), FROM_0),
    "segment_sum": lambda a, g: a * jax.ops.segment_sum(a[0] + Y, g, 4),
    "bincount": lambda a, g: a * jnp.bincount(g, length=4),
    "where": lambda a, g: jnp.where(REAL, square(a[g]), 0),
    "where, of take": lambda a, g: square(jnp.where(REAL, jnp.take(a, g), 0)),
    "times zero": lambda a, g: REAL @ jnp.log(2 - jnp.tanh(a)[g]),
    "adds zero": lambda a, g: square(a.at[g].add(REAL * Y)),
    "sets what was there": lambda a, g: square(a.at[g].set(jnp.where(REAL, Y, a[g]))),
    "untaken branch": lambda a, g: lax.map(
        lambda i: lax.cond(i < 4, lambda: square(a[i]), lambda: 0.0), g
    ),
    "unused carry": lambda a, g: lax.scan(lambda c, t: (a[t + 1], square(c)), a[0], np.arange(4))[
        1
    ],
    "test of a loop": lambda a, g: lax.while_loop(
        lambda i: (i < 4) & (a[i] < 9), lambda i: i + 1, 0
    ),
}


@pytest.mark.parametrize("way", LEGAL)
def test_what_was_chosen_or_masked_is_legal(way):
    assert check(LEGAL[way], FROM_1) is None


@pytest.mark.parametrize(
    "terms",
    [
        LEGAL["where"],
        lambda a, g: (jnp.asarray(g) < 4) * jax.nn.log_sigmoid(jnp.outer(a, a)[g].sum(1)),
        lambda a, g: a[jnp.floor(a).astype(int) % 4],
        lambda a, g: lax.fori_loop(0, 40, lambda t, c: c + a[t % 4] + a[t // 10], 0.0),
        lambda a, g: a[jnp.argsort(a)] + a[jnp.clip(jnp.searchsorted(np.sort(Y), a), 0, 3)],
    ],
    ids=["where", "times zero", "wrapped", "seasons", "of the position"],
)
def test_usual_masks_and_computed_indices_compile_nothing(terms, monkeypatch):
    forbid_compiling(monkeypatch)
    assert check(terms, FROM_1) is None


@pytest.mark.parametrize("mix", [jnp.cumsum, jnp.flip, lambda x: x - x.mean(), jax.nn.softmax])
def test_a_mask_comes_too_late_if_the_entries_have_been_mixed(mix):
    with pytest.raises(IndexError):
        check(lambda a, g: jnp.where(REAL, square(mix(a[g])), 0), FROM_1)


def test_a_mask_excuses_only_what_it_hides():
    def terms(a, g):
        hidden = jnp.where(REAL, a[g], 0)
        return square(hidden) + square(a[g[::-1]])

    with pytest.raises(IndexError, match=r"g\[::-1\]"):
        check(terms, FROM_1)


def test_a_loop_that_only_the_bad_read_ends_is_refused():
    def terms(a):
        return lax.while_loop(lambda i: jnp.take(a, i) < 99, lambda i: i + 1, 0)

    with pytest.raises(IndexError):
        check(terms)


MARKETS = np.append(np.arange(996) % 99, [99] * 4) + 1  # from 1, and the last has four sales
NOISE = np.random.default_rng(0).normal(size=1000)
REGIONS = np.arange(100) % 7
BESIDE_A_HUGE_DENSITY = {
    "prices": lambda a, y: (y - a[MARKETS]) ** 2,
    "absolute errors": lambda a, y: abs(y - a[MARKETS]),
    "heavy tails": lambda a, y: 3 * jnp.log1p((y - a[MARKETS]) ** 2),
    "a wide scale": lambda a, y: ((1000 * y - a[MARKETS]) / 1e8) ** 2,
    "chained": lambda a, y: (y - a[jnp.asarray(REGIONS)[MARKETS]]) ** 2,
    "another term": lambda a, y: (NOISE - a[MARKETS]) ** 2 + (a[0] - 3e7) ** 2,
}


def check_prices(terms):
    start = np.zeros(100, np.float32)
    prices = 3e5 + 1e4 * NOISE
    return check_indices(trace_density(lambda a: -jnp.sum(terms(a, prices)), start), start)


@pytest.mark.parametrize("way", BESIDE_A_HUGE_DENSITY)
def test_a_bad_read_shows_beside_a_huge_density(way):
    with pytest.raises(IndexError, match=r"Index 100 .* size 100 .*from 1"):
        check_prices(BESIDE_A_HUGE_DENSITY[way])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_mask_that_adds_a_large_number_is_legal(sign):
    def terms(a, y):
        utilities = sign * a[MARKETS] + np.where(MARKETS < 100, 0, -1e9)
        return jax.nn.logsumexp(utilities + 1e-6 * y)

    assert check_prices(terms) is None


@pytest.mark.parametrize("part", ["unproven", "IndexProbe"])
def test_a_check_that_cannot_work_is_skipped_with_one_warning(part, monkeypatch):
    def broken(*_, **__):
        raise KeyError("dimension_numbers")

    monkeypatch.setattr(indices, part, broken)
    monkeypatch.setattr(fences, "failures", {})
    with pytest.warns(UserWarning, match="cannot check indices.*will not be reported"):
        assert check(WAYS["read"], FROM_1) is None
    assert check(WAYS["read"], FROM_1) is None  # a second warning would be an error


def grouped(a, g):
    return -0.5 * jnp.sum(a**2) - 0.5 * jnp.sum((a[g] - Y) ** 2)


def test_sample_and_tune_refuse_new_data_too():
    assert check_indices(trace_density(grouped, np.zeros(4), (FROM_0,)), np.zeros(4)) is None
    with pytest.raises(IndexError, match="numbered from 1"):
        hmckit.sample(0, grouped, np.zeros(4), args=(FROM_1,))
    with pytest.raises(IndexError, match="numbered from 1"):
        hmckit.tune(0, partial(grouped, g=FROM_1), np.zeros((2, 4)))


def test_evidence_refuses_them_too():
    def prior(a):
        return jax.scipy.stats.norm.logpdf(a).sum()

    draw = partial(jax.random.normal, shape=(4,))
    with pytest.raises(IndexError, match="numbered from 1"):
        hmckit.evidence(0, grouped, log_prior=prior, sample_prior=draw, args=(FROM_1,))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Out-of-support")
@pytest.mark.parametrize("site", ["effect", "category"])
def test_a_numpyro_model_is_refused_at_its_own_line(site):
    numpyro = pytest.importorskip("numpyro")
    distributions = numpyro.distributions

    def model(g):
        a = numpyro.sample("a", distributions.Normal(np.zeros(4)))
        if site == "effect":
            numpyro.sample("y", distributions.Normal(a[g]), obs=Y)
        else:
            numpyro.sample("y", distributions.Categorical(logits=a), obs=g)

    with pytest.raises(IndexError, match=r"Index 4 .* size 4 .*from 1") as caught:
        hmckit.sample_numpyro(0, model, (FROM_1,))
    assert site == "category" or "Normal(a[g])" in str(caught.value)


@pytest.mark.slow
def test_an_ode_solvers_own_indices_compile_nothing(monkeypatch):
    diffrax = pytest.importorskip("diffrax")

    def solution(a):
        term, times = diffrax.ODETerm(lambda t, y, _: -a * y), diffrax.SaveAt(ts=[0.5, 1.0])
        options = {"saveat": times, "stepsize_controller": diffrax.PIDController(1e-3, 1e-3)}
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.1, a, **options).ys

    forbid_compiling(monkeypatch)
    assert check(solution) is None


def test_each_shard_is_judged_by_its_own_data():
    def raised(g):
        def logdensity(a):
            return lax.scan(lambda c, i: (c - square(a[i]), None), a[0], g[0])[0]

        start = jnp.zeros(4) + 0 * g[0, 0]
        return check_indices(trace_density(logdensity, start), start).raised[None]

    mesh, spec = jax.sharding.Mesh(jax.devices()[:2], "fits"), jax.P("fits")
    sharded = jax.jit(jax.shard_map(raised, mesh=mesh, in_specs=spec, out_specs=spec))
    assert sharded(np.stack([FROM_0, FROM_1])).tolist() == [False, True]


@pytest.mark.exhaustive
def test_under_vmap_only_the_fit_with_bad_data_has_the_finding():
    fit = jax.vmap(lambda g: hmckit.sample(0, grouped, np.zeros(4), args=(g,)))
    fits = jax.jit(fit)(np.stack([FROM_0, FROM_1]))
    assert fits.doubtful.tolist() == [False, True]
    finding = jax.tree.map(lambda x: x[1], fits).findings[0]
    assert finding.kind == "index"
    assert "Index 4" in finding.message
    assert "a[g]" in finding.message
