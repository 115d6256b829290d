"""The contract of a rule that sets one field of `Params` in the pooled stage.

The default's rules, a user's transform and a held value all meet it. The rest of the warm-up sets a
field only through `offer`, which is what keeps a held value as it is. A rule holds no numbers. Its
state is in the `Run`, and each method returns the run with that state changed.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from hmckit.base import Numeric
from hmckit.engine.setup import Setup
from hmckit.engine.state import Run
from hmckit.engine.warmup.observations import Observations


class Refit(NamedTuple):
    """What a rule makes of the recent draws.

    Attributes:
        run: With the rule's new value.
        is_steady: Whether the value has settled, so that the warm-up need not go on for its sake.
    """

    run: Run
    is_steady: Numeric


@dataclass(frozen=True)
class Rule:
    """The methods of a rule. Unless a subclass says otherwise, each changes nothing."""

    runs_transform: ClassVar[bool] = False  # it needs the user's code to run after each step
    is_held: ClassVar[bool] = False  # its value never changes

    def start(self, setup: Setup, run: Run, held: Any) -> Run:
        """Set up its state before the first step. `held` is the user's value, if there is one."""
        return run

    def offer(self, setup: Setup, run: Run, value: Any) -> Run:
        """Set the value to a first guess, a warm start's or a fallback, unless it is held."""
        return run

    def restart(self, run: Run) -> Run:
        """Forget what earlier draws taught it, since the pooled stage begins anew."""
        return run

    def after_block(self, setup: Setup, run: Run) -> Run:
        """Pool what the chains have learned within a block."""
        return run

    def refit(self, setup: Setup, run: Run, seen: Observations) -> Refit:
        """Choose the value again, from a window of recent draws."""
        return Refit(run, is_steady=True)

    def limit(self, setup: Setup, run: Run, narrowest_scale: Numeric) -> Run:
        """Keep the value within what the other fields, and the whitened target's scale, allow."""
        return run


class Rules(NamedTuple):
    """The rule for each field of `Params`, in the order in which they are refitted.

    The metric comes first, since the other two are measured in its units.
    """

    metric: Any  # a `MetricRule`
    step_size: Rule
    length: Rule


def with_field(run: Run, field: str, value: Numeric) -> Run:
    """The run with a new shared "step_size" or "length"."""
    return run.with_step(size=value) if field == "step_size" else run.with_status(length=value)


@dataclass(frozen=True)
class Held(Rule):
    """A step size or a length that keeps the value which the user gave."""

    field: str

    is_held = True

    def start(self, setup: Setup, run: Run, held: Any) -> Run:
        return with_field(run, self.field, held)
