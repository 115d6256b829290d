"""The contract that kernels, adaptation and the driver share."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

from jax import Array

PyTree: TypeAlias = Any
Numeric: TypeAlias = Any  # a Python number, or a NumPy or JAX array
LogDensity: TypeAlias = Callable[..., Numeric]


class SamplingWarning(UserWarning):
    """A run ended, but its draws should not be trusted as they stand."""


class Metric(Protocol):
    """A pytree that applies a matrix S and its transpose, where SSᵀ is the inverse mass."""

    @property
    def dimension(self) -> int:
        """The number of coordinates."""

    def apply(self, momentum: Numeric) -> Numeric:
        """S·p: the velocity for a whitened momentum."""

    def apply_transpose(self, gradient: Numeric) -> Numeric:
        """Sᵀ·g: the whitened force for a gradient."""


class Params(NamedTuple):
    """The tunable values of any kernel. They are traced, so a new value never recompiles.

    Attributes:
        step_size: The integrator's step.
        length: How far a draw travels. Each kernel's docstring gives its meaning there.
        metric: One of `hmckit.metrics`, or None for the identity.
    """

    step_size: Numeric
    length: Numeric = 1.0
    metric: Any = None


class State(NamedTuple):
    """Where a chain is, with what is cached there. A kernel fills the fields that it uses.

    Attributes:
        position: A pytree of floats.
        logdensity: The log density at `position`.
        gradient: Its gradient, shaped like `position`.
        momentum: A flat vector in whitened coordinates: the direction of an unadjusted
            microcanonical kernel; otherwise the momentum on arrival, zero after a rejection.
        num_draws: Transitions made so far. It drives the jitter of trajectory lengths.
        padding: Hidden standard normal coordinates, for dynamics that need more dimensions.
        extra: Whatever else a kernel carries from one draw to the next.
    """

    position: PyTree
    logdensity: Numeric = None
    gradient: PyTree = None
    momentum: Numeric = None
    num_draws: Numeric = 0
    padding: Numeric = None
    extra: PyTree = None


class Info(NamedTuple):
    """What happened in one transition.

    A kernel may return any named tuple in its place. Fields that it lacks take the defaults here,
    and further ones go to `result.stats`.

    Attributes:
        num_gradients: Evaluations of the log density's gradient.
        acceptance: The probability of accepting the move; 1 for a finite unadjusted move.
        energy_error: The change in energy; infinite if a value was not finite.
        diverged: Whether a value was not finite, or the energy error was huge.
        log_weight: The log importance weight of the draw; 0 for unweighted kernels.
        capped: Whether a loop reached its cap.
        energy: Kinetic plus potential energy at the draw.
        num_steps: Steps of the integrator, or bounces.
    """

    num_gradients: Numeric = 1
    acceptance: Numeric = 1.0
    energy_error: Numeric = 0.0
    diverged: Numeric = False
    log_weight: Numeric = 0.0
    capped: Numeric = False
    energy: Numeric = 0.0
    num_steps: Numeric = 1


class Loop(NamedTuple):
    """A transition in pieces, so that vectorised chains need not wait for each other.

    A walk is a pytree with a boolean field `running`, which `begin` sets.

    Attributes:
        begin: `(key, state, params) -> walk`.
        advance: `(walk, state, params) -> walk`, one step of the integrator.
        finish: `(walk, state, params) -> (state, info)`.
    """

    begin: Callable[[Array, State, Params], Any]
    advance: Callable[[Any, State, Params], Any]
    finish: Callable[[Any, State, Params], tuple[State, Info]]


class Traits(NamedTuple):
    """What a kernel tells the default warm-up about itself. The defaults assume the least.

    Attributes:
        applies_metric: Whether it applies `params.metric` itself. If not, it is given a whitened
            density of a flat vector.
        length: What `params.length` means, if it is to be tuned: a trajectory's "time" or
            "distance", or the distance of "decoherence".
        step_is_distance: Whether the step is a distance, which grows as √d, and not a time.
        exact: Whether it has an accept test. If not, its step is tuned by its energy error.
        acceptance: The mean acceptance at which it works best.
        tunes_on_energy: Whether some rejections have nothing to do with the step, which is then
            tuned by the energy error alone.
        integrator: The coefficients of its splitting, which predict an unadjusted kernel's bias.
        bounds: The box outside which the density must not be called, as for `hmc`.
        uneven: Whether chains with equal `Params` usually take very different numbers of steps.
        max_halvings: How often it may halve a step.
    """

    applies_metric: bool = False
    length: Literal["time", "distance", "decoherence"] | None = None
    step_is_distance: bool = False
    exact: bool = True
    acceptance: float = 0.8
    tunes_on_energy: bool = False
    integrator: tuple[float, ...] | None = None
    bounds: Any = None
    uneven: bool = False
    max_halvings: int = 0


class Kernel(NamedTuple):
    """A Markov transition, as a pair of pure functions.

    Attributes:
        init: `(key, position) -> state`.
        step: `(key, state, params) -> (state, info)`.
        loop: `step` in pieces, from kernels whose cost differs between chains.
    """

    init: Callable[[Array, PyTree], State]
    step: Callable[[Array, State, Any], tuple[State, Info]]
    loop: Loop | None = None

    def with_traits(self, traits: Traits | tuple[Any, ...]) -> "Kernel":
        """The same kernel, with the attribute `traits`. `_replace` drops them again."""
        kernel = _KernelWithTraits(*self)
        kernel.traits = traits
        return kernel


class _KernelWithTraits(Kernel):
    """Traits are no field, so that a kernel still unpacks into three."""

    traits: Any = Traits()


def traits_of(kernel: Any) -> Any:
    """Its `Traits`. A composed kernel has a tuple of them, nested as its params are."""
    return getattr(kernel, "traits", Traits())


class Adaptation(NamedTuple):
    """A stateless transform of `Params`. Its whole memory is the `tuning` pytree.

    Attributes:
        init: `(params, state) -> tuning`.
        update: `(tuning, params, state, info) -> (params, tuning)`, after each step.
        final: `(tuning, params) -> params`, the values to sample with.
    """

    init: Callable[[Params, State], PyTree]
    update: Callable[[PyTree, Params, State, Info], tuple[Params, PyTree]]
    final: Callable[[PyTree, Params], Params]
