"""What is saved comes back the same, and a folder serves one computation only."""

import dataclasses
import json
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import hmckit
from hmckit import adapt
from hmckit.driver.storage import identity, records, saving
from hmckit.dynamics import maps, metrics
from tests.driver.support import ONE, ZERO, assert_same, normal, quietly, sample_normal
from tests.driver.test_checkpoint import ROOT, contents
from tests.marks import exhaustive


class Own(NamedTuple):
    step_size: float
    count: int


@partial(jax.tree_util.register_dataclass, data_fields=["step_size", "count"], meta_fields=["mode"])
@dataclasses.dataclass(frozen=True)
class Frozen:
    step_size: float
    count: int
    mode: str = "slow"


def assert_identical(first, second):
    def same(a, b):
        assert np.asarray(a).dtype == np.asarray(b).dtype and np.shape(a) == np.shape(b)
        assert np.asarray(a).tobytes() == np.asarray(b).tobytes()

    jax.tree.map(same, first, second)


def assert_same_result(first, second):
    for name in ("draws", "stats", "params", "expectations"):
        assert_identical(getattr(first, name), getattr(second, name))
    for name in ("findings", "doubtful", "sampler", "moved_chains", "straightened"):
        assert getattr(first, name) == getattr(second, name)
    assert repr(first) == repr(second)


def through_a_file(folder, **fields):
    stats = {"logdensity": np.zeros((1, 1))} | fields.pop("stats", {})
    result = hmckit.Result(fields.get("draws"), stats, fields.get("params"), 0, 0, "custom")
    result.save(folder / "result")
    return result, hmckit.Result.load(folder / "result")


DTYPES = [bool, np.int8, np.uint32, np.float16, np.complex64, jnp.bfloat16, jnp.float8_e5m2]
LEAVES = st.builds(
    lambda x, dtype: x.T.astype(dtype),
    arrays.arrays(np.uint8, arrays.array_shapes(min_dims=0, min_side=0, max_side=2)),
    st.sampled_from(DTYPES),
)
NODES = [Own, Frozen, hmckit.Params, lambda *parts: parts, lambda a, b: {1: a, 0: [b, None]}]
TREES = st.recursive(
    LEAVES | st.integers(0, 9) | st.floats(),
    lambda part: st.builds(lambda node, a, b: node(a, b), st.sampled_from(NODES), part, part),
    max_leaves=6,
)


@given(params=TREES, leaf=LEAVES)
def test_any_pytree_and_dtype_comes_back(params, leaf, tmp_path_factory):
    fields = {"params": params, "draws": {"a": leaf}, "stats": {"own": leaf}}
    assert_same_result(*through_a_file(tmp_path_factory.mktemp("file"), **fields))


def test_a_class_that_is_not_at_hand_has_a_stand_in(tmp_path):
    class Local(NamedTuple):
        inner: Frozen
        key: jax.Array

    params = hmckit.Params(0.5), Local(Frozen(0.1, np.int8(3), "fast"), jax.random.key(1))
    loaded = through_a_file(tmp_path, params=params)[1].params
    loaded = through_a_file(tmp_path, params=loaded)[1].params
    assert loaded[1].inner == params[1].inner and type(loaded[1]) is not Local
    restored = records.with_classes(loaded, jax.tree.map(lambda _: 0, params))
    assert restored == params and type(restored[1]) is Local


def test_what_is_no_pytree_is_refused_by_name(tmp_path):
    with pytest.raises(TypeError, match="A range cannot be saved"):
        through_a_file(tmp_path, params=range(3))
    assert not list(tmp_path.iterdir())


def test_every_metric_and_layer_has_a_name_in_the_format():
    classes = [x for module in (metrics, maps) for x in vars(module).values() if type(x) is type]
    saved = {x for x in classes if x.__name__.endswith("Layer") and issubclass(x, tuple)}
    assert saved and saved <= set(records.RECORDS.values())


