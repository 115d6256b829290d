import tracemalloc

import numpy as np
import pytest

from hmckit.diagnostics import ess, mcse, rhat, summarize

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.mark.parametrize("num_draws", [1, 2, 7, 500, 501])
def test_columns_match_numpy_and_the_single_diagnostics(num_draws):
    x = normal(4, num_draws, 5, 9).swapaxes(2, 3)  # two blocks, and not contiguous
    q5, q50, q95 = np.quantile(x, [0.05, 0.5, 0.95], axis=(0, 1))
    expected = {"mean": x.mean((0, 1)), "sd": x.std((0, 1), ddof=1), "q5": q5, "q50": q50}
    expected |= {"q95": q95, "mcse": mcse(x), "ess_bulk": ess(x), "ess_tail": ess(x, "tail")}
    summary = summarize({"a": x[..., 0, 0], "b": x})
    for column, values in (expected | {"rhat": rhat(x)}).items():
        np.testing.assert_allclose(summary["b"][column], values, atol=1e-12)
        np.testing.assert_allclose(getattr(summary, column)[1:], values.ravel(), atol=1e-12)


def test_names():
    summary = summarize({"a": normal(2, 9, 1, 2), "e": normal(2, 9, 0), "m": [normal(2, 9)]})
    assert summary.names == ["a[0, 0]", "a[0, 1]", "m[0]"] == [summary.name(i) for i in (0, 1, -1)]
    assert "a" in summary and summary["m[0]"]["mean"].shape == ()
    with pytest.raises(KeyError, match=r"a, e, m\[0\]"):
        summary["b"]


def test_table_shows_every_leaf_with_digits_to_suit():
    x = normal(4, 100)
    draws = {"big": normal(4, 100, 500), "far": 1e6 + 1e-3 * x, "fixed": 0 * x + 0.1}
    draws |= {"lost": x * np.nan, "tiny": 1e-20 * x, "wide": normal(4, 100, 20, 20)}
    lines = repr(summarize(draws)).splitlines()
    rows = {line.split()[0]: line.split()[1:] for line in lines}
    assert len(lines) < 45 and lines.count("...") == 2
    assert len({len(line) for line in lines if line != "..."}) == 1
    assert {"big[0]", "big[499]", "wide[19,"} < set(rows)
    assert float(rows["far"][2]) == pytest.approx(np.quantile(draws["far"], 0.05), abs=1e-5)
    assert float(rows["tiny"][1]) / 1e-20 == pytest.approx(x.std(), rel=0.01)
    assert rows["fixed"][:2] == ["0.1", "0"] and set(rows["lost"]) == {"nan"}
    assert len(repr(summarize([x[:, :2]] * 200)).splitlines()) < 90
    assert repr(summarize(None)).split()[0] == "mean"


def test_weights_give_the_target_and_honest_errors():
    # Each coordinate is a correlated N(0, 1) series; only the first is tilted, to N(1, 1).
    x = np.repeat(normal(4, 500, 300), 3, axis=1)
    summary = summarize(x, x[..., 0] + 1e4)
    assert abs(summary.mean[0] - 1) < 4 * summary.mcse[0]
    tilted = [summary.sd[0], summary.q5[0], summary.q50[0], summary.q95[0]]
    np.testing.assert_allclose(tilted, [1, -0.645, 1, 2.645], atol=0.25)
    assert np.std(summary.mean[1:] / summary.mcse[1:]) == pytest.approx(1, abs=0.15)
    assert np.median(summary.ess_bulk) == pytest.approx(2000 / np.e, rel=0.25)
    np.testing.assert_array_equal(summary.rhat, rhat(x))


def test_nearly_equal_weights_change_nearly_nothing():
    x = normal(4, 501, 2)
    plain, weighted = summarize(x)["x"], summarize(x, 1e-9 * x[..., 0])["x"]
    for column in plain:
        np.testing.assert_allclose(weighted[column], plain[column], rtol=0.02, atol=1e-3)


def test_degenerate_weights():
    x, log_weights = normal(4, 100), np.zeros((4, 100))
    log_weights[0, 50] = 20
    assert summarize(x, log_weights).ess_bulk < 3
    assert np.isnan(summarize(0 * x + 0.1, x).ess_bulk)
    x[0, 0], log_weights[0, 0], log_weights[0, 50] = np.nan, -np.inf, 0
    assert summarize(x, log_weights).mean[0] == pytest.approx(np.nanmean(x))
    for bad in (np.nan, np.inf, -np.inf):
        assert np.isnan(summarize(normal(4, 100), np.full((4, 100), bad)).q50)
    with pytest.raises(ValueError, match="log_weights must be shaped"):
        summarize(x, np.zeros(100))


def test_memory_does_not_grow_with_the_coordinates(monkeypatch):
    monkeypatch.setattr("hmckit.diagnostics.blocks._MAX_THREADS", 1)  # the limit is for each thread
    draws = np.broadcast_to(normal(4, 1000, 1, 1), (4, 1000, 20, 25))  # 16 MB if copied
    tracemalloc.start()
    summarize(draws)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8e6


def test_to_pandas_has_every_row():
    summary = summarize({"a": normal(2, 9), "b": normal(2, 9, 100)})
    frame = summary.to_pandas()
    assert frame.shape == (101, 9) and frame.loc["b[70]", "q95"] == summary["b"]["q95"][70]


def test_draws_that_differ_beyond_float32_are_ranked_exactly():
    x = normal(4, 100, 3)
    for y in (1e4 + 1e-6 * x, 1e-60 * x, 1e60 * x):
        np.testing.assert_allclose(summarize(y).ess_bulk, summarize(x).ess_bulk)
