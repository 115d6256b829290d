"""Folders that are shared or reused, Ctrl-C, failing solvers and progress, as a user meets them."""

import errno
import io
import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from hmckit.driver.run import runner
from hmckit.driver.storage import checkpoint, saving
from tests.driver.support import ONE, ZERO, assert_same, normal, quietly, sample_normal
from tests.driver.test_checkpoint import ROOT, contents, interrupt
from tests.marks import exhaustive

HOLD = """
import pathlib, sys
from hmckit.driver.storage.lock import locked
with locked(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    input()
"""


@pytest.mark.slow
def test_a_second_process_is_refused_and_a_killed_one_blocks_nobody(tmp_path):
    saved = quietly(sample_normal, checkpoint=tmp_path, num_draws=300)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD, tmp_path], cwd=ROOT, **pipes) as holder:
        try:
            assert holder.stdout.readline().strip() == b"held"
            before = contents(tmp_path)
            with pytest.raises(ValueError, match="in use by another run"):
                sample_normal(checkpoint=tmp_path)
            assert contents(tmp_path) == before
            assert_same(hmckit.Result.load(tmp_path), saved)
        finally:
            holder.kill()
    assert (tmp_path / "lock").exists()
    assert_same(sample_normal(checkpoint=tmp_path), sample_normal())


def test_a_run_holds_its_folder_and_can_be_read_as_it_goes(tmp_path, monkeypatch):
    save, seen = checkpoint.Checkpoint.save, []

    def save_and_look(self, state, arrays, num_draws):
        save(self, state, arrays, num_draws)
        if 0 < num_draws < 1000 and not seen:
            seen.append(hmckit.Result.load(tmp_path))
            with pytest.raises(ValueError, match="in use by another run"):
                sample_normal(checkpoint=tmp_path)

    monkeypatch.setattr(checkpoint.Checkpoint, "save", save_and_look)
    monkeypatch.setattr(saving.Saver, "due", True)
    whole = sample_normal(checkpoint=tmp_path)
    np.testing.assert_array_equal(seen[0].draws, whole.draws[:, : seen[0].draws.shape[1]])


@pytest.mark.parametrize(
    "keep", [None, lambda x: {"a": x[0], "b": (x, x)}, exhaustive(hmckit.expectations())]
)
def test_a_finished_folder_loads_as_its_result(keep, tmp_path):
    result = sample_normal(checkpoint=tmp_path, keep=keep)
    loaded = hmckit.Result.load(tmp_path)
    assert_same(loaded, result)
    assert loaded.findings == result.findings


def penalised(x, *args):
    return normal(x, *args) - 1e3 * jnp.sum(jnp.minimum(x + 2, 0) ** 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"logdensity": penalised}, "different model"),
        ({"args": (ZERO, np.array([1, 1, 1 + 1e-9]))}, r"args \(data\)"),
        ({"constraints": hmckit.constraints.positive}, "different constraints"),
        ({"initial_position": 2 * ONE}, "different initial_position"),
    ],
)
def test_a_changed_call_is_refused_by_name(change, message, tmp_path):
    call = {"logdensity": normal, "initial_position": ONE, "args": (ZERO, ONE)}
    hmckit.sample(0, **call, checkpoint=tmp_path)
    with pytest.raises(ValueError, match=message):
        hmckit.sample(0, **call | change, checkpoint=tmp_path)


def test_a_change_inside_a_callback_is_found_at_the_furthest_draws(tmp_path):
    wall = [np.inf]

    def on_host(x):
        return np.where(np.max(np.asarray(x)) > wall[0], -1e3, 0.0)

    def density(x):
        x_fixed = jax.lax.stop_gradient(x)
        return normal(x, 0, 1) + jax.pure_callback(on_host, x_fixed[0], x_fixed)

    run = partial(quietly, hmckit.sample, 0, density, ZERO, num_draws=100, checkpoint=tmp_path)
    first = run()
    assert_same(run(), first)
    wall[0] = first.draws.max() - 1e-3
    with pytest.raises(ValueError, match="log density differs"):
        run()


