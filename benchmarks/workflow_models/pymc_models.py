"""Five PyMC models. Each function takes PyMC and a NumPy generator, and fills the open model."""

import numpy as np


def multilevel(pm, rng):
    """Multilevel counts, with `Data`, coords and `ZeroSumNormal`."""
    pm.modelcontext(None).add_coords({"site": list("abcdef"), "row": range(48)})
    site = pm.Data("site_index", np.arange(48) % 6, dims="row")
    seen = rng.poisson(np.exp(1.5 + rng.normal(0, 0.5, 6))[np.arange(48) % 6])
    effect = pm.ZeroSumNormal("effect", pm.Gamma("spread", 3, 5), dims="site")
    rate = pm.Deterministic("rate", pm.math.exp(pm.Normal("level", 1, 1) + effect), dims="site")
    pm.Poisson("counts", rate[site], observed=pm.Data("seen", seen, dims="row"), dims="row")


def mixture(pm, rng):
    """A normal mixture, with an ordered transform and an `initval`."""
    ordered = pm.distributions.transforms.ordered
    means = pm.Normal("means", 0, 3, shape=2, transform=ordered, initval=[-1.0, 1.0])
    y = rng.choice([-2.0, 2.0], 40, p=[0.4, 0.6]) + rng.normal(size=40)
    pm.NormalMixture("y", pm.Dirichlet("weights", [3.0, 3.0]), means, 1.0, observed=y)


def covariance(pm, rng):
    """A covariance matrix from `LKJCholeskyCov`."""
    factor, _, _ = pm.LKJCholeskyCov("factor", n=3, eta=2.0, sd_dist=pm.Exponential.dist(1.0))
    y = rng.normal(size=(40, 3)) + rng.normal(size=(40, 1))
    pm.MvNormal("y", np.zeros(3), chol=factor, observed=y)


def gaussian_process(pm, rng):
    """A Gaussian process from `gp.Marginal`."""
    x = np.linspace(0, 6, 12)
    height, width, noise = (pm.LogNormal(name, 0, 0.5) for name in ("height", "width", "noise"))
    process = pm.gp.Marginal(cov_func=height * pm.gp.cov.Matern52(1, width))
    process.marginal_likelihood("y", x[:, None], np.sin(x) + 0.4 * rng.normal(size=12), noise)


def censored_series(pm, rng):
    """A random walk seen through `Censored` readings, and a series with imputed values."""
    start = pm.Normal.dist(0, 1)
    level = pm.GaussianRandomWalk("level", sigma=0.4, init_dist=start, steps=14)
    readings = np.cumsum(rng.normal(0, 0.4, 15)) + rng.normal(0, 0.5, (2, 15))
    top = np.quantile(readings[0], 0.7)
    reading = pm.Normal.dist(level, 0.5)
    pm.Censored("capped", reading, lower=None, upper=top, observed=np.minimum(readings[0], top))
    gappy = np.where(np.arange(15) % 5 == 2, np.nan, readings[1])
    pm.Normal("gappy", level, pm.Gamma("noise", 5, 10), observed=gappy)


MODELS = [multilevel, mixture, covariance, gaussian_process, censored_series]
