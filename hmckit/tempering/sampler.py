"""What `sampler="tempered"` stands for: the kernel, its tuning and its checks, put together."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hmckit.base import Adaptation, Kernel, LogDensity, PyTree, State
from hmckit.constraints import constrain, unconstrain, wrap
from hmckit.kernels.mams import mams
from hmckit.tempering.checks import checks
from hmckit.tempering.kernel import tempered
from hmckit.tempering.prior import checked_constant, require_like
from hmckit.tempering.records import TemperedParams, initial_params
from hmckit.tempering.transforms import adaptation
from hmckit.validate import require_count, require_fraction


class _Prepared(NamedTuple):
    """A `Sampler`, with a name, a length of warm-up and checks of its own."""

    kernel: Callable[[LogDensity], Kernel]
    adaptation: Adaptation
    params: TemperedParams
    checks: Callable[..., list[Any]] = checks
    name: str = "tempered"
    num_warmup: int = 320  # the last round ends at 256


@dataclass(frozen=True)
class Tempered:
    """The value of `hmckit.recipe("tempered", **options)`.

    Attributes:
        log_prior: As for `hmckit.tempered`, but in the user's space if there are `constraints`.
        sample_prior: Likewise.
        normalised_prior: Declares that exp(log_prior) integrates to 1. Otherwise its integral is
            measured, and allowed for if it differs from 1.
        kernel: As for `hmckit.tempered`.
        num_levels: Likewise.
        max_modes: As for `initial_params`.
        target_acceptance: The inner kernel's, at every level.
        evidence: Whether the density's integral means anything. If not, `log_evidence` is None.
        why_no_evidence: With `evidence=False`, the reason in a sentence or two. The result then
            has it as a finding of kind "no_evidence", which casts no doubt on the draws.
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
        require_count("max_modes", 0 if self.max_modes is None else self.max_modes, 0)
        require_fraction("target_acceptance", self.target_acceptance)
        self.build(lambda position: 0.0)  # any other bad option is refused here

    def build(self, logdensity: LogDensity) -> Kernel:
        """The kernel that the states and params from `tune` belong to."""
        prior: Any = {"log_prior": self.log_prior, "sample_prior": self.sample_prior}
        kernel = tempered(logdensity, self.kernel, **prior, num_levels=self.num_levels)

        def without_evidence(key: Array, state: State, params: Any) -> tuple[State, Any]:
            state, info = kernel.step(key, state, params)
            return state, info._replace(stones=None, bridge=None)  # type: ignore[call-arg]

        return kernel if self.evidence else kernel._replace(step=without_evidence)

    def for_model(self, logdensity: LogDensity, start: PyTree, constraints: Any) -> _Prepared:
        """For an unconstrained `start`. A prior that is wrong is refused here, before warm-up."""
        ready = self
        own_density = self.log_prior
        own_draw = self.sample_prior
        if own_density and own_draw:
            require_like(own_draw, constrain(start, constraints))
            density = wrap(own_density, constraints)

            def draw(key: Array) -> PyTree:
                return unconstrain(own_draw(key), constraints)

            constant = checked_constant(density, draw, start, self.normalised_prior)
            ready = replace(self, log_prior=lambda x: density(x) - constant, sample_prior=draw)
        params = initial_params(start, self.num_levels, self.max_modes)
        return _Prepared(ready.build, adaptation(self.target_acceptance, "chains"), params)
