"""Check that a bijection's inverse and log determinant agree with its forward function.

A wrong log determinant changes the law of the draws, and no diagnostic could see it. So both are
tried at a few points about a centre. The check is one JAX function with no branch on values, so it
can also run inside a user's `jit`.

Here J is the Jacobian of the forward function, with a row for each number of the value and a
column for each free number.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from hmckit.base import PyTree
from hmckit.constraints.snapshots import Applicable
from hmckit.dynamics.system import full_precision
from hmckit.trees import Layout, flatten, varying_like

# How far each point lies from the centre in every free coordinate, at most. The sign reverses the
# direction. No point is the centre itself, which may lie on a kink, as 0 does for a ReLU.
_DISTANCES = (0.01, 0.3, -1.0, 1.0)
# Up to this many numbers in a value, J is formed, at the cost of one gradient for each.
_MOST_FOR_JACOBIAN = 1024
# The error allowed in a free coordinate, relative to 1 + its size. An iterative inverse meets it.
_INVERSE_TOLERANCE = 1e-3
# The error allowed in a log determinant or its slope, which is about 1% of the density.
_LOG_DET_TOLERANCE = 1e-2
# An error is put down to rounding if it is under this multiple of what one rounding causes.
_ROUNDINGS = 16
# A row of J counts as dependent on earlier rows if less than this share of its length is left.
_DEPENDENT = 1e-3
# Where J is too large to form, so many random probes choose a direction, and so many test it.
_PILOT_PROBES = 8
_TEST_PROBES = 32
# Student's t with 31 degrees of freedom exceeds this with a probability of 5e-9.
_STANDARD_ERRORS = 8
# The relative error that float32 leaves in a gradient after a few long sums.
_GRADIENT_ROUNDING = 1e-4
# The inverse's derivative is used only if it undoes the forward derivative within this share.
_DERIVATIVE_TOLERANCE = 1e-2

_Forward: TypeAlias = Callable[[Array], tuple[Array, Array]]
_Inverse: TypeAlias = Callable[[Array], Array]


class Comparison(NamedTuple):
    """What one of the user's functions gave, beside what it should have given."""

    is_wrong: Array
    given: Array
    expected: Array


class Consistency(NamedTuple):
    """The outcome of the check. Each comparison is from the point where it came out worst.

    Attributes:
        round_trip: A coordinate of inverse(forward(free)), beside that of free.
        log_det: The log determinant; or its change between two points, if the value has more
            numbers than there are free ones; or its slope, if J is too large to form.
        is_complete: False if the log determinant could not be checked, for want of a derivative.
    """

    round_trip: Comparison
    log_det: Comparison
    is_complete: Array


def compared_quantity(num_free: int, num_values: int) -> str:
    """What `Consistency.log_det` compares for these sizes, in words."""
    if num_values > _MOST_FOR_JACOBIAN:
        return "the slope of log_det along one direction"
    return "log_det" if num_free == num_values else "the change of log_det between two points"


@jax.jit
def consistency(forward: Applicable, inverse: Applicable, centre: PyTree) -> Consistency:
    """Compare the functions at a few points about `centre`, which is in free space."""
    free_layout = Layout.of(centre)
    value_layout = Layout.of(jax.eval_shape(lambda: forward(centre)[0]))

    def flat_forward(free: Array) -> tuple[Array, Array]:
        value, log_det = forward(free_layout.unflatten(free))
        return flatten(value), log_det

    def flat_inverse(value: Array) -> Array:
        return flatten(inverse(value_layout.unflatten(value)))

    points = _points_about(flatten(centre))
    with full_precision():
        trips = lax.map(lambda point: _round_trip(flat_forward, flat_inverse, point), points)
        blur = trips.blur.max()
        try:
            if trips.value.shape[-1] <= _MOST_FOR_JACOBIAN:
                log_det = _compare_log_dets(flat_forward, points, blur)
                is_complete = jnp.bool_(True)
            else:
                log_det, is_complete = _compare_slopes(flat_forward, flat_inverse, points[-1], blur)
        except (ValueError, TypeError, NotImplementedError):
            # JAX cannot differentiate a `while_loop` in reverse, or a callback at all.
            log_det = Comparison(jnp.bool_(False), blur, blur)
            is_complete = jnp.bool_(False)
    return Consistency(_worst(trips.comparison), log_det, is_complete)


