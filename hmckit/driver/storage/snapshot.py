"""What a checkpoint holds of a run apart from its draws, and how that is put back into a run.

The fields of both records here are part of the format.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.base import Numeric, PyTree, State
from hmckit.diagnostics.batches import as_batches
from hmckit.driver.devices.placement import fetch
from hmckit.driver.storage.records import fitted, with_classes


class SavedTuning(NamedTuple):
    """What a finished warm-up leaves.

    Attributes:
        params: Those that the run samples with.
        stride: Transitions in a draw.
        num_steps: Of warm-up, in each chain.
        sampler: The name of the kernel that `params` are for.
        facts: What warm-up has to report, by name.
        checks: Plain keywords of `assess`, should the run be loaded before it has ended.
        has_own_checks: Whether the sampler has further checks, which a file cannot hold.
    """

    params: PyTree
    stride: Numeric
    num_steps: Numeric
    sampler: str
    facts: dict[str, Any]
    checks: dict[str, Any]
    has_own_checks: bool = False


class Snapshot(NamedTuple):
    """All that a run has reached, but for its draws.

    Attributes:
        states: Flat, with a leading axis of chains, as `moments` and `first_positions` have.
        num_gradients: Of the warm-up so far, in all chains.
        warmup: Any pytree, until `tuned` replaces it. With neither, warm-up begins again.
        tuned: The outcome of the warm-up, once it has ended.
        num_draws: Those made so far, in each chain.
        moments: The running expectations, if those are kept.
        first_positions: Where sampling began.
    """

    states: State
    num_gradients: Numeric
    warmup: PyTree = None
    tuned: SavedTuning | None = None
    num_draws: int = 0
    moments: PyTree = None
    first_positions: Numeric = None


def as_saved(snapshot: Snapshot) -> dict[str, Any]:
    """Its fields on the host, as a file holds them."""
    on_host = fetch(snapshot)
    saved = on_host._asdict()
    saved["tuned"] = on_host.tuned._asdict() if on_host.tuned else None
    saved["moments"] = jax.tree.leaves(on_host.moments)
    return saved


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
    tuned = tuned | {"params": with_classes(tuned["params"], params)}
    return Snapshot(
        states,
        saved["num_gradients"],
        tuned=SavedTuning(**tuned),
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
