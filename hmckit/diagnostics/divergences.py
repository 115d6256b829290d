"""Checks for places where the integrator breaks down, and the coordinate that marks the place."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from hmckit.base import Numeric
from hmckit.diagnostics.blocks import columns
from hmckit.diagnostics.checks import Check, Names, known_false
from hmckit.diagnostics.estimators import largest
from hmckit.diagnostics.reductions import counts, means
from hmckit.trees import flatten, namespace

# Steps that are still too long after their last halving leave the sampler exact. The region that
# they keep it from holds about as much mass as their share of the draws.
_UNRESOLVED_SHARE = 0.01

# A tail is sticky if trajectories from it are rejected far more often than the rest.
_LARGE_ERROR = 3.0  # in energy: such a move is accepted one time in twenty
_MIN_LARGE_ERRORS = 5  # fewer cannot show where they gather
_MIN_DRAWS = 200  # in a chain, so that the tail holds a few of each chain's draws
_TAIL = 0.02  # the share of draws that counts as a coordinate's tail
_STICKY_RATIO = 8  # times the overall rate of rejection
_HARMLESS_REJECTION = 0.25  # a tail with a lower rate is never sticky
_HARMFUL_REJECTION = 0.75  # a tail with a higher rate always is

_NUM_TROUBLED = 32  # draws in trouble that are ranked to find the place; more would add little
_NUM_OTHERS = 64  # evenly spaced draws that they are ranked among
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples, modulo 1, are spread evenly and need no key
_UPPER_QUARTILE = 0.5  # as a rank from −1 to 1

_PLACE = "where {name} is {high:low|high}"
_REPARAMETERISE = (
    "{neck:Reparameterise that region|That looks like a funnel's neck: if it is the scale of a "
    "centred hierarchical prior, write that in non-centred form}"
)


class _Place(NamedTuple):
    """Where the trouble gathers.

    Attributes:
        at: The flat coordinate that is most extreme there, or −1 if none is known.
        is_high: Whether it is high there, and not low.
        is_neck: Whether the place looks like the neck of a centred model's funnel.
        names: The names of the coordinates.
    """

    at: Numeric
    is_high: Numeric
    is_neck: Numeric
    names: Names

    def check(self, kind: str, failed: Numeric, message: str, **numbers: Numeric) -> Check:
        """A check whose message may describe this place."""
        numbers |= {"high": self.is_high, "neck": self.is_neck}
        return Check(kind, failed, message, numbers, self.at, self.names)


def divergences(
    stats: dict[str, Numeric],
    leaves: Sequence[Numeric],
    names: Names,
    adjusted: bool,
    smaller_step: str,
) -> tuple[list[Check], Numeric]:
    """Did trajectories diverge, or come near to it?

    A microcanonical kernel moves at unit speed, so its unstable steps do not blow up, and it may
    meet a funnel's neck with no divergence. The neck then shows as steps that halving did not
    resolve or, for a kernel that does not halve, as a sticky tail.

    Args:
        stats: As in `Result`.
        leaves: The draws that were kept, if any.
        names: Those of their coordinates.
        adjusted: Whether the kernel has an accept test.
        smaller_step: How the user of this sampler gets a smaller step, in words that follow "try".

    Returns:
        The checks, and a mask of the draws that show trouble but no divergence.
    """
    xp = namespace(stats, leaves)
    diverged = stats["diverged"]
    can_halve = "unresolved" in stats
    if can_halve:
        is_hard = stats["unresolved"] > 0
    else:
        is_hard = ~(stats["energy_variance"] <= _LARGE_ERROR**2)  # NaN counts as large
    num_diverged, num_hard = counts(diverged, is_hard)
    troubled = xp.where(num_diverged > 0, diverged, is_hard)
    place = _place_of(troubled, leaves, stats["logdensity"], names)

    where = f", most of all {_PLACE}" if leaves else ""
    message = (
        f"{{count}} of {diverged.size} draws had divergences{where}. The log density there is NaN "
        "or too sharply curved, so the chains may miss a region. Declare any bounds with "
        f"constraints=, or try {smaller_step}. {_REPARAMETERISE}."
    )
    diverging = place.check("divergences", num_diverged > 0, message, count=num_diverged)
    if can_halve:
        message = (
            f"In {{count}} of {diverged.size} draws a step reached its last halving with the "
            f"energy error still too large{where}. The log density has a discontinuity there, or "
            "narrows more than the halvings can follow, so the chains may miss a region. Smooth "
            f"any discontinuity, or raise the kernel's max_halvings. {_REPARAMETERISE}."
        )
        failed = num_hard > _UNRESOLVED_SHARE * is_hard.size
        unresolved = place.check("halvings", failed, message, count=num_hard)
        return [diverging, unresolved.unless(diverging)], is_hard & failed

    _, num_draws = diverged.shape
    if not (leaves and adjusted and num_draws >= _MIN_DRAWS):
        return [diverging], xp.zeros_like(diverged)
    sticky, marks = _sticky_tail(stats["acceptance"], leaves, place, num_hard, smaller_step)
    sticky = sticky.unless(diverging)
    return [diverging, sticky], marks & sticky.failed


def _sticky_tail(
    acceptance: Numeric,
    leaves: Sequence[Numeric],
    place: _Place,
    num_large_errors: Numeric,
    smaller_step: str,
) -> tuple[Check, Numeric]:
    """Are trajectories from the place's tail often rejected? Also marks the worst of its draws."""
    xp = namespace(acceptance, leaves)
    (values,) = columns(leaves, xp.maximum(place.at, 0)[None])
    # Each draw is the start of the trajectory whose acceptance is recorded with the next draw.
    starts = values[:, :-1]
    rejection = 1 - acceptance[:, 1:]
    depth = xp.where(place.is_high, starts, -starts)
    deepest, _ = largest(depth.ravel(), math.ceil(_TAIL * depth.size))
    in_tail = depth >= deepest.min()
    overall, from_tail, tail_share = means(rejection, rejection * in_tail, in_tail, axes=(0, 1))
    there = from_tail / tail_share

    limit = xp.clip(_STICKY_RATIO * overall, _HARMLESS_REJECTION, _HARMFUL_REJECTION)
    failed = (num_large_errors >= _MIN_LARGE_ERRORS) & (there > limit)
    message = (
        f"Trajectories come close to divergence {_PLACE}: {{there:.0%}} are rejected there, "
        "against {overall:.0%} overall, so the chains probably miss part of that tail. "
        "stats['sticky'] marks the draws. Give the kernel max_halvings=7 if it takes that option, "
        f"or try {smaller_step}. {_REPARAMETERISE}."
    )
    marks = xp.pad(in_tail & (rejection >= there), ((0, 0), (0, 1)))  # the last draw starts nothing
    return place.check("divergences", failed, message, there=there, overall=overall), marks