def test_a_full_disk_gives_one_true_message(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    quietly(sample_normal, checkpoint=tmp_path / "old", num_draws=300)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(hmckit.SamplingWarning, match="No space left") as caught:
        result = sample_normal(checkpoint=tmp_path / "old")
    assert len(caught) == 1 and "may be wrong" not in str(caught[0].message)
    assert not result.doubtful
    with pytest.raises(OSError, match=r"Cannot write checkpoint.*No space left"):
        sample_normal(checkpoint=tmp_path / "new")

    interrupt(monkeypatch, result.num_warmup + 600)
    with pytest.warns(hmckit.SamplingWarning, match="(?s)interrupted.*No space left") as caught:
        sample_normal(checkpoint=tmp_path / "old", num_draws=5000)
    assert "whole" not in str(caught[0].message)


def test_a_second_ctrl_c_soon_after_ends_a_loop_of_fits(monkeypatch):
    interrupt(monkeypatch, sample_normal().num_warmup + 100)
    with pytest.warns(hmckit.SamplingWarning, match="interrupted"):
        sample_normal()
    with pytest.raises(KeyboardInterrupt):
        sample_normal()
    monkeypatch.setattr(runner, "_SECOND_CTRL_C", 0)  # as if long after
    with pytest.warns(hmckit.SamplingWarning, match="interrupted"):
        sample_normal()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"checkpoint": ""}, "checkpoint is empty"),
        ({"keep": hmckit.expectations}, "parentheses"),
        ({"keep": lambda x: None}, "keep must return"),
        ({"keep": np.exp}, "came from keep"),
        ({"thin": 2**40}, "thin must be at most"),
        ({"num_warmup": 2**40}, "num_warmup must be below"),
        ({"num_chains": 2**40}, "num_chains=.*Lower num_chains"),
        ({"num_draws": 2**40}, "num_draws=.*thin(?!.*expectations)"),
        ({"num_draws": 10**5, "keep": lambda x: jnp.zeros(10**8)}, r"hmckit\.expectations"),
        ({"num_draws": 2**40, "keep": hmckit.expectations()}, "num_draws=.*thin(?!.*expectations)"),
    ],
)
def test_options_that_cannot_run_name_a_remedy_that_applies(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample_normal(**options)


@pytest.mark.slow
def test_a_solver_that_gives_up_gets_advice():
    diffrax = pytest.importorskip("diffrax")

    def density(log_rate):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        options = {"stepsize_controller": diffrax.PIDController(1e-3, 1e-3), "max_steps": 16}
        solution = diffrax.diffeqsolve(
            term, diffrax.Heun(), 0.0, 1.0, 0.1, 1.0, jnp.exp(log_rate), **options
        )
        return -0.5 * ((log_rate + 3) / 3) ** 2 - solution.ys[0] ** 2

    with pytest.raises(Exception, match=r"(?s)throw=False.*max_steps"):
        hmckit.sample(0, density, -4.0, progress=False)


def test_progress_in_a_log_file_is_a_few_lines(capsys):
    sample_normal(progress=True)
    text = capsys.readouterr().err
    lines = text.splitlines()
    assert "\r" not in text and len(lines) < 12
    assert any(line.startswith("warm-up") and "tuning, step size" in line for line in lines)
    assert "1000/1000" in lines[-1] and "divergences 0" in lines[-1]


def test_progress_in_a_terminal_is_one_bar(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    sample_normal(progress=True)
    last = terminal.getvalue().split("\r")[-1]
    assert terminal.getvalue().count("\n") == 1
    assert "100%" in last and "1000/1000" in last and "step size" in last


def test_progress_in_a_notebook_is_one_html_bar(monkeypatch, capsys):
    ipython, pages = pytest.importorskip("IPython"), []
    monkeypatch.setattr(ipython, "get_ipython", lambda: type("Shell", (), {"kernel": None}))
    for method in ("display", "update"):
        show = lambda _, page, raw, method=method: pages.append((method, page))  # noqa: E731
        monkeypatch.setattr(f"IPython.display.DisplayHandle.{method}", show)
    sample_normal(progress=True)
    assert [method for method, _ in pages] == ["display"] + ["update"] * (len(pages) - 1)
    assert '<progress value="1000" max="1000">' in pages[-1][1]["text/html"]
    assert not capsys.readouterr().err