@jax.jit
def returns_to(forward: Applicable, free: PyTree, value: PyTree) -> Array:
    """Whether forward(free) is `value`, for each member of a batch with one leading axis.

    Each leaf may be off by its own rounding, and by what a tolerable error in `free` would cause.
    """
    layout = Layout.of(jax.tree.map(lambda x: x[0], free))

    def is_near(free: PyTree, value: PyTree) -> Array:
        point = flatten(free)
        nudge = _INVERSE_TOLERANCE * (1 + abs(point)) * _signs(0, point)
        found, _ = forward(free)
        nudged, _ = forward(layout.unflatten(point + nudge))

        def leaf_is_near(wanted: Array, found: Array, nudged: Array) -> Array:
            rounding = _ROUNDINGS * float(jnp.finfo(wanted.dtype).eps) * abs(wanted)
            allowed = rounding + abs(nudged - found).max(initial=0)
            return (abs(found - wanted) <= allowed).all()

        return jnp.stack(jax.tree.leaves(jax.tree.map(leaf_is_near, value, found, nudged))).all()

    return jax.vmap(is_near)(free, value)


def _signs(seed: int | Array, like: Array) -> Array:
    """Fixed random entries of ±1."""
    return jax.random.rademacher(jax.random.key(seed), like.shape, like.dtype)


def _points_about(centre: Array) -> Array:
    """A row for each of _DISTANCES. Every coordinate moves by at least half of that distance."""
    sizes = jax.random.uniform(jax.random.key(1), centre.shape, centre.dtype, 0.5, 1)
    direction = sizes * _signs(2, centre)
    return jnp.stack([centre + distance * direction for distance in _DISTANCES])


def _worst(comparisons: Comparison) -> Comparison:
    """Of many comparisons, the wrong one with the largest error, if any is wrong."""
    errors = jnp.nan_to_num(abs(comparisons.given - comparisons.expected), nan=jnp.inf)
    index = jnp.where(comparisons.is_wrong, errors, -1).argmax()
    return jax.tree.map(lambda x: x[index], comparisons)


class _RoundTrip(NamedTuple):
    value: Array
    comparison: Comparison
    blur: Array  # the distance in free space that one rounding of the value hides


def _round_trip(forward: _Forward, inverse: _Inverse, point: Array) -> _RoundTrip:
    """Go to the value and back.

    Near a bound, or under an ill-conditioned matrix, a rounded value no longer pins the point down.
    Rounding the value on purpose measures that, and both checks allow for it.
    """
    value, _ = forward(point)
    rounding = float(jnp.finfo(value.dtype).eps) * value * _signs(3, value)
    back, above, below = lax.map(inverse, jnp.stack([value, value + rounding, value - rounding]))
    blurs = jnp.nan_to_num(jnp.fmax(abs(above - back), abs(below - back)), posinf=jnp.inf)

    allowed = _INVERSE_TOLERANCE * (1 + abs(point)) + _ROUNDINGS * blurs.max()
    # A value that has overflowed, or has been rounded onto a bound, says nothing of the inverse.
    is_informative = jnp.isfinite(value).all() & ~jnp.isinf(back).any()
    is_wrong = is_informative & ~(abs(back - point) <= allowed)
    blur = jnp.where(is_informative, jnp.linalg.norm(blurs), 0)
    return _RoundTrip(value, _worst(Comparison(is_wrong, back, point)), blur)


def _compare_log_dets(forward: _Forward, points: Array, blur: Array) -> Comparison:
    """Compare the log determinant with that of J at each point."""

    def evaluate(point: Array) -> tuple[Array, Array]:
        return jax.jacrev(forward, has_aux=True)(point)

    jacobians, given = lax.map(evaluate, points)
    _, num_values, num_free = jacobians.shape
    rounding = float(jnp.finfo(given.dtype).eps) * jnp.nan_to_num(abs(given), posinf=0).max()
    allowed = _LOG_DET_TOLERANCE + _ROUNDINGS * (blur + rounding)

    def compare(given: Array, expected: Array) -> Comparison:
        is_wrong = jnp.isfinite(expected) & ~(abs(given - expected) <= allowed)
        return _worst(Comparison(is_wrong, given, expected))

    if num_values == num_free:
        return compare(given, lax.map(_log_determinant, jacobians))
    # The values lie on a surface, as a simplex's do. A density there may be one of area, or one of
    # the first entries that are free to vary. Either is accepted, up to a constant factor.
    areas = lax.map(_log_area, jacobians)
    volumes = lax.map(_log_volume_of_first_entries, jacobians)
    by_area = compare(given - given[0], areas - areas[0])
    by_entries = compare(given - given[0], volumes - volumes[0])
    return by_entries._replace(is_wrong=by_entries.is_wrong & by_area.is_wrong)


