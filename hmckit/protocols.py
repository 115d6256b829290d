"""The optional members that `sample` and `tune` look for on a sampler of your own.

A sampler is any object with the three attributes of `hmckit.Sampler`, such as a subclass of it.
It need not inherit from these classes: it is enough to have the member. `sampler="tempered"` is
built on these and nothing else.
"""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

from hmckit.base import LogDensity, Numeric, PyTree

__all__ = ["AcceptsParams", "HasChecks", "HasName", "HasNumWarmup", "PreparesForModel"]


@runtime_checkable
class PreparesForModel(Protocol):
    """A sampler that can be made only once the model is known, as for its params' shapes."""

    def for_model(self, logdensity: LogDensity, start: PyTree, constraints: Any) -> Any:
        """Return the sampler to run. This is called once, before anything else is asked of it.

        Args:
            logdensity: The log density of the unconstrained position.
            start: One chain's start, unconstrained. It may be traced.
            constraints: The run's, for `hmckit.constraints.constrain`; or None.
        """


@runtime_checkable
class AcceptsParams(Protocol):
    """A sampler that checks or converts the params which the caller gives it."""

    def accept_params(self, params: PyTree, argument: str) -> PyTree:
        """Return params that the kernel and the adaptation can take, or raise an error.

        Args:
            params: What the caller gave. Its values may be traced.
            argument: Its name, "params" or "warm_start", for the error's message.
        """


@runtime_checkable
class HasChecks(Protocol):
    """A sampler with checks of its own. A function in `sample(checks=...)` has this form too."""

    def checks(self, draws: PyTree, stats: Mapping[str, Numeric], params: PyTree) -> Any:
        """Return a `hmckit.diagnostics.Check`, or a list of them.

        The list may also hold a `Finding`, for what is known without looking at any number.

        Args:
            draws: What was kept, with leaves shaped (chain, draw, ...); or None.
            stats: As in `Result.stats`.
            params: Those that the draws were made with. Under `jit` all three are traced.
        """


@runtime_checkable
class HasName(Protocol):
    """A sampler with a name for `Result.sampler`, in place of "custom"."""

    @property
    def name(self) -> str: ...


@runtime_checkable
class HasNumWarmup(Protocol):
    """A sampler that says how many steps its warm-up takes by default, in place of 1,000."""

    @property
    def num_warmup(self) -> int: ...
