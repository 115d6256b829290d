"""What can be doubtful about a tempered run, beyond what is checked in any run."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.diagnostics import Check
from hmckit.tempering.evidence import both_routes, has_evidence
from hmckit.tempering.modes import Modes
from hmckit.tempering.prior import UNCOVERED
from hmckit.trees import namespace

_FEWEST_ROUND_TRIPS = 30  # these miss a mode that has a tenth of the mass one time in twenty
_MOST_REJECTION = 0.75  # half is best, and beyond this round trips fall away quickly
_NEGLIGIBLE = 0.01  # as a share of the mass
_EXPECTED_VISITS = 20  # so many that chance and Laplace's error do not explain none
_VAGUE_EVIDENCE = 0.1  # an error in the log evidence that changes a Bayes factor by a tenth
_SURE = 4  # standard errors that chance does not explain
_LEVELS_PER_BARRIER = 3  # two would be best, but a short ladder understates the barrier


def checks(draws: PyTree, stats: Mapping[str, Any], params: Any) -> list[Check]:
    """For stats shaped (chain, draw, ...). Raises if the prior is known not to cover the draws."""
    xp = namespace(stats)
    trips = stats["num_round_trips"].sum()
    rejection = stats["swap_rejection"].mean(axis=(0, 1))
    uncovered = stats["uncovered"].mean()
    outside = UNCOVERED.format(where="at {share:.0%} of the posterior's draws")
    if xp is np and uncovered > _NEGLIGIBLE:
        raise ValueError(outside.format(share=uncovered))
    barrier = rejection.sum()
    outcomes = [
        Check("prior", _exceeds(uncovered, _NEGLIGIBLE), outside, {"share": uncovered}),
        Check(
            "ladder",
            _exceeds(rejection.mean(), _MOST_REJECTION),
            "The ladder is too short: {rejection:.0%} of swaps between its levels are rejected. "
            "Raise num_levels to {needed:.0f} or more, or give a prior nearer the posterior.",
            {"rejection": rejection.mean(), "needed": _LEVELS_PER_BARRIER * barrier + 1},
        ),
        Check(
            "round_trips",
            trips < _FEWEST_ROUND_TRIPS,
            "Only {trips} round trips were made between the prior and the posterior, where "
            f"{_FEWEST_ROUND_TRIPS} are needed, so a mode may be missing or wrongly weighed. "
            "Raise num_draws, thin or num_levels.",
            {"trips": trips},
        ),
    ]
    modes = getattr(params, "modes", None)  # plain `Params` have none
    if modes is not None:
        outcomes.append(_unvisited(stats, modes))
    if has_evidence(stats):
        outcomes.append(_evidence(stats))
    return outcomes


def _exceeds(value: Numeric, limit: float) -> Numeric:
    """A value that could not be computed, and so is NaN, counts as too large."""
    return ~(value <= limit)


def _unvisited(stats: Mapping[str, Any], modes: Modes) -> Check:
    """Whether a mode with real mass, by Laplace's approximation, got none of the draws."""
    xp = namespace(stats, modes)
    size = modes.logdensity.shape[-1]
    log_mass = modes.log_mass.reshape(-1, size)[0]  # the chains share their modes
    masses = xp.exp(log_mass - xp.nan_to_num(log_mass.max()))
    visited = (stats["mode"].reshape(-1, 1) == xp.arange(size)[None]).any(axis=0)
    share = xp.where(visited, 0, masses / xp.maximum(masses.sum(), 1))
    return Check(
        "unvisited_mode",
        _exceeds(share.max(), max(_NEGLIGIBLE, _EXPECTED_VISITS / stats["mode"].size)),
        "No draw visited a mode that seems to hold {share:.0%} of the mass: slot {slot} of "
        "result.params.modes. It is too far from normal for jumps to land in. Reparameterise it, "
        "or raise num_draws and num_levels.",
        {"share": share.max(), "slot": share.argmax()},
    )


def _evidence(stats: Mapping[str, Any]) -> Check:
    """Whether both estimates of the evidence are vague, or they disagree."""
    xp = namespace(stats)
    stones, bridge = both_routes(stats)
    # A large standard error rests on a few draws, and is no measure of a disagreement.
    comparable = xp.maximum(stones.error, bridge.error) < 2 * _VAGUE_EVIDENCE
    allowed = _SURE * xp.hypot(stones.error, bridge.error) + _VAGUE_EVIDENCE
    disagree = comparable & (abs(stones.value - bridge.value) > allowed)
    return Check(
        "evidence",
        disagree | _exceeds(xp.fmin(stones.error, bridge.error), _VAGUE_EVIDENCE),
        "The log evidence is unsure: the ladder gives {stones:.2f} ± {stones_error:.2f}, and the "
        "modes {bridge:.2f} ± {bridge_error:.2f}. Raise num_draws or num_levels, and check that "
        "log_prior is the normalised density of sample_prior's draws.",
        {
            "stones": stones.value,
            "stones_error": stones.error,
            "bridge": bridge.value,
            "bridge_error": bridge.error,
        },
    )