def _log_determinant(jacobian: Array) -> Array:
    return jnp.linalg.slogdet(jacobian).logabsdet


def _log_area(jacobian: Array) -> Array:
    """½·log det(JᵀJ), from the triangular factor of J."""
    return jnp.log(abs(jnp.diagonal(jnp.linalg.qr(jacobian, mode="r")))).sum()


def _log_volume_of_first_entries(jacobian: Array) -> Array:
    """log |det| of those rows of J that are independent of the rows before them.

    In Gram and Schmidt's method, that is the sum of the log lengths of what is left of each row.
    """

    def take_row(projector: Array, row: Array) -> tuple[Array, Array]:
        remainder = projector @ row
        length = jnp.linalg.norm(remainder)
        is_independent = length > _DEPENDENT * jnp.linalg.norm(row)
        unit = jnp.where(is_independent, remainder / length, 0)
        return projector - jnp.outer(unit, unit), jnp.where(is_independent, jnp.log(length), 0)

    # It projects onto what the rows taken so far do not span, which at first is everything.
    projector = varying_like(jnp.eye(jacobian.shape[1], dtype=jacobian.dtype), jacobian)
    _, log_lengths = lax.scan(take_row, projector, jacobian)
    return log_lengths.sum()


def _compare_slopes(
    forward: _Forward, inverse: _Inverse, point: Array, blur: Array
) -> tuple[Comparison, Array]:
    """Compare the gradient of the log determinant with an estimate of the true one, in O(d) memory.

    By Jacobi's formula, ∂ log |det J| = tr(J⁻¹·∂J). For random signs ε, Hutchinson's estimate of
    that trace is wᵀ·∂J·ε with w = J⁻ᵀε, which the inverse's derivative supplies. It is exact for
    an elementwise function. The gradients are compared along two directions: that in which a pilot
    saw them differ, which shows a missing term, and that of the given gradient, which shows a wrong
    sign or factor. Also returns whether w could be trusted.
    """
    value, _ = forward(point)
    gradient = jax.grad(lambda free: forward(free)[1])(point)
    _, through_inverse = jax.vjp(inverse, value)

    def probe(seed: Array) -> tuple[Array, Array]:
        """One estimate of the true gradient less the given one, and the relative error of Jᵀw."""
        signs = _signs(seed, point)
        (weights,) = through_inverse(signs)

        def quadratic_form(free: Array) -> tuple[Array, Array]:
            pulled_back = jax.grad(lambda free: forward(free)[0] @ weights)(free)
            return pulled_back @ signs, jnp.sqrt(jnp.mean((pulled_back - signs) ** 2))

        estimate, mismatch = jax.grad(quadratic_form, has_aux=True)(point)
        return estimate - gradient, mismatch

    def add_probe(seed: Array, total: Array) -> Array:
        return total + probe(seed)[0]

    total = lax.fori_loop(0, _PILOT_PROBES, add_probe, jnp.zeros_like(gradient))
    directions = jnp.stack([_unit(total), _unit(gradient)])

    def probe_along_directions(seed: Array) -> tuple[Array, Array]:
        difference, mismatch = probe(seed)
        return directions @ difference, mismatch

    fresh_seeds = _PILOT_PROBES + jnp.arange(_TEST_PROBES)
    differences, mismatches = lax.map(probe_along_directions, fresh_seeds)
    mismatch = mismatches.max()
    is_complete = (mismatch < _DERIVATIVE_TOLERANCE) & jnp.isfinite(differences).all()

    errors = differences.mean(axis=0)
    standard_errors = differences.std(axis=0, ddof=1) / _TEST_PROBES**0.5
    rounding = _ROUNDINGS * blur + (_GRADIENT_ROUNDING + mismatch) * jnp.linalg.norm(gradient)
    allowed = _LOG_DET_TOLERANCE + rounding + _STANDARD_ERRORS * standard_errors
    is_wrong = is_complete & (abs(errors) > allowed)
    slopes = directions @ gradient
    return _worst(Comparison(is_wrong, slopes, slopes + errors)), is_complete


def _unit(vector: Array) -> Array:
    return jnp.where(vector.any(), vector / jnp.linalg.norm(vector), 0)
