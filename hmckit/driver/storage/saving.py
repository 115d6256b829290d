"""Write what a run has reached to its checkpoint, and take a run up from one."""

from typing import Any

import jax
import numpy as np

from hmckit import constraints as transforms
from hmckit.base import State
from hmckit.driver.devices.placement import fetch
from hmckit.driver.model.starts import Start
from hmckit.driver.model.tuned import total
from hmckit.driver.results.result import is_plain
from hmckit.driver.run.keeping import empty_moments
from hmckit.driver.run.runner import Carry, Runner
from hmckit.driver.storage.checkpoint import Checkpoint
from hmckit.driver.storage.migration import from_format_1
from hmckit.trees import flatten

_PROBES = 4  # starts at which the density's values are saved
_MOST_EXTREMES = 64  # coordinates at whose least and greatest draws they are checked too
# Roundings by which values may differ between machines and releases of JAX: if computed alike,
_SAME_WAY = 2**8
_OTHER_WAY = 2**20  # and if by other programs, or at a position that has been rounded


class Saver:
    """Stands between a runner and its folder."""

    def __init__(self, checkpoint: Checkpoint, runner: Runner, starts: Start):
        self.checkpoint, self.runner, self.chains = checkpoint, runner, runner.chains
        self._structure = jax.tree.structure(starts.states)
        self._spent = total(fetch(starts.num_gradients))
        self._origins = fetch(starts.states.position)[:_PROBES]
        self._probes: dict[str, Any] = {}
        self._saved: Carry | None = None

    @property
    def failure(self) -> OSError | None:
        return self.checkpoint.failure

    def save(self, carry: Carry, only_if_due: bool = False) -> None:
        if carry is self._saved or (only_if_due and not self.checkpoint.due):
            return
        if any(
            isinstance(x, jax.Array) and x.is_deleted() for x in jax.tree.leaves(carry.underway)
        ):
            return  # a block was interrupted while it rewrote the ring, so the last save stands
        states, frozen = carry.states, None
        if carry.tuning is None:
            states, frozen = self.runner.warmup.freeze(carry.underway)
        self._probes = self._probes or self._probe(self._origins)
        nesting = jax.tree.map(lambda _: np.zeros(()), self.chains.options.keep.example)
        state = {
            "states": jax.tree.leaves(states),
            "warm-up": frozen,
            "tuning": carry.tuning,
            "spent": self._spent,
            "num_draws": carry.num_draws,
            "moments": jax.tree.leaves(carry.moments),
            "first_positions": carry.first_positions,
            "origins": self._origins,
            "nesting": nesting if is_plain(nesting) else None,
        }
        self.checkpoint.save(
            fetch(state) | self._probes, self.runner.recorder.arrays, carry.num_draws
        )
        self._saved = None if self.failure else carry

    def resume(self, fresh: Carry) -> Carry:
        """What the folder has reached, or `fresh` if it is new."""
        carry = self._saved = self._load() if self.checkpoint.state else None
        if jax.process_count() > 1:
            from jax.experimental.multihost_utils import assert_equal

            number = self.checkpoint.state["number"] if self.checkpoint.state else -1
            assert_equal(np.array(number), "checkpoint must be a folder that all hosts share.")
        return carry or fresh

    def _load(self) -> Carry:
        checkpoint, options, placement = self.checkpoint, self.chains.options, self.chains.placement
        recorder, warmup, count = self.runner.recorder, self.runner.warmup, placement.num_chains
        if options.min_ess:
            recorder.reserve(checkpoint.num_draws)
        elif options.keep.streaming and checkpoint.num_draws > options.num_draws:
            raise checkpoint.refusal(
                f"has expectations over {checkpoint.num_draws} draws, not fewer"
            )
        saved = checkpoint.load(recorder.arrays)
        saved = from_format_1(saved) if checkpoint.format == 1 else saved
        self._require_same_values(saved)

        def placed(tree: Any) -> Any:  # another mesh may need other chains to fill its devices
            tree = jax.tree.map(lambda x: x[np.arange(count) % len(x)], tree)
            return tree if placement.in_numpy else placement.put(tree, by_chain=True)

        positions = saved["states"][0]
        if saved["tuning"] is None and (saved["warm-up"] is None or len(positions) != count):
            spent = np.full(count, saved["spent"] // count + 1, np.int32)
            return Carry(warmup.start(self.chains.states_at(placed(positions)), spent))
        states: State = placed(jax.tree.unflatten(self._structure, saved["states"]))
        if saved["tuning"] is None:
            return Carry(warmup.thaw(states, saved["warm-up"]))
        structure = jax.tree.structure(empty_moments(options.keep, 1))
        rest = placed((jax.tree.unflatten(structure, saved["moments"]), saved["first_positions"]))
        return Carry(None, states, saved["tuning"], saved["num_draws"], *rest)

    def _probe(self, positions: np.ndarray) -> dict[str, Any]:
        """What the functions give at some points. A host callback shows in nothing else."""
        kept, values = self.runner.recorder.keep_one(positions[0]), self.chains.evaluate(positions)
        return {"probe": [positions, *values], "kept": list(map(np.asarray, jax.tree.leaves(kept)))}

    def _require_same_values(self, saved: dict[str, Any]) -> None:
        at_starts = [x[:_PROBES] for x in saved["probe"]]
        self._origins, self._probes = at_starts[0], self._probe(at_starts[0])
        positions, heights = (x[:_PROBES] for x in saved["states"][:2])
        if not self.checkpoint.same_program or self.chains.density.calls_host:
            positions, heights = map(
                np.concatenate, zip((positions, heights), *self._extremes(), strict=True)
            )
        if not (
            _agree(at_starts, self._probes["probe"], _SAME_WAY)
            and _agree([heights], [self.chains.evaluate(positions)[0]], _OTHER_WAY)
        ):
            raise self.checkpoint.refusal(
                "is from a different model or different args (data): the log density differs"
            )
        if not _agree(saved["kept"], self._probes["kept"], _SAME_WAY):
            raise self.checkpoint.refusal("is from a run with a different keep")

    def _extremes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The saved draws that lie furthest out, where a changed model is likeliest to show."""
        recorder, space = self.runner.recorder, self.chains.space
        count = min(self.checkpoint.num_draws, recorder.arrays[0].shape[1])
        if count == 0 or recorder.keep.function or recorder.keep.streaming:
            return []
        draws, heights = recorder.draws(count), recorder.stats(count)["logdensity"]
        columns = [x.reshape(heights.size, -1)[:, :_MOST_EXTREMES] for x in jax.tree.leaves(draws)]
        far = np.unique(
            np.concatenate([[x.argmin(axis=0), x.argmax(axis=0)] for x in columns], axis=1)
        )
        where = np.unravel_index(far, heights.shape)
        try:
            free = transforms.unconstrain(
                jax.tree.map(lambda x: x[where], draws), space.constraints
            )
        except ValueError:  # a draw has been rounded onto the edge of its support
            return []
        return [(flatten(free, batch_axes=1), heights[where])]


def _agree(saved: list[np.ndarray], fresh: list[np.ndarray], roundings: float) -> bool:
    for a, b in zip(saved, fresh, strict=True):
        precision = np.finfo(a.dtype).eps if a.dtype.kind == "f" else 0
        size = 1 + abs(np.nan_to_num(a.astype(float), posinf=0, neginf=0)).max(initial=0)
        if not np.allclose(a, b, rtol=0, atol=roundings * precision * size, equal_nan=True):
            return False
    return True
