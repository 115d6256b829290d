"""The kit checks what a user hands it: loops, log ratios, factories, bounds and infos."""

import pickle
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from hmckit import Kernel, Params, compose, hmc, random_walk
from hmckit.base import loop_of, traits_of
from hmckit.kernels.density_use import require_density_used
from hmckit.parts import full_info
from tests.driver.support import quietly
from tests.exactness import LIMIT, step_chains

KEY = jax.random.key(0)


def normal(x):
    return -0.5 * jnp.sum(x**2)


def with_sign_flip(kernel):
    """A step that is exact for an even density. It chooses between two states, as users do."""

    def step(key, state, params):
        key, flip_key = jax.random.split(key)
        state, info = kernel.step(key, state, params)
        flipped = kernel.init(key, -state.position)._replace(num_draws=state.num_draws)
        flips = jax.random.bernoulli(flip_key)
        return jax.tree.map(lambda a, b: jnp.where(flips, a, b), flipped, state), info

    return step


class Wrapper:
    def __init__(self, kernel):
        self.kernel = kernel

    def __getattr__(self, name):
        return getattr(self.kernel, name)

    def step(self, key, state, params):
        return with_sign_flip(self.kernel)(key, state, params)


REBUILDS = {
    "replace": lambda kernel: kernel._replace(step=with_sign_flip(kernel)),
    "constructor": lambda kernel: Kernel(kernel.init, with_sign_flip(kernel), kernel.loop),
    "wrapper": Wrapper,
}


@pytest.mark.parametrize("rebuild", REBUILDS)
@pytest.mark.parametrize(
    "kernel",
    [hmckit.nuts(normal), hmckit.fdhmc(normal), hmc(normal, bounds=(-1, 1), max_halvings=2)],
    ids=["nuts", "fdhmc", "bounded"],
)
def test_a_loop_is_used_only_with_its_own_step(kernel, rebuild):
    def built(kernel):
        return hmckit.Sampler(lambda _: kernel, hmckit.adapt.dual_averaging()).build(normal)

    assert loop_of(built(kernel)) is not None
    assert built(REBUILDS[rebuild](kernel)).loop is None


@pytest.mark.slow
def test_a_replaced_step_runs_in_vectorised_chains():
    def two_modes(x):
        return normal(abs(x) - 10)

    def factory(logdensity):
        return REBUILDS["replace"](hmc(logdensity, max_halvings=1))

    sampler = hmckit.Sampler(factory, hmckit.adapt.dual_averaging())
    options = {"params": Params(0.5), "num_draws": 200, "chain_method": "vectorised"}
    result = quietly(hmckit.sample, 0, two_modes, 10.0, sampler=sampler, progress=False, **options)
    assert abs((result.draws < 0).mean() - 0.5) < LIMIT * 0.5 / np.sqrt(result.draws.size)


def test_replace_keeps_the_traits_that_decide_the_law():
    assert not traits_of(hmckit.mclmc(normal)._replace(step=print)).exact
    bounded = hmc(normal, bounds=(0, None))
    assert traits_of(bounded._replace(step=print)).bounds == (0, None)
    assert traits_of(compose(bounded)._replace(step=print))[0].bounds == (0, None)
    assert traits_of(hmc(normal)._replace(step=print)) == hmckit.Traits()


@pytest.mark.usefixtures("precision")
@pytest.mark.parametrize(("ratios", "shape"), [((10,), (10,)), ((10, 1), (10, 2))])
def test_each_log_ratio_has_a_test_of_its_own(ratios, shape):
    def count_accepted(key):
        chosen, _ = hmckit.accept(key, jnp.full(ratios, np.log(0.5)), jnp.ones(shape), 0.0)
        return chosen.reshape(10, -1).min(axis=1).sum()

    counts = jax.jit(jax.vmap(count_accepted))(jax.random.split(KEY, 4000))
    assert abs(counts.mean() - 5) < LIMIT * np.sqrt(2.5 / 4000)
    assert abs(counts.var() / 2.5 - 1) < LIMIT * np.sqrt(2 / 4000)  # a shared test gives 10


@pytest.mark.parametrize("proposal", [np.ones((3, 3)), hmckit.State(np.ones(3), 1.0), 1.0])
def test_log_ratios_that_do_not_match_the_proposal_are_refused(proposal):
    current = jax.tree.map(lambda x: 0 * x, proposal)
    with pytest.raises(ValueError, match="sum the log ratios"):
        hmckit.accept(KEY, np.zeros(3), proposal, current)