def test_a_warm_up_fits_only_a_template_of_its_fields_and_shapes():
    saved = {"a": Own(np.ones(2), 3), "map": (metrics.Diagonal(ONE),)}
    restored = records.fitted(saved, {"a": Frozen(np.zeros(2), 0), "map": None})
    assert_identical(restored, saved | {"a": Frozen(np.ones(2), 3)})
    for other in (Own(ZERO, 0), hmckit.Params(np.zeros(2), 0), (np.zeros(2), 0), ZERO):
        with pytest.raises(LookupError):
            records.fitted(saved, {"a": other, "map": None})


def wrong_gradient(x, *args):
    return normal(x, *args) + 0.2 * jnp.sum(x - jax.lax.stop_gradient(x))


def hmc_sampler(adjusted=True, target=0.6, step_size=0.1):
    kernel = partial(hmckit.hmc, adjusted=adjusted)
    return hmckit.Sampler(kernel, adapt.dual_averaging(target), hmckit.Params(step_size))


def several_dtypes(x):
    return {"half": x.astype(jnp.bfloat16), "sign": x > 0, "bin": (x.astype(jnp.int16), x[0])}


def slow(name, **options):
    return pytest.param(options, id=name, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"min_ess": 500}, id="min_ess"),
        slow("wrong gradient", logdensity=wrong_gradient),
        pytest.param({"keep": several_dtypes}, id="dtypes"),
        pytest.param({"keep": hmckit.expectations()}, id="expectations"),
        slow("no map", sampler=hmckit.recipe("auto", reparameterise=False)),
        slow("custom", sampler=hmc_sampler(), num_warmup=50),
        slow("params", params=hmckit.Params(30.0, 30.0), thin=2),
        slow("unadjusted", sampler=hmckit.recipe("hmc", adjusted=False, tolerance=0.9)),
        slow("exact", sampler=hmckit.recipe("hmc", adjusted=True, target_acceptance=0.3)),
        exhaustive({"num_chains": 3, "mesh": jax.make_mesh((2,), ("devices",))}, id="mesh"),
        *(slow(name, sampler=name) for name in ("nuts", "fdhmc", "mclmc", "billiard")),
    ],
)
def test_a_loaded_result_is_the_one_returned(options, tmp_path, monkeypatch):
    call = {"logdensity": normal, "initial_position": ZERO, "args": (ZERO, ONE)} | options
    run = partial(quietly, hmckit.sample, 0, **call, progress=False, checkpoint=tmp_path)
    first = run(num_draws=20)
    assert first.doubtful or "min_ess" in options or "keep" in options
    assert_same_result(hmckit.Result.load(tmp_path), first)
    first.save(tmp_path / "result.npz")
    assert_same_result(hmckit.Result.load(tmp_path / "result.npz"), first)

    run(num_draws=len(first.stats["logdensity"][0]) + 5)
    monkeypatch.setattr(saving.Saver, "conclude", lambda *_: None)  # as if killed at its very end
    longer = run(num_draws=900)
    assert_same_result(hmckit.Result.load(tmp_path), longer)


def test_asking_for_fewer_draws_leaves_the_folder_its_own_result(tmp_path):
    whole = sample_normal(checkpoint=tmp_path)
    assert quietly(sample_normal, checkpoint=tmp_path, num_draws=10).doubtful
    assert_same_result(hmckit.Result.load(tmp_path), whole)


@pytest.mark.slow
def test_a_sampler_is_known_by_what_it_computes(tmp_path, monkeypatch):
    run = partial(quietly, sample_normal, checkpoint=tmp_path, num_warmup=50)
    first, before = run(sampler=hmc_sampler(), num_draws=20), contents(tmp_path)
    for change in ({"adjusted": False}, {"target": 0.95}, {"step_size": 0.2}):
        with pytest.raises(ValueError, match="different sampler"):
            run(sampler=hmc_sampler(**change), num_draws=40)
    assert contents(tmp_path) == before
    renamed = hmc_sampler()._replace(kernel=lambda logdensity: hmckit.hmc(logdensity))
    assert_same(run(sampler=renamed, num_draws=20), first)

    monkeypatch.setattr(identity, "__version__", "99")
    with pytest.warns(hmckit.SamplingWarning) as caught:
        sample_normal(checkpoint=tmp_path, num_warmup=50, sampler=hmc_sampler(), num_draws=40)
    assert "only the names in your sampler" in str(caught[0].message)


