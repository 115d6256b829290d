"""`max_halvings`: exact in a neck, free outside one, and cheap at a wall."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hmckit
from hmckit import Params
from hmckit.dynamics import halving
from tests.exactness import LIMIT, step_chains, worst_z_score
from tests.marks import exhaustive

KEY = jax.random.key(0)
SD = 2.0
slow = partial(pytest.param, marks=pytest.mark.slow)


def funnel(x):
    v, effects = x[0], x[1:]
    return -0.5 * ((v / SD) ** 2 + jnp.sum(effects**2) * jnp.exp(-v) + effects.size * v)


def normal(x):
    return -0.5 * jnp.sum(x**2)


def funnel_score(kernel, params):
    """Step from exact draws. Returns how far the law has moved, and the infos."""
    z = np.random.default_rng(0).normal(size=(20_000, 3))
    starts = np.hstack([SD * z[:, :1], np.exp(SD * z[:, :1] / 2) * z[:, 1:]])

    def chain(each):
        key, start = each
        state, (_, infos) = hmckit.run(key, kernel, kernel.init(key, start), params, 4)
        return state.position, infos

    ends, infos = jax.lax.map(chain, (jax.random.split(KEY, len(starts)), jnp.asarray(starts)))
    v, effects = np.asarray(ends[:, :1]), np.asarray(ends[:, 1:])
    in_neck = starts[:, 0] < -1.5 * SD
    assert np.mean((v[in_neck, 0] - starts[in_neck, 0]) ** 2) > 0.5, "stuck in the neck"
    return worst_z_score(stats.norm.cdf(np.hstack([v / SD, effects * np.exp(-v / 2)]))), infos


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(partial(hmckit.mams, max_halvings=7), id="mams"),
        pytest.param(partial(hmckit.nuts, max_halvings=7, max_depth=4), id="nuts"),
        slow(partial(hmckit.hmc, max_halvings=7), id="hmc"),
        slow(partial(hmckit.hmc, max_halvings=2), id="hmc at its last halving"),
        slow(partial(hmckit.mams, max_halvings=7, refreshment=0.8), id="mams with refreshment"),
    ],
)
def test_a_funnel_keeps_its_law(make):
    with jax.enable_x64(False):
        score, infos = funnel_score(make(funnel), Params(1.2, 3.0))
    assert score < LIMIT
    assert np.mean(infos.num_halved > 0) > 0.1 and infos.irreversible.mean() > 0.02
    assert (infos.num_halved <= infos.num_steps).all()
    assert infos.halvings.max() >= min(make.keywords["max_halvings"], 5)
    assert (
        infos.halvings[infos.unresolved & ~infos.diverged] == make.keywords["max_halvings"]
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("make", [hmckit.mams, hmckit.nuts])
def test_the_law_is_lost_without_the_reverse_check(make, monkeypatch):
    advance = halving.advance

    def unchecked(*arguments):
        point, tries = advance(*arguments)
        return point, tries._replace(found=jnp.zeros_like(tries.found))

    monkeypatch.setattr(halving, "advance", unchecked)
    assert funnel_score(make(funnel, max_halvings=7), Params(1.2, 3.0))[0] > 2 * LIMIT


@pytest.mark.parametrize(
    ("make", "d"),
    [
        (hmckit.mams, 100),
        slow(hmckit.mams, 1),
        exhaustive(hmckit.mams, 10_000),
        exhaustive(hmckit.hmc, 1),
        exhaustive(hmckit.hmc, 10_000),
        slow(hmckit.nuts, 10),
    ],
)
def test_on_a_normal_nothing_changes(make, d):
    starts = np.random.default_rng(0).normal(size=(40 if d > 100 else 1000, d))
    unit = np.sqrt(max(d, 2)) if make is hmckit.mams else 1.0

    @partial(jax.jit, static_argnums=0)
    def draw(max_halvings, step):
        kernel = make(normal, max_halvings=max_halvings)
        return step_chains(kernel, Params(step * unit, 1.5 * unit), starts, num_steps=1)

    low, high = 0.0, 2.0  # bisect for an acceptance of 0.8
    for _ in range(7):
        step = (low + high) / 2
        low, high = (step, high) if draw(0, step)[1].acceptance.mean() > 0.8 else (low, step)
    (plain, plain_info), (states, info) = draw(0, low), draw(7, low)
    whole = np.asarray(info.num_halved[:, 0] == 0)
    assert info.num_halved.sum() < 0.03 * info.num_steps.sum()
    np.testing.assert_allclose(states.position[whole], plain.position[whole], atol=1e-8)
    for ours, theirs in zip(info, plain_info, strict=False):
        np.testing.assert_allclose(ours[whole], theirs[whole], atol=1e-6)


def test_rounding_in_a_large_log_density_is_not_halved():
    kernel = hmckit.hmc(lambda x: normal(x) - 1e8, max_halvings=7)  # its values are 8 apart
    with jax.enable_x64(False):
        starts = np.random.default_rng(0).normal(size=(200, 20))
        _, info = step_chains(kernel, Params(0.3, 1.5), starts)
    assert abs(info.energy_error).max() > 5 and not info.num_halved.any()


def test_a_wall_is_not_halved_to_the_end():
    kernel = hmckit.hmc(lambda x: jnp.where(x[0] > 0, normal(x), -jnp.inf), max_halvings=7)
    starts = abs(np.random.default_rng(0).normal(size=(10_000, 1)))
    states, info = step_chains(kernel, Params(0.4, 1.5), starts)
    assert worst_z_score(2 * stats.norm.cdf(states.position) - 1) < LIMIT
    assert info.diverged.mean() > 0.3 and info.num_gradients[info.diverged].mean() < 5
    assert not info.num_halved.any() and not info.unresolved.any()


@pytest.mark.slow
def test_a_jump_in_the_density_is_crossed_and_reported():
    kernel = hmckit.hmc(lambda x: normal(x) - 4.0 * (x[0] > 0), max_halvings=3)
    states, info = step_chains(kernel, Params(0.4, 1.5), np.full((200, 1), 0.1), num_steps=1)
    crossed = states.position[:, 0] < 0
    assert crossed.mean() > 0.3 and info.unresolved[crossed].all()


@pytest.mark.parametrize(
    "make",
    [
        hmckit.mams,
        slow(partial(hmckit.nuts, max_depth=2)),
        slow(partial(hmckit.hmc, bounds=(-9.0, 9.0))),
    ],
)
def test_each_tick_of_the_loop_is_one_counted_gradient(make):
    """So a vectorised chain can start its next draw while another is in the neck."""
    calls = []

    def counted(x):
        jax.debug.callback(lambda x: calls.append(1), x)
        return funnel(x)

    kernel, params = make(counted, max_halvings=7), Params(0.3, 1.0)
    begin, advance, finish = map(jax.jit, kernel.loop)
    costs = []
    for start in ([4.0, 5.0, -5.0], [-7.0, 0.03, -0.02]):
        state = jax.jit(kernel.init)(KEY, jnp.array(start))
        walk, ticks = begin(KEY, state, params), 0
        jax.effects_barrier()
        calls.clear()
        while walk.running:
            walk, ticks = advance(walk, state, params), ticks + 1
        _, info = finish(walk, state, params)
        jax.effects_barrier()
        assert info.num_gradients == ticks == len(calls)
        costs.append(ticks / info.num_steps)
    assert costs[0] == 1 and costs[1] > 8


@pytest.mark.parametrize("make", [hmckit.hmc, hmckit.mams, hmckit.nuts])
def test_a_bad_count_is_named(make):
    for bad in (-1, 2.5, True, 64):
        with pytest.raises((TypeError, ValueError), match="max_halvings"):
            make(normal, max_halvings=bad)
