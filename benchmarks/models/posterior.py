"""A benchmark posterior: a log density, its data, and the moments that it should give."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np


@dataclass(frozen=True, eq=False)
class Posterior:
    """A target on flat unconstrained vectors, with reference moments.

    Attributes:
        logdensity: Called as `logdensity(x, *args)`. It includes the Jacobians.
        args: The data, as NumPy arrays.
        constrain: Maps draws (..., d) to the model's parameters (..., k), in NumPy.
        reference: Returns the mean and sd of `quantities`, and their 5% quantiles if there
            are `scales`. It is called on first use.
        squared: The reference describes the parameters' squares.
        paper_start: `paper_start(rng, n)` gives n starting points as in Robnik et al.
            (arXiv:2212.08549), for the targets of that paper.
        scales: Which parameters are hierarchical standard deviations.
    """

    name: str
    dimension: int
    logdensity: Callable
    args: tuple
    constrain: Callable
    reference: Callable
    squared: bool = False
    paper_start: Callable | None = None
    scales: tuple[int, ...] = ()

    def parameters(self, draws):
        """The constrained parameters, in float64."""
        return self.constrain(np.asarray(draws, np.float64))

    def quantities(self, draws):
        """What `mean` and `sd` describe."""
        return self.parameters(draws) ** 2 if self.squared else self.parameters(draws)

    @cached_property
    def _moments(self):
        return np.asarray(self.reference())

    @property
    def mean(self):
        return self._moments[0]

    @property
    def sd(self):
        return self._moments[1]

    @property
    def necks(self):
        """The true 5% quantile of each of `scales`."""
        return self._moments[2][list(self.scales)] if self.scales else np.zeros(0)

    @property
    def second_moment(self):
        """E[θ²] for each of `parameters`."""
        return self.mean if self.squared else self.mean**2 + self.sd**2

    def args_as(self, dtype):
        """The data, with its floating-point arrays cast to `dtype`."""
        return tuple(a.astype(dtype) if a.dtype.kind == "f" else a for a in self.args)

    @cached_property
    def _value_and_grad(self):
        return jax.jit(jax.value_and_grad(self.logdensity))

    def starts(self, seed, num_chains=4, dtype=np.float64):
        """Points from U(−2, 2), redrawn as in Stan until value and gradient are finite."""
        rng, args, points = np.random.default_rng(seed), self.args_as(dtype), []
        for _ in range(100 * num_chains):
            x = rng.uniform(-2, 2, self.dimension).astype(dtype)
            if all(np.isfinite(part).all() for part in self._value_and_grad(x, *args)):
                points.append(x)
            if len(points) == num_chains:
                return np.stack(points)
        raise ValueError(f"{self.name} is not finite at 99% of the points from U(−2, 2).")


def exp_of(index):
    """The `constrain` of a model whose coordinates at `index` are logarithms."""

    def constrain(draws):
        parameters = draws.copy()
        parameters[..., index] = np.exp(draws[..., index])
        return parameters

    return constrain