def digests():
    """Of a user's sampler, and of one Gibbs update under two sets of data."""

    def update(key, position, rate):
        return {"on": jax.random.bernoulli(key, rate)}

    def traces(sampler, rate):
        with tempfile.TemporaryDirectory() as folder:
            options = {"num_warmup": 0, "num_draws": 4, "progress": False, "checkpoint": folder}
            start, logdensity = {"a": ZERO, "on": False}, lambda x, rate: -x["a"] @ x["a"]
            quietly(hmckit.sample, 0, logdensity, start, args=(rate,), sampler=sampler, **options)
            return json.loads(Path(folder, "checkpoint.json").read_text())["settings"]["traces"][0]

    tuner = adapt.chain(adapt.dual_averaging(), adapt.fisher_metric())
    own, gibbs = hmckit.Sampler(hmckit.hmc, tuner), hmckit.recipe("auto", gibbs=[update])
    return [traces(own, 0.1), traces(gibbs, 0.1), traces(gibbs, 0.2)]


@pytest.mark.slow
def test_digests_are_the_same_in_another_process():
    code = "import tests.conftest, tests.driver.test_saved as t; print(*t.digests())"
    environment = os.environ | {"PYTHONHASHSEED": "1"}
    theirs = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=environment)
    assert theirs.decode().split() == digests() and len(set(digests())) == 3


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("custom", {"sampler": hmc_sampler(), "num_warmup": 50}),
        ("expectations", {"keep": hmckit.expectations()}),
        ("dtypes", {"keep": several_dtypes}),
    ],
)
def test_format_2_goes_on_with_its_options(name, options, tmp_path):
    """Version 0.2.0 wrote the fixtures, by this call with 20 draws. Never rewrite them."""
    fixture = Path(__file__).with_name("checkpoint-format-2") / name
    folder, old = shutil.copytree(fixture, tmp_path / name), hmckit.Result.load(fixture)
    run = partial(quietly, sample_normal, checkpoint=folder, **options)
    same = run(num_draws=20)
    assert_identical((same.draws, same.params), (old.draws, old.params))
    assert contents(folder) == contents(fixture)
    new = run(num_draws=50)
    assert_identical(jax.tree.map(lambda x: x[:, :20], new.draws), old.draws)
    assert_same_result(hmckit.Result.load(folder), new)
    if old.expectations:
        assert (old.expectations.weight, new.expectations.weight) == (80, 200)


def test_results_and_storage_import_one_way():
    def imports(pattern):
        return "".join(path.read_text() for path in (ROOT / "hmckit/driver").glob(pattern))

    for engine in ("hmckit.driver.results", "hmckit.driver.run", "hmckit.adapt"):
        assert engine not in imports("storage/*.py")


def walk(logdensity, spread=1.0):
    """A user's kernel, with a statistic of its own that has a trailing axis."""

    class Info(NamedTuple):
        num_gradients: int
        acceptance: float
        went_up: jax.Array

    def step(key, state, params):
        noise, uniform = jax.random.split(key)
        move = spread * params.step_size * jax.random.normal(noise, state.position.shape)
        new = hmckit.State(state.position + move, logdensity(state.position + move))
        acceptance = jnp.minimum(1, jnp.exp(new.logdensity - state.logdensity))
        accepted = jax.random.uniform(uniform) < acceptance
        position, value = (
            jnp.where(accepted, a, b) for a, b in zip(new[:2], state[:2], strict=True)
        )
        return state._replace(position=position, logdensity=value), Info(0, acceptance, move > 0)

    return hmckit.Kernel(lambda key, x: hmckit.State(x, logdensity(x)), step)