def _place_of(
    troubled: Numeric, leaves: Sequence[Numeric], logdensity: Numeric, names: Names
) -> _Place:
    """Find the coordinate in which the troubled draws rank furthest from the middle.

    In the neck of a centred model, a scale is low and the density is high. Where a non-centred
    model or a neural network has trouble, that is not so.
    """
    xp = namespace(leaves, troubled)
    if not leaves or known_false(troubled.any()):
        return _Place(np.int64(-1), np.False_, np.False_, names)

    # Troubled draws get priorities from 1 to 2, in a shuffled order, and the rest get 0. The number
    # that is chosen must be fixed for `jit`, so some of the rest may be among them.
    shuffle = (np.arange(troubled.size) * _GOLDEN_RATIO % 1).astype(np.float32)
    priorities = xp.where(troubled.ravel(), 1 + shuffle, 0)
    priorities, chosen = largest(priorities, min(_NUM_TROUBLED, troubled.size))
    evenly_spaced = np.linspace(0, troubled.size - 1, _NUM_OTHERS).astype(chosen.dtype)
    chain, draw = divmod(xp.concatenate([chosen, evenly_spaced]), troubled.shape[1])
    # A row is one draw: its coordinates, and then its log density.
    rows = flatten([xp.asarray(x)[chain, draw] for x in (*leaves, logdensity)], 1)
    candidates = rows[:-_NUM_OTHERS]
    others = rows[-_NUM_OTHERS:]

    def rank(row: Numeric) -> Numeric:
        """From −1 for a value below all the others to 1 for one above them all."""
        above, below = means(row[None] > others, row[None] < others, axes=(0,))
        return above - below

    if xp is np:
        ranks: Numeric = np.array([rank(row) for row in candidates])
    else:
        ranks = jax.vmap(rank)(candidates)
    is_troubled = xp.broadcast_to(priorities[:, None] > 0, ranks.shape)
    rank_sums, troubled_share = means(xp.where(is_troubled, ranks, 0), is_troubled, axes=(0,))
    of_coordinates = rank_sums[:-1]
    density_is_high = rank_sums[-1] > _UPPER_QUARTILE * troubled_share[-1]
    at = abs(of_coordinates).argmax()
    is_high = of_coordinates[at] > 0
    return _Place(at, is_high, ~is_high & density_is_high, names)
