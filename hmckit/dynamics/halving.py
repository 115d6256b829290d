"""Halve the step size until the energy error is small (after WALNUTS; Bou-Rabee et al., 2025).

A *span* is a run of n steps of size ε. A *try* at level k covers it with 2ᵏ·n steps of ε/2ᵏ, and
passes if the energy's range over its points is under a limit. The move is the first try that
passes. That try also passes backward, so the move is its own reverse if every coarser try fails
from its end too: those are run as a check. docs/methods/halving.md gives the reasons.

A *wall* is a place where the log density stops being finite, such as the edge of its support.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hmckit.base import Info, Numeric
from hmckit.dynamics.accept import DIVERGENCE
from hmckit.dynamics.flows import Flow
from hmckit.dynamics.integrators import Integrator, integrate
from hmckit.dynamics.lanes import computed_once
from hmckit.dynamics.system import Point, System
from hmckit.trees import select
from hmckit.validate import require_count

# The limit on a try at level 0. At an acceptance of 0.8, the energy error has a standard deviation
# of 0.5 in any dimension, and this is six of those.
WHOLE_STEP_LIMIT = 3.0
# The limit on a halved try. It costs at least twice as much, so it is held to a smaller error,
# which makes it likelier to be accepted.
HALVED_STEP_LIMIT = 1.5
_ROUNDING = 2  # the units in its last place by which a log density may be off
_MOST_HALVINGS = 20  # a million gradients for one step; deeper, the counts could overflow


class HalvingInfo(NamedTuple):
    """The info of a kernel with `max_halvings`: the fields of `Info`, and four more.

    `num_gradients` counts every try and check, and `num_steps` counts whole steps.

    Attributes:
        num_halved: The whole steps that were halved at all.
        halvings: The most halvings that one step took.
        unresolved: Whether the energy error was over the limit even after the last halving.
        irreversible: Whether the reverse check failed, which ends the trajectory.
    """

    num_gradients: Numeric
    acceptance: Numeric
    energy_error: Numeric
    diverged: Numeric
    log_weight: Numeric
    capped: Numeric
    energy: Numeric
    num_steps: Numeric
    num_halved: Numeric
    halvings: Numeric
    unresolved: Numeric
    irreversible: Numeric


class Halving(NamedTuple):
    """The try under way, and the counts of the trajectory so far.

    Attributes:
        point: Where the try has got to; between spans, where the next one starts.
        level: How often the try's step has been halved.
        taken: The try's steps so far.
        lowest: The try's lowest energy so far, relative to its first.
        highest: Its highest energy, measured in the same way.
        found: During the reverse check, the level that passed; otherwise 0.
        num_substeps: The integrator's steps in all tries and checks.
        num_steps: The whole steps covered, as far as any wall.
        num_halved: This and the next three are as in `HalvingInfo`.
        broken: Whether the span is irreversible, met a wall or diverged. Its end must not be drawn.
    """

    point: Point
    level: Array
    taken: Array
    lowest: Array
    highest: Array
    found: Array
    num_substeps: Array
    num_steps: Array
    num_halved: Array
    halvings: Array
    unresolved: Array
    irreversible: Array
    broken: Array

    @property
    def between_spans(self) -> Array:
        """Whether the last span is over, and the next has not begun."""
        return (self.level == 0) & (self.taken == 0) & (self.found == 0)


def require_halvings(max_halvings: int) -> None:
    """Raise unless a kernel's argument `max_halvings` is in range."""
    if require_count("max_halvings", max_halvings, minimum=0) > _MOST_HALVINGS:
        raise ValueError(
            f"max_halvings is at most {_MOST_HALVINGS}, not {max_halvings}: each one doubles the "
            "cost of a step. 7 lets a step shrink 128 times."
        )