def own_params(spread):
    class Local(NamedTuple):
        step_size: float
        count: int

    def update(tuning, params, state, info):
        return params._replace(count=params.count + 1), tuning

    counting = hmckit.Adaptation(lambda *_: (), update, lambda _, params: params)
    sampler = hmckit.Sampler(partial(walk, spread=spread), counting, Local(1.0, np.int32(0)))
    return {"sampler": sampler, "num_warmup": 60}


def gibbs(spread):
    def logdensity(x, mean, sd):
        return normal(x["a"], mean, sd) - jax.nn.softplus(x["a"][0] * x["n"])

    def update(key, x, mean, sd):
        logits = -jax.nn.softplus(x["a"][0] * jnp.arange(3))
        return {"n": jax.random.categorical(key, spread * logits).astype(x["n"].dtype)}

    sampler, start = hmckit.recipe("auto", gibbs=[update]), {"a": ZERO, "n": np.int32(1)}
    return {"logdensity": logdensity, "initial_position": start, "sampler": sampler}


def factory(spread):
    return {"sampler": hmckit.recipe(partial(walk, spread=spread), target_acceptance=0.3)}


@pytest.mark.slow
@pytest.mark.parametrize("make", [own_params, exhaustive(factory), exhaustive(gibbs)])
def test_a_sampler_from_the_kit_is_resumed_loaded_and_reused(make, tmp_path, monkeypatch):
    def run(spread=1.0, **options):
        call = {"logdensity": normal, "initial_position": ZERO, "args": (ZERO, ONE)} | make(spread)
        return quietly(hmckit.sample, 0, **call, **{"num_draws": 40, "progress": False} | options)

    def save_and_stop(self, snapshot, *arrays):
        save(self, snapshot, *arrays)
        saves.append(snapshot)
        if len(saves) > 1:
            assert snapshot.tuning is None
            raise KeyboardInterrupt

    unbroken, save, saves = run(), saving.Saver.save, []
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(saving.Saver, "due", True)
        patch.setattr(saving.Saver, "save", save_and_stop)
        run(checkpoint=tmp_path)
    run(checkpoint=tmp_path, num_draws=15)
    with pytest.raises(ValueError, match="different sampler"):
        run(spread=1.1, checkpoint=tmp_path)
    resumed, loaded = run(checkpoint=tmp_path), hmckit.Result.load(tmp_path)
    for result in (resumed, loaded):
        assert_identical(*(jax.tree.leaves(x) for x in (result.params, unbroken.params)))
        assert_identical((result.draws, result.stats), (unbroken.draws, unbroken.stats))
        assert (result.findings, repr(result)) == (unbroken.findings, repr(unbroken))
    if make is gibbs:
        assert loaded.draws["n"].dtype == np.int32
    else:
        assert loaded.stats["went_up"].shape == (4, 40, 3)
    if make is own_params:
        assert (loaded.params.count, loaded.params.count.dtype) == (60, np.int32)
    monkeypatch.setattr(identity, "__version__", "99")  # so the model is compared by its values
    assert_identical(run(checkpoint=tmp_path).draws, unbroken.draws)
    again = run(params=loaded.params)
    assert_identical(*(jax.tree.leaves(x) for x in (again.params, unbroken.params)))


def test_format_3_goes_on(tmp_path):
    """Version 0.3.0 wrote the fixture, by this call with 20 draws. Never rewrite it."""
    fixture = Path(__file__).with_name("checkpoint-format-3")
    old = hmckit.Result.load(fixture)
    new = quietly(
        sample_normal, checkpoint=shutil.copytree(fixture, tmp_path / "run"), num_draws=50
    )
    assert old.doubtful
    assert_identical((new.draws[:, :20], new.params), (old.draws, old.params))
