"""Where in the target the integrator breaks down."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from hmckit.base import Numeric
from hmckit.diagnostics.blocks import columns
from hmckit.diagnostics.checks import Check, Names, known_false
from hmckit.diagnostics.estimators import largest
from hmckit.diagnostics.reductions import counts, means
from hmckit.trees import flatten, namespace

_LARGE_ERROR = 3.0  # in energy: such a move is accepted one time in twenty
_MIN_LARGE = 5  # large errors, to tell where they gather
_MIN_DRAWS = 200  # a chain, so that the tail holds a few of each chain's
_TAIL = 0.02  # the share of draws that counts as a coordinate's tail
_STICKY = 8  # times the overall rate of rejection
_STICKY_RATES = 0.25, 0.75  # a rate below the first is harmless, and one above the second never is
# Such steps leave the sampler exact, and about as much mass lies beyond them as there are of them.
_UNRESOLVED_SHARE = 0.01
_FLAGGED, _OTHERS = 32, 64  # draws that are compared to find a culprit
_GOLDEN = (5**0.5 - 1) / 2
_UPPER_QUARTILE = 0.5  # as a rank from −1 to 1

_PLACE = "where {name} is {high:low|high}"
_ADVICE = (
    "{neck:Reparameterise that region|That looks like a funnel's neck: if it is the scale of a "
    "centred hierarchical prior, write that in non-centred form}"
)


def divergences(
    stats: dict[str, Numeric], leaves: Sequence[Numeric], names: Names, adjusted: bool
) -> tuple[list[Check], Numeric]:
    """The checks, and a mask of the draws that show trouble but no divergence.

    At unit speed an unstable step cannot blow up. So a neck shows by the last halving or, for a
    kernel that does not halve, by a tail from which trajectories are often rejected.
    """
    xp = namespace(stats, leaves)
    diverged = stats["diverged"]
    halves = "unresolved" in stats
    hard = stats["unresolved"] > 0 if halves else stats["energy_variance"] > _LARGE_ERROR**2
    count, num_hard = counts(diverged, hard)
    flagged = xp.where(count > 0, diverged, hard)
    at, high, neck = _culprit(leaves, stats["logdensity"], flagged)

    def check(kind: str, failed: Numeric, message: str, **numbers: Numeric) -> Check:
        return Check(kind, failed, message, numbers | {"high": high, "neck": neck}, at, names)

    place = f", most of all {_PLACE}" if leaves else ""
    remedy = "target_acceptance=0.99" if adjusted else "a lower tolerance"
    message = (
        f"{{count}} of {diverged.size} draws had divergences{place}. The log density there is NaN "
        "or too sharply curved, so the chains may miss a region. Declare any bounds with "
        f"constraints=, or try {remedy} in hmckit.recipe. {_ADVICE}."
    )
    diverging = check("divergences", count > 0, message, count=count)
    if halves:
        message = (
            f"In {{count}} of {diverged.size} draws a step reached its last halving with the "
            f"energy error still too large{place}. The log density has a jump there, or narrows "
            "more than the halvings can follow, so the chains may miss a region. Smooth any jump, "
            f"or raise max_halvings in hmckit.recipe. {_ADVICE}."
        )
        failed = num_hard > _UNRESOLVED_SHARE * hard.size
        last = check("halvings", failed, message, count=num_hard)
        return [diverging, last.unless(diverging)], hard & failed
    if not (leaves and adjusted and diverged.shape[1] >= _MIN_DRAWS):
        return [diverging], xp.zeros_like(diverged)

    rejection = 1 - stats["acceptance"]
    before = columns(leaves, xp.maximum(at, 0)[None])[0, :, :-1]
    after = rejection[:, 1:]
    depth = xp.where(high, before, -before)
    in_tail = depth >= largest(depth.ravel(), math.ceil(_TAIL * depth.size))[0].min()
    overall, there, share = means(after, after * in_tail, in_tail, axes=(0, 1))
    there /= share
    failed = (num_hard >= _MIN_LARGE) & (there > xp.clip(_STICKY * overall, *_STICKY_RATES))
    message = (
        f"Trajectories come close to divergence {_PLACE}: {{there:.0%}} are rejected there, "
        "against {overall:.0%} overall, so the chains probably miss part of that tail. "
        f"stats['sticky'] marks the draws. Set max_halvings=7 in hmckit.recipe. {_ADVICE}."
    )
    sticky = check("divergences", failed, message, there=there, overall=overall).unless(diverging)
    marks = xp.pad(sticky.failed & in_tail & (after >= there), ((0, 0), (0, 1)))
    return [diverging, sticky], marks


def _culprit(
    leaves: Sequence[Numeric], logdensity: Numeric, flagged: Numeric
) -> tuple[Numeric, Numeric, Numeric]:
    """The coordinate whose flagged draws rank furthest out, whether high, and whether in a neck.

    In the neck of a centred model, a scale is low and the density is high. Where a non-centred
    model or a neural network has trouble, one or both fail.
    """
    xp = namespace(leaves, flagged)
    if not leaves or known_false(flagged.any()):
        return np.int64(-1), np.False_, np.False_
    # Multiples of the golden ratio shuffle the draws, and the flagged ones then come first.
    shuffled = (np.arange(flagged.size) * _GOLDEN % 1).astype(np.float32)
    priority, chosen = largest(flagged.ravel() * (1 + shuffled), min(_FLAGGED, flagged.size))
    others = np.linspace(0, flagged.size - 1, _OTHERS).astype(chosen.dtype)
    index = xp.concatenate([chosen, others])
    where = index // flagged.shape[1], index % flagged.shape[1]
    draws = flatten([xp.asarray(x)[where] for x in (*leaves, logdensity)], 1)

    def rank(row: Numeric) -> Numeric:
        above, below = means(row[None] > draws[-_OTHERS:], row[None] < draws[-_OTHERS:], axes=(0,))
        return above - below

    rows = draws[:-_OTHERS]
    is_flagged = priority[:, None] > 0
    ranks: Numeric = np.array(list(map(rank, rows))) if xp is np else jax.vmap(rank)(rows)
    ranks, share = means(ranks * is_flagged, xp.broadcast_to(is_flagged, ranks.shape), axes=(0,))
    worst = abs(ranks[:-1]).argmax()
    high = ranks[worst] > 0
    return worst, high, ~high & (ranks[-1] > _UPPER_QUARTILE * share[-1])
