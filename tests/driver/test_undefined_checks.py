"""A check that cannot be computed fails and names its cause, unless that cause is harmless."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hmckit.diagnostics import Check, gibbs, nested_rhat
from hmckit.diagnostics.streaming import Moments
from hmckit.trees import Layout
from tests.driver.test_report import (  # noqa: F401
    assert_found,
    faulty,
    float32,
    healthy,
    pick,
    report,
    stack,
)


def spoiled(fault):
    """A run of an unadjusted sampler, with what was kept of it apart from its positions."""
    run = healthy()
    stats = run["stats"]
    kept = run["kept"] = run["x"][..., :2].copy()
    match fault:
        case "constant":
            kept[..., 1] = 7.3
        case "NaN" | "inf" | "-inf":
            kept[2, 5:7, 1] = float(fault)
        case "all inf":
            kept[..., 1] = np.inf
        case "weightless NaN":
            kept[2, 5] = np.nan
            stats["log_weight"][2, 5] = -np.inf
        case "NaN weight":
            stats["log_weight"][0, 3] = np.nan
        case "no weight":
            stats["log_weight"][:] = -np.inf
        case "one weight":
            stats["log_weight"][0, 3] = 1000
        case "NaN density":
            stats["logdensity"][1, 400] = np.nan
        case "NaN acceptance":
            stats["acceptance"][1, 400] = np.nan
        case "NaN energy":
            stats["energy_variance"][1, 400] = np.nan
        case "hidden NaN":
            run["x"][3, -1, 2] = np.nan
    return run


SPOILED = [
    ("constant", {}, None),
    ("weightless NaN", {}, None),
    ("NaN", {"undefined": "x[1]"}, "2 are NaN and 0 are infinite"),
    ("inf", {"undefined": "x[1]"}, "0 are NaN and 2 are infinite"),
    ("-inf", {"undefined": "x[1]"}, "0 are NaN and 2 are infinite"),
    ("all inf", {"undefined": "x[1]"}, "4000 are infinite"),
    ("NaN weight", {"undefined": None}, "1 of 4000 draws have a log weight of NaN"),
    ("no weight", {"undefined": None}, "4000 of 4000 draws have a log weight of -inf"),
    ("one weight", {"ess": "x[0]"}, "only 1 for"),
    ("NaN density", {"not_finite": None}, "at 1 of the 4000 draws"),
    ("NaN acceptance", {"not_finite": None}, "acceptance is NaN in 1 of"),
    ("NaN energy", {"bias": None}, "cannot be estimated"),
    ("hidden NaN", {"not_finite": "b[1]"}, "where some chain ended"),
]


def report_kept(run):
    return report(run, draws=run["kept"], tolerance=0.1)


def assert_cause(result, expected, words):
    assert_found(result, expected)
    assert words is None or words in result.findings[0].message


@pytest.mark.parametrize(("fault", "expected", "words"), SPOILED, ids=[x[0] for x in SPOILED])
def test_values_that_are_not_finite(fault, expected, words):
    assert_cause(report_kept(spoiled(fault)), expected, words)


@pytest.mark.slow
def test_values_that_are_not_finite_under_jit_and_vmap():
    runs = [spoiled(fault) for fault, _, _ in SPOILED] + [spoiled(None)]
    runs[-1]["kept"][..., 1] *= 8e37  # each draw is finite, but their range is not
    results = jax.device_get(jax.jit(jax.vmap(report_kept))(stack(runs)))
    for i, (_, expected, words) in enumerate(SPOILED):
        assert_cause(pick(results, i), expected, words)
    assert_cause(pick(results, -1), {"undefined": "x[1]"}, "overflows")


def test_a_function_that_overflows_is_doubtful_and_one_that_mends_it_is_not():
    run = healthy()
    run["x"][:2, :, 1] += 8
    run["x"][..., 1] -= np.sort(run["x"][..., 1], axis=None)[-3] - 5.54  # exp(16 * 5.55) overflows
    mapped = report(run).map(lambda p: {"big": jnp.exp(16 * p["b"][0]), "a": p["a"], "one": 1.0})
    assert_cause(mapped, {"undefined": "big"}, "overflow")
    assert_found(mapped.map(lambda p: [p["a"], p["one"]]), {})


def streamed(run, values):
    """The result of a run that kept only each chain's moments of these values."""
    num_chains, num_draws = values.shape[:2]
    with np.errstate(all="ignore"):
        mean = values.mean(axis=1, dtype=float).astype(np.float32)
        variance = values.var(axis=1, dtype=float).astype(np.float32)
    zero = np.zeros(num_chains, np.float32)
    residues = np.zeros_like(mean), np.zeros_like(mean), zero
    moments = Moments(mean, variance, zero, zero + num_draws, residues)
    return report(run, draws=None, moments=moments)


@pytest.mark.parametrize(
    ("change", "expected", "words"),
    [
        (lambda x: 0 * x + 7.25, {}, None),
        (lambda x: np.where(x > 3.5, x, 0), {}, None),
        (lambda x: np.where(x > 3, np.nan, x), {"undefined": "x"}, "is not finite"),
        (lambda x: np.where(x > 3, np.inf, x), {"undefined": "x"}, "is not finite"),
        (lambda x: 1e25 * x, {"undefined": "x"}, "overflows"),
        (lambda x: 1e-25 * x, {"undefined": "x"}, "underflows"),
        (lambda x: (x + 9) * np.array([[0], [0], [1], [1]]), {"rhat": "x", "ess": "x"}, "disagree"),
    ],
    ids=["constant", "rare", "NaN", "inf", "huge", "tiny", "zero in one mode"],
)
def test_streamed_means(change, expected, words):
    run = healthy()
    assert_cause(streamed(run, change(run["x"][..., 0])), expected, words)


