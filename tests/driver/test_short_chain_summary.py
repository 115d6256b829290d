"""A result's summary shows the diagnostics that the run was judged by."""

import numpy as np
import pytest

from hmckit import Result
from hmckit.diagnostics import nested_rhat, rhat
from tests.driver.test_report import float32, healthy, report  # noqa: F401


@pytest.mark.parametrize("num_draws", [4, 10])
def test_many_short_chains_show_their_nested_rhat(num_draws, tmp_path):
    run = healthy(64, num_draws)
    result = report(run)
    result.save(tmp_path / "result")
    for summary in (result.summary(), Result.load(tmp_path / "result").summary()):
        assert summary.findings == () and "nested R-hat" in repr(summary)
        np.testing.assert_allclose(summary.rhat, nested_rhat(run["x"], 8))
        assert np.isfinite([summary.mcse, summary.ess_bulk]).all()

    run["x"][:8, :, 1] += 5
    summary = report(run).summary()
    assert f"nested R-hat is {summary.rhat[1]:.3f} for b[0]" in summary.findings[0].message


def test_a_few_long_chains_show_the_ordinary_rhat():
    run = healthy()
    summary = report(run).summary()
    np.testing.assert_allclose(summary.rhat, rhat(run["x"]))
    assert "nested" not in repr(summary)


def test_a_trapped_label_has_no_ess_but_a_constant_count_has():
    ones = np.ones((4, 1000), np.int32)
    summary = report(healthy(), draws={"k": ones, "n": ones}, gibbs={"k": np.False_}).summary()
    assert np.isnan([summary["k"]["ess_bulk"], summary["k"]["rhat"]]).all()
    assert (summary["n"]["ess_bulk"], summary["n"]["rhat"]) == (4000, 1)
