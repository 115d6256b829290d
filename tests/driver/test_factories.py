"""A factory must build its kernel on the density that it is given."""

import jax
import jax.numpy as jnp
import pytest

import hmckit
from hmckit.constraints import positive


def narrow(x):
    return -0.5 * jnp.sum(((x - 0.5) / 0.1) ** 2)


def ignoring(_):
    return hmckit.hmc(narrow)


def partly_ignoring(logdensity):
    return hmckit.compose(hmckit.random_walk(narrow), hmckit.hmc(logdensity))


def as_sampler(factory):
    return hmckit.Sampler(factory, hmckit.adapt.dual_averaging())


def trace_sample(sampler, **options):
    def draws(start):
        return hmckit.sample(0, narrow, start, sampler=sampler, num_draws=10, **options).draws

    return jax.eval_shape(draws, 1.0)


@pytest.mark.parametrize("factory", [ignoring, partly_ignoring])
@pytest.mark.parametrize("make", [hmckit.recipe, as_sampler])
def test_a_factory_that_ignores_the_constraints_is_refused(make, factory):
    with pytest.raises(ValueError, match="ignored its argument"):
        hmckit.sample(0, narrow, 1.0, sampler=make(factory), constraints=positive)
    with pytest.raises(ValueError, match="ignored its argument"):
        trace_sample(make(factory), constraints=positive)


def test_a_factory_may_bring_the_same_density():
    assert trace_sample(as_sampler(ignoring)).shape[1] == 10
