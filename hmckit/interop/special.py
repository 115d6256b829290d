"""Special functions that PyMC's densities need, and that JAX lacks or cannot differentiate."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy import special

# The continued fraction is slowest at the mean, where it takes of the order of √min(a, b) terms.
_MAX_TERMS = 10_000
# It has converged when a step changes it by no more than this many units of rounding.
_ROUNDING_UNITS = 4


def erfcx(x: Array) -> Array:
    """exp(x²)·erfc(x)."""
    return 2 * jnp.exp(x**2 + special.log_ndtr(-math.sqrt(2) * x))


def erfcinv(x: Array) -> Array:
    """The inverse of erfc."""
    return -special.ndtri(x / 2) / math.sqrt(2)


def log1mexp(x: Array) -> Array:
    """log(1 − eˣ). The unused branch gets a harmless input, so that its slope is finite."""
    far = x < -math.log(2)
    far_x = jnp.where(far, x, -1)
    return jnp.where(far, jnp.log1p(-jnp.exp(far_x)), jnp.log(-jnp.expm1(x)))


@jax.custom_jvp
def betainc(a: Array, b: Array, x: Array) -> Array:
    """The regularised incomplete beta function, with derivatives in all three arguments."""
    value, _ = _betainc_along(a, b, x, 0.0, 0.0)
    return value


@partial(betainc.defjvp, symbolic_zeros=True)
def _betainc_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    a, b, x = primals
    a_tangent, b_tangent, x_tangent = tangents
    value, by_a = _betainc_along(a, b, x, 1.0, 0.0)
    change = jnp.zeros_like(value)
    if not isinstance(a_tangent, SymbolicZero):
        change += by_a * a_tangent
    if not isinstance(b_tangent, SymbolicZero):
        _, by_b = _betainc_along(a, b, x, 0.0, 1.0)
        change += by_b * b_tangent
    if not isinstance(x_tangent, SymbolicZero):
        log_density = special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - _log_beta(a, b)
        change += jnp.exp(log_density) * x_tangent
    return value, change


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
    dp = jnp.where(flip, db, da).astype(x.dtype)
    dq = jnp.where(flip, da, db).astype(x.dtype)

    def log_factor(p: Array, q: Array) -> Array:
        powers = jnp.where(flip, q, p) * jnp.log(x) + jnp.where(flip, p, q) * jnp.log1p(-x)
        return powers - jnp.log(p) - _log_beta(p, q)

    inside = (a > 0) & (b > 0) & (x > 0) & (x < 1)
    factor, factor_slope = jax.jvp(log_factor, (p, q), (dp, dq))
    fraction, fraction_slope = _log_fraction((p, q), (dp, dq), jnp.where(inside, z, 0))
    tail = jnp.exp(factor - fraction)
    slope = jnp.where(flip, -tail, tail) * (factor_slope - fraction_slope)
    value = jnp.where(flip, 1 - tail, tail)

    # On the edge of its domain the function is 0 or 1, and beyond the edge it is NaN.
    valid = (a >= 0) & (b >= 0) & (x >= 0) & (x <= 1)
    is_one = (x == 1) | ((a == 0) & (x > 0))
    on_edge = jnp.where(valid, is_one, jnp.nan).astype(x.dtype)
    return jnp.where(inside, value, on_edge), jnp.where(inside, slope, 0)


class _Lentz(NamedTuple):
    """The state of Lentz's recurrence. A convergent is the fraction, cut off after some term."""

    upper: Array  # the new convergent's numerator over the last one's
    lower: Array  # the last convergent's denominator over the new one's
    ratio: Array  # the factor by which the last two terms changed the convergent


class _FractionLoop(NamedTuple):
    """What the loop of `_log_fraction` carries."""

    num_pairs: Array  # of terms so far
    state: _Lentz
    state_slope: _Lentz
    fraction: Array
    log_slope: Array  # the derivative of log(fraction)
    unfinished: Array


def _log_fraction(shapes: tuple[Array, ...], direction: Any, x: Array) -> tuple[Array, Array]:
    """log F for F = 1 + d₁/(1 + d₂/(1 + …)), and its derivative as (a, b) move along `direction`.

    At a whole b the fraction ends but its derivative does not, so the loop waits for both.
    """
    tolerance = _ROUNDING_UNITS * jnp.finfo(x.dtype).eps

    def two_terms(m: Array, shapes: tuple[Array, ...], state: _Lentz) -> _Lentz:
        a, b = shapes
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        upper = state.upper
        lower = state.lower
        ratio: Any = 1.0
        for term in (odd, even):
            upper = 1 + term / upper
            lower = 1 / (1 + term * lower)
            ratio *= upper * lower
        return _Lentz(upper, lower, ratio)

    def advance(loop: _FractionLoop) -> _FractionLoop:
        step = partial(two_terms, loop.num_pairs)
        state, state_slope = jax.jvp(step, (shapes, loop.state), (direction, loop.state_slope))
        slope_change = state_slope.ratio / state.ratio
        value_moves = abs(state.ratio - 1) > tolerance
        slope_moves = abs(slope_change) > tolerance * (1 + abs(loop.log_slope))
        return _FractionLoop(
            num_pairs=loop.num_pairs + 1,
            state=state,
            state_slope=state_slope,
            fraction=loop.fraction * state.ratio,
            log_slope=loop.log_slope + slope_change,
            unfinished=(value_moves | slope_moves) & loop.unfinished,
        )

    def goes_on(loop: _FractionLoop) -> Array:
        return loop.unfinished.any() & (loop.num_pairs < _MAX_TERMS)

    zero = jnp.zeros_like(x)
    one = jnp.ones_like(x)
    first = _FractionLoop(
        num_pairs=jnp.zeros((), x.dtype),
        state=_Lentz(upper=one, lower=zero, ratio=zero),
        state_slope=_Lentz(upper=zero, lower=zero, ratio=zero),
        fraction=one,
        log_slope=zero,
        unfinished=x > 0,
    )
    last = lax.while_loop(goes_on, advance, first)
    return jnp.where(last.unfinished, jnp.nan, jnp.log(last.fraction)), last.log_slope


def on_host(ufunc: Callable[..., Any], *inputs: Array) -> Array:
    """A function of NumPy's or SciPy's, applied to each element. It has no derivative."""
    # The callback's thread may not have float64 turned on, so numbers travel as their bytes.
    stacked = jnp.stack(jnp.broadcast_arrays(*inputs), axis=-1)
    dtype = stacked.dtype

    def call(octets: Any) -> np.ndarray:
        numbers = np.ascontiguousarray(octets).view(dtype)[..., 0]
        arguments = np.moveaxis(numbers, -1, 0)
        values = np.array(ufunc(*arguments), dtype)
        return values[..., None].view(np.uint8)

    result = jax.ShapeDtypeStruct((*stacked.shape[:-1], dtype.itemsize), np.uint8)
    octets = lax.bitcast_convert_type(stacked, np.uint8)
    octets = jax.pure_callback(call, result, octets, vmap_method="expand_dims")
    return lax.bitcast_convert_type(octets, dtype)
