"""The checks and the `Result`, on made-up runs: on the host, and under jit and vmap."""

import copy
import dataclasses
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import hmckit
from hmckit import Params, Result, State
from hmckit.diagnostics import init_moments, mixing
from hmckit.diagnostics.checks import Finding
from hmckit.diagnostics.warmup import WarmupReport
from hmckit.driver.results.report import least_ess, make_result, warning_text
from hmckit.trees import Layout

LAYOUT = Layout.of({"a": np.zeros((), np.float32), "b": np.zeros(2, np.float32)})


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def autoregressive(phi, *shape, seed=0):
    x = np.random.default_rng(seed).normal(size=shape).astype(np.float32)
    for t in range(1, shape[1]):
        x[:, t] = phi * x[:, t - 1] + (1 - phi**2) ** 0.5 * x[:, t]
    return x


def healthy(num_chains=4, num_draws=1000, seed=0):
    x = autoregressive(0.2, num_chains, num_draws, 3, seed=seed)
    zero = np.zeros((num_chains, num_draws), np.float32)
    stats = {"logdensity": -0.5 * (x**2).sum(2), "acceptance": zero + 0.95, "log_weight": zero + 0}
    stats |= {"diverged": zero > 0, "capped": zero > 0, "energy_variance": zero + 0.1}
    stats["energy_error"] = zero + 0.3
    warmup = WarmupReport(moved=np.zeros(num_chains, bool), straightened=np.zeros(3, bool))
    return {"x": x, "gradient": 0 * x[:, -1], "stats": stats, "warmup": warmup}


def report(run, **options):
    x = run["x"]
    last = State(x[:, -1], None, run["gradient"], None, None)
    options = {"draws": LAYOUT.unflatten(x), "moments": None, "tolerance": None} | options
    return make_result(
        stats=run["stats"],
        params=Params(0.5),
        num_gradients=12345,
        num_warmup=100,
        sampler="mams",
        layout=LAYOUT,
        origins=np.zeros((1, 3), np.float32),
        first_positions=x[:, 0],
        last=last,
        warmup=run["warmup"],
        energy_target=0.1,
        **options,
    )


def faulty(fault):
    run = healthy()
    x, stats = run["x"], run["stats"]
    low = x[..., 1] < -2
    match fault:
        case "apart":
            x[0, :, 2] += 1.2
        case "modes":
            x[:2, :, 1] += 20
        case "slow":
            x[..., 0] = autoregressive(0.87, 4, 1000)
        case "drift":
            x[..., 2] = 1e6 * x[..., 2].cumsum(axis=1)
            run["warmup"] = run["warmup"]._replace(capped=True)  # a longer warm-up would not help
        case "stuck":
            stats["acceptance"][1] = 0.01
        case "coarse":
            x[..., 0] += 4e6
        case "huge density":
            stats["logdensity"] += 1e8
        case "diverged":
            stats["diverged"] = x[..., 2] > 2.5
        case "sticky":
            stats["acceptance"][:, 1:][low[:, :-1]], stats["energy_variance"][low] = 0.1, 50
        case "capped":
            stats["capped"][:, :20] = True
        case "heavy tail":
            x[..., 2] = np.exp(2 * x[..., 2])
        case "weights":
            stats["log_weight"] = 3 * x[..., 0]
        case "sign":
            x += 1000 * np.arange(1, 5)[:, None, None] * np.array([0, 1, 0])[None, None]
            stats["logdensity"], run["gradient"] = 5 * (x**2).sum(2), 10 * x[:, -1]
        case "+inf" | "holes":
            stats["diverged"] = x[..., 2] > (2 if fault == "+inf" else -1)
            stats["energy_error"][stats["diverged"]] = -np.inf if fault == "+inf" else np.inf
        case dict():
            run["warmup"] = run["warmup"]._replace(**fault)
    return run


