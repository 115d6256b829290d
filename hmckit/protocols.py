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
    """A sampler that can be made only once the model is known, as for its params' shapes.

    Examples:
        >>> import hmckit
        >>> class Scaled(hmckit.Sampler):
        ...     def for_model(self, logdensity, start, constraints):
        ...         params = hmckit.Params(step_size=start.size**-0.25)
        ...         return hmckit.Sampler(self.kernel, self.adaptation, params)
        >>> sampler = Scaled(hmckit.hmc, hmckit.adapt.dual_averaging())
        >>> isinstance(sampler, hmckit.protocols.PreparesForModel)
        True
    """

    def for_model(self, logdensity: LogDensity, start: PyTree, constraints: Any) -> Any:
        """Prepare for one model. This is called once, before anything else is asked of it.

        Args:
            logdensity: The log density of the unconstrained position.
            start: One chain's start, unconstrained. It may be traced.
            constraints: The run's, for `hmckit.constraints.constrain`; or None.

        Returns:
            The sampler to run.
        """


@runtime_checkable
class AcceptsParams(Protocol):
    """A sampler that checks or converts the params which the caller gives it.

    Examples:
        >>> import hmckit
        >>> class Plain(hmckit.Sampler):
        ...     def accept_params(self, params, argument):
        ...         return hmckit.Params(*params)  # so that a plain tuple will do
        >>> sampler = Plain(hmckit.hmc, hmckit.adapt.dual_averaging())
        >>> isinstance(sampler, hmckit.protocols.AcceptsParams)
        True
    """

    def accept_params(self, params: PyTree, argument: str) -> PyTree:
        """Convert the caller's params, or raise an error that says what is wrong with them.

        Args:
            params: What the caller gave. Its values may be traced.
            argument: Its name, "params" or "warm_start", for the error's message.

        Returns:
            Params that the kernel and the adaptation can take.
        """


@runtime_checkable
class HasChecks(Protocol):
    """A sampler with checks of its own. A function in `sample(checks=...)` has this form too.

    Examples:
        >>> import hmckit
        >>> class Watchful(hmckit.Sampler):
        ...     def checks(self, draws, stats, params):
        ...         passed = stats["acceptance"].mean() > 0.5
        ...         return hmckit.diagnostics.Check("rejects", ~passed, "Most moves fail.")
        >>> sampler = Watchful(hmckit.hmc, hmckit.adapt.dual_averaging())
        >>> isinstance(sampler, hmckit.protocols.HasChecks)
        True
    """

    def checks(self, draws: PyTree, stats: Mapping[str, Numeric], params: PyTree) -> Any:
        """Check a run that has ended.

        Args:
            draws: What was kept, with leaves shaped (chain, draw, ...); or None.
            stats: As in `Result.stats`.
            params: Those that the draws were made with. Under `jit` all three are traced.

        Returns:
            A `hmckit.diagnostics.Check`, or a list of them. The list may also hold a `Finding`, for
            what is known without looking at any number.
        """


@runtime_checkable
class HasName(Protocol):
    """A sampler with a name for `Result.sampler`, in place of "custom".

    Examples:
        >>> import hmckit
        >>> class Named(hmckit.Sampler):
        ...     name = "my_hmc"
        >>> isinstance(Named(hmckit.hmc, hmckit.adapt.dual_averaging()), hmckit.protocols.HasName)
        True
    """

    @property
    def name(self) -> str: ...


@runtime_checkable
class HasNumWarmup(Protocol):
    """A sampler that says how many steps its warm-up takes by default, in place of 1,000.

    Examples:
        >>> import hmckit
        >>> class Quick(hmckit.Sampler):
        ...     num_warmup = 200
        >>> sampler = Quick(hmckit.hmc, hmckit.adapt.dual_averaging())
        >>> isinstance(sampler, hmckit.protocols.HasNumWarmup)
        True
    """

    @property
    def num_warmup(self) -> int: ...
