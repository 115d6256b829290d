"""Where in the target the integrator breaks down."""

from typing import NamedTuple

import jax
import numpy as np

from hmckit.base import PyTree
from hmckit.diagnostics.checks import Finding
from hmckit.trees import Layout, coordinate, flatten

_LARGE_ERROR = 3.0
_TAIL = 0.02


class _Place(NamedTuple):
    name: str
    side: str
    depth: np.ndarray  # for each draw, how far it lies toward that side


def divergences(stats: dict[str, np.ndarray], draws: PyTree, unadjusted: bool) -> list[Finding]:
    """Divergences, or failing that, a tail from which trajectories are often rejected."""
    diverged = stats["diverged"]
    if not diverged.any():
        return [] if unadjusted else _sticky_tail(stats, draws)
    place = _most_unusual(draws, diverged)
    where = f", most of all where {place.name} is {place.side}" if place else ""
    remedy = "a lower tolerance" if unadjusted else "target_acceptance=0.99"
    message = (
        f"{diverged.sum()} of {diverged.size} draws had divergences{where}. The log density there "
        "is NaN or too sharply curved, so the chains may miss a region. Declare any bounds with "
        f"constraints=, write hierarchical scales in non-centred form, or try {remedy} in "
        "hmckit.recipe."
    )
    return [Finding("divergences", place.name if place else None, message)]


def _sticky_tail(stats: dict[str, np.ndarray], draws: PyTree) -> list[Finding]:
    """At unit speed an unstable step cannot blow up, so the neck of a funnel shows only so."""
    large, rejection = stats["energy_variance"] > _LARGE_ERROR**2, 1 - stats["acceptance"]
    place = _most_unusual(draws, large) if large.sum() >= 5 and large.shape[1] >= 200 else None
    if place is None:
        return []
    before = place.depth[:, :-1]
    in_tail = rejection[:, 1:][before >= np.quantile(before, 1 - _TAIL)].mean()
    if not in_tail > np.clip(8 * rejection.mean(), 0.25, 0.75):
        return []
    message = (
        f"Trajectories come close to divergence where {place.name} is {place.side}: "
        f"{in_tail:.0%} are rejected there, against {rejection.mean():.0%} overall. The target "
        "narrows like a funnel, and the chains probably miss its neck. Write hierarchical scales "
        "in non-centred form, or try sampler='adaptive_step_hmc'."
    )
    return [Finding("divergences", place.name, message)]


def _most_unusual(draws: PyTree, flagged: np.ndarray) -> _Place | None:
    """The coordinate whose flagged draws rank furthest from the middle."""
    leaves = jax.tree.leaves(draws)
    if not any(x.size for x in leaves):
        return None

    def some_of(chosen: np.ndarray, count: int) -> np.ndarray:
        every = max(1, chosen.sum() // count)
        return flatten([x[tuple(i[::every] for i in np.nonzero(chosen))] for x in leaves], 1)

    others = some_of(np.ones_like(flagged), 100)
    rows = some_of(flagged, 50)
    ranks = np.mean([(row > others).mean(0) - (row < others).mean(0) for row in rows], axis=0)
    worst = abs(ranks).argmax()
    name = Layout.of(jax.tree.map(lambda x: x[0, 0], draws)).name(worst)
    sign = 1.0 if ranks[worst] > 0 else -1.0
    return _Place(name, "high" if sign > 0 else "low", sign * coordinate(draws, worst))
