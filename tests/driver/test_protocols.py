"""A user's checks, the optional members of a sampler, and the statistics of a user's kernel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from hmckit.diagnostics import Check
from hmckit.engine.ring import Columns
from tests.driver.support import ONE, quietly, sample_normal


def stays_below_two(draws, stats, params):
    mean = draws.mean()
    return Check("too_high", mean > 2, "The mean is {mean:.0f}.", {"mean": mean})


def test_a_check_of_the_users_becomes_a_finding_and_a_flag():
    assert not sample_normal(checks=[stays_below_two]).flags["too_high"]
    with pytest.warns(hmckit.SamplingWarning, match="The mean is 5"):
        result = sample_normal(mean=5 * ONE, checks=[stays_below_two])
    assert result.doubtful and result.flags["too_high"]
    with pytest.raises(TypeError, match="checks must be a list"):
        sample_normal(checks=stays_below_two)


class Counted(NamedTuple):
    acceptance: jax.Array
    stamp: jax.Array
    num_calls: jax.Array


@pytest.mark.slow
def test_a_sampler_may_have_every_optional_member_and_keeps_its_integers():
    def walk(logdensity):
        inner = hmckit.random_walk(logdensity)

        def step(key, state, params):
            state, info = inner.step(key, state, params)
            return state, Counted(info.acceptance, jnp.int32(-(2**24) - 1), jnp.int32(2**24 + 1))

        return inner._replace(step=step)

    class Mine(hmckit.Sampler):
        name = "mine"
        num_warmup = 7

        def checks(self, draws, stats, params):
            return [Check("mine", params.step_size == 0.75, "It is the accepted step.")]

        def accept_params(self, params, argument):
            return params._replace(step_size=params.step_size / 2)

    class Later:
        def for_model(self, logdensity, start, constraints):
            unchanged = hmckit.adapt.chain()
            return Mine(walk, unchanged, hmckit.Params(start.size))

    options = {"warm_start": hmckit.Params(1.5), "num_draws": 10, "thin": 3}
    with jax.enable_x64(False):
        result = quietly(sample_normal, sampler=Later(), **options)
    assert (result.sampler, result.num_warmup) == ("mine", 7) and result.flags["mine"]
    assert (result.stats["stamp"] == -(2**24) - 1).all()
    assert (result.stats["num_calls"] == 3 * (2**24 + 1)).all()


def test_wide_statistics_pass_through_a_row_of_float32_exactly():
    class Wide(NamedTuple):
        num_big: np.ndarray
        seed: np.ndarray
        time: np.ndarray

    info = Wide(np.array([2**55 + 1, -(2**41) - 3]), np.uint32(2**32 - 1), np.float64(1.7e9 + 0.1))
    columns = Columns.of(info._asdict(), np.dtype(np.float32), any_values=True)
    step = columns.pack(jnp.float32(0), info)
    row = jax.lax.fori_loop(1, 100, lambda _, row: columns.accumulate(row, step), step)
    stats = columns.unpack(np.asarray(row), 100)
    np.testing.assert_array_equal(stats["num_big"], 100 * info.num_big)
    assert (stats["seed"], stats["time"]) == (info.seed, info.time)
