"""What `sampler="tempered"` stands for: the kernel, its tuning and its checks, put together."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hmckit.base import Adaptation, Kernel, LogDensity, PyTree, State
from hmckit.constraints import constrain, unconstrain, wrap
from hmckit.diagnostics.checks import Finding
from hmckit.kernels.mams import mams
from hmckit.tempering import warm_start
from hmckit.tempering.checks import checks as check_run
from hmckit.tempering.kernel import tempered
from hmckit.tempering.prior import checked_constant, require_like
from hmckit.tempering.records import TemperedParams, initial_params
from hmckit.tempering.transforms import adaptation
from hmckit.validate import require_count, require_fraction

_NUM_WARMUP = 320  # the last round ends at 256, and the rest settle the step sizes
_PRIOR_REPLACED = Finding(
    "reference",
    None,
    "The prior is so vague that its draws underflow or overflow, so tempering started from a "
    "fitted normal in its place. The draws and the evidence are still those of the model, but the "
    "search for modes did not cover the prior.",
)


class _Prepared(NamedTuple):
    """A `Sampler` for one model, with the optional members that `hmckit.protocols` describes.

    A checkpoint identifies a sampler by these fields, in this order, and by their functions' names.
    """

    kernel: Callable[[LogDensity], Kernel]
    adaptation: Adaptation
    params: TemperedParams
    checks: Callable[..., list[Any]]
    name: str = "tempered"
    num_warmup: int = _NUM_WARMUP

    def accept_params(self, given: Any, argument: str) -> Any:
        """The user's `params` or `warm_start`, in a form that fits this run."""
        return warm_start.accept_params(given, argument, cold=self.params)


@dataclass(frozen=True)
class Tempered:
    """The value of `hmckit.recipe("tempered", **options)`.

    Attributes:
        log_prior: The prior's log density, in the user's own space if there are `constraints`.
        sample_prior: `key -> position`, one draw from the prior, in that space too.
        normalised_prior: Declares that exp(log_prior) integrates to 1. Otherwise its integral is
            measured, and allowed for if it differs from 1.
        kernel: A function from a log density to the exact kernel that moves each level.
        num_levels: Of the ladder. The prior and the posterior are two of them.
        max_modes: The cap on the modes to jump between, as for `initial_params`.
        target_acceptance: The inner kernel's, at every level.
        evidence: Whether the density's integral means anything. If not, `log_evidence` is None.
        why_no_evidence: With `evidence=False`, the reason in a sentence or two. The result then
            has it as a finding of kind "no_evidence", which casts no doubt on the draws.

    Raises:
        TypeError: If an option is of the wrong kind.
        ValueError: If an option is out of range, or two of them cannot be used together.

    Examples:
        >>> import hmckit
        >>> sampler = hmckit.recipe("tempered", num_levels=8)  # for sample(..., sampler=sampler)
        >>> isinstance(sampler, hmckit.tempering.Tempered), sampler.num_levels
        (True, 8)
    """

    log_prior: LogDensity | None = None
    sample_prior: Callable[[Array], PyTree] | None = None
    normalised_prior: bool = False
    kernel: Callable[[LogDensity], Kernel] = mams
    num_levels: int = 16
    max_modes: int | None = None
    target_acceptance: float = 0.7
    evidence: bool = True
    why_no_evidence: str | None = None

    def __post_init__(self) -> None:
        for name in ("normalised_prior", "evidence"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.why_no_evidence is not None and self.evidence:
            raise ValueError("why_no_evidence explains evidence=False. Give both, or neither.")
        if self.max_modes is not None:
            require_count("max_modes", self.max_modes, 0)
        require_fraction("target_acceptance", self.target_acceptance)
        self.build(lambda position: 0.0)  # any other bad option is refused here

    def build(self, logdensity: LogDensity) -> Kernel:
        """Build the kernel that the states and params from `tune` belong to.

        Args:
            logdensity: The whole posterior, prior included.

        Returns:
            A `Kernel`.
        """
        kernel = tempered(
            logdensity,
            self.kernel,
            log_prior=self.log_prior,
            sample_prior=self.sample_prior,
            num_levels=self.num_levels,
        )

        def without_evidence(key: Array, state: State, params: Any) -> tuple[State, Any]:
            state, info = kernel.step(key, state, params)
            return state, info._replace(stones=None, bridge=None)  # type: ignore[call-arg]

        return kernel if self.evidence else kernel._replace(step=without_evidence)

    def for_model(self, logdensity: LogDensity, start: PyTree, constraints: Any) -> _Prepared:
        """Prepare the sampler for one model. `sample` and `tune` call this before warm-up.

        Args:
            logdensity: The log density of the unconstrained position.
            start: One chain's start, unconstrained.
            constraints: Those of the run, or None.

        Returns:
            The sampler to run.

        Raises:
            ValueError: If the prior's draws do not follow its density, or do not fit the position.
        """
        ready = self._with_checked_prior(start, constraints)
        remarks = []
        if self.log_prior is not None and ready.log_prior is None:
            remarks.append(_PRIOR_REPLACED)
        if self.why_no_evidence is not None:
            message = f"log_evidence is None. {self.why_no_evidence}"
            remarks.append(Finding("no_evidence", None, message))

        def checks(draws: PyTree, stats: Mapping[str, Any], params: Any) -> list[Any]:
            return [*check_run(draws, stats, params), *remarks]

        params = initial_params(start, self.num_levels, self.max_modes)
        return _Prepared(ready.build, adaptation(self.target_acceptance, "chains"), params, checks)

    def _with_checked_prior(self, start: PyTree, constraints: Any) -> "Tempered":
        """With the prior normalised and unconstrained, or without it if floats cannot hold it."""
        own_density = self.log_prior
        own_draw = self.sample_prior
        if own_density is None or own_draw is None:
            return self
        require_like(own_draw, constrain(start, constraints))
        density = wrap(own_density, constraints)

        def draw(key: Array) -> PyTree:
            return unconstrain(own_draw(key), constraints)

        constant = checked_constant(density, draw, start, self.normalised_prior)
        if constant is None:
            return replace(self, log_prior=None, sample_prior=None)
        return replace(self, log_prior=lambda x: density(x) - constant, sample_prior=draw)
