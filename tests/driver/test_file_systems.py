"""Checkpoints and results where locks, syncs and permissions are not those of one's own disk."""

import errno
import os
import shutil
import stat
import subprocess
import sys

import pytest

import hmckit
from hmckit.driver.storage.lock import locked
from tests.driver.support import assert_same, quietly, sample_normal
from tests.driver.test_checkpoint import ROOT, contents

fcntl = pytest.importorskip("fcntl")


def fail(code):
    raise OSError(code, os.strerror(code))


def refuse_to_open(monkeypatch, when, code=errno.EACCES):
    """Permissions bind no test that runs as root, so the refusal is made here."""
    opened = os.open

    def guarded(path, flags, *rest, **options):
        if when(str(path), flags & (os.O_WRONLY | os.O_RDWR)):
            fail(code)
        return opened(path, flags, *rest, **options)

    monkeypatch.setattr(os, "open", guarded)


@pytest.mark.parametrize("readable", [True, False])
def test_another_users_lock_is_honoured(readable, tmp_path, monkeypatch):
    with locked(tmp_path):
        refuse_to_open(
            monkeypatch, lambda p, writes: p.endswith("lock") and (writes or not readable)
        )
        with pytest.raises(ValueError, match="in use by another run"):
            sample_normal(checkpoint=tmp_path)
        assert list(contents(tmp_path)) == ["lock"]


def test_a_lock_file_of_another_user_blocks_only_while_it_is_held(tmp_path, monkeypatch):
    with open(tmp_path / "lock", "w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        refuse_to_open(monkeypatch, lambda path, writes: path.endswith("lock") and writes)
        with pytest.raises(ValueError, match="in use by another run"):
            sample_normal(checkpoint=tmp_path)
    sample_normal(checkpoint=tmp_path)


def test_without_locks_a_run_warns_and_goes_on(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: fail(errno.ENOLCK))
    with pytest.warns(hmckit.SamplingWarning, match="cannot be locked") as caught:
        result = sample_normal(checkpoint=tmp_path)
    assert len(caught) == 1
    assert_same(hmckit.Result.load(tmp_path), result)


def test_a_mount_that_cannot_sync_is_written_all_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: fail(errno.EINVAL))
    result = sample_normal(checkpoint=tmp_path)
    result.save(tmp_path / "result")
    for path in (tmp_path, tmp_path / "result"):
        assert_same(hmckit.Result.load(path), result)


@pytest.mark.parametrize("code", [errno.EROFS, errno.EACCES])
def test_a_read_only_folder_reopens_but_is_not_extended(code, tmp_path, monkeypatch):
    result = sample_normal(checkpoint=tmp_path)
    refuse_to_open(monkeypatch, lambda path, writes: writes and str(tmp_path) in path, code)
    assert_same(sample_normal(checkpoint=tmp_path), result)
    for more in ({"num_draws": 2000}, {"min_ess": 10**5}):
        with pytest.raises(OSError, match="is read-only"):
            sample_normal(checkpoint=tmp_path, **more)


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_save_follows_a_link_and_keeps_the_mode(mode, tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    link.symlink_to("target")
    quietly(sample_normal, num_draws=5).save(link)
    target.chmod(mode)
    result = sample_normal()
    result.save(link)
    assert link.is_symlink() and stat.S_IMODE(target.stat().st_mode) == mode
    assert_same(hmckit.Result.load(target), result)
    assert sorted(contents(tmp_path)) == ["link", "target"]


# The ioctl brings loopback up, so that the test does not need iproute2.
LAUNCH = """
import fcntl, socket, struct, subprocess, sys
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH14x", b"lo", 0x41))
hosts = [subprocess.Popen([sys.executable, "-c", sys.argv[1], str(i)]) for i in (0, 1)]
try:
    assert [host.wait(400) for host in hosts] == [0, 0]
finally:
    for host in hosts:
        host.kill()
"""
HOST = """
import contextlib, errno, os, pathlib, sys, warnings
import jax, numpy as np, pytest
host = int(sys.argv[1])
jax.config.update("jax_cpu_collectives_implementation", "gloo")
jax.distributed.initialize("127.0.0.1:7412", 2, host)
import hmckit
from hmckit.driver.storage import saving
from hmckit.driver.storage.lock import locked
from tests.driver.support import assert_same, sample_normal
warnings.simplefilter("ignore", hmckit.SamplingWarning)

alone = sample_normal(host, checkpoint=f"alone-{host}", num_draws=20 + 600 * host)
assert_same(hmckit.Result.load(f"alone-{host}"), alone)

mesh = jax.sharding.Mesh(np.array(jax.devices()), ("chains",))
def run(folder, num_draws=20):
    return sample_normal(checkpoint=folder, mesh=mesh, num_warmup=0, num_draws=num_draws)

def full(descriptor):
    raise OSError(errno.ENOSPC, "No space left on device")

first = run("shared")
for folder in ("new", "shared"):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(OSError, match="No space left"):
        patch.setattr(os, "fsync", full)
        run(folder, 40)
with locked(pathlib.Path("shared")) if host == 0 else contextlib.nullcontext():
    with pytest.raises(ValueError, match="in use by another run"):
        run("shared")
saving._MOUNT_DELAY = 0.2
for attempt in ("to start", "to resume"):
    with pytest.raises(ValueError, match="all the hosts of the mesh share"):
        run(f"own-{host}")
longer = run("shared", 40)
np.testing.assert_array_equal(longer.draws[:, :20], first.draws)
assert_same(hmckit.Result.load("shared"), longer)
"""


@pytest.mark.slow
def test_two_hosts_save_apart_or_fail_together(tmp_path):
    isolated = ["unshare", "--map-root-user", "--net"]
    if not (shutil.which("unshare") and subprocess.run([*isolated, "true"]).returncode == 0):
        pytest.skip("needs a network namespace of its own")
    environment = {"JAX_PLATFORMS": "cpu", "PATH": "/usr/bin:/bin", "PYTHONPATH": str(ROOT)}
    environment["XLA_FLAGS"] = os.environ["XLA_FLAGS"]
    command = [*isolated, sys.executable, "-c", LAUNCH, HOST]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