HALF, MOST = np.array([0, 1, 0, 1], bool), np.array([1, 1, 0, 1], bool)
FAULTS = [
    (None, {}),
    ("apart", {"rhat": "b[1]", "ess": "b[1]"}),
    ("modes", {"modes": "b[0]", "ess": "b[0]"}),
    ("slow", {"ess": "a"}),
    ("drift", {"unbounded": "b[1]", "rhat": "b[1]", "ess": "b[1]"}),
    ("stuck", {"stuck": "a"}),
    ("coarse", {"precision": "a"}),
    ("huge density", {"precision": None}),
    ("diverged", {"divergences": "b[1]"}),
    ("sticky", {"divergences": "b[0]"}),
    ("capped", {"caps": None}),
    ("heavy tail", {"sd": "b[1]"}),
    ("weights", {"ess": ...}),
    ({"bad_start": True}, {"start": None}),
    ({"wrong_gradient": 1}, {"gradient": "b"}),
    ("sign", {"unbounded": "b[0]", "modes": "b[0]", "ess": "b[0]"}),
    ("+inf", {"not_finite": None}),
    ("holes", {"not_finite": None}),
    ({"stalled": True, "capped": True}, {"jump": None}),
    ({"jump": 1.0, "noise": 0.1}, {"noise": None}),
    ({"stalled": True, "wrong_gradient": 0}, {"gradient": "a"}),
    ({"straightened": np.array([1, 0, 1], bool), "moved": HALF}, {}),
    ({"moved": MOST}, {"moved_chains": None}),
    ({"moved": HALF, "capped": True}, {"warmup_cap": None, "moved_chains": None}),
]


def assert_found(result, expected):
    found = {finding.kind: finding.parameter for finding in result.findings}
    assert found == {kind: found.get(kind) if at is ... else at for kind, at in expected.items()}
    assert result.doubtful == bool(expected)


def stack(trees):
    return jax.tree.map(lambda *x: np.stack(x), *trees)


def pick(results, i):
    return jax.tree.map(lambda x: x[i], results)


@pytest.fixture(scope="module")
def batch():
    with jax.enable_x64(False):
        return jax.jit(jax.vmap(report))(stack([faulty(fault) for fault, _ in FAULTS]))


@pytest.mark.parametrize("i", range(len(FAULTS)), ids=[str(fault) for fault, _ in FAULTS])
def test_the_host_and_the_device_find_the_same_faults(batch, i):
    fault, expected = FAULTS[i]
    eager, traced = report(faulty(fault)), pick(jax.device_get(batch), i)
    assert_found(eager, expected)
    assert_found(traced, expected)
    assert (traced.moved_chains, traced.straightened) == (eager.moved_chains, eager.straightened)
    np.testing.assert_array_equal(traced.stats["sticky"], eager.stats["sticky"])
    assert eager.stats["sticky"].any() == (fault == "sticky")
    assert least_ess(traced) == pytest.approx(least_ess(eager), rel=0.3)
    assert {kind for kind, flags in batch.flags.items() if flags[i]} == set(expected)
    assert {kind for kind, flag in eager.flags.items() if flag is True} == set(expected)


@pytest.mark.slow
def test_the_device_judges_float64_draws():
    with jax.enable_x64(True):
        run = jax.tree.map(lambda x: x.astype(float) if np.result_type(x) == "f4" else x, healthy())
        assert not jax.jit(lambda run: report(run, draws=run["x"]).doubtful)(run)


def test_sticky_draws_lie_in_the_tail():
    result = report(faulty("sticky"))
    marked = result.draws["b"][..., 0][result.stats["sticky"]]
    assert len(marked) > 40 and marked.max() < -2


def test_a_batch_shows_its_size_and_asks_for_one_fit(batch, tmp_path):
    assert isinstance(batch.doubtful, jax.Array) and batch.doubtful.shape == (len(FAULTS),)
    assert f"{len(FAULTS)} fits, each 4 chains of 1000 draws, {len(FAULTS) - 2} doubtful" in repr(
        batch
    )
    for ask in (Result.summary, lambda r: r.findings, lambda r: r.save(tmp_path / "r")):
        with pytest.raises(ValueError, match=r"one fit.*jax.tree.map"):
            ask(batch)
    one = pick(batch, 2)
    assert repr(one.summary()).startswith("modes: The chains are in separate modes of b[0]")
    one.save(tmp_path / "one")
    assert Result.load(tmp_path / "one").findings == one.findings


