"""No file of the user's is lost, no folder serves another call, and no file is misread."""

import collections
import dataclasses
import json
import os
import shutil
import zipfile
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pytest

import hmckit
from hmckit.diagnostics import Check
from hmckit.driver.storage import saving
from hmckit.driver.storage.digests import fingerprint, structure_digest
from hmckit.driver.storage.lock import locked
from tests.driver.released import STORED_DRAWS, call_for
from tests.driver.support import assert_same, quietly, sample_normal
from tests.driver.test_checkpoint import contents
from tests.driver.test_released import STORED, go_on
from tests.driver.test_report import healthy, report
from tests.driver.test_saved import Frozen, Own, through_a_file

short_run = partial(quietly, sample_normal, num_draws=20)


def unlisted(folder):
    """The names in a folder that are neither its manifest nor in it."""
    manifest = json.loads((folder / "checkpoint.json").read_text())
    entries = [manifest["state"], manifest["result"], *manifest["draws"]]
    return set(os.listdir(folder)) - {"checkpoint.json", *(entry["file"] for entry in entries)}


def test_a_users_files_survive_under_any_name(tmp_path):
    names = ["state-2020.npz", "state-1.npz.bak", "state-1.npz.0123abcd.partial", "draws-2020.npz"]
    names += ["checkpoint.json.old.partial", "state-1.npz.0123abcd.0123abcd.partial", "lock"]
    names += ["draws-0-20.npz", "draws-0-20.1.npz"]  # these, and the next, are the run's choices
    names += [f"{stem}.npz" for n in range(4) for stem in (f"state-{n}", f"conclusion-{n}-0")]
    for name in names:
        (tmp_path / name).write_text(name)
    np.savez(tmp_path / "draws-1-2.npz", x=np.ones(3))
    short_run().save(tmp_path / "draws-20-40.npz")
    before = contents(tmp_path)

    short_run(checkpoint=tmp_path)
    longer = short_run(checkpoint=tmp_path, num_draws=40)
    assert before.items() <= contents(tmp_path).items()
    assert unlisted(tmp_path) == before.keys()
    assert_same(longer, short_run(num_draws=40))
    assert_same(hmckit.Result.load(tmp_path), longer)


def test_copies_links_and_folders_survive(tmp_path):
    short_run(checkpoint=tmp_path)
    (state,) = tmp_path.glob("state-*")
    copy = shutil.copy(state, tmp_path / "state-99.npz")
    links = [tmp_path / "draws-20-40.npz", tmp_path / "lock"]
    for link in links:
        link.symlink_to("nowhere")
    (tmp_path / "state-98.npz").mkdir()
    short_run(checkpoint=tmp_path, num_draws=40)
    assert copy.exists() and (tmp_path / "state-98.npz").is_dir()
    assert all(link.is_symlink() and not link.exists() for link in links)
    assert not state.exists()


@pytest.mark.parametrize("text", ["", "[1]", '{"epoch": 3}', '{"format": 1}', '{"format": "x"}'])
def test_a_users_file_named_as_the_manifest_is_left_alone(text, tmp_path):
    (tmp_path / "checkpoint.json").write_text(text)
    with pytest.raises(ValueError, match=r"checkpoint\.json"):
        short_run(checkpoint=tmp_path)
    assert contents(tmp_path) == {"checkpoint.json": text.encode()}


def test_only_a_lock_file_of_ours_is_removed(tmp_path):
    path = tmp_path / "lock"
    with locked(tmp_path):
        left_by_a_crash = path.read_bytes()
    for text, stays in [(b"", True), (left_by_a_crash + b"!", True), (left_by_a_crash, False)]:
        path.write_bytes(text)
        with locked(tmp_path) as problem:
            assert problem is None
        assert path.exists() == stays


def test_what_a_crash_left_is_removed(tmp_path, monkeypatch):
    def replace_unless_manifest(source, target):
        if target.name == "checkpoint.json" and list(folder.glob("draws-20-*")):
            shutil.copytree(folder, crashed, dirs_exist_ok=True)
        replace(source, target)

    folder = tmp_path / "run"
    crashed = tmp_path / "crashed"
    replace = os.replace
    short_run(checkpoint=folder)
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace_unless_manifest)
        patch.setattr(saving.Saver, "conclude", lambda *_: None)
        short_run(checkpoint=folder, num_draws=30)
    assert list(crashed.glob("*.partial")) and (crashed / "draws-20-30.npz").exists()
    short_run(checkpoint=crashed, num_draws=40)
    assert not unlisted(crashed)


