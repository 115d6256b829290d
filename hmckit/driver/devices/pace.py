"""Time the blocks of an eager run, to choose how long a call lasts and whether it uses threads.

Neither choice changes a draw.
"""

import jax

from hmckit.driver.devices.placement import Placement

# A call returns to the host about so often, so that progress, Ctrl-C and checkpoints get a turn.
_SECONDS_PER_CALL = 1.0
# Vectorised chains wait for each other at the end of a call, so theirs are so many times longer.
_LONGER_IF_VECTORISED = 10
# A call that is shorter than so many seconds gains less from threads than it costs to wake one.
_THREADS_FROM = 3e-3
_MOST_STEPS = 2**30  # in one call, since the compiled loop counts in 32 bits


class Pace:
    """How long a step has lately taken."""

    def __init__(self, placement: Placement):
        self._placement = placement
        # Both are guesses until there has been a call. The second is for all groups in turn.
        self._seconds_per_step = 0.1
        self._seconds_without_threads = 1e-4

    def affordable_draws(self, steps_per_draw: int) -> int:
        """How many draws to make in one call."""
        if jax.process_count() > 1:  # hosts must all make the same calls, whatever their speed
            return _MOST_STEPS // steps_per_draw
        seconds = _SECONDS_PER_CALL * (_LONGER_IF_VECTORISED if self._placement.vectorised else 1)
        num_steps = min(seconds / self._seconds_per_step, _MOST_STEPS)
        return max(1, int(num_steps / steps_per_draw))

    def threads_pay(self, num_steps: int) -> bool:
        return self._seconds_without_threads * num_steps > _THREADS_FROM

    def note(self, seconds: float, num_steps: int, on_threads: bool) -> None:
        """Take in the time of a call."""
        self._seconds_per_step = seconds / num_steps
        # Threads speed a call up by between 1 and their number. Take the geometric mean.
        speed_up = self._placement.num_groups**0.5 if on_threads else 1
        # The estimate falls at once but rises slowly, so one slow call does not bring in threads.
        self._seconds_without_threads = min(
            self._seconds_per_step * speed_up, 2 * self._seconds_without_threads
        )
