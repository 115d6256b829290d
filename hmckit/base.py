"""The contract that kernels, adaptation and the driver share."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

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
    """Where a chain is, with what is cached there.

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
    logdensity: Numeric
    gradient: PyTree
    momentum: Numeric
    num_draws: Numeric
    padding: Numeric = None
    extra: PyTree = None


class Info(NamedTuple):
    """What happened in one transition.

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

    num_gradients: Numeric
    acceptance: Numeric
    energy_error: Numeric
    diverged: Numeric
    log_weight: Numeric
    capped: Numeric
    energy: Numeric
    num_steps: Numeric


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
