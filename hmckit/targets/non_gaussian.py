"""Targets with a neck, a bend, two modes or heavy tails."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmckit.base import Numeric
from hmckit.targets.target import (
    LOG_ROOT_TWO_PI,
    Scoring,
    Target,
    like,
    make_target,
    require_positive,
)
from hmckit.trees import namespace
from hmckit.validate import require_count, require_fraction


def funnel(dimension: int = 20, scale: float = 3.0, slope: float = 1.0) -> Target:
    """Neal's funnel: v = x[0] has sd `scale`, and the others have variance exp(slope·v).

    The defaults are the microcanonical paper's. The fixed-distance paper has `scale=1, slope=3`.
    It is scored in the coordinates that make it a standard normal.

    Args:
        dimension: The number of coordinates, v included.
        scale: The standard deviation of v.
        slope: How fast the log variance of the others grows with v.

    Returns:
        A `Target`.

    Raises:
        TypeError: If `dimension` is not an int.
        ValueError: If `dimension` is below 2, or `scale` is not positive.

    Examples:
        >>> import hmckit
        >>> print(hmckit.targets.funnel(3).variance.round())
        [ 9. 90. 90.]
    """
    require_count("dimension", dimension, minimum=2)
    require_positive("scale", scale)
    scale = float(scale)
    slope = float(slope)
    log_normalizer = math.log(scale) + dimension * LOG_ROOT_TWO_PI

    def gaussianize(x: Numeric) -> Numeric:
        xp = namespace(x)
        v = x[..., :1]
        return xp.concatenate([v / scale, x[..., 1:] * xp.exp(-slope / 2 * v)], axis=-1)

    def logdensity(x: Numeric) -> Numeric:
        v = x[0]
        squares = (v / scale) ** 2 + (x[1:] ** 2).sum() * namespace(x).exp(-slope * v)
        return -0.5 * (squares + (dimension - 1) * slope * v) - log_normalizer

    def sample(key: Array, n: int) -> Array:
        z = jax.random.normal(key, (n, dimension))
        v = scale * z[:, :1]
        return jnp.concatenate([v, z[:, 1:] * jnp.exp(slope / 2 * v)], axis=1)

    child_variance = np.exp((slope * scale) ** 2 / 2)  # the mean of the lognormal exp(slope·v)
    variance = np.r_[scale**2, np.full(dimension - 1, child_variance)]
    mean = np.zeros(dimension)
    scored = Scoring(gaussianize, np.ones(dimension))
    return make_target("funnel", dimension, logdensity, sample, mean, variance, scored)


def rosenbrock(dimension: int = 36, ridge_variance: float = 0.1) -> Target:
    """Independent bananas, x ~ N(1, 1) and y ~ N(x², ridge_variance), with every x first.

    Args:
        dimension: The number of coordinates, which is twice the number of bananas.
        ridge_variance: The variance of y given x. A smaller one makes the target harder.

    Returns:
        A `Target`.

    Raises:
        TypeError: If `dimension` is not an int.
        ValueError: If `dimension` is odd, or an argument is not positive.

    Examples:
        >>> import hmckit
        >>> print(hmckit.targets.rosenbrock(4).mean)
        [1. 1. 2. 2.]
    """
    if require_count("dimension", dimension, minimum=2) % 2:
        raise ValueError(f"dimension must be even, as coordinates come in pairs, not {dimension}.")
    require_positive("ridge_variance", ridge_variance)
    pairs = dimension // 2
    width = math.sqrt(ridge_variance)
    log_normalizer = pairs * math.log(width) + dimension * LOG_ROOT_TWO_PI

    def logdensity(position: Numeric) -> Numeric:
        x = position[:pairs]
        y = position[pairs:]
        return -0.5 * ((x - 1) ** 2 + ((y - x**2) / width) ** 2).sum() - log_normalizer

    def sample(key: Array, n: int) -> Array:
        z = jax.random.normal(key, (n, dimension))
        x = 1 + z[:, :pairs]
        return jnp.concatenate([x, x**2 + width * z[:, pairs:]], axis=1)

    # For x ~ N(1, 1), x² has the mean 2 and the variance 6.
    mean = np.repeat([1.0, 2.0], pairs)
    variance = np.repeat([1.0, 6 + ridge_variance], pairs)
    return make_target("rosenbrock", dimension, logdensity, sample, mean, variance)


def bimodal(dimension: int = 50, separation: float = 8.0, weight: float = 0.2) -> Target:
    """The microcanonical paper's mixture of two unit Gaussians.

    Args:
        dimension: The number of coordinates.
        separation: The first mode is at 0, and the second at x[0] = `separation`.
        weight: The second mode's share of the mass.

    Returns:
        A `Target`.

    Raises:
        TypeError: If `dimension` is not an int.
        ValueError: If an argument is not positive, or `weight` is not below 1.

    Examples:
        >>> import hmckit
        >>> print(hmckit.targets.bimodal(2, separation=8.0, weight=0.25).mean)
        [2. 0.]
    """
    require_positive("separation", separation)
    require_fraction("weight", weight)
    scales = np.ones(require_count("dimension", dimension))
    return _two_modes("bimodal", 0.0, float(separation), float(weight), scales)


def symmetric_bimodal(dimension: int = 200, separation: float = 7.0) -> Target:
    """The adaptive-step paper's mixture: equal modes of sd 1 at x[0] = ±separation/2.

    The paper does not state the other coordinates. Here they are normal, with sds from 1 to 2.

    Args:
        dimension: The number of coordinates.
        separation: The distance between the two modes.

    Returns:
        A `Target`.

    Raises:
        TypeError: If `dimension` is not an int.
        ValueError: If an argument is not positive.

    Examples:
        >>> import hmckit
        >>> print(hmckit.targets.symmetric_bimodal(2, separation=6.0).variance)
        [10.  1.]
    """
    require_positive("separation", separation)
    scales = np.r_[1, np.linspace(1, 2, require_count("dimension", dimension) - 1)]
    half = float(separation) / 2
    return _two_modes("symmetric_bimodal", -half, half, 0.5, scales)


def _two_modes(name: str, left: float, right: float, weight: float, scales: np.ndarray) -> Target:
    """Centred normals with these scales, but x[0] is about `right` with probability `weight`."""
    dimension = len(scales)
    log_normalizer = float(np.log(scales).sum()) + dimension * LOG_ROOT_TWO_PI

    def logdensity(x: Numeric) -> Numeric:
        first = namespace(x).logaddexp(
            math.log1p(-weight) - 0.5 * (x[0] - left) ** 2,
            math.log(weight) - 0.5 * (x[0] - right) ** 2,
        )
        others = x[1:] * like(x, 1 / scales[1:])
        return first - 0.5 * (others**2).sum() - log_normalizer

    def sample(key: Array, n: int) -> Array:
        mode_key, noise_key = jax.random.split(key)
        centers = jnp.where(jax.random.bernoulli(mode_key, weight, (n,)), right, left)
        noise = scales[None] * jax.random.normal(noise_key, (n, dimension))
        return noise.at[:, 0].add(centers)

    mean = np.zeros(dimension)
    variance = scales**2
    mean[0] = left + weight * (right - left)
    variance[0] += weight * (1 - weight) * (right - left) ** 2
    return make_target(name, dimension, logdensity, sample, mean, variance)


def cauchy(dimension: int = 1000) -> Target:
    """Independent standard Cauchy variables, which have no mean or variance.

    The microcanonical paper scores each coordinate's entropy instead. So `to_scored` gives
    √(−log p(xᵢ)), whose second moment is that entropy, log 4π.

    Args:
        dimension: The number of coordinates.

    Returns:
        A `Target`.

    Raises:
        TypeError: If `dimension` is not an int.
        ValueError: If `dimension` is below 1.

    Examples:
        >>> import numpy as np
        >>> import hmckit
        >>> target = hmckit.targets.cauchy(1)
        >>> print(target.mean, np.exp(target.logdensity(np.zeros(1))).round(3))  # 1/π
        None 0.318
    """
    require_count("dimension", dimension)

    def surprisal(x: Numeric) -> Numeric:
        return math.log(math.pi) + namespace(x).log1p(x**2)

    def logdensity(x: Numeric) -> Numeric:
        return -surprisal(x).sum()

    def sample(key: Array, n: int) -> Array:
        return jax.random.cauchy(key, (n, dimension))

    scored = Scoring(lambda x: surprisal(x) ** 0.5, np.full(dimension, math.log(4 * math.pi)))
    return make_target("cauchy", dimension, logdensity, sample, None, None, scored)