def test_traced_checks_lower_for_accelerators_and_words_wait_for_values():
    def fit(run):
        result = report(run, tolerance=0.1)
        assert "traced" in repr(result)
        with pytest.raises(TypeError, match="inside jit"):
            result.summary()
        return result.doubtful

    text = jax.export.export(jax.jit(fit), platforms=["cuda", "tpu"])(healthy()).mlir_module()
    assert "callback" not in text and "f64" not in text


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["host", "device"])
def test_many_short_chains_with_streamed_moments_and_bias(transform):
    @transform
    def fit(run):
        empty = jax.tree.map(
            lambda x: np.stack([x] * 64), init_moments(LAYOUT.unflatten(np.zeros(3)))
        )
        mean, variance = (LAYOUT.unflatten(x) for x in (run["x"].mean(1), run["x"].var(1)))
        moments = empty._replace(
            mean=mean, variance=variance, log_unit=0 * empty.weight, weight=30 + empty.weight
        )
        return report(run, draws=None, moments=moments, tolerance=0.1)

    run = healthy(64, 30)
    assert_found(fit(run), {})
    assert_found(
        fit(run | {"warmup": run["warmup"]._replace(bias=0.3, bias_at=2)}), {"bias": "b[1]"}
    )
    run["x"][:8, :, 1] += 3
    assert_found(fit(run), {"rhat": "b[0]", "ess": "b[0]"})


def test_skipped_leaves_and_the_ess_that_was_asked_for():
    assert_found(report(faulty("modes"), watched={"b"}), {})
    result = report(healthy(), min_ess=5000)
    assert "cap" in result.findings[0].message and "min_ess=5000" in result.findings[0].message
    summary = result.summary()
    assert least_ess(result) == pytest.approx(min(*summary.ess_bulk, *summary.ess_tail))
    assert_found(report(healthy(), min_ess=least_ess(result)), {})


def test_a_note_alone_casts_no_doubt():
    notes = (Finding("checkpoint", None, "The disk is full."),)
    assert warning_text(report(healthy())) is None
    result = report(healthy(), notes=notes)
    assert result.doubtful is False and warning_text(result) == "The disk is full."
    assert warning_text(report(faulty("slow"), notes=notes)).startswith("These draws may be wrong")


def test_an_eager_result_is_plain_data(tmp_path):
    result = report(faulty({"moved": MOST, "straightened": np.array([1, 0, 1], bool)}))
    result.source = lambda: "a model"
    assert not any(isinstance(x, jax.Array) for x in jax.tree.leaves(result))
    assert type(result.num_gradients) is int and result.doubtful is True
    result.save(tmp_path / "result")
    mapped = jax.tree.map(lambda x: x, result)
    for other in (mapped, pickle.loads(pickle.dumps(result)), Result.load(tmp_path / "result")):
        assert (other.moved_chains, other.straightened) == ((0, 1, 3), ("a", "b[1]"))
        assert other.findings == result.findings and other.doubtful and repr(other) == repr(result)
    assert mapped.source is copy.copy(result).source is result.source
    assert dataclasses.replace(result) == result != dataclasses.replace(result, sampler="nuts")
    result.findings = ()
    assert result.findings == () and result.doubtful is False


def test_the_summary_follows_edits():
    result = report(healthy())
    first = result.summary()
    result.draws["a"] *= 2
    assert result.summary()["a"]["sd"] == pytest.approx(2 * first["a"]["sd"])
    result.draws["c"] = result.draws.pop("b")
    assert result.summary().names == ["a", "c[0]", "c[1]"]


def test_eager_results_stack():
    assert stack([report(healthy()), report(faulty("slow"))]).doubtful.tolist() == [False, True]


def test_html_shows_findings_first_and_escapes_names(batch):
    x = faulty("modes")["x"]
    result = report(healthy(), draws={"<i>": x[..., 1], "wide": np.tile(x[..., :1], 60)})
    for html in (result._repr_html_(), result.summary()._repr_html_()):
        assert html.index("separate modes of &lt;i&gt;") < html.index("<table>")
        assert "<i>" not in html and html.count("<tr>") < 45 and "40 of 61 rows" in html
    assert "Doubtful fits: [1, 2, 3" in batch._repr_html_()
    assert "No draws" in report(healthy(), draws=None)._repr_html_()