def test_streamed_means_of_many_short_chains_are_judged_by_nested_rhat():
    run = healthy(1024, 4)
    values = run["x"][..., 0].copy()
    result = streamed(run, values)
    assert_found(result, {})
    assert result.expectations.rhat == pytest.approx(nested_rhat(values, 8), abs=1e-5)
    values[:128] += 3
    assert_cause(streamed(run, values), {"rhat": "x"}, "nested")


def test_chains_that_are_too_short_to_measure():
    assert_cause(report(healthy(15, 7)), {"undefined": None}, "from 7 draws a chain")
    run = healthy(16, 7)
    slow = run["x"][:, :1] + 0.01 * run["x"]
    assert "ess" in {finding.kind for finding in report(run, draws=slow).findings}
    run = healthy(256, 4)
    assert_found(report(run), {})
    run["stats"]["acceptance"][:] = 0
    assert_found(report(run), {"stuck": ...})


def test_a_gibbs_leaf_passes_if_any_entry_moves_or_chains_from_apart_agree():
    def fit(labels, started_apart=False):
        return report(healthy(), draws={"k": labels}, gibbs={"k": np.bool_(started_apart)})

    labels = np.zeros((4, 1000, 3), np.int32)
    labels[..., 0] = 1
    assert_cause(fit(labels), {"stuck": "k"}, "never changed k")
    assert_found(fit(labels, started_apart=True), {})
    labels[..., 2] = healthy()["x"][..., 0] > 0
    assert_found(fit(labels), {})


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_checksums_show_a_change_in_any_hidden_entry(dtype):
    layout = Layout.of({"k": np.zeros(500, dtype), "x": np.zeros((), dtype)})

    def fit(positions):
        run = healthy()
        run["stats"] |= gibbs.checksums(positions, layout, (0,))
        return report(run, gibbs={"k": np.False_})

    positions = np.ones((4, 1000, 501), dtype)
    positions[..., -1] = healthy()["x"][..., 0]
    assert_cause(fit(positions), {"stuck": "k"}, "one value in every draw")
    positions[0, :, 17] = 0
    assert_cause(fit(positions), {"stuck": "k"}, "hold different values")
    sums = gibbs.checksums(1 - np.eye(501, dtype=dtype), layout, (0,))["checksum_k"]
    assert (sums[:-1] != sums[-1]).all()


def test_starts_test_a_gibbs_leaf_only_if_they_differ_in_it_and_elsewhere():
    layout = Layout.of({"k": np.zeros(()), "x": np.zeros(())})
    for other, expected in [([0, 0], False), ([1, 0], False), ([0, 1], False), ([1, 1], True)]:
        assert gibbs.started_apart(np.array([[0, 0], other]), layout, (0,)) == {"k": expected}


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({}, "target_acceptance=0.99"),
        ({"tolerance": 0.1}, "lower tolerance"),
        ({"own_step": True}, "adaptation that you gave"),
        ({"own_step": True, "tolerance": 0.1}, "adaptation that you gave"),
        ({"params_given": True}, "in params="),
    ],
)
def test_advice_on_divergences_suits_what_set_the_step(options, advice):
    (finding,) = report(faulty("diverged"), **options).findings
    assert advice in finding.message
    assert ("target_acceptance" in finding.message) == (options == {})


OUTCOMES = [
    (False, None),
    (0.0, None),
    (np.array([False, False]), None),
    (True, "It failed."),
    (1, "It failed."),
    (np.array([False, True]), "It failed."),
    (float("nan"), "could not be computed"),
    (np.zeros(0, bool), "could not be computed"),
]


def own_checks():
    return [Check(f"mine_{i}", failed, "It failed.") for i, (failed, _) in enumerate(OUTCOMES)]


def assert_own_outcomes(result):
    messages = {finding.kind: finding.message for finding in result.findings}
    assert len(messages) == len(result.findings) == sum(x is not None for _, x in OUTCOMES)
    for i, (_, words) in enumerate(OUTCOMES):
        assert result.flags[f"mine_{i}"] == (words is not None)
        assert words is None or words in messages[f"mine_{i}"]


def test_a_users_check_may_give_any_kind_of_truth_value():
    result = report(healthy(), checks=own_checks())
    assert_own_outcomes(result)
    assert_own_outcomes(result.map(lambda p: p["a"]))
    assert Check("a", True, "").unless(Check("b", True, "")).failed == np.False_
    assert "Not in {0, 1}." in Check("a", True, "Not in {0, 1}.").finding().message
    with pytest.raises(TypeError, match="must be a boolean"):
        report(healthy(), checks=[Check("a", "It failed.", True)])


@pytest.mark.slow
def test_a_users_checks_under_jit():
    fit = jax.jit(lambda run, checks: report(run, draws=None, checks=checks))
    assert_own_outcomes(fit(healthy(), own_checks()))
