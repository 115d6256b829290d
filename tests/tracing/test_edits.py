"""`sample` follows every edit of a model, its data or a setting. Most cases share a program."""

import contextlib
import dataclasses
import types
from collections import deque

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hmckit
from hmckit.driver.devices.programs import Program
from tests.driver.support import assert_moments, assert_same, quietly
from tests.marks import exhaustive

Y = np.array([1.0, 2.0, 3.0])
GLOBAL = None


def normal(x, y):
    return -0.5 * jnp.sum((x - y) ** 2)


def sample(density=normal, *args, key=0, **options):
    return hmckit.sample(key, density, np.zeros(3), args=args, progress=False, **options)


@contextlib.contextmanager
def compiling_nothing():
    compiled = []

    def listen(event, *_, **__):
        compiled.append(event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not any(compiled)


@dataclasses.dataclass
class Record:
    y: np.ndarray


# How to make each container from an array, and how a model finds the numbers in it.
CONTAINERS = {
    "float64": (np.array, lambda c: c),
    "float32": (np.float32, lambda c: c),
    "view": (lambda y: np.stack([y, y], axis=1), lambda c: c[:, 0]),
    "JAX": (lambda y: jax.device_put(np.float32(y)), lambda c: c),
    "numbers": (lambda y: y.tolist(), np.array),
    "deque": (lambda y: deque([y.copy()]), lambda c: c[0]),
    "nested dict": (lambda y: {"a": {"b": y.copy()}}, lambda c: c["a"]["b"]),
    "dataclass": (lambda y: Record(y.copy()), lambda c: c.y),
    "Series": (lambda y: pd.Series(y.copy()), lambda c: c.to_numpy()),
    "DataFrame": (lambda y: pd.DataFrame({"y": y, "name": "a"}), lambda c: c["y"].values),
    "masked": (lambda y: np.ma.masked_equal([*y, -999], -999), lambda c: c.compressed()),
}


def edit_in_place(container, read, i, value):
    if isinstance(container, pd.DataFrame):
        container.loc[i, "y"] = value
    elif isinstance(container, list | pd.Series | np.ma.MaskedArray):
        container[i] = value
    else:
        read(container)[i] = value


class Model:
    def __call__(self, x):
        return normal(x, self.read(self.data))


@settings(max_examples=60)
@given(
    container=st.sampled_from(list(CONTAINERS)),
    place=st.sampled_from(["argument", "closure", "global", "attribute"]),
    in_place=st.booleans(),
    i=st.integers(0, 2),
    value=st.integers(4, 50),
)
def test_the_second_call_follows_the_edit(container, place, in_place, i, value):
    global GLOBAL
    (make, read), model, edited = CONTAINERS[container], Model(), Y.copy()
    edited[i] = value
    expected = sample(normal, edited)

    def run():
        return {
            "argument": lambda: sample(lambda x, data: normal(x, read(data)), data),
            "closure": lambda: sample(lambda x: normal(x, read(data))),
            "global": lambda: sample(lambda x: normal(x, read(GLOBAL))),
            "attribute": lambda: sample(model),
        }[place]()

    data = GLOBAL = model.data = make(Y)
    model.read = read
    held = jax.make_jaxpr(model)(Y)  # while this lives, JAX keeps its float32 copy of the data
    with compiling_nothing():
        first = run()
        if in_place and container != "JAX":
            edit_in_place(data, read, i, value)
        else:
            data = GLOBAL = model.data = make(edited)
        second = run()
    assert held and abs(first.draws[..., i].mean() - Y[i]) < 0.2
    assert_same(second, expected)


def test_a_number_and_the_code_are_followed():
    prior = types.SimpleNamespace(sd=1.0, shape=jnp.square)

    def density(x):
        return -0.5 * jnp.sum(prior.shape(x / prior.sd))

    assert_moments(sample(density).draws, 0, 1)
    prior.sd = 3.0
    with compiling_nothing():
        assert_moments(sample(density).draws, 0, 9)
    prior.shape = jnp.abs
    assert_moments(sample(density).draws, 0, 72)


def test_keep_and_constraints_follow_their_data():
    shift = np.zeros(3)
    for low in (0.0, 5.0):
        shift[:] = low
        support = hmckit.constraints.interval(shift, shift + 10)
        options = {"constraints": support, "keep": lambda x: x - shift, "progress": False}
        draws = hmckit.sample(0, lambda x: 0.0 * x[0], shift + 1, **options).draws
        assert_moments(draws, 5, 100 / 12)


def test_a_mask_is_used_or_named():
    y = np.ma.masked_equal([1.0, 2, 3, -999], -999)
    with pytest.raises(ValueError, match="mask"):
        hmckit.sample(0, normal, 0.0, args=(y,))
    assert_moments(sample(lambda x, y: normal(x, y.compressed()), y).draws, Y, 1)


def test_timestamps_keep_their_differences_or_are_refused():
    t = 1.7e9 + 5.0 * np.arange(10)

    def regression(slope, t, y):
        return normal(slope * (t - t[0]), y)

    draws = hmckit.sample(0, regression, 0.0, args=(t, 2 * (t - t[0])), progress=False).draws
    assert_moments(draws, 2, 1 / np.sum((t - t[0]) ** 2))
    with pytest.raises(ValueError, match="loses their differences"):
        hmckit.sample(0, lambda b, t: regression(b, jnp.asarray(t), 0), 0.0, args=(t,))


def test_a_data_frame_is_read_by_column_and_numpy_sets_a_size():
    frame = pd.DataFrame({"y": Y, "group": list("abc")})

    def density(x, frame):
        assert len(np.unique(frame["group"])) == x.size
        return -0.5 * jnp.sum((frame["y"] - x) ** 2)

    assert_moments(sample(density, frame).draws, Y, 1)


def test_settings_and_devices_are_followed_as_under_jit(monkeypatch):
    usual, other, programs = sample(normal, Y), jax.devices()[1], []
    call = Program.__call__
    monkeypatch.setattr(Program, "__call__", lambda p, *x: programs.append(p) or call(p, *x))

    def used(*args):
        programs.clear()
        assert_same(sample(normal, *args), usual)
        return set(programs)

    first = used(Y)
    with jax.default_matmul_precision("highest"):
        assert not used(Y) & first
    with jax.default_device(other):
        assert {p.placement.device for p in used(Y)} == {other}
    assert {p.placement.device for p in used(jax.device_put(Y, other))} == {other}
    assert used(Y) == first


@pytest.mark.parametrize(
    "context",
    [jax.disable_jit, lambda: jax.transfer_guard("disallow"), jax.debug_nans, jax.debug_infs],
    ids=["disable_jit", "transfer_guard", "debug_nans", "debug_infs"],
)
def test_debugging_aids_change_nothing(context):
    options = {"key": jax.random.key(0), "keep": lambda x: x / jnp.linalg.norm(x)}
    usual, y = sample(normal, Y, **options), jnp.asarray(Y)
    with context() if context not in (jax.debug_nans, jax.debug_infs) else context(True):
        result = sample(normal, y, **options)
        assert str(result.summary())
    assert_same(result, usual)


@pytest.mark.parametrize("generator", ["rbg", exhaustive("unsafe_rbg")])
def test_other_generators(generator):
    with jax.default_prng_impl("rbg"):
        assert_moments(sample(normal, Y, key=jax.random.PRNGKey(1, impl=generator)).draws, Y, 1)
    assert_moments(sample(normal, Y, key=jax.random.key(1, impl=generator)).draws, Y, 1)


@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
@pytest.mark.parametrize("for_chains", [True, False], ids=["mesh=", "no mesh="])
def test_a_current_mesh_and_data_sharded_on_it(axis_type, for_chains):
    mesh = jax.make_mesh((2,), ("devices",), (getattr(jax.sharding.AxisType, axis_type),))
    rows = jax.device_put(np.stack([Y - 1, Y + 1]), jax.NamedSharding(mesh, jax.P("devices")))
    with jax.set_mesh(mesh):
        result = hmckit.sample(
            jax.random.key(0),
            lambda x, rows: normal(x[None], rows),
            jnp.zeros(3),
            args=(rows,),
            mesh=mesh if for_chains else None,
        )
    assert_moments(result.draws, Y, 0.5)


def with_gradient(value, gradient):
    density = jax.custom_vjp(value)
    density.defvjp(
        lambda x: (value(x), x), lambda x, t: (jax.tree.map(lambda g: t * g, gradient(x)),)
    )
    return density


@pytest.mark.parametrize("num_chains", [4, 32])
def test_a_density_on_the_host(num_chains):
    def value(x):
        return jax.pure_callback(lambda x: -0.5 * np.sum(np.square(np.asarray(x))), x[0], x)

    density = with_gradient(value, lambda x: jax.pure_callback(np.negative, x, x))
    options = {"num_chains": num_chains, "num_draws": 1200 // num_chains, "num_warmup": 0}
    result = quietly(sample, density, sampler="hmc", params=hmckit.Params(0.8, 1.2), **options)
    assert_moments(result.draws[:, 5:], 0, 1)


def test_a_wrong_gradient_is_named():
    density = with_gradient(
        lambda p: normal(p["a"], 0) + normal(p["b"], 0), lambda p: {"a": -p["a"], "b": -p["b"] / 2}
    )
    start, options = {"a": 0.0, "b": np.zeros(3)}, {"num_warmup": 50, "num_draws": 20}
    with pytest.raises(ValueError, match="gradient for b disagrees"):
        hmckit.sample(0, density, start, sampler="mclmc")
    with pytest.warns(hmckit.SamplingWarning) as caught:
        result = hmckit.sample(0, density, start, **options)
    assert "gradient for b disagrees" in str(caught[0].message)
    assert caught[0].filename == __file__ and result.doubtful


@pytest.mark.exhaustive
def test_each_shard_fits_its_own_data_from_a_shared_key():
    def fit(ys):
        return sample(normal, ys[0]).draws[None]

    mesh, ys = jax.sharding.Mesh(jax.devices(), "fits"), np.stack([Y, -Y])
    fits = jax.shard_map(fit, mesh=mesh, in_specs=jax.P("fits"), out_specs=jax.P("fits"))
    for draws, y in zip(np.asarray(jax.jit(fits)(ys)), ys, strict=True):
        assert_moments(draws, y, 1)
