"""Data reach the model as they were given, or the call says what would be lost."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm

from hmckit import fences
from hmckit.tracing import masks, trace_density

Y = np.array([1.0, 2.0, 6.0])
FRAME = pd.DataFrame({"y": Y, "g": [0, 1, 1]})
MASKED = np.ma.masked_equal([1.0, 2, 3, -999], -999)
TIMES = 1.7e9 + 5.0 * np.arange(100)
RNG = np.random.default_rng(0)


def value(density, *args):
    traced = trace_density(density, 0.0, args)
    return float(jax.jit(lambda c: traced.bind(c)(jnp.float32(1)))(traced.constants))


def captured(use, data):
    holder = types.SimpleNamespace(table={"y": data})
    return value(lambda x: use(x, holder.table["y"]))


PLACES = pytest.mark.parametrize("place", [value, captured])


@pytest.mark.parametrize(
    ("density", "args", "expected"),
    [
        (lambda x, n, name: x * jnp.ones(n).sum() + len(name), (4, "ab"), 6),
        (lambda x, g: x * len(np.unique(g)), (FRAME["g"],), 2),
        (lambda x, y: y[x.astype(int)], (Y,), 2),
        (lambda x, y: y.at[0].set(x).sum(), (Y,), 9),
        (lambda x, s: x * s.astype(float), (3,), 3),
        (lambda x, y: jnp.sum(y - x), (FRAME["y"],), 6),
        (lambda x, y: norm.logpdf(y, x).sum(), (FRAME["y"],), -13 - 1.5 * np.log(2 * np.pi)),
        (lambda x, df: jnp.sum(df["y"] - x) + jnp.sum(x * df.g), (FRAME,), 8),
        (lambda x, df: jnp.sum(df["y"] / df["y"].std() * x), (FRAME,), 9 / Y.std(ddof=1)),
        (lambda x, df: jnp.sum(jnp.arange(2.0)[df["g"].values] * x), (FRAME,), 2),
        (lambda x, df: jnp.sum(jnp.arange(2.0)[df["g"]] * x), (FRAME,), 2),
        (lambda x, df: jnp.sum(df @ jnp.full(2, x)), (FRAME,), 11),
        (lambda x, df: jnp.sum(df[:, 0] * x), (FRAME,), 9),
        (lambda x, df, y: jnp.sum(df["y"] * x) + y[x.astype(int)], (FRAME, Y), 11),
        (lambda x, y: jnp.sum(y * x), (np.ma.array(Y),), 9),
        (lambda x, y: jnp.sum(y * x), (Y.astype(object),), 9),
        (lambda x, d: d[0] * x + d["a"], ({0: 1.0, "a": 2.0},), 3),
    ],
)
def test_arguments_work_as_given_or_as_arrays(density, args, expected):
    assert value(density, *args) == pytest.approx(expected, rel=1e-5)


def test_the_error_is_the_models_real_fault():
    with pytest.raises(KeyError, match="typo"):
        value(lambda x, df: jnp.sum(df["y"] - x) + df["typo"], FRAME)
    with pytest.raises(ValueError, match="must return a scalar"):
        value(lambda x, y: y[x.astype(int)] * y, Y)
    with pytest.raises(TypeError, match=r"args=\(data,\)"):
        trace_density(lambda x, y: x, 0.0, Y)


@PLACES
@pytest.mark.parametrize(
    "use",
    [
        lambda x, y: jnp.sum(y - x),
        lambda x, y: norm.logpdf(y, x).sum(),
        lambda x, y: jnp.sum(jnp.array(y) - x),
        lambda x, y: jnp.sum(jnp.asarray(2 * y[1:], float) - x),
        lambda x, y: jnp.sum(jnp.array([y, y]) - x),
        lambda x, y: jnp.sum(np.asarray(y) - x),
    ],
)
def test_a_mask_is_never_lost(place, use):
    with pytest.raises(ValueError, match="loses its mask"):
        place(use, MASKED)
    assert not hasattr(MASKED, "__jax_array__")


@PLACES
@pytest.mark.parametrize(
    "use",
    [
        lambda x, y: jnp.sum(y.compressed() * x),
        lambda x, y: jnp.sum(y.filled(0) * x),
        lambda x, y: jnp.where(y.mask, 0, y.data * x).sum(),
        lambda x, y: y.sum() * x,
    ],
)
def test_a_model_may_use_the_mask(place, use):
    assert place(use, MASKED) == 6


@PLACES
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TIMES, "loses their differences"),
        (RNG.permutation(TIMES), "loses their differences"),
        (1.7e9 + 5.0 * np.arange(50_000), "loses their differences"),
        (TIMES.astype(int), "loses their differences"),
        (list(TIMES), "loses their differences"),
        (np.column_stack([np.ones(100), TIMES]), "loses their differences"),
        (pd.Series(2459000.5 + 0.01 * np.arange(50)), "loses their differences"),
        (51.5 + 1e-6 * np.arange(50), "loses their differences"),
        (np.array([1.0, 1e60, np.inf]), "overflow"),
        (1e-60 * Y, "underflow"),
    ],
)
def test_destroyed_data_are_refused(place, data, message):
    with pytest.raises(ValueError, match=message):
        place(lambda x, t: jnp.sum(jnp.asarray(t) * x), data)
    with jax.enable_x64(True):
        trace_density(lambda x, t: jnp.sum(jnp.asarray(t) * x), 0.0, (data,))


@PLACES
@pytest.mark.parametrize("ids", [np.array([2**32 + 1, 1]), np.int64(-(2**40))])
def test_integers_that_would_wrap_are_refused(place, ids):
    with pytest.raises(ValueError, match="wrap around in int32"):
        place(lambda x, ids: jnp.where(jnp.asarray(ids + 0) == 1, x, 0).sum(), ids)


def test_a_jitted_densitys_arguments_are_read_and_checked_at_every_call():
    density, y = jax.jit(lambda x, y: jnp.sum(y * x)), np.ones(100)
    held = jax.make_jaxpr(lambda x: x * y)(1.0)  # this keeps JAX's float32 copy of y alive
    for scale in (1, 2, 3):
        y[:] = scale
        assert value(density, y) == 100 * scale and held
    with pytest.raises(ValueError, match="loses their differences"):
        value(density, TIMES)
    with pytest.raises(ValueError, match="loses its mask"):
        value(density, np.ma.masked_equal(np.arange(100.0), 3))


def test_dates_and_separate_times_are_not_lost():
    dates = pd.date_range("2020", periods=3).values
    with pytest.raises(TypeError, match="Make them numbers"):
        value(lambda x, t: jnp.sum(t * x), dates)
    with pytest.raises(ValueError, match="wrap around"):
        value(lambda x, t: jnp.sum(t * x), dates.astype(int))
    with pytest.raises(ValueError, match="loses their differences"):
        value(lambda x, t: sum(x * time - t[0] for time in t), TIMES[:3])


@pytest.mark.parametrize(
    "data",
    [
        RNG.normal(size=100_000),
        np.sort(RNG.normal(1e4, 1e3, 1_000_000)),
        RNG.normal(1e6, 1, 1000),
        1.7e9 + 86400.0 * np.arange(365),
        RNG.integers(10**8, 10**9, 1000),
        np.full(10, 1.7e9 + 1),
        np.diff(np.linspace(0, 1000, 9999)),
        np.diff(1.7e9 + 0.1 * np.arange(100)),
        np.exp(-(np.subtract.outer(np.arange(50.0), np.arange(50.0)) ** 2)),
        np.array([np.nan, -np.inf, 0.1]),
        np.zeros((0, 2)),
    ],
)
def test_harmless_rounding_passes(data):
    trace_density(lambda x, t: jnp.sum(t * x) + jnp.where(x > 0, 0, -1e300), 0.0, (data,))


@PLACES
def test_data_that_the_model_centres_first_are_kept(place):
    assert place(lambda x, t: jnp.sum((t - t[0]) * x), TIMES) == 5 * 4950
    assert place(lambda x, t: jnp.sum((jnp.asarray(t) - t[0]) * x), TIMES.astype(int)) == 5 * 4950
    assert place(lambda x, t: jnp.sum((t - t[0]) * x), (1000 * TIMES).astype(int)) == 5000 * 4950


def test_data_are_checked_in_a_model_that_insists_on_32_bits():
    def density(x, t):
        return jax.lax.add(x, jnp.float32(1)) * jnp.sum(t)

    with pytest.raises(ValueError, match="loses their differences"):
        value(density, TIMES)


def test_a_check_of_masks_that_cannot_work_is_skipped_with_one_warning(monkeypatch):
    def density(x):
        return x * jnp.array(MASKED)[0]

    monkeypatch.setattr(masks, "is_conversion", None)
    monkeypatch.setattr(fences, "failures", {})
    with pytest.warns(UserWarning, match="cannot check masked arrays") as caught:
        assert value(density) == value(density) == 1
    assert len(caught) == 1


def test_a_refusal_of_masks_in_other_words_still_reaches_the_user():
    def density(x):
        raise ValueError("np.ma is no longer accepted")

    with pytest.raises(ValueError, match="no longer accepted"):
        value(density)
