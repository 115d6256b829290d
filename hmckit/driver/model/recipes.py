"""What `sampler=` takes: a name, a name with options, or your own kernel and adaptation."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hmckit.adapt.default.setup import Rules
from hmckit.base import Adaptation, Info, Kernel, LogDensity, Params, State
from hmckit.dynamics.balanced import for_leapfrog as isokinetic
from hmckit.dynamics.flows import canonical
from hmckit.dynamics.hamiltonians import Power
from hmckit.dynamics.integrators import leapfrog, minimal_norm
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


@dataclass(frozen=True)
class Recipe:
    """A kernel, and what the default warm-up must know about it."""

    name: str
    kernel: KernelFactory
    rules: Rules = field(default_factory=Rules)
    uneven: bool = False  # its chains take different numbers of steps
    scout: KernelFactory = hmc
    fallback: "Recipe | None" = None
    options: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self.options.items())
        return f"hmckit.recipe({self.name!r}{options})"

    def with_rules(self, **changes: Any) -> "Recipe":
        return replace(self, rules=replace(self.rules, **changes))

    def for_params(self, params: Params) -> "Recipe":
        """The recipe that tuned these. Those of the fallback are marked by having no length."""
        return self.fallback if self.fallback and np.isinf(params.length).all() else self


def hmc_or_mams(logdensity: LogDensity, is_mams: Any) -> Kernel:
    """MAMS and its scout in one program. For a small model, compiling is most of a run."""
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


_ISOKINETIC = Rules(step_is_distance=True, length_is_distance=True)
_UNADJUSTED = replace(_ISOKINETIC, tolerance=0.1, length_rule="decoherence", integrator=None)
_AUTO = replace(_ISOKINETIC, lengthens_draws=True, can_fall_back=True)
_NUTS = Recipe("nuts", nuts, Rules(length_rule=None), uneven=True)
_RECIPES = {
    "auto": Recipe("mams", mams, _AUTO, fallback=_NUTS),
    "nuts": _NUTS,
    "hmc": Recipe("hmc", hmc),
    "fdhmc": Recipe("fdhmc", fdhmc, Rules(length_is_distance=True), uneven=True),
    "mams": Recipe("mams", mams, _ISOKINETIC),
    "mclmc": Recipe("mclmc", mclmc, _UNADJUSTED),
    "mchmc": Recipe("mchmc", mchmc, _UNADJUSTED),
    "adaptive_step_hmc": Recipe(
        "adaptive_step_hmc",
        adaptive_step_hmc,
        Rules(target=0.95, tunes_on_energy=True, varies_step=True),
    ),
    "billiard": Recipe(
        "billiard", _billiard_cycle, replace(_ISOKINETIC, tunes_on_energy=True), uneven=True
    ),
}


def recipe(
    name: str,
    *,
    target_acceptance: float | None = None,
    tolerance: float | None = None,
    reparameterise: bool = True,
    **options: Any,
) -> Recipe:
    """A sampler by name, with options and the default warm-up, for `sample(sampler=...)`.

    Args:
        name: Any name that `sample` takes.
        target_acceptance: For an exact sampler, the mean acceptance to aim at. The default
            is 0.8, which warm-up raises as far as 0.96 for a target far from Gaussian.
        tolerance: For an unadjusted sampler, the bias to allow in any coordinate's mean or
            standard deviation, as a fraction of that standard deviation. The default is 0.1.
        reparameterise: Whether `sample` may learn a change of variables that straightens
            funnels. Without one, it still warns of a neck that the step cannot enter.
        **options: Keyword arguments of the kernel. With `constraints`, a kernel sees the
            unconstrained position.

    Examples:
        >>> hmckit.recipe("hmc", bounds=(0.0, None))
        hmckit.recipe('hmc', bounds=(0.0, None))
    """
    require_choice("sampler", name, _RECIPES)
    if not isinstance(reparameterise, bool | np.bool_):
        raise TypeError(f"reparameterise must be True or False, not {reparameterise!r}.")
    chosen = _RECIPES[name].with_rules(reparameterise=bool(reparameterise))
    if options and name == "auto":
        raise TypeError(f"'auto' takes no kernel options, such as {min(options)!r}. Name a kernel.")
    if options:
        accepted = inspect.signature(billiard if name == "billiard" else chosen.kernel).parameters
        for option in options:
            require_choice(
                "option",
                option,
                [*list(accepted)[1:], "target_acceptance", "tolerance", "reparameterise"],
            )
        kernel = partial(chosen.kernel, **options)
        kernel(lambda position: 0.0)  # a bad value is refused here, before any tracing
        weighted = options.get("weighted") or options.get("hamiltonian", Power(1)) != Power(1)
        integrator = options.get("integrator") or (minimal_norm if weighted else None)
        chosen = replace(chosen, kernel=kernel, options=options)
        chosen = (
            chosen.with_rules(integrator=tuple(map(float, integrator))) if integrator else chosen
        )
    if options.get("bounds") is not None:
        chosen = replace(chosen, scout=partial(hmc, bounds=options["bounds"]))
        chosen = chosen.with_rules(bounded=True)
    if chosen.rules.tolerance is None and options.get("adjusted", True):
        return _exact(chosen, target_acceptance, tolerance)
    if target_acceptance is not None:
        raise ValueError(f"This {name} has no accept test. Give tolerance, not target_acceptance.")
    tolerance = 0.1 if tolerance is None else tolerance
    require_fraction("tolerance", tolerance)
    # On a Gaussian, leapfrog's energy variance is about 4b³ at a bias b of the variance.
    return chosen.with_rules(tolerance=float(tolerance), target=0.5 * float(tolerance) ** 3)


def _exact(chosen: Recipe, target_acceptance: float | None, tolerance: float | None) -> Recipe:
    if tolerance is not None:
        raise ValueError(f"{chosen.name} is exact, so it takes no tolerance of bias.")
    if target_acceptance is None:
        return chosen
    require_fraction("target_acceptance", target_acceptance)
    return chosen.with_rules(target=float(target_acceptance), target_is_fixed=True)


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