def test_going_on_from_a_release_removes_its_old_state(tmp_path):
    go_on("gibbs", tmp_path, num_draws=20)
    assert not unlisted(tmp_path / "gibbs")


@pytest.mark.parametrize("bounds", [({"b": 0.0}, None), (None, {"a": 0.0}), (0.0, None)])
def test_a_bound_that_has_moved_is_refused(bounds, tmp_path):
    call = call_for("bounded") | {"initial_position": {"a": 0.0, "b": 0.0}, "num_draws": 20}
    quietly(hmckit.sample, **call, checkpoint=tmp_path)
    before = contents(tmp_path)
    call["sampler"] = hmckit.recipe("hmc", bounds=bounds)
    with pytest.raises(ValueError, match="different sampler"):
        hmckit.sample(**call, checkpoint=tmp_path)
    assert contents(tmp_path) == before


def test_a_bound_that_has_moved_is_refused_by_the_draws_of_a_release(tmp_path):
    moved = hmckit.recipe("hmc", bounds=({"b": 0.0}, None))
    with pytest.raises(ValueError, match="outside these bounds"):
        go_on("bounded", tmp_path, sampler=moved, num_draws=STORED_DRAWS)


class Scales(NamedTuple):
    """A metric that multiplies by its numbers."""

    values: np.ndarray

    @property
    def dimension(self):
        return len(self.values)

    def apply(self, momentum):
        return self.values * momentum

    apply_transpose = apply


class Precisions(Scales):
    """A metric that divides by the same numbers."""

    def apply(self, momentum):
        return momentum / self.values

    apply_transpose = apply


@pytest.mark.slow
def test_params_of_another_class_are_refused(tmp_path):
    def run(metric):
        return short_run(checkpoint=tmp_path, params=hmckit.Params(1.0, 2.0, metric(np.ones(3))))

    assert_same(run(Scales), run(Scales))
    with pytest.raises(ValueError, match="different params"):
        run(Precisions)


def with_static(static):
    return jax.tree_util.Partial(static, 1.0)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"a": 1.0}, {"b": 1.0}),
        ((1.0, None), (None, 1.0)),
        (((1, 2), 3), (1, (2, 3))),
        ((1, 23), (12, 3)),
        (np.float32(1), np.float32(1).view(np.int32)),
        (Own(1.0, 2), Frozen(1.0, 2)),
        (Frozen(1.0, 2, "slow"), Frozen(1.0, 2, "fast")),
        (with_static(min), with_static(max)),
        (collections.OrderedDict(a=1, b=2), collections.OrderedDict(b=1, a=2)),
    ],
)
def test_equal_leaves_in_another_structure_are_told_apart(first, second):
    assert fingerprint(first) == fingerprint(second)
    assert structure_digest(first) != structure_digest(second)


def test_a_structure_is_known_however_it_is_spelled(tmp_path):
    class Local(NamedTuple):
        inner: Frozen

    assert structure_digest([{"a": 0.0, "b": None}, None]) == structure_digest(({"a": 0.0}, None))
    params = Local(Frozen(np.ones(2), 3))
    _, loaded = through_a_file(tmp_path, params=params)
    assert structure_digest(loaded.params) == structure_digest(params)


FINALISED = []


@dataclasses.dataclass
class Unregistered:
    step_size: float
    count: int

    def __del__(self):
        FINALISED.append(self)


class FinalisedTuple(Own):
    def __del__(self):
        FINALISED.append(self)


def edit_header(path, change):
    with np.load(path) as file:
        arrays = dict(file)
    header = change(arrays["header"].tobytes().decode())
    arrays["header"] = np.frombuffer(header.encode(), np.uint8)
    with open(path, "wb") as file:
        np.savez(file, **arrays)


@pytest.mark.parametrize("named", [Unregistered, FinalisedTuple])
def test_a_file_cannot_have_any_class_built(named, tmp_path):
    through_a_file(tmp_path, params=Own(0.5, 3))
    ours = f"{Own.__module__}:Own"
    edit_header(tmp_path / "result", lambda x: x.replace(ours, f"{__name__}:{named.__name__}"))
    params = hmckit.Result.load(tmp_path / "result").params
    assert type(params).__name__ == named.__name__ and not isinstance(params, named)
    assert params == (0.5, 3)
    del params
    assert not FINALISED


