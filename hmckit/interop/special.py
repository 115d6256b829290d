"""Special functions that PyMC's densities need, and that JAX lacks or cannot differentiate."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy import special

# The continued fraction is slowest at the mean, where it takes of the order of √min(a, b) terms.
_MAX_TERMS = 10_000


def erfcx(x: Array) -> Array:
    """exp(x²)·erfc(x)."""
    return 2 * jnp.exp(x**2 + special.log_ndtr(-math.sqrt(2) * x))


def erfcinv(x: Array) -> Array:
    """The inverse of erfc."""
    return -special.ndtri(x / 2) / math.sqrt(2)


def log1mexp(x: Array) -> Array:
    """log(1 − eˣ). The unused branch gets a harmless input, so that its slope is finite."""
    far = x < -math.log(2)
    return jnp.where(far, jnp.log1p(-jnp.exp(jnp.where(far, x, -1))), jnp.log(-jnp.expm1(x)))


@jax.custom_jvp
def betainc(a: Array, b: Array, x: Array) -> Array:
    """The regularised incomplete beta function, with derivatives in all three arguments."""
    return _betainc_along(a, b, x, 0.0, 0.0)[0]


@partial(betainc.defjvp, symbolic_zeros=True)
def _betainc_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    a, b, x = primals
    value, by_a = _betainc_along(a, b, x, 1.0, 0.0)
    slopes = (
        lambda: by_a,
        lambda: _betainc_along(a, b, x, 0.0, 1.0)[1],
        lambda: jnp.exp(special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - _log_beta(a, b)),
    )
    pairs = zip(slopes, tangents, strict=True)
    changes = [slope() * t for slope, t in pairs if not isinstance(t, SymbolicZero)]
    return value, sum(changes, jnp.zeros_like(value))


def _log_beta(a: Array, b: Array) -> Array:
    return lax.lgamma(a) + lax.lgamma(b) - lax.lgamma(a + b)


def _betainc_along(a: Array, b: Array, x: Array, da: float, db: float) -> tuple[Array, Array]:
    """I_x(a, b), and its derivative as (a, b) moves along (da, db).

    I_x(a, b) = xᵃ(1 − x)ᵇ / (a·B(a, b)·F), where F is a continued fraction that converges quickly
    for x below about the mean. Above that, I_x(a, b) = 1 − I_{1−x}(b, a).
    """
    a, b, x = jnp.broadcast_arrays(a, b, x)
    flip = x > (a + 1) / (a + b + 2)
    p = jnp.where(flip, b, a)
    q = jnp.where(flip, a, b)
    z = jnp.where(flip, 1 - x, x)
    direction = tuple(jnp.where(flip, *pair).astype(x.dtype) for pair in [(db, da), (da, db)])

    def log_factor(p: Array, q: Array) -> Array:
        powers = jnp.where(flip, q, p) * jnp.log(x) + jnp.where(flip, p, q) * jnp.log1p(-x)
        return powers - jnp.log(p) - _log_beta(p, q)

    inside = (a > 0) & (b > 0) & (x > 0) & (x < 1)
    factor, factor_slope = jax.jvp(log_factor, (p, q), direction)
    fraction, fraction_slope = _log_fraction((p, q), direction, jnp.where(inside, z, 0))
    tail = jnp.exp(factor - fraction)
    slope = jnp.where(flip, -tail, tail) * (factor_slope - fraction_slope)

    valid = (a >= 0) & (b >= 0) & (x >= 0) & (x <= 1)
    edge = jnp.where(valid, (x == 1) | ((a == 0) & (x > 0)), jnp.nan).astype(x.dtype)
    return jnp.where(inside, jnp.where(flip, 1 - tail, tail), edge), jnp.where(inside, slope, 0)


def _log_fraction(shapes: tuple[Array, ...], direction: Any, x: Array) -> tuple[Array, Array]:
    """log F for F = 1 + d₁/(1 + d₂/(1 + …)) by Lentz's recurrence, and its derivative.

    At a whole b the fraction ends but its derivative does not, so the loop waits for both.
    """
    tolerance = 4 * jnp.finfo(x.dtype).eps

    def two_terms(m: Array, shapes: tuple[Array, ...], state: Any) -> Any:
        a, b = shapes
        upper, lower, _ = state
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        ratio: Any = 1.0  # of the new convergent to the last
        for term in (odd, even):
            upper = 1 + term / upper
            lower = 1 / (1 + term * lower)
            ratio *= upper * lower
        return upper, lower, ratio

    def advance(loop: Any) -> Any:
        m, state, change, fraction, slope, _ = loop
        state, change = jax.jvp(partial(two_terms, m), (shapes, state), (direction, change))
        ratio = state[2]
        step = change[2] / state[2]
        moving = (abs(ratio - 1) > tolerance) | (abs(step) > tolerance * (1 + abs(slope)))
        return m + 1, state, change, fraction * ratio, slope + step, moving & loop[-1]

    zero = jnp.zeros_like(x)
    first = jnp.zeros((), x.dtype), (zero + 1, zero, zero), (zero,) * 3, zero + 1, zero, x > 0
    *_, fraction, slope, unfinished = lax.while_loop(
        lambda loop: loop[-1].any() & (loop[0] < _MAX_TERMS), advance, first
    )
    return jnp.where(unfinished, jnp.nan, jnp.log(fraction)), slope


def on_host(ufunc: Callable[..., Any], *inputs: Array) -> Array:
    """A function of NumPy's or SciPy's, applied to each element. It has no derivative."""
    # The callback's thread may not have float64 turned on, so numbers travel as their bytes.
    stacked = jnp.stack(jnp.broadcast_arrays(*inputs), axis=-1)
    dtype = stacked.dtype

    def call(octets: Any) -> np.ndarray:
        numbers = np.ascontiguousarray(octets).view(dtype)[..., 0]
        return np.array(ufunc(*np.moveaxis(numbers, -1, 0)), dtype)[..., None].view(np.uint8)

    result = jax.ShapeDtypeStruct((*stacked.shape[:-1], dtype.itemsize), np.uint8)
    octets = lax.bitcast_convert_type(stacked, np.uint8)
    octets = jax.pure_callback(call, result, octets, vmap_method="expand_dims")
    return lax.bitcast_convert_type(octets, dtype)
