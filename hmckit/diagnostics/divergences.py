"""Where in the target the integrator breaks down."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from hmckit.base import Numeric
from hmckit.diagnostics.blocks import columns
from hmckit.diagnostics.checks import Finding, Setting, known_false
from hmckit.trees import flatten, namespace

_LARGE_ERROR = 3.0  # in energy: such a move is accepted one time in twenty
_MIN_LARGE = 5  # large errors, to tell where they gather
_MIN_DRAWS = 200  # a chain, so that the tail holds a few of each chain's
_TAIL = 0.02  # the share of draws that counts as a coordinate's tail
_STICKY = 8  # times the overall rate of rejection
_STICKY_RATES = 0.25, 0.75  # a rate below the first is harmless, and one above the second never is
_FLAGGED, _OTHERS = 50, 100  # draws that are compared to find a culprit


class Divergences(NamedTuple):
    """Divergences or, if there are none, a tail from which trajectories are often rejected.

    `at` is −1 if no draws were kept.
    """

    raised: Numeric
    at: Numeric
    high: Numeric
    num_diverged: Numeric
    num_draws: Numeric
    rejected_there: Numeric
    rejected_overall: Numeric

    def finding(self, setting: Setting) -> Finding:
        name = setting.kept.at(self.at) if self.at >= 0 else None
        place = f"where {name} is {'high' if self.high else 'low'}"
        if self.num_diverged:
            remedy = "target_acceptance=0.99" if setting.tolerance is None else "a lower tolerance"
            message = (
                f"{self.num_diverged} of {self.num_draws} draws had divergences"
                f"{f', most of all {place}' if name else ''}. The log density there is NaN or too "
                "sharply curved, so the chains may miss a region. Declare any bounds with "
                f"constraints=, or try {remedy} in hmckit.recipe. {setting.funnel_advice}."
            )
        else:
            message = (
                f"Trajectories come close to divergence {place}: {self.rejected_there:.0%} are "
                f"rejected there, against {self.rejected_overall:.0%} overall. stats['sticky'] "
                "marks the draws. The target narrows like a funnel, and the chains probably miss "
                f"its neck. {setting.funnel_advice}, or try sampler='adaptive_step_hmc'."
            )
        return Finding("divergences", name, message)


def divergences(
    stats: dict[str, Numeric], leaves: Sequence[Numeric], adjusted: bool
) -> tuple[Divergences, Numeric]:
    """The alarm, and a mask of the draws in a sticky tail whose next move was likely rejected.

    At unit speed an unstable step cannot blow up, so a funnel's neck shows only by rejections.
    """
    xp, diverged = namespace(stats, leaves), stats["diverged"]
    rejection, large = 1 - stats["acceptance"], stats["energy_variance"] > _LARGE_ERROR**2
    count, overall, unmarked = diverged.sum(), rejection.mean(), xp.zeros_like(diverged)
    alarm = Divergences(
        count > 0, np.int64(-1), np.False_, count, np.int64(diverged.size), overall, overall
    )
    suspect = (count == 0) & (large.sum() >= _MIN_LARGE)
    testable = adjusted and diverged.shape[1] >= _MIN_DRAWS
    if not leaves or known_false(alarm.raised | (suspect & testable)):
        return alarm, unmarked
    at, high = _most_unusual(leaves, xp.where(count > 0, diverged, large))
    alarm = alarm._replace(at=at, high=high)
    if not testable or known_false(suspect):
        return alarm, unmarked

    before, after = columns(leaves, at[None])[0, :, :-1], rejection[:, 1:]
    depth = xp.where(high, before, -before)
    in_tail = depth >= _kth_largest(depth.ravel(), math.ceil(_TAIL * depth.size))
    there = (after * in_tail).sum() / in_tail.sum()
    sticky = suspect & (there > xp.clip(_STICKY * overall, *_STICKY_RATES))
    marks = xp.pad(sticky & in_tail & (after >= there), ((0, 0), (0, 1)))
    return alarm._replace(raised=alarm.raised | sticky, rejected_there=there), marks


def _most_unusual(leaves: Sequence[Numeric], flagged: Numeric) -> tuple[Numeric, Numeric]:
    """The coordinate whose flagged draws rank furthest from the middle, and whether above it."""
    xp, num_draws = namespace(leaves, flagged), flagged.shape[1]

    def draws_at(index: Numeric) -> Numeric:
        return flatten([xp.asarray(x)[index // num_draws, index % num_draws] for x in leaves], 1)

    others = draws_at(np.linspace(0, flagged.size - 1, _OTHERS).astype(int))
    so_far = flagged.ravel().cumsum()
    evenly = (np.arange(_FLAGGED) + 0.5) / _FLAGGED
    rows = draws_at(xp.searchsorted(so_far, xp.ceil(evenly * so_far[-1]).astype(so_far.dtype)))

    def rank(row: Numeric) -> Numeric:
        return (row[None] > others).sum(axis=0) - (row[None] < others).sum(axis=0)

    ranks: Numeric = sum(map(rank, rows)) if xp is np else jax.vmap(rank)(rows).sum(axis=0)
    worst = abs(ranks).argmax()
    return worst, ranks[worst] > 0


def _kth_largest(values: Numeric, k: int) -> Numeric:
    if isinstance(values, np.ndarray):
        return np.partition(values, -k)[-k]
    return jax.lax.top_k(values, k)[0].min()
