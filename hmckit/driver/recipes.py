"""What `sampler=` takes: a name, a name with options, or your own kernel and adaptation."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hmckit.base import Adaptation, Info, Kernel, LogDensity, Params, State
from hmckit.dynamics.balanced import for_leapfrog as isokinetic
from hmckit.dynamics.flows import canonical
from hmckit.dynamics.hamiltonians import Power
from hmckit.dynamics.integrators import Integrator, leapfrog, minimal_norm
from hmckit.kernels.adaptive_step import adaptive_step_hmc
from hmckit.kernels.billiard import billiard
from hmckit.kernels.compose import compose
from hmckit.kernels.fdhmc import fdhmc
from hmckit.kernels.hmc import hmc
from hmckit.kernels.mams import mams
from hmckit.kernels.mchmc import mchmc
from hmckit.kernels.mclmc import mclmc
from hmckit.kernels.nuts import nuts
from hmckit.kernels.trajectory import trajectory_kernel
from hmckit.trees import select
from hmckit.validate import require_choice, require_fraction

KernelFactory = Callable[[LogDensity], Kernel]


class Sampler(NamedTuple):
    """Your own pairing of a kernel and its adaptation, for `sample(sampler=...)`.

    Each chain adapts alone, unless its transforms are given `axis_name="chains"`. The warm-up
    has 1,000 steps by default.

    Attributes:
        kernel: A function from a log density to a `Kernel`, such as `hmckit.nuts`.
        adaptation: Applied after every step of the warm-up.
        params: Where the adaptation starts.
    """

    kernel: KernelFactory
    adaptation: Adaptation
    params: Any = Params(step_size=0.1, length=1.0)


class Switched(NamedTuple):
    """One of two kernels that share a compiled program, in which `on` is traced."""

    build: Callable[[LogDensity, Any], Kernel]
    on: Any

    def __call__(self, logdensity: LogDensity) -> Kernel:
        return self.build(logdensity, self.on)


@dataclass(frozen=True)
class Recipe:
    """A kernel, and what the default warm-up must know about it."""

    name: str
    kernel: KernelFactory
    target: float = 0.8  # of the acceptance; for an unadjusted kernel, of the energy variance
    target_is_fixed: bool = False
    tolerance: float | None = None  # of the bias; None for an exact kernel
    length_rule: str | None = "trajectory"
    step_is_distance: bool = False  # and so grows as √d, where a time would not
    length_is_distance: bool = False
    tunes_on_energy: bool = False  # some of its rejections have nothing to do with the step
    uneven: bool = False  # its chains take different numbers of steps
    integrator: Integrator | None = leapfrog  # None for the balanced step
    scout: KernelFactory = hmc
    fallback: "Recipe | None" = None
    options: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self.options.items())
        return f"hmckit.recipe({self.name!r}{options})"

    def step_unit(self, dimension: int) -> float:
        return math.sqrt(max(dimension, 2)) if self.step_is_distance else 1.0

    def length_unit(self, dimension: int) -> float:
        return math.sqrt(max(dimension, 2)) if self.length_is_distance else 1.0

    def first_length(self, dimension: int) -> float:
        """The best length for a whitened Gaussian."""
        return 1.5 * self.length_unit(dimension)


def in_one_program(recipe: Recipe) -> Recipe:
    """Let MAMS and its scout share a program. For a small model, compiling is most of a run."""
    if recipe.kernel is not mams:
        return recipe
    either: Any = partial(Switched, _hmc_or_mams)
    return replace(recipe, scout=either(False), kernel=either(True))


def _hmc_or_mams(logdensity: LogDensity, is_mams: Any) -> Kernel:
    flow = isokinetic._replace(
        momentum=lambda noise: jnp.where(is_mams, isokinetic.momentum(noise), noise),
        kinetic=lambda p: jnp.where(is_mams, isokinetic.kinetic(p), canonical.kinetic(p)),
        kick=lambda p, time: select(is_mams, isokinetic.kick(p, time), canonical.kick(p, time)),
    )
    return trajectory_kernel(logdensity, flow, leapfrog, 0.5, 1024, min_dimension=2)


def _billiard_cycle(logdensity: LogDensity, **options: Any) -> Kernel:
    """Billiards along a contour, then a short MAMS trajectory to another, under one `Params`."""
    cycle = compose(billiard(logdensity, **options), mams(logdensity))

    def step(key: Array, state: State, params: Params) -> tuple[State, Info]:
        # One bounce a draw gives the most effective samples per gradient.
        return cycle.step(key, state, (Params(1.0, 1.0, params.metric), params))

    return Kernel(cycle.init, step)


_DISTANCES: dict[str, Any] = {"step_is_distance": True, "length_is_distance": True}
_UNADJUSTED: dict[str, Any] = {"length_rule": "decoherence", "integrator": None}
_NUTS = Recipe("nuts", nuts, length_rule=None, uneven=True)
_RECIPES = {
    "auto": Recipe("mams", mams, fallback=_NUTS, **_DISTANCES),
    "nuts": _NUTS,
    "hmc": Recipe("hmc", hmc),
    "fdhmc": Recipe("fdhmc", fdhmc, length_is_distance=True, uneven=True),
    "mams": Recipe("mams", mams, **_DISTANCES),
    "mclmc": Recipe("mclmc", mclmc, tolerance=0.1, **_UNADJUSTED, **_DISTANCES),
    "mchmc": Recipe("mchmc", mchmc, tolerance=0.1, **_UNADJUSTED, **_DISTANCES),
    "adaptive_step_hmc": Recipe(
        "adaptive_step_hmc", adaptive_step_hmc, target=0.95, tunes_on_energy=True
    ),
    "billiard": Recipe(
        "billiard", _billiard_cycle, tunes_on_energy=True, uneven=True, **_DISTANCES
    ),
}


def recipe(
    name: str,
    *,
    target_acceptance: float | None = None,
    tolerance: float | None = None,
    **options: Any,
) -> Recipe:
    """A sampler by name, with options and the default warm-up, for `sample(sampler=...)`.

    Args:
        name: Any name that `sample` takes.
        target_acceptance: For an exact sampler, the mean acceptance to aim at. The default
            is 0.8, which warm-up raises as far as 0.96 for a target far from Gaussian.
        tolerance: For an unadjusted sampler, the bias to allow in any coordinate's mean or
            standard deviation, as a fraction of that standard deviation. The default is 0.1.
        **options: Keyword arguments of the kernel. With `constraints`, a kernel sees the
            unconstrained position.

    Examples:
        >>> hmckit.recipe("hmc", bounds=(0.0, None))
        hmckit.recipe('hmc', bounds=(0.0, None))
    """
    require_choice("sampler", name, _RECIPES)
    chosen = _RECIPES[name]
    if options and name == "auto":
        raise TypeError(f"'auto' takes no kernel options, such as {min(options)!r}. Name a kernel.")
    if options:
        accepted = inspect.signature(billiard if name == "billiard" else chosen.kernel).parameters
        for option in options:
            require_choice(
                "option", option, [*list(accepted)[1:], "target_acceptance", "tolerance"]
            )
        kernel = partial(chosen.kernel, **options)
        kernel(lambda position: 0.0)  # a bad value is refused here, before any tracing
        weighted = options.get("weighted") or options.get("hamiltonian", Power(1)) != Power(1)
        integrator = options.get("integrator") or (minimal_norm if weighted else chosen.integrator)
        chosen = replace(chosen, kernel=kernel, integrator=integrator, options=options)
    if options.get("bounds") is not None:
        chosen = replace(chosen, scout=partial(hmc, bounds=options["bounds"]))
    if chosen.tolerance is None and options.get("adjusted", True):
        return _exact(chosen, target_acceptance, tolerance)
    if target_acceptance is not None:
        raise ValueError(f"This {name} has no accept test. Give tolerance, not target_acceptance.")
    tolerance = 0.1 if tolerance is None else tolerance
    require_fraction("tolerance", tolerance)
    # On a Gaussian, leapfrog's energy variance is about 4b³ at a bias b of the variance.
    return replace(chosen, tolerance=tolerance, target=0.5 * tolerance**3)


def _exact(chosen: Recipe, target_acceptance: float | None, tolerance: float | None) -> Recipe:
    if tolerance is not None:
        raise ValueError(f"{chosen.name} is exact, so it takes no tolerance of bias.")
    if target_acceptance is None:
        return chosen
    require_fraction("target_acceptance", target_acceptance)
    return replace(chosen, target=target_acceptance, target_is_fixed=True)


def resolve_sampler(sampler: Any) -> Recipe | Sampler:
    """Check the argument of `sample`."""
    if isinstance(sampler, str):
        return recipe(sampler)
    if not isinstance(sampler, Recipe | Sampler):
        raise TypeError(
            f"sampler must be a name ({', '.join(_RECIPES)}), a hmckit.recipe(name, **options) "
            f"or a hmckit.Sampler(kernel, adaptation), not {sampler!r}."
        )
    if not callable(sampler.kernel):
        raise TypeError("Sampler.kernel must be a function of the log density, like hmckit.nuts.")
    return sampler
