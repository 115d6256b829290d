"""The contract that kernels, adaptation and the driver share.

A kernel needs only `init` and `step`. The protocols at the end of this file list all else that
hmckit looks for on a kernel or on what it returns. Each of them is optional.

*Whitened* coordinates are those in which the metric is the identity, so that a well-adapted
target has about unit variance in every direction.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import jax
from jax import Array

PyTree: TypeAlias = Any
Numeric: TypeAlias = Any  # a Python number, or a NumPy or JAX array
LogDensity: TypeAlias = Callable[..., Numeric]


class SamplingWarning(UserWarning):
    """A run ended, but its draws should not be trusted as they stand.

    Examples:
        This filter turns a doubtful run into an error, as a test suite might.

        >>> import warnings
        >>> import hmckit
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", hmckit.SamplingWarning)
        ...     warnings.warn("R-hat is 1.3.", hmckit.SamplingWarning)
        Traceback (most recent call last):
        hmckit.base.SamplingWarning: R-hat is 1.3.
    """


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

    Examples:
        >>> import hmckit
        >>> params = hmckit.Params(step_size=0.5, length=1.5)
        >>> params._replace(step_size=0.25)
        Params(step_size=0.25, length=1.5, metric=None)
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
            For a sharded position it may end in a few zeros, so that it too divides evenly.
        num_draws: Transitions made so far. It picks the jitter of the next trajectory's length.
        padding: Hidden standard normal coordinates, for dynamics that need more dimensions.
        extra: Whatever else a kernel carries from one draw to the next.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.hmc(lambda x: -0.5 * jnp.sum(x**2))
        >>> state = kernel.init(key, jnp.ones(3))
        >>> print(state.position, state.logdensity, state.gradient)
        [1. 1. 1.] -1.5 [-1. -1. -1.]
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

    Examples:
        >>> import hmckit
        >>> info = hmckit.Info(acceptance=0.7)
        >>> info.acceptance, info.num_gradients, info.diverged
        (0.7, 1, False)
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
    """A kernel's `step` in pieces, so that vectorised chains need not wait for each other.

    A *walk* is a transition under way. It is a pytree with a boolean field `running`, which
    `begin` sets and `advance` clears when the transition is ready to finish.

    A loop is run in place of a step only if it was declared to be that very step: see `loop_of`.

    Attributes:
        begin: `(key, state, params) -> walk`.
        advance: `(walk, state, params) -> walk`, one step of the integrator.
        finish: `(walk, state, params) -> (state, info)`.
    """

    begin: Callable[[Array, State, Params], Any]
    advance: Callable[[Any, State, Params], Any]
    finish: Callable[[Any, State, Params], tuple[State, Info]]

    def standing_for(self, step: Callable[..., Any]) -> "Loop":
        """The same loop, declared to make the same transition as the function `step`."""
        loop = _LoopOfStep(*self)
        loop.step = step
        return loop


class _LoopOfStep(Loop):
    """The step is an attribute and not a field, so that a loop still unpacks into three."""

    step: Any = None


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

    Examples:
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> kernel = hmckit.hmc(lambda x: -0.5 * jnp.sum(x**2))
        >>> cautious = kernel.with_traits(kernel.traits._replace(acceptance=0.9))
        >>> cautious.traits.length, cautious.traits.acceptance
        ('time', 0.9)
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
        loop: `step` in pieces, from kernels whose cost differs between chains. It is ignored
            once `step` has been replaced.

    Examples:
        This kernel makes independent draws from a standard normal.

        >>> import jax
        >>> import hmckit
        >>> def step(key, state, params):
        ...     return hmckit.State(jax.random.normal(key)), hmckit.Info(num_gradients=0)
        >>> kernel = hmckit.Kernel(lambda key, position: hmckit.State(position), step)
        >>> key = jax.random.key(0)
        >>> state, (draws, infos) = hmckit.run(key, kernel, kernel.init(key, 0.0), None, 100)
        >>> draws.shape
        (100,)
    """

    init: Callable[[Array, PyTree], State]
    step: Callable[[Array, State, Any], tuple[State, Info]]
    loop: Loop | None = None

    def with_traits(self, traits: Traits | tuple[Any, ...]) -> "Kernel":
        """Declare what the default warm-up may assume about this kernel.

        `_replace` drops them again, since the new function may not live up to them. But it keeps
        those of a kernel that has bounds or is not exact, whose draws would be wrong without them.

        Args:
            traits: A `Traits`, or for a composed kernel a tuple with those of each part.

        Returns:
            The same kernel, with the attribute `traits`.
        """
        kernel = _KernelWithTraits(*self)
        kernel.traits = traits
        return kernel


