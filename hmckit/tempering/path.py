"""The densities between the reference, which is the prior or a fitted normal, and the posterior."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from hmckit.base import Kernel, LogDensity, PyTree
from hmckit.dynamics.system import differentiate, require_scalar
from hmckit.tempering.modes import Mixture, Modes
from hmckit.tempering.records import Levels, TemperedParams
from hmckit.trees import Layout, as_floats, flatten


@dataclass(frozen=True)
class Path:
    """The densities, inner kernel and params of one step. The methods take flat positions."""

    logdensity: LogDensity
    value_and_gradient: Callable[[PyTree], tuple[Array, PyTree]]
    log_prior: LogDensity | None
    sample_prior: Callable[[Array], PyTree] | None
    kernel: Callable[[LogDensity], Kernel]
    layout: Layout
    params: TemperedParams

    def posterior(self, x: Array) -> tuple[Array, Array]:
        """The posterior's log density, which is −inf if it is not finite, and its gradient."""
        value, gradient = self.value_and_gradient(self.layout.unflatten(x))
        return _or_impossible(value.astype(x.dtype)), flatten(gradient)

    def log_reference(self, x: Array) -> Array:
        """The normalised log density of level 0."""
        if self.log_prior:
            value = require_scalar(self.log_prior(self.layout.unflatten(x)), "log_prior")
            return value.astype(x.dtype)
        scale = self.params.reference_scale
        z = (x - self.params.reference_mean) / scale
        return -jnp.sum(z**2 / 2 + jnp.log(scale) + math.log(2 * math.pi) / 2)

    def draw_reference(self, key: Array) -> Array:
        """One draw of level 0."""
        mean = self.params.reference_mean
        scale = self.params.reference_scale
        if self.sample_prior:
            return flatten(as_floats(self.sample_prior(key))).astype(mean.dtype)
        return mean + scale * jax.random.normal(key, mean.shape, mean.dtype)

    def level_at(self, x: Array, posterior: tuple[Array, Array] | None = None) -> Levels:
        """Both densities at x. The posterior's value and gradient are given if they are known."""
        log_reference, reference_gradient = differentiate(self.log_reference)(x)
        logdensity, gradient = posterior or self.posterior(x)
        return Levels(x, logdensity, gradient, _or_impossible(log_reference), reference_gradient)

    def mixture(self, modes: Modes, betas: Array) -> Mixture:
        """The modes at each β, along the first axis of all but `modes`."""
        references = jax.vmap(self.log_reference)(modes.centre)

        def weigh(beta: Array) -> Array:
            return Mixture.at(modes, beta, blend(beta, modes.logdensity, references)).weights

        return Mixture(modes, betas, jax.vmap(weigh)(betas))


def blend(beta: Array, posterior: Array, reference: Array) -> Array:
    """A level's log density or gradient. At β = 1 the reference is ignored, even if infinite."""
    return beta * posterior + jnp.where(beta < 1, (1 - beta) * reference, 0)


def _or_impossible(logdensity: Array) -> Array:
    return jnp.where(jnp.isfinite(logdensity), logdensity, -jnp.inf)
