"""What the engine knows about a sampler, before it sees a density."""

from dataclasses import dataclass
from typing import Any

import jax

from hmckit.base import Traits

# The names of some leaves, each with the shape of its grid if that is not its own.
NamedGrids = tuple[tuple[str, tuple[int, ...] | None], ...]


@dataclass(frozen=True)
class Spec:
    """The kernel's traits, and the user's aims for its tuning. It is hashable.

    The defaults describe the plain HMC that takes chains to the typical set.

    Attributes:
        parts: The traits of the kernel, or of each part of a composed one.
        structure: How those parts nest in its params.
        target: The mean acceptance to aim at; for an unadjusted kernel, the energy variance.
        target_is_fixed: The user chose the target, so the warm-up does not raise it.
        tolerance: The bias to allow an unadjusted kernel, in standard deviations. It is None for
            an exact kernel.
        lengthens_draws: On a target that mixes slowly, a draw is made of several transitions.
        reparameterise: An eager `sample` may learn a reparameterisation that straightens funnels.
        grids: The leaves to treat as grids. If None, an eager `sample` may look for some.
        tunes_step: The default's rule adapts the leading part's step size. If not, the user holds
            it or has a transform for it.
    """

    parts: tuple[Traits, ...] = (Traits(applies_metric=True, length="time"),)
    structure: Any = jax.tree.structure(0)  # noqa: RUF009
    target: float = 0.8
    target_is_fixed: bool = False
    tolerance: float | None = None
    lengthens_draws: bool = False
    reparameterise: bool = True
    grids: NamedGrids | None = None
    tunes_step: bool = True

    @property
    def lead(self) -> int:
        """The index of the *leading* part, whose length is tuned and whose step the reviews read.

        It is the first part with a length to tune, or else the first that can reject a move.
        """
        preference = [(part.length is None, part.acceptance == 1) for part in self.parts]
        return preference.index(min(preference))

    @property
    def traits(self) -> Traits:
        """Those of the leading part."""
        return self.parts[self.lead]

    @property
    def is_unadjusted(self) -> bool:
        """Whether the kernel has no accept test, so that the warm-up must bound its bias."""
        return self.tolerance is not None

    @property
    def is_hamiltonian(self) -> bool:
        """Whether the step size is that of an integrator, so that its theory applies."""
        return bool(self.traits.length or self.traits.integrator)

    @property
    def has_trajectories(self) -> bool:
        """Whether `Params.length` says how far each transition travels."""
        return self.traits.length in ("time", "distance")

    @property
    def has_decoherence(self) -> bool:
        """Whether `Params.length` is the distance over which the direction is forgotten."""
        return self.traits.length == "decoherence"

    @property
    def needs_whitened_density(self) -> bool:
        """Whether some part cannot apply a metric, and so is given a whitened density."""
        return not all(part.applies_metric for part in self.parts)

    @property
    def bounded(self) -> bool:
        """Whether the density may not be called outside a box."""
        return any(part.bounds is not None for part in self.parts)