class _KernelWithTraits(Kernel):
    """The traits are an attribute and not a field, so that a kernel still unpacks into three."""

    traits: Any = Traits()

    def _replace(self, /, **changes: Any) -> Any:
        kernel = Kernel(*self)._replace(**changes)
        if any(part.bounds is not None or not part.exact for part in traits_of_parts(self)):
            return kernel.with_traits(self.traits)
        return kernel

    __replace__ = _replace  # which `copy.replace` calls


def traits_of(kernel: Any) -> Any:
    """The kernel's `Traits`. A composed kernel has a tuple of them, nested as its params are."""
    return getattr(kernel, "traits", Traits())


def traits_of_parts(kernel: Any) -> list[Traits]:
    """The `Traits` of each part of a composed kernel, in order. Any other kernel has one part."""
    return jax.tree.leaves(traits_of(kernel), is_leaf=lambda node: isinstance(node, Traits))


def loop_of(kernel: Any) -> Loop | None:
    """The kernel's loop, if it stands for the step that the kernel has now.

    A kernel that was rebuilt around another step may still carry the old loop. To run that loop
    would skip the new step.
    """
    loop = getattr(kernel, "loop", None)
    # A method is a new object each time that it is read, so this cannot compare by identity.
    if isinstance(loop, _LoopOfStep) and loop.step == kernel.step:
        return loop
    return None


class Adaptation(NamedTuple):
    """A transform: a rule that tunes `Params` during warm-up, as three pure functions.

    The transform itself holds no state. All that it remembers is in the pytree `tuning`, which the
    caller passes from one call to the next.

    Attributes:
        init: `(params, state) -> tuning`.
        update: `(tuning, params, state, info) -> (params, tuning)`, after each step.
        final: `(tuning, params) -> params`, the values to sample with.

    Examples:
        >>> import hmckit
        >>> halve_on_divergence = hmckit.Adaptation(
        ...     init=lambda params, state: (),
        ...     update=lambda tuning, params, state, info: (
        ...         params._replace(step_size=params.step_size * 0.5**info.diverged),
        ...         tuning,
        ...     ),
        ...     final=lambda tuning, params: params,
        ... )
        >>> halve_on_divergence.update((), hmckit.Params(1.0), None, hmckit.Info(diverged=True))
        (Params(step_size=0.5, length=1.0, metric=None), ())
    """

    init: Callable[[Params, State], PyTree]
    update: Callable[[PyTree, Params, State, Info], tuple[Params, PyTree]]
    final: Callable[[PyTree, Params], Params]


@dataclass(frozen=True, eq=False)
class WhitenedDensity:
    """The log density that a factory is given if its kernel does not apply the metric itself.

    Its argument is a flat vector in whitened coordinates. A kernel with an option in the user's
    coordinates, such as bounds, tests for this class and refuses it.
    """

    function: LogDensity

    def __call__(self, position: Numeric) -> Numeric:
        return self.function(position)


class HasTraits(Protocol):
    """A kernel that describes itself to the default warm-up. `traits_of` reads it."""

    traits: Traits | tuple[Any, ...]


class RenewsItself(Protocol):
    """A node of `State.extra` whose kernel notices when something else has moved the chain.

    Otherwise `compose` calls the kernel's `init` again after such a move, to renew its caches.
    """

    @property
    def renews_itself(self) -> bool:
        """True, to have `compose` leave everything in this node alone."""


class CountsStepsLeft(Protocol):
    """A walk that can tell how much longer it will run. This affects speed, and never a draw.

    On an accelerator, the driver then takes several steps before it reads `running` again.
    """

    @property
    def steps_left(self) -> Numeric:
        """How many more calls of `Loop.advance` it expects to need at the least; 0 once ended."""


class ReportsHalvings(Protocol):
    """The info of a kernel that halves its steps, and declares that in `Traits.max_halvings`."""

    @property
    def num_halved(self) -> Numeric:
        """How many of `num_steps` were halved. The warm-up shortens the step if many are."""

    @property
    def unresolved(self) -> Numeric:
        """Whether the last halving still left too large an energy error. The checks count these."""
