"""What a checkpoint holds of a run apart from its draws, and how that is put back into a run.

The keys that `as_saved` writes are part of the format. The names of the records here are not.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.base import Numeric, PyTree, State
from hmckit.diagnostics.batches import as_batches
from hmckit.diagnostics.warmup import WarmupReport
from hmckit.driver.devices.placement import fetch
from hmckit.driver.storage.records import fitted, with_classes
from hmckit.engine.interface import Tuning


class HowToCheck(NamedTuple):
    """What it takes to check a run that is loaded from its folder before it has ended.

    Attributes:
        sampler: The name of its kernel.
        settings: Plain keywords of `assess`.
        has_own_checks: Whether the user has further checks, which a file cannot hold.
    """

    sampler: str
    settings: dict[str, Any]
    has_own_checks: bool


class Snapshot(NamedTuple):
    """All that a run has reached, but for its draws.

    Attributes:
        states: Flat, with a leading axis of chains, as `moments` and `first_positions` have.
        num_gradients: Of the warm-up so far, in all chains.
        warmup: Any pytree, until `tuning` replaces it. With neither, warm-up begins again.
        tuning: What the warm-up found. It is None until that has ended, as is the next.
        how_to_check: For `Result.load`.
        num_draws: Those made so far, in each chain.
        moments: The running expectations, if those are kept.
        first_positions: Where sampling began.
    """

    states: State
    num_gradients: Numeric
    warmup: PyTree = None
    tuning: Tuning | None = None
    how_to_check: HowToCheck | None = None
    num_draws: int = 0
    moments: PyTree = None
    first_positions: Numeric = None


def as_saved(snapshot: Snapshot) -> dict[str, Any]:
    """Its fields on the host, as a file holds them."""
    saved = fetch(snapshot)._asdict()
    tuning = saved.pop("tuning")
    how_to_check = saved.pop("how_to_check")
    saved["moments"] = jax.tree.leaves(saved["moments"])
    saved["tuned"] = None
    if tuning is not None:
        saved["tuned"] = {
            "params": tuning.params,
            "stride": tuning.steps_per_draw,
            "num_steps": tuning.num_steps,
            "facts": tuning.report._asdict(),
            "sampler": how_to_check.sampler,
            "checks": how_to_check.settings,
            "has_own_checks": how_to_check.has_own_checks,
        }
    return saved


def read_tuning(saved: dict[str, Any]) -> tuple[Tuning, HowToCheck]:
    """From what `as_saved` made of a run whose warm-up had ended."""
    tuned = saved["tuned"]
    facts = {name: x for name, x in tuned["facts"].items() if name in WarmupReport._fields}
    tuning = Tuning(
        params=tuned["params"],
        steps_per_draw=tuned["stride"],
        num_steps=tuned["num_steps"],
        num_gradients=saved["num_gradients"],
        report=WarmupReport(**facts),
    )
    has_own_checks = tuned.get("has_own_checks", False)  # formats 1 and 2 had none
    return tuning, HowToCheck(tuned["sampler"], tuned["checks"], has_own_checks)


def restored(
    saved: dict[str, Any],
    fresh: Snapshot,
    states_at: Callable[[np.ndarray], State],
    params: PyTree,
) -> Snapshot:
    """The snapshot that `as_saved` was given, in the classes of this version and this call.

    Another version may have had other fields. A warm-up that does not fit is dropped, and so
    begins again. States that do not fit are made afresh at the saved positions.

    Args:
        saved: From `as_saved`.
        fresh: The run at its start, whose structure the saved leaves are put into.
        states_at: Makes new states at flat positions.
        params: A pytree with the classes of the kernel's params.
    """
    num_chains = len(fresh.states.position)

    def for_chains(tree: PyTree) -> PyTree:
        # Spare chains fill up the last device, and another mesh may need more or fewer of them.
        return jax.tree.map(lambda x: x[np.arange(num_chains) % len(x)], tree)

    tuned = saved["tuned"]
    warmup = None
    with contextlib.suppress(LookupError):
        warmup = fitted(saved["warmup"], fresh.warmup)

    states = None
    if tuned or warmup is not None:
        with contextlib.suppress(LookupError):
            states = _with_leaves_of(for_chains(saved["states"]), fresh.states)
    if states is None:
        states = fetch(states_at(for_chains(saved["states"].position)))

    if not tuned:
        return Snapshot(states, saved["num_gradients"], warmup)
    tuning, how_to_check = read_tuning(saved)
    return Snapshot(
        states,
        saved["num_gradients"],
        tuning=tuning._replace(params=with_classes(tuning.params, params)),
        how_to_check=how_to_check,
        num_draws=saved["num_draws"],
        moments=_moments(for_chains(saved["moments"]), fresh.moments),
        first_positions=for_chains(saved["first_positions"]),
    )


def _with_leaves_of(saved: PyTree, template: PyTree) -> PyTree:
    """The template with the saved leaves in their order, or a `LookupError` if they do not fit."""
    leaves, structure = jax.tree.flatten(template)
    return jax.tree.unflatten(structure, fitted(jax.tree.leaves(saved), leaves))


def _moments(leaves: list[np.ndarray], template: PyTree) -> PyTree:
    moments = jax.tree.unflatten(jax.tree.structure(template), leaves)
    if template and np.ndim(template.weight) == 2:
        return as_batches(moments)  # formats 1 and 2 did not divide a chain's moments into batches
    return moments
