"""Write what a run has reached to its checkpoint, and take a run up from one."""

import contextlib
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from hmckit.base import Numeric, PyTree, SamplingWarning, State
from hmckit.diagnostics.batches import as_batches
from hmckit.driver.devices.placement import fetch
from hmckit.driver.storage import archive, identity, probes
from hmckit.driver.storage.checkpoint import Checkpoint
from hmckit.driver.storage.hosts import Hosts
from hmckit.driver.storage.lock import locked
from hmckit.driver.storage.records import fitted, plain, with_classes

_INTERVAL = 1.0  # seconds between writes, at least
_COST = 0.05  # the share of a run's time that writing may take
_MOUNT_DELAY = 60.0  # seconds for which NFS, by default, may hide another host's new file
_NOT_SHARED = "checkpoint must be a folder that all the hosts of the mesh share."


class SavedTuning(NamedTuple):
    """What a finished warm-up leaves. These fields, and those below, are part of the format.

    Attributes:
        stride: Transitions in a draw.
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
        first_positions: Where sampling began.
    """

    states: State
    num_gradients: Numeric
    warmup: PyTree = None
    tuned: SavedTuning | None = None
    num_draws: int = 0
    moments: PyTree = None
    first_positions: Numeric = None


class Saver:
    """Stands between a run and its folder. As a context, it holds the folder's lock.

    The hosts of a mesh must all make the same calls. The first one writes for them all.
    """

    def __init__(
        self, folder: str | os.PathLike[str], call: identity.Call, num_draws: int, mesh: Mesh | None
    ):
        self._folder = folder
        self._call = call
        self._wanted = num_draws
        self._hosts = Hosts(mesh)
        self.num_draws, self._is_tuned = 0, False  # what the folder has reached
        self.failure: OSError | None = None  # of the latest save, if the run went on
        self._next_write = 0.0
        self._has_stopped = False
        self._is_shared = False
        self._probes: dict[str, Any] = {}
        self._doubts: list[str] = []  # to be warned of, if the run is to write

    def __enter__(self) -> "Saver":
        self._settings = identity.describe_run(self._call)
        with contextlib.ExitStack() as stack:
            with self._hosts.together():
                self._checkpoint = Checkpoint(self._folder)
                if self._hosts.is_first and (error := stack.enter_context(locked(self._path))):
                    self._doubts.append(
                        f"The checkpoint in {self._path} cannot be locked ({error}). The run goes "
                        "on: see that no other run is given this folder."
                    )
                self._open()
            if len(set(map(str, self._hosts.gather(self._checkpoint.state)))) > 1:
                raise ValueError(_NOT_SHARED)
            self.prepare(self._wanted)
            self._held = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._held.close()

    @property
    def due(self) -> bool:
        """Whether it is time to save."""
        return self._hosts.gather(time.monotonic() >= self._next_write)[0]

    def prepare(self, num_draws: int) -> None:
        """Refuse now, and not after the work, a folder that cannot take so many draws."""
        if num_draws > self.num_draws:
            with self._hosts.together():
                if self._hosts.is_first:
                    self._checkpoint.require_writable()
                while self._doubts:
                    warnings.warn(self._doubts.pop(), SamplingWarning, stacklevel=2)

    def resume(
        self,
        fresh: Snapshot,
        draws: list[np.ndarray],
        stats: dict[str, np.ndarray],
        *,
        evaluate: probes.Evaluate,
        keep_one: Callable[[np.ndarray], PyTree],
        states_at: Callable[[np.ndarray], State],
        params: PyTree = None,
    ) -> Snapshot | None:
        """What the folder has reached, or None if it is new.

        Args:
            fresh: The run at its start, whose structure the saved leaves are put into.
            draws: Arrays for the kept leaves, shaped (chain, draw, ...), which are filled.
            stats: Likewise.
            evaluate: The log density and its gradient at flat positions.
            keep_one: What is kept of one flat position.
            states_at: New states at flat positions.
            params: A pytree with the classes of the kernel's params.
        """
        self._recorded = set(stats)
        with self._hosts.together():
            saved = self._checkpoint.read_state() if self._checkpoint.state else None
            self._checkpoint.fill(draws, stats)
        starts = saved["probe"][0] if saved else fetch(fresh.states.position)
        self._probes = probes.probe(starts[: probes.NUM_PROBES], evaluate, keep_one)
        if saved is None:
            return None
        if self._call.keep.streaming and self.num_draws > stats["logdensity"].shape[1]:
            raise self._checkpoint.refusal(
                f"has expectations over {self.num_draws} draws, not fewer"
            )
        self._is_tuned = saved["tuned"] is not None
        self._require_same_values(saved, evaluate, draws, stats["logdensity"])

        def for_chains(tree: PyTree) -> PyTree:  # another mesh may need more or fewer fillers
            return jax.tree.map(lambda x: x[np.arange(len(fresh.states.position)) % len(x)], tree)

        warmup = None
        tuned = saved["tuned"]
        states = None
        with contextlib.suppress(LookupError):
            warmup = fitted(saved["warmup"], fresh.warmup)
        if tuned or warmup is not None:
            with contextlib.suppress(LookupError):
                states = _refilled(fresh.states, for_chains(saved["states"]))
        if states is None:
            states = fetch(states_at(for_chains(saved["states"].position)))
        if not tuned:
            return Snapshot(states, saved["num_gradients"], warmup)
        return Snapshot(
            states,
            saved["num_gradients"],
            tuned=SavedTuning(**tuned | {"params": with_classes(tuned["params"], params)}),
            num_draws=saved["num_draws"],
            moments=_moments(fresh.moments, for_chains(saved["moments"])),
            first_positions=for_chains(saved["first_positions"]),
        )

    def save(
        self, snapshot: Snapshot, draws: list[np.ndarray], stats: dict[str, np.ndarray]
    ) -> None:
        """Write the snapshot and the new draws, unless the folder has them.

        If that fails, a run on one host goes on, as long as the folder has an earlier save.
        """
        if self._has_stopped or (self._is_tuned and snapshot.num_draws == self.num_draws):
            return
        began = time.monotonic()
        kept, structure = jax.tree.flatten(self._call.keep.example)
        state = fetch(snapshot._asdict()) | self._probes
        state["tuned"] = state["tuned"] and state["tuned"]._asdict()
        state["moments"] = jax.tree.leaves(state["moments"])
        state["nesting"] = plain(jax.tree.unflatten(structure, range(len(kept))))
        state["origins"] = fetch(self._call.origin.points)[: probes.NUM_PROBES]
        try:
            with self._hosts.together():
                if self._hosts.is_first:
                    self._write(state, {"draws": draws, "stats": stats}, snapshot.num_draws)
            self._require_shared()
            self.num_draws = snapshot.num_draws
            self._is_tuned = snapshot.tuned is not None
            self.failure = None
        except OSError as error:
            self.failure = error
            if self._hosts.are_several or not self._checkpoint.manifest.exists():
                self._has_stopped = True
                raise
        ended = time.monotonic()
        self._next_write = ended + max(_INTERVAL, (ended - began) / _COST)

    def conclude(self, result: dict[str, Any]) -> None:
        """Store the rest of a result, if its draws are those in the folder."""
        checkpoint = self._checkpoint
        is_whole = result["stats"]["logdensity"].shape[1] == self.num_draws and not self.failure
        # Without it, `Result.load` checks the draws again, so a failure here stops nothing.
        with self._hosts.together(), contextlib.suppress(OSError):
            if self._hosts.is_first and is_whole and checkpoint.format == archive.FORMAT:
                earlier = checkpoint.read_result()
                if earlier is None or earlier["findings"] != result["findings"]:
                    derived = {k: x for k, x in result["stats"].items() if k not in self._recorded}
                    checkpoint.save_result(result | {"draws": None, "stats": derived})

    @property
    def _path(self) -> Path:
        return self._checkpoint.folder

    def _open(self) -> None:
        checkpoint = self._checkpoint
        wanted = self._settings
        checkpoint.open()
        saved = checkpoint.settings
        self.num_draws = checkpoint.num_draws
        self._same_program = identity.models_compare(saved, wanted)
        if checkpoint.state and (reason := identity.difference(saved, wanted, checkpoint.format)):
            raise checkpoint.refusal(reason)
        if saved.get("traces") and not identity.samplers_compare(saved, wanted):
            self._doubts.append(
                f"The checkpoint in {self._path} is from other versions of JAX or hmckit, so only "
                "the names in your sampler could be compared. See that it has not changed."
            )

    def _write(self, state: dict[str, Any], arrays: PyTree, num_draws: int) -> None:
        self._checkpoint.settings = self._settings
        try:
            self._checkpoint.save(state, arrays, num_draws)
        except OSError as error:
            raise OSError(error.errno, f"Cannot write checkpoint {self._path}: {error}") from error

    def _require_shared(self) -> None:
        """A host that cannot see the first save could never resume."""
        if self._is_shared or not self._hosts.are_several:
            return
        manifest = self._checkpoint.manifest
        deadline = time.monotonic() + _MOUNT_DELAY
        while not all(self._hosts.gather(manifest.exists())):
            if self._hosts.gather(time.monotonic() > deadline)[0]:
                self._has_stopped = True
                raise ValueError(_NOT_SHARED)
            time.sleep(0.1)
        self._is_shared = True

    def _require_same_values(
        self, saved: dict[str, Any], evaluate: probes.Evaluate, draws: list[Any], logdensity: Any
    ) -> None:
        at_starts = [x[: probes.NUM_PROBES] for x in saved["probe"]]
        same = probes.agree(at_starts, self._probes["probe"], probes.SAME_WAY)
        if same and (not self._same_program or self._call.density.calls_host):
            latest = [x[: probes.NUM_PROBES] for x in saved["states"][:2]]
            made = slice(None), slice(self.num_draws)
            furthest = probes.furthest_draws(self._call, [x[made] for x in draws], logdensity[made])
            positions, values = map(np.concatenate, zip(latest, *furthest, strict=True))
            same = probes.agree([values], [evaluate(positions)[0]], probes.OTHER_WAY)
        if not same:
            raise self._checkpoint.refusal(
                "is from a different model or different args (data): the log density differs"
            )
        if not probes.agree(saved["kept"], self._probes["kept"], probes.SAME_WAY):
            raise self._checkpoint.refusal("is from a run with a different keep")


def _refilled(template: PyTree, saved: PyTree) -> PyTree:
    """The template with the saved leaves, in their order."""
    leaves, structure = jax.tree.flatten(template)
    return jax.tree.unflatten(structure, fitted(jax.tree.leaves(saved), leaves))


def _moments(template: PyTree, leaves: list[np.ndarray]) -> PyTree:
    """Formats 1 and 2 did not divide a chain's moments into batches."""
    moments = jax.tree.unflatten(jax.tree.structure(template), leaves)
    return as_batches(moments) if template and np.ndim(template.weight) == 2 else moments
