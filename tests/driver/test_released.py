"""What version 0.3.0 wrote opens whole, and goes on to the right answer."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import hmckit
from hmckit.dynamics.metrics import Straightened
from tests.driver.released import STORED_DRAWS, call_for
from tests.driver.support import assert_moments, assert_same, quietly

STORED = Path(__file__).with_name("release-0.3.0")
FINISHED = ["reparameterised", "tempered", "gibbs", "bounded"]


def arrays_in(path):
    """The bytes of each array in a file, read without hmckit."""
    with np.load(path) as arrays:
        return sorted(arrays[name].tobytes() for name in arrays if name != "header")


def go_on(name, tmp_path, **changes):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    return quietly(hmckit.sample, **call_for(name) | changes, checkpoint=folder)


def extended(name, tmp_path):
    """The stored run with 1,000 draws, which must begin with the stored ones."""
    old = hmckit.Result.load(STORED / name)
    new = go_on(name, tmp_path)
    first_draws = jax.tree.map(lambda x: x[:, :STORED_DRAWS], new.draws)
    jax.tree.map(np.testing.assert_array_equal, first_draws, old.draws)
    jax.tree.map(np.testing.assert_array_equal, new.params, old.params)
    assert new.num_warmup == old.num_warmup
    assert not new.doubtful
    assert_same(hmckit.Result.load(tmp_path / name), new)
    return new


@pytest.mark.parametrize("name", FINISHED)
def test_a_result_and_its_folder_open_whole(name):
    result = hmckit.Result.load(STORED / f"{name}.npz")
    leaves = jax.tree.leaves((result.draws, result.stats, result.params))
    assert sorted(x.tobytes() for x in leaves) == arrays_in(STORED / f"{name}.npz")
    assert result.stats["logdensity"].shape == (4, STORED_DRAWS)
    assert result.doubtful and result.flags["ess"]

    from_folder = hmckit.Result.load(STORED / name)
    assert_same(from_folder, result)
    assert from_folder.findings == result.findings
    assert from_folder.flags == result.flags


def test_params_come_back_in_their_classes():
    funnel = hmckit.Result.load(STORED / "reparameterised.npz")
    assert type(funnel.params.metric) is Straightened
    assert funnel.straightened == ("x[0]",)

    tempered = hmckit.Result.load(STORED / "tempered.npz")
    fresh = hmckit.tempering.initial_params(np.zeros(1), 4)
    assert type(tempered.params) is type(fresh)
    assert type(tempered.params.modes) is type(fresh.modes)
    assert abs(tempered.log_evidence) < 4 * tempered.log_evidence_error


def test_a_reparameterised_run_goes_on(tmp_path):
    result = extended("reparameterised", tmp_path)
    assert result.straightened == ("x[0]",)
    assert_moments(result.draws[..., 0], 0, 9)


@pytest.mark.slow
def test_a_tempered_run_goes_on(tmp_path):
    result = extended("tempered", tmp_path)
    assert_moments(result.draws > 0, 0.7, 0.21)
    assert abs(result.log_evidence) < 4 * result.log_evidence_error < 0.1


def test_a_gibbs_run_goes_on(tmp_path):
    result = extended("gibbs", tmp_path)
    assert result.draws["label"].dtype == np.int32
    assert_moments(result.draws["label"], 0.7, 0.21)
    assert_moments(result.draws["x"], 0.7, 1.21)


@pytest.mark.slow
def test_a_run_with_bounds_and_a_warm_start_goes_on(tmp_path):
    result = extended("bounded", tmp_path)
    assert result.draws["a"].min() >= 0
    assert_moments(result.draws["a"], np.sqrt(2 / np.pi), 1 - 2 / np.pi)
    assert_moments(result.draws["b"], 0, 1)


def test_an_unfinished_warm_up_goes_on(tmp_path):
    """It may begin again from its chains, so its draws need not be those of an unbroken run."""
    manifest = json.loads((STORED / "warming-up" / "checkpoint.json").read_text())
    assert manifest["state"] and not manifest["draws"]
    result = go_on("warming-up", tmp_path)
    assert not result.doubtful
    for draws in result.draws.values():
        assert_moments(draws, 0, 1)
    assert_same(hmckit.Result.load(tmp_path / "warming-up"), result)
