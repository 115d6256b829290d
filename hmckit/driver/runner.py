"""The loop of `sample`: warm up, draw in chunks, show progress and keep the checkpoint."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.base import State
from hmckit.diagnostics.streaming import Moments
from hmckit.driver.chains import Chains
from hmckit.driver.recording import Recorder
from hmckit.driver.storage.checkpoint import Checkpoint
from hmckit.driver.tuning.custom import CustomWarmup
from hmckit.driver.tuning.default import DefaultWarmup, Tuned, Warming

_CHUNK_SECONDS = 1.0


class Carry(NamedTuple):
    """All that a run has reached. It is replaced whole, so Ctrl-C cannot tear it."""

    warming: Warming  # its states move on with the draws; its counts are the warm-up's
    num_draws: int = 0
    moments: Moments | None = None
    first_positions: np.ndarray | None = None  # where sampling began


class Runner:
    """Takes a run from its starting states, or from a checkpoint, to its last draw."""

    def __init__(
        self,
        chains: Chains,
        warmup: DefaultWarmup | CustomWarmup,
        recorder: Recorder,
        checkpoint: Checkpoint | None,
        starts: State,
        num_gradients: int,
    ):
        self.chains, self.warmup, self.recorder = chains, warmup, recorder
        self.checkpoint, self.starts = checkpoint, starts
        self.carry = Carry(warmup.start(starts, num_gradients), 0, recorder.empty_moments())
        self._saved: Carry | None = None
        if checkpoint and checkpoint.state:
            self.carry = self._saved = self._resume(checkpoint)
        if checkpoint and jax.process_count() > 1:
            from jax.experimental import multihost_utils

            reached = np.array([self.carry.warming.num_steps, self.carry.num_draws])
            multihost_utils.assert_equal(
                reached, "checkpoint must be a folder that all hosts share."
            )

    def run(self, num_draws: int, thin: int, progress: bool) -> None:
        """Go on to `num_draws`. Ctrl-C ends the run early, if it has any draws to show."""
        try:
            self._save()
            with _bar(progress, self.warmup.budget, num_draws) as show:
                while not isinstance(self.carry.warming.stage, Tuned):
                    self.carry = self.carry._replace(
                        warming=self.warmup.advance(self.carry.warming)
                    )
                    show("warm-up", self.carry.warming.num_steps)
                    self._save(only_if_due=True)
                while self.carry.num_draws < num_draws:
                    self.carry = self._draw(num_draws - self.carry.num_draws, thin)
                    show("sampling", self.carry.num_draws)
                    self._save(only_if_due=True)
                show("sampling", num_draws)
        except KeyboardInterrupt:
            if self.carry.num_draws == 0:
                raise
        finally:
            self._save()

    def _draw(self, wanted: int, thin: int) -> Carry:
        (warming, done, moments, first_positions), chains = self.carry, self.chains
        stride, row = thin * warming.stage.stride, done % chains.capacity
        count = min(wanted, chains.capacity - row, max(1, 2**30 // stride))
        if jax.process_count() == 1:  # hosts must all make the same calls, whatever their speed
            # Vectorised chains wait for each other at the end of a chunk, so theirs are longer.
            seconds = _CHUNK_SECONDS * (10 if chains.placement.vectorised else 1)
            count = max(1, min(count, int(seconds / (stride * chains.seconds_per_step))))
        block = chains.advance(
            self.warmup.kernel_for(warming.stage),
            warming.states,
            warming.stage.params,
            warming.num_steps + done * stride,
            slice(row, row + count),
            stride,
        )
        return Carry(
            warming._replace(states=block.states),
            done + count,
            self.recorder.add(block, done, moments),
            first_positions if done else warming.states.position,
        )

    def _save(self, only_if_due: bool = False) -> None:
        checkpoint, carry = self.checkpoint, self.carry
        if not checkpoint or carry is self._saved or (only_if_due and not checkpoint.due):
            return
        state = carry.warming._asdict() | {
            "states": jax.tree.leaves(carry.warming.states),
            "num_draws": carry.num_draws,
            "moments": jax.tree.leaves(carry.moments),
            "first_positions": carry.first_positions,
            "probe": [self.starts.position, self.starts.logdensity, self.starts.gradient],
            "kept": self.recorder.probe(self.starts.position),
        }
        checkpoint.save(state, self.recorder.arrays, carry.num_draws)
        self._saved = None if checkpoint.failure else carry

    def _resume(self, checkpoint: Checkpoint) -> Carry:
        saved = checkpoint.load(self.recorder.arrays)
        # A function cannot be compared across processes, but its values can.
        positions, *values = saved["probe"]
        self.starts = self.chains.init(self.warmup.first_kernel, positions)
        fresh = self.chains.init(self.warmup.kernel_for(saved["stage"]), saved["states"][0])
        states = jax.tree.unflatten(jax.tree.structure(fresh), saved["states"])
        same_start = _agree(values, [self.starts.logdensity, self.starts.gradient], 2**6)
        if not (same_start and _agree([states.logdensity], [fresh.logdensity], 2**20)):
            raise checkpoint.refusal("is from a different model or data: the log density differs")
        if not _agree(saved["kept"], self.recorder.probe(positions), 2**6):
            raise checkpoint.refusal("is from a run with a different keep")
        if self.recorder.streaming and saved["num_draws"] > self.recorder.arrays[0].shape[1]:
            raise checkpoint.refusal(f"has expectations over {saved['num_draws']} draws, not fewer")
        warming = Warming(states, saved["stage"], saved["num_steps"], saved["num_gradients"])
        moments = jax.tree.unflatten(jax.tree.structure(self.carry.moments), saved["moments"])
        return Carry(warming, saved["num_draws"], moments, saved["first_positions"])


def _agree(saved: list[np.ndarray], fresh: list[np.ndarray], roundings: float) -> bool:
    """Equal but for rounding, which may differ between machines and releases of JAX."""
    for a, b in zip(saved, fresh, strict=True):
        precision = np.finfo(a.dtype).eps if a.dtype.kind == "f" else 0
        size = 1 + abs(np.nan_to_num(a.astype(float), posinf=0, neginf=0)).max(initial=0)
        if not np.allclose(a, b, rtol=0, atol=roundings * precision * size, equal_nan=True):
            return False
    return True


@contextlib.contextmanager
def _bar(enabled: bool, num_warmup: float, num_draws: int) -> Iterator[Any]:
    """A function `show(phase, count)` that drives one bar, in a terminal or a notebook."""
    if not enabled or jax.process_index() > 0:
        yield lambda phase, count: None
        return
    with warnings.catch_warnings():  # without ipywidgets, the text bar does well enough
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    with tqdm(desc="warm-up", total=None if num_warmup == np.inf else num_warmup) as bar:

        def show(phase: str, count: int) -> None:
            if not bar.desc.startswith(phase):
                bar.set_description_str(phase, refresh=False)
                bar.reset(total=num_draws)
            bar.update(count - bar.n)

        yield show