def begin(point: Point) -> Halving:
    """The record before a trajectory's first step."""
    zero = jnp.int32(0)
    no = jnp.bool_(False)
    energy = jnp.zeros_like(point.logdensity)
    return Halving(
        point=point,
        level=zero,
        taken=zero,
        lowest=energy,
        highest=energy,
        found=zero,
        num_substeps=zero,
        num_steps=zero,
        num_halved=zero,
        halvings=zero,
        unresolved=no,
        irreversible=no,
        broken=no,
    )


def advance(
    integrator: Integrator,
    flow: Flow,
    system: System,
    origin: Point,
    step_size: Array,
    span: Numeric,
    halving: Halving,
    max_halvings: Numeric,
) -> tuple[Point, Halving]:
    """Make one step of the integrator, toward covering `span` whole steps from `origin`.

    The point returned is the next `origin`. Once `between_spans`, it is the span's end.
    """
    level = halving.level
    checking = halving.found > 0
    first = halving.taken == 0
    signed_step = jnp.where(checking, -step_size, step_size)
    size = signed_step / (1 << level).astype(step_size.dtype)  # 1 << level is 2 to the level
    point = integrate(integrator, flow, system, halving.point, size)

    # No halving could reduce the rounding of an energy, so the range is narrowed by that much.
    error = flow.energy_error(origin, point)
    slack = _rounding(point)
    lowest = jnp.minimum(jnp.where(first, _rounding(origin), halving.lowest), error + slack)
    highest = jnp.maximum(jnp.where(first, -_rounding(origin), halving.highest), error - slack)
    finite = error < jnp.inf
    limit = jnp.where(level > 0, HALVED_STEP_LIMIT, WHOLE_STEP_LIMIT)
    within = finite & (highest - lowest < limit)

    # The last try goes on whatever its error, or no chain could cross a discontinuity.
    last = level == max_halvings
    # A try that goes well and is then not finite has met a wall, which no halving would avoid.
    stopped = (~finite & ~first) | (last & (error > DIVERGENCE))
    failed = ~within & ~last & ~stopped
    covers_span = (halving.taken + 1) >> level == span
    ended = stopped | (~failed & covers_span)

    # Forward, a try that ends is the move. In the check, it shows that the way back would differ.
    arrived = ended & ~checking
    irreversible = ended & checking
    starts_check = arrived & ~stopped & (level > 0)
    check_passed = failed & (level + 1 == halving.found)  # every coarser try has failed backward
    over = ended | check_passed
    halved = arrived & finite & (level > 0)
    covered = jnp.where(arrived, (halving.taken >> level) + 1, 0)
    arrived, restarts = computed_once(arrived, ended | failed)
    origin = select(arrived, point, origin)
    next_level = jnp.where(failed, level + 1, level)
    found = jnp.where(over, 0, halving.found)
    return origin, Halving(
        point=select(restarts, origin, point),
        level=jnp.where(over, 0, next_level),
        taken=jnp.where(ended | failed, 0, halving.taken + 1),
        lowest=lowest,
        highest=highest,
        found=jnp.where(starts_check, level, found),
        num_substeps=halving.num_substeps + 1,
        num_steps=halving.num_steps + covered,
        num_halved=halving.num_halved + jnp.where(halved, covered, 0),
        halvings=jnp.maximum(halving.halvings, jnp.where(halved, level, 0)),
        unresolved=halving.unresolved | (last & finite & ~within),
        irreversible=irreversible,
        broken=irreversible | stopped,
    )


def _rounding(point: Point) -> Array:
    """How far rounding may have put the log density off."""
    return _ROUNDING * jnp.finfo(point.logdensity.dtype).eps * abs(point.logdensity)


def describe(info: Info, halving: Halving, cost: int) -> HalvingInfo:
    """Add the counts to a transition's info. `cost` is the gradients of one integrator step."""
    info = info._replace(num_gradients=cost * halving.num_substeps, num_steps=halving.num_steps)
    return HalvingInfo(
        **info._asdict(),
        num_halved=halving.num_halved,
        halvings=halving.halvings,
        unresolved=halving.unresolved,
        irreversible=halving.irreversible,
    )