def test_a_result_of_format_1_opens():
    result = hmckit.Result.load(Path(__file__).with_name("result-format-1.npz"))
    assert result.draws["b"].shape == (2, 10, 2) and result.doubtful and result.moved_chains == ()
    assert repr(result.summary()).startswith(f"{result.findings[0].kind}: ")


def test_thousands_of_healthy_coordinates_raise_no_alarm_but_one_bad_one_does():
    x = autoregressive(0.4, 4, 1000, 2000)
    assert_found(report(healthy(), draws=x), {})
    x[0, :, 1234] += 1
    assert report(healthy(), draws=x).findings[0].parameter == "x[1234]"


def test_many_coordinates_need_more_effective_draws():
    def failed(size):
        survey = mixing.Survey(*np.ones((len(mixing.Survey._fields), size)))
        (check,), _ = mixing.few_draws(survey._replace(ess=450 * survey.ess), 4, 1000, None, 0)
        return check.failed

    assert not failed(10) and failed(200)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["host", "device"])
def test_indicators_are_judged_by_their_errors(transform):
    fit = transform(lambda draws: report(healthy(), draws=draws, weighted=False))
    on = np.zeros((4, 1000, 4), bool)
    on[..., 1], on[2, 600:630, 2], on[..., 3] = True, True, autoregressive(0.5, 4, 1000) > -2
    draws = {"count": (3 * healthy()["x"][..., 0]).astype(np.int32), "on": on}
    assert_found(fit(draws), {})
    assert np.isfinite(fit(draws).summary().to_pandas()).all(axis=None)
    on[3, :, 0] = True
    assert_found(fit(draws), {"rhat": "on[0]", "ess": "on[0]"})


def test_an_indicator_that_is_stuck_in_many_short_chains_is_flagged():
    on = np.repeat(np.arange(64)[:, None] % 2, 30, axis=1)
    assert_found(report(healthy(64, 30), draws=on), {"rhat": "x", "ess": "x"})
    assert_found(report(healthy(64, 30), draws=0 * on), {})


def test_a_function_of_the_draws_is_checked_afresh():
    def square(p):
        return {"square": (p["b"][0] - 10) ** 2}

    run = faulty("modes")
    run["x"][2:, :, 1] *= -1
    result = report(run)
    assert result.doubtful and result.summary(square).findings == ()
    assert result.summary(square)["square"]["mean"] == pytest.approx(101, abs=1.5)
    assert_found(result.map(lambda p: p["b"][0]), {"modes": "x", "ess": "x"})
    both = stack([result, report(faulty("diverged"))])
    flags = jax.jit(lambda results: results.map(square).flags)(both)
    assert flags["divergences"].tolist() == [False, True] and not flags["modes"].any()


@pytest.mark.parametrize(("slope", "neck"), [(-4, True), (0, False)])
def test_only_a_neck_of_high_density_is_told_to_non_centre(slope, neck):
    run = healthy()
    scale, stats = run["x"][..., 1], run["stats"]
    stats["logdensity"] += slope * scale
    stats["unresolved"] = scale < -3
    assert_found(report(run), {})
    stats["unresolved"] = scale < -2
    (finding,) = report(run).findings
    assert finding[:2] == ("halvings", "b[0]") and ("non-centred" in finding.message) == neck


@pytest.mark.parametrize(("acceptance", "word"), [(0.0, "large"), (1.0, "small"), (0.8, None)])
def test_params_that_do_not_suit_are_blamed_first(acceptance, word):
    run = faulty("slow")
    run["stats"]["acceptance"][:] = acceptance
    first = report(run, params_given=True).findings[0]
    assert first.kind == ("params" if word else "ess")
    assert not word or (f"too {word}" in first.message and "warm_start=" in first.message)


def test_a_sampler_adds_its_own_finding():
    def fit(trips):
        message = "Only {trips} trips, in chains {few}."
        numbers = {"trips": trips.min(), "few": trips < 10}
        check = hmckit.diagnostics.Check("trips", trips.min() < 10, message, numbers)
        return report(healthy(), checks=[check])

    assert fit(np.array([20, 3])).findings == (("trips", None, "Only 3 trips, in chains [1]."),)
    shapes = jax.eval_shape(jax.vmap(lambda trips: fit(trips).flags), np.ones((5, 2), int))
    assert shapes["trips"].shape == shapes["index"].shape == (5,)