def test_an_info_with_several_acceptances_is_refused():
    def factory(logdensity):
        return Kernel(
            lambda key, x: hmckit.State(x),
            lambda key, state, _: (state, hmckit.Info(1, np.ones(3))),
        )

    kernel = hmckit.Sampler(factory, hmckit.adapt.dual_averaging()).build(normal)
    with pytest.raises(ValueError, match=r"acceptance has shape \(3,\)"):
        kernel.step(KEY, kernel.init(KEY, np.ones(3)), Params(1.0))


def shifted(x):
    return normal(x - 1)


def check(factory, is_constrained=False, varies=False):
    options = {"is_constrained": is_constrained, "varies": varies}
    return require_density_used(factory, normal, np.ones(2), None, **options)


def second_ignores(logdensity):
    return compose(hmc(logdensity), compose(random_walk(shifted)), hmc(logdensity))


@pytest.mark.parametrize(
    ("factory", "message"),
    [
        (lambda _: hmc(shifted), "The kernel never calls"),
        (second_ignores, "Part 2 of the composed kernel"),
        (lambda logdensity: Kernel(second_ignores(logdensity).init, print), "Part 2"),
    ],
)
def test_a_kernel_on_another_density_is_refused(factory, message):
    with pytest.raises(ValueError, match=message):
        check(factory)
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: check(factory))


def test_a_factory_may_ignore_a_density_that_it_already_has():
    def factory(_):
        return hmc(lambda x: 5 + normal(x))

    assert check(factory, is_constrained=True) is None
    with pytest.raises(ValueError, match="ignored its argument"):
        check(factory, varies=True)


def test_parts_may_share_a_jitted_density():
    def factory(logdensity):
        jitted = jax.jit(logdensity)
        return compose(hmc(jitted), random_walk(jitted))

    assert check(factory, varies=True) is None


def test_a_whitened_part_must_be_built_on_the_argument():
    def factory(logdensity):
        return compose(Kernel(*hmc(logdensity)), random_walk(normal))

    with pytest.raises(ValueError, match="Part 2"):
        hmckit.recipe(factory).build(normal).init(KEY, np.ones(2))


@pytest.mark.usefixtures("precision")
def test_one_parts_bounds_hold_for_all():
    count = 10_000
    kernel = compose(hmc(normal, bounds=(0, None)), random_walk(normal))
    starts = abs(np.random.default_rng(0).normal(size=(count, 1)))
    states, infos = step_chains(kernel, (Params(0.3, 0.3), Params(1.5, 2)), starts)
    assert states.position.min() >= 0
    assert infos.diverged.any()
    error = np.sqrt((1 - 2 / np.pi) / count)
    assert abs(states.position.mean() - np.sqrt(2 / np.pi)) < LIMIT * error


def test_parts_with_different_bounds_are_refused():
    first = hmc(normal, bounds=(0, None))
    same = hmc(normal, bounds=(np.zeros(2), np.inf))
    assert jax.eval_shape(compose(first, same).init, KEY, np.ones(2)).position.shape == (2,)
    with pytest.raises(ValueError, match="different bounds"):
        jax.eval_shape(compose(first, compose(hmc(normal, bounds=(0, 2)))).init, KEY, np.ones(2))


class OwnInfo(NamedTuple):
    acceptance: Any
    width: Any


@pytest.mark.parametrize("info", [hmckit.Info(acceptance=0.5), OwnInfo(jnp.float64(0.5), 3)])
def test_any_info_can_be_read_as_arrays(info):
    full = full_info(info, np.dtype("float32"))
    assert [getattr(full, name) for name in hmckit.Info._fields] == [*hmckit.Info(acceptance=0.5)]
    assert full.acceptance.dtype == full.energy.dtype == np.float32
    assert (full.diverged.dtype, full.num_steps.dtype) == (bool, np.int32)
    assert set(info._fields) <= set(full._fields)


def test_a_state_still_unpacks_and_pickles():
    state = hmc(normal).init(KEY, np.ones(2))
    assert len(state) == 7
    assert jax.tree.structure(pickle.loads(pickle.dumps(state))) == jax.tree.structure(state)