def test_damage_anywhere_in_a_result_is_reported_or_changes_nothing(tmp_path):
    """Some bytes of a zip file, such as its dates, hold nothing that is read."""
    result, _ = through_a_file(tmp_path, draws=np.arange(2000.0).reshape(1, 500, 4))
    path = tmp_path / "result"
    sound = path.read_bytes()
    numbers = sound.index(result.draws.tobytes())
    places = [*range(0, numbers + 8, 3), *range(numbers + result.draws.nbytes - 8, len(sound), 3)]
    num_reported = 0
    for place in places:
        damaged = bytearray(sound)
        damaged[place] ^= 1 << (place % 8)
        path.write_bytes(damaged)
        try:
            assert_same(hmckit.Result.load(path), result)
        except ValueError as error:
            assert "is damaged" in str(error)
            num_reported += 1
    assert num_reported > len(places) / 2


def lone_array(path):
    with open(path, "wb") as file:
        np.save(file, np.ones(3))


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes().replace(b"500, 4)", b"500, 2)")),
        lambda path: edit_header(path, lambda text: text.replace("num_warmup", "other")),
        lambda path: edit_header(path, lambda text: text.replace('"format": 3', '"format": []')),
        lambda path: zipfile.ZipFile(path, "w").close(),
        lone_array,
    ],
    ids=["empty", "smaller shape", "missing field", "no format", "no arrays", "lone array"],
)
def test_a_damaged_result_says_so(damage, tmp_path):
    through_a_file(tmp_path, draws=np.arange(2000.0).reshape(1, 500, 4))
    damage(tmp_path / "result")
    with pytest.raises(ValueError, match="is damaged"):
        hmckit.Result.load(tmp_path / "result")


def test_a_damaged_folder_says_so_when_it_is_loaded(tmp_path):
    folder = shutil.copytree(STORED / "gibbs", tmp_path / "run")
    manifest = folder / "checkpoint.json"
    sound = json.loads(manifest.read_text())
    for change in ({"format": 7}, {"format": 2}, {"draws": []}):
        manifest.write_text(json.dumps(sound | change))
        with pytest.raises(ValueError, match="is damaged"):
            hmckit.Result.load(folder)
    manifest.unlink()
    with pytest.raises(ValueError, match="is damaged"):
        hmckit.Result.load(folder)


def test_like_must_have_the_saved_leaves(tmp_path):
    through_a_file(tmp_path, draws={"a": np.ones((1, 1))})
    with pytest.raises(ValueError, match="like has a leaf 'b'"):
        hmckit.Result.load(tmp_path / "result", like={"b": 0.0})


def test_a_loaded_result_has_the_flags_of_its_samplers_own_checks(tmp_path):
    checks = [Check("passed", np.False_, "."), Check("failed", np.True_, ".")]
    result = loaded = report(healthy(), checks=checks)
    assert (result.flags["passed"], result.flags["failed"]) == (False, True)
    for _ in range(2):
        loaded.save(tmp_path / "result")
        loaded = hmckit.Result.load(tmp_path / "result")
        assert loaded.flags == result.flags
    assert jax.tree.map(lambda x: x, loaded).flags == result.flags


def test_a_tempered_result_of_a_release_has_its_flags():
    flags = hmckit.Result.load(STORED / "tempered.npz").flags
    assert flags["round_trips"]
    assert not any(flags[kind] for kind in ("prior", "ladder", "unvisited_mode", "evidence"))


def test_a_folder_whose_own_checks_were_never_made_is_doubtful(tmp_path):
    checkpoint = saving.Checkpoint(shutil.copytree(STORED / "tempered", tmp_path / "run"))
    checkpoint.open()
    checkpoint.save(checkpoint.read_state(), np.zeros((1, 1)), STORED_DRAWS)  # drops the conclusion
    loaded = hmckit.Result.load(checkpoint.folder)
    unchecked = [finding for finding in loaded.findings if finding.kind == "unchecked"]
    assert dataclasses.replace(loaded, findings=unchecked).doubtful


def test_the_evidence_needs_all_three_fields_whatever_the_sampler():
    tempered = hmckit.Result.load(STORED / "tempered.npz")
    own = hmckit.Result(None, tempered.stats, None, 0, 0, "custom")
    assert own.log_evidence == tempered.log_evidence is not None
    for name in ("stones", "bridge", "num_round_trips"):
        own.stats = {key: x for key, x in tempered.stats.items() if key != name}
        assert own.log_evidence is None and own.log_evidence_error is None
