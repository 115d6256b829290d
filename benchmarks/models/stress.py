"""Targets with exact moments, for what the others lack: many dimensions, heavy tails and walls."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from scipy import special

from benchmarks.models.posterior import Posterior


def _target(name, dimension, logdensity, mean, sd, constrain=np.asarray):
    moments = np.broadcast_to(mean, dimension), np.broadcast_to(sd, dimension)
    return Posterior(name, dimension, logdensity, (), constrain, lambda: moments)


def wide(dimension, count):
    """Scales from 0.1 to 10, and some random directions that are up to ten times wider."""
    scales, widths = np.logspace(-1, 1, dimension), np.geomspace(10, 3, count)
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(dimension, count)))[0]

    def logdensity(x):
        z = x / scales
        return -0.5 * (z @ z - (1 - widths**-2) @ (z @ directions) ** 2)

    sd = scales * np.sqrt(1 + directions**2 @ (widths**2 - 1))
    return _target(f"wide_{dimension}", dimension, logdensity, 0.0, sd)


def autoregression(dimension=600, correlation=0.95):
    """Its correlations are too many for a low rank."""

    def logdensity(x):
        steps = x[1:] - correlation * x[:-1]
        return -0.5 * (x[0] ** 2 + steps @ steps / (1 - correlation**2))

    return _target("autoregression", dimension, logdensity, 0.0, 1.0)


def heavy_tails(dimension=100):
    """Student's t with 3 degrees of freedom, scored by its distribution function."""

    def logdensity(x):
        return -2 * jnp.sum(jnp.log1p(x**2 / 3))

    return _target("heavy_tails", dimension, logdensity, 0.5, 12**-0.5, partial(special.stdtr, 3))


def skewed(dimension=10):
    """Logarithms of gamma variables, whose curvature varies with no funnel."""
    mean, sd = special.digamma(0.5), special.polygamma(1, 0.5) ** 0.5
    return _target("skewed", dimension, lambda x: jnp.sum(0.5 * x - jnp.exp(x)), mean, sd)


def walled(dimension=3):
    """Half-normals whose walls are not declared."""

    def logdensity(x):
        return jnp.sum(jnp.where(x > 0, -0.5 * x**2, -jnp.inf))

    return _target("walled", dimension, logdensity, (2 / np.pi) ** 0.5, (1 - 2 / np.pi) ** 0.5)


MODELS = {
    "wide_300": partial(wide, 300, 20),
    "wide_2000": partial(wide, 2000, 1),
    "autoregression": autoregression,
    "heavy_tails": heavy_tails,
    "skewed": skewed,
    "walled": walled,
}
