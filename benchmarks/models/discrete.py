"""Four models with discrete variables, in NumPyro and in PyMC, with exact means by enumeration."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special, stats


class DiscreteModel(NamedTuple):
    """One posterior.

    Attributes:
        numpyro: The model's function, which takes no argument.
        pymc: Builds the model.
        means: The exact posterior mean of some of its variables.
    """

    numpyro: Callable
    pymc: Callable
    means: dict


def _sampled(name, distribution):
    """A discrete site that is to be in the draws, and not summed out."""
    import numpyro

    return numpyro.sample(name, distribution, infer={"enumerate": None})


def change_point():
    """The rate of 100 yearly counts changes once. Both rates are conjugate given the year."""
    years = np.arange(100)
    counts = np.random.default_rng(0).poisson(np.where(years < 40, 3.0, 1.5))
    before = np.cumsum(counts) - counts
    shapes = 1 + np.array([before, counts.sum() - before])
    rates = 1 + np.array([years, 100 - years])
    weights = special.softmax((special.gammaln(shapes) - shapes * np.log(rates)).sum(0))

    def in_numpyro():
        import numpyro
        import numpyro.distributions as dist

        rate = numpyro.sample("rate", dist.Exponential().expand([2]))
        year = _sampled("year", dist.DiscreteUniform(0, 99))
        numpyro.sample("y", dist.Poisson(jnp.where(years < year, rate[0], rate[1])), obs=counts)

    def in_pymc():
        import pymc as pm

        with pm.Model() as model:
            rate = pm.Exponential("rate", 1, shape=2)
            year = pm.DiscreteUniform("year", 0, 99)
            pm.Poisson("y", pm.math.switch(years < year, rate[0], rate[1]), observed=counts)
        return model

    means = {"year": weights @ years, "rate": (shapes / rates) @ weights}
    return DiscreteModel(in_numpyro, in_pymc, means)


def mixture():
    """100 points from two normals, with a label each. A positive gap orders their centres."""
    rng = np.random.default_rng(0)
    y = rng.normal(np.where(rng.random(100) < 0.5, -1.5, 1.5))
    middles, gaps = np.meshgrid(np.linspace(-1, 1, 101), np.linspace(1, 5, 101))
    left = stats.norm.pdf(y, (middles - gaps / 2)[..., None])
    right = stats.norm.pdf(y, (middles + gaps / 2)[..., None])
    log_prior = stats.norm.logpdf(middles) + stats.halfnorm.logpdf(gaps, scale=3)
    weights = special.softmax(np.log(left + right).sum(-1) + log_prior)

    def in_numpyro():
        import numpyro
        import numpyro.distributions as dist

        middle = numpyro.sample("middle", dist.Normal())
        gap = numpyro.sample("gap", dist.HalfNormal(3.0))
        with numpyro.plate("row", len(y)):
            label = _sampled("label", dist.Categorical(np.ones(2) / 2))
            numpyro.sample("y", dist.Normal(middle + gap * (label - 0.5)), obs=y)

    def in_pymc():
        import pymc as pm

        with pm.Model() as model:
            middle = pm.Normal("middle")
            gap = pm.HalfNormal("gap", 3)
            label = pm.Categorical("label", np.ones(2) / 2, shape=len(y))
            pm.Normal("y", middle + gap * (label - 0.5), observed=y)
        return model

    means = {
        "middle": np.sum(weights * middles),
        "gap": np.sum(weights * gaps),
        "label": np.tensordot(weights, right / (left + right), 2),
    }
    return DiscreteModel(in_numpyro, in_pymc, means)


def population():
    """Five counts of a population of unknown size, whose members are each seen by one chance."""
    seen = np.random.default_rng(0).binomial(300, 0.4, size=5)
    sizes = np.arange(seen.max(), 5000)
    hits = 40 + seen.sum()
    misses = 60 + len(seen) * sizes - seen.sum()
    choices = special.gammaln(sizes[:, None] + 1) - special.gammaln(sizes[:, None] - seen + 1)
    log_prior = stats.nbinom.logpmf(sizes, 2, 2 / 252)
    weights = special.softmax(log_prior + choices.sum(1) + special.betaln(hits, misses))

    def in_numpyro():
        import numpyro
        import numpyro.distributions as dist

        chance = numpyro.sample("chance", dist.Beta(40, 60))
        size = numpyro.sample("size", dist.NegativeBinomial2(250.0, 2.0))
        numpyro.sample("y", dist.Binomial(size, chance), obs=seen)

    def in_pymc():
        import pymc as pm

        with pm.Model() as model:
            chance = pm.Beta("chance", 40, 60)
            pm.Binomial("y", pm.NegativeBinomial("size", mu=250, alpha=2), chance, observed=seen)
        return model

    means = {"size": weights @ sizes, "chance": weights @ (hits / (hits + misses))}
    return DiscreteModel(in_numpyro, in_pymc, means)


def spike_and_slab():
    """A regression on 8 features, each in or out. The 256 submodels are each a Gaussian."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(60, 8))
    y = x @ [1.0, -0.6, 0.35, 0.25, 0, 0, 0, 0] + rng.normal(size=60)
    subsets = np.array(list(itertools.product([0, 1], repeat=8)))
    covariances = [np.eye(60) + (x * subset) @ x.T for subset in subsets]
    weights = special.softmax([stats.multivariate_normal.logpdf(y, cov=c) for c in covariances])
    slopes = subsets * np.array([x.T @ np.linalg.solve(c, y) for c in covariances])

    def in_numpyro():
        import numpyro
        import numpyro.distributions as dist

        beta = numpyro.sample("beta", dist.Normal().expand([8]))
        included = numpyro.sample("included", dist.Bernoulli(0.5).expand([8]))
        numpyro.sample("y", dist.Normal(x @ (beta * included)), obs=y)

    def in_pymc():
        import pymc as pm

        with pm.Model() as model:
            beta = pm.Normal("beta", shape=8)
            included = pm.Bernoulli("included", 0.5, shape=8)
            pm.Normal("y", pm.math.dot(x, beta * included), observed=y)
        return model

    return DiscreteModel(
        in_numpyro, in_pymc, {"included": weights @ subsets, "beta": weights @ slopes}
    )


MODELS = {make.__name__: make for make in (change_point, mixture, population, spike_and_slab)}
