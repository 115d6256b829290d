"""A run resumes to the same draws, whatever stopped it; a wrong folder is left alone."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from hmckit.driver.devices.placed import PlacedEngine
from hmckit.driver.run.runner import Runner
from hmckit.driver.storage import archive, saving
from tests.driver.support import (
    ONE,
    ZERO,
    assert_moments,
    assert_same,
    normal,
    quietly,
    sample_normal,
)
from tests.marks import exhaustive

ROOT = Path(__file__).parents[2]
CUSTOM = hmckit.Sampler(hmckit.hmc, hmckit.adapt.dual_averaging())


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def interrupt(monkeypatch, at_step):
    """Ctrl-C comes before the first call that would begin at that step or later."""
    advance = PlacedEngine.advance

    def advance_until(self, stage, plan, *others):
        if plan.block.first_step >= at_step:
            raise KeyboardInterrupt
        return advance(self, stage, plan, *others)

    monkeypatch.setattr(PlacedEngine, "advance", advance_until)
    monkeypatch.setattr(Runner, "_last_ctrl_c", -np.inf)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sampler": "mclmc", "thin": 2, "keep": hmckit.expectations()},
        {"sampler": "nuts", "chain_method": "vectorised"},
        exhaustive({"sampler": CUSTOM, "num_warmup": 100, "num_chains": 5}),
    ],
    ids=["auto", "streaming mclmc", "vectorised nuts", "custom"],
)
def test_interrupt_resume_and_extend(options, tmp_path, monkeypatch):
    unbroken = sample_normal(**options)
    for step in (7, unbroken.num_warmup - 30):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            interrupt(patch, step)
            sample_normal(**options, checkpoint=tmp_path)
    quietly(sample_normal, **options, checkpoint=tmp_path, num_draws=300)
    assert_same(sample_normal(**options, checkpoint=tmp_path), unbroken)

    interrupt(monkeypatch, 0)  # a finished run needs no more steps
    assert_same(sample_normal(**options, checkpoint=tmp_path), unbroken)


def test_ctrl_c_returns_the_draws_so_far(monkeypatch):
    whole = sample_normal()
    interrupt(monkeypatch, whole.num_warmup + 100)
    with pytest.warns(hmckit.SamplingWarning, match="interrupted"):
        part = sample_normal()
    count = part.draws.shape[1]
    assert 100 <= count < 1000
    np.testing.assert_array_equal(part.draws, whole.draws[:, :count])


@pytest.mark.slow
def test_kill_at_each_moment_of_a_write(tmp_path):
    """One process copies its folder as a kill would leave it, and at last is really killed."""
    script = """
import os, shutil, signal, tests.conftest
from hmckit.driver.storage import saving
from tests.driver.support import sample_normal
saving._INTERVAL, saving._COST, replace, moments = 0, 1e9, os.replace, []

def watched(source, target):
    sampling = any(name.startswith("draws") for name in os.listdir("run"))
    if len(moments) < 4 or sampling or "state-20." in str(target):
        moments.append(shutil.copytree("run", f"moment-{len(moments)}"))
    if "-1000.npz" in str(target):
        os.kill(os.getpid(), signal.SIGKILL)
    replace(source, target)

os.replace = watched
sample_normal(checkpoint="run")
"""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    ended = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment)
    assert ended.returncode == -signal.SIGKILL
    unbroken, folders = sample_normal(), list(tmp_path.iterdir())
    assert len(folders) >= 9
    for folder in folders:
        assert_same(sample_normal(checkpoint=folder), unbroken)
        assert not list(folder.glob("*.partial"))


def flip_a_bit(pattern):
    def damage(folder):
        path = next(folder.glob(pattern))
        data = bytearray(path.read_bytes())
        data[len(data) // 2] ^= 1
        path.write_bytes(data)

    return damage


def newer_format(folder):
    manifest = json.loads((folder / "checkpoint.json").read_text())
    (folder / "checkpoint.json").write_text(json.dumps(manifest | {"format": 4}))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"key": 1}, "different key"),
        (None, {"mean": ONE, "initial_position": ZERO}, r"different args \(data\)"),
        (None, {"sampler": "nuts"}, "different sampler"),
        (None, {"thin": 2}, "different thin"),
        (None, {"num_chains": 3}, "different num_chains"),
        (None, {"keep": jnp.exp}, "different keep"),
        (flip_a_bit("draws-*"), {}, "damaged: draws"),
        (flip_a_bit("state-*"), {}, "damaged: state"),
        (flip_a_bit("*.json"), {}, "damaged: checkpoint.json"),
        (lambda folder: (folder / "checkpoint.json").unlink(), {}, "damaged"),
        (newer_format, {}, "format 4.*Upgrade"),
    ],
)
def test_a_wrong_folder_is_refused_and_untouched(change, options, message, tmp_path):
    sample_normal(checkpoint=tmp_path)
    if change:
        change(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        sample_normal(checkpoint=tmp_path, num_draws=2000, **options)
    assert contents(tmp_path) == before


def test_another_model_is_refused(tmp_path):
    sample_normal(checkpoint=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="different model"):
        hmckit.sample(0, lambda *a: 1.001 * normal(*a), ZERO, args=(ZERO, ONE), checkpoint=tmp_path)
    assert contents(tmp_path) == before


def test_a_full_disk_keeps_the_last_checkpoint_and_the_run(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    quietly(sample_normal, checkpoint=tmp_path, num_draws=300)
    before, unbroken = contents(tmp_path), sample_normal()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        patch.setattr(saving, "_INTERVAL", 0)
        with pytest.warns(hmckit.SamplingWarning, match="No space left"):
            assert_same(sample_normal(checkpoint=tmp_path), unbroken)
    assert contents(tmp_path) == before
    assert_same(sample_normal(checkpoint=tmp_path), unbroken)


@pytest.mark.parametrize(
    ("version", "stage"),
    [(1, "approach"), (1, "pooled"), (1, "sampling"), (2, "alone"), (2, "pooled"), (2, "sampling")],
)
def test_every_released_format_still_opens(version, stage, tmp_path):
    """The fixtures were written by `sample_normal`, stopped in each stage. Never rewrite them."""
    fixture = Path(__file__).with_name(f"checkpoint-format-{version}") / stage
    folder = shutil.copytree(fixture, tmp_path / stage)
    saved = [archive.read(path)[0] for path in folder.glob("draws-*")]
    result = sample_normal(checkpoint=folder)
    assert len(saved) == (stage == "sampling")
    for draws in saved:
        np.testing.assert_array_equal(result.draws[:, : draws.shape[1]], draws)
    assert_moments(result.draws, 0, 1)


def test_a_result_of_format_2_opens():
    result = hmckit.Result.load(Path(__file__).with_name("result-format-2.npz"))
    folder = hmckit.Result.load(Path(__file__).with_name("checkpoint-format-2") / "sampling")
    assert result.draws.shape == (4, 20, 3) and result.doubtful
    np.testing.assert_array_equal(result.draws, folder.draws)
