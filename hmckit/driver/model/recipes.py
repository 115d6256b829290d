"""What `sampler=` takes: a name, a `recipe` or a `Sampler`. Each becomes a `Recipe` at the door."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.adapt.by_parts import by_parts
from hmckit.adapt.warmup import for_parts
from hmckit.base import Adaptation, Kernel, LogDensity, Params, Traits, traits_of
from hmckit.driver.model.named import NAMED, billiard_cycle
from hmckit.dynamics.hamiltonians import Power
from hmckit.engine.setup import Rules
from hmckit.kernels.caches import kept_fresh
from hmckit.kernels.complete import completed, require_kernel
from hmckit.kernels.gibbs import Update, with_gibbs
from hmckit.kernels.hmc import hmc
from hmckit.kernels.jitter import carrying_jitter
from hmckit.kernels.whiten import whitened
from hmckit.parts import is_part
from hmckit.tempering import Tempered
from hmckit.tempering.kernel import tempered
from hmckit.validate import require_choice, require_fraction

KernelFactory = Callable[[LogDensity], Any]
HALVINGS = 7  # that `sample` allows: a step can shrink 128 times
_SAMPLER_STEPS = 1000  # of a `Sampler`'s warm-up
_TOLERANCE = 0.1
_NAMES = [*NAMED, "tempered"]
_OWN_OPTIONS = ("target_acceptance", "tolerance", "reparameterise", "gibbs")


class Sampler(NamedTuple):
    """Your own pairing of a kernel and its adaptation, for `sample` and `tune`.

    Each chain adapts alone, unless its transforms are given `axis_name="chains"`. The warm-up
    has 1,000 steps by default. For the default warm-up, use `recipe` instead.

    Attributes:
        kernel: A function from a log density to a `Kernel`, such as `hmckit.nuts`.
        adaptation: Applied after every step of the warm-up. A composed kernel can have a tuple.
        params: Where the adaptation starts: any pytree that the kernel takes.
    """

    kernel: KernelFactory
    adaptation: Adaptation
    params: Any = Params(step_size=0.1, length=1.0)

    def build(self, logdensity: LogDensity) -> Kernel:
        """The kernel that the states and params from `tune` belong to."""
        return resolve_sampler(self).build(logdensity)


@dataclass(frozen=True)
class Recipe:
    """A kernel, and how it is to be tuned.

    Attributes:
        name: As it was asked for, or "custom".
        kernel: Its factory, with the options applied.
        bounds: The box that the kernel keeps to, if any.
        own: The `Sampler` that this stands for, if any.
    """

    name: str
    kernel: Callable[..., Any]
    rules: Rules
    options: dict[str, Any] = field(default_factory=dict)
    gibbs: tuple[Update, ...] = ()
    bounds: Any = None
    own: Any = None

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self.options.items())
        return f"hmckit.recipe({self.name if self.name in NAMED else self.kernel!r}{options})"

    def build(self, logdensity: LogDensity) -> Kernel:
        """The kernel that the states and params from `tune` belong to."""
        return self._among_updates(self.factory)(logdensity)

    def build_approach(self, logdensity: LogDensity) -> Kernel:
        """The HMC that takes its chains to the typical set."""
        return self._among_updates(partial(hmc, bounds=self.bounds))(logdensity)

    @property
    def factory(self) -> KernelFactory:
        """Of a kernel that applies the metric and fills its state, whatever the user's does."""
        if self.is_built_in:
            return self.kernel
        if self.rules.whitens and not self.own:
            return whitened(self.kernel)

        def build(logdensity: LogDensity) -> Kernel:
            kernel = completed(self.kernel(logdensity), logdensity)
            # Nothing else moves a `Sampler`'s chains, and only built-in kernels have a loop.
            return carrying_jitter(kernel if self.own or kernel.loop else kept_fresh(kernel))

        return build

    @property
    def is_built_in(self) -> bool:
        return self.name in NAMED and not self.own

    @property
    def kernel_name(self) -> str:
        return "mams" if self.name == "auto" else self.name

    @property
    def adaptation(self) -> Adaptation | None:
        return by_parts(self.own.adaptation) if self.own else None

    @property
    def params(self) -> Any:
        """Where a `Sampler` starts; for a recipe, an example."""
        return self.for_parts(self.own.params if self.own else Params(1.0))

    @property
    def num_warmup(self) -> int | None:
        return getattr(self.own, "num_warmup", _SAMPLER_STEPS) if self.own else None

    def for_parts(self, params: Any) -> Any:
        return for_parts(params, jax.tree.unflatten(self.rules.structure, self.rules.parts))

    def with_halvings(self) -> "Recipe":
        """As `sample` runs it: halving its steps, if it can and the user has not chosen."""
        can_halve = self.is_built_in and self.name in ("auto", "mams", "hmc", "nuts")
        if not can_halve or "max_halvings" in self.options or self.rules.tolerance or self.bounds:
            return self
        parts = (self.rules.traits._replace(max_halvings=HALVINGS),)
        kernel = partial(self.kernel, max_halvings=HALVINGS)
        return replace(self, kernel=kernel, rules=replace(self.rules, parts=parts))

    def _among_updates(self, factory: KernelFactory) -> KernelFactory:
        return with_gibbs(factory, self.gibbs) if self.gibbs else factory


def recipe(
    name: str | KernelFactory,
    *,
    target_acceptance: float | None = None,
    tolerance: float | None = None,
    reparameterise: bool = True,
    gibbs: Sequence[Update] = (),
    **options: Any,
) -> Any:
    """A kernel with options and the default warm-up, for `sample` and `tune`.

    `recipe(...).build(logdensity)` is the kernel that `tune`'s states and params belong to.

    Args:
        name: Any name that `sample` takes, or a function from a log density to a kernel. Unless
            that declares its `Traits`, it is given a whitened density of a flat vector, and only
            `params.step_size` is tuned for it.
        target_acceptance: For an exact sampler, the mean acceptance to aim at. The default is
            0.8, unless the kernel declares another. For a built-in Hamiltonian kernel,
            warm-up raises that as far as 0.96 on a target far from Gaussian.
        tolerance: For an unadjusted sampler, the bias to allow in any coordinate's mean or
            standard deviation, as a fraction of that standard deviation. The default is 0.1.
        reparameterise: Whether an eager `sample` may learn a map that straightens funnels.
        gibbs: Functions `update(key, position, *args)`, applied in order before each step. Each
            returns a dict of new values for some entries of the position, and must leave the
            density invariant. The kernel moves the other entries.
        **options: Keyword arguments of the kernel. With `constraints`, a kernel sees the
            unconstrained position.

    Examples:
        >>> hmckit.recipe("hmc", bounds=(0.0, None))
        hmckit.recipe('hmc', bounds=(0.0, None))
    """
    if not isinstance(reparameterise, bool | np.bool_):
        raise TypeError(f"reparameterise must be True or False, not {reparameterise!r}.")
    if not isinstance(gibbs, Sequence) or not all(map(callable, gibbs)):
        raise TypeError(f"gibbs must be a list of functions, as in gibbs=[update], not {gibbs!r}.")
    if name is tempered or name == "tempered":
        return _tempered(target_acceptance, tolerance, gibbs, options)
    label, factory = _factory_for(name, options)
    rules, bounds = _rules_for(factory)
    rules = replace(rules, lengthens_draws=label == "auto", reparameterise=bool(reparameterise))
    if rules.whitens and bounds is not None:
        raise ValueError(
            "A kernel with bounds cannot be composed with one that is given a whitened density. "
            "Use constraints= in place of bounds."
        )
    if gibbs and (options.get("weighted") or options.get("hamiltonian", Power(1)) != Power(1)):
        raise ValueError(
            "gibbs cannot be used with a kernel whose draws are weighted, as the two keep "
            "different laws. Leave out weighted= and hamiltonian=."
        )
    if all(part.exact for part in rules.parts):
        rules = _exact(label, rules, target_acceptance, tolerance)
    else:
        rules = _unadjusted(label, rules, target_acceptance, tolerance)
    return Recipe(label, factory, rules, options, tuple(gibbs), bounds)


def at_the_door(sampler: Any) -> Any:
    """Check the argument of `sample` or `tune`.

    A sampler whose shapes depend on the model has `for_model`, which makes a `Sampler` later.
    """
    sampler = recipe(sampler) if isinstance(sampler, str) else sampler
    return sampler if hasattr(sampler, "for_model") else resolve_sampler(sampler)


def resolve_sampler(sampler: Any) -> Recipe:
    if isinstance(sampler, Recipe):
        return sampler
    if not all(hasattr(sampler, name) for name in Sampler._fields):
        raise TypeError(
            f"sampler must be a name ({', '.join(_NAMES)}), a hmckit.recipe(name or kernel, "
            f"**options) or a hmckit.Sampler(kernel, adaptation), not {sampler!r}."
        )
    if not callable(sampler.kernel):
        raise TypeError("Sampler.kernel must be a function of the log density, like hmckit.nuts.")
    if callable(sampler.adaptation):
        raise TypeError(
            "Sampler.adaptation must be an Adaptation, not a function. Call it, as in "
            "hmckit.adapt.dual_averaging()."
        )
    rules = replace(_rules_for(sampler.kernel)[0], adapts_itself=True)
    return Recipe(getattr(sampler, "name", "custom"), sampler.kernel, rules, own=sampler)


def _tempered(
    target: float | None, tolerance: Any, gibbs: Any, options: dict[str, Any]
) -> Tempered:
    if gibbs or tolerance is not None:
        raise ValueError("'tempered' takes neither gibbs nor tolerance. Leave them out.")
    for option in options:
        require_choice("option", option, list(inspect.signature(Tempered).parameters))
    return Tempered(**options if target is None else options | {"target_acceptance": target})


def _factory_for(name: Any, options: dict[str, Any]) -> tuple[str, KernelFactory]:
    if hasattr(name, "step") and not isinstance(name, type):
        raise TypeError(
            "recipe takes a function from a log density to a kernel, not a kernel. Pass "
            "hmckit.hmc, say, and not hmckit.hmc(logdensity)."
        )
    if callable(name):
        label = next((n for n, known in NAMED.items() if known is name and n != "auto"), "custom")
    else:
        require_choice("sampler", name, _NAMES)
        label = name
    if label == "auto" and (others := set(options) - {"max_halvings"}):
        raise TypeError(f"'auto' takes no kernel options, such as {min(others)!r}. Name a kernel.")
    factory = NAMED.get(label, name)
    for option in options if label in NAMED else ():
        accepted = list(inspect.signature(factory).parameters)[1:]
        require_choice("option", option, [*accepted, *_OWN_OPTIONS])
    factory = billiard_cycle if label == "billiard" else factory
    return label, partial(factory, **options) if options else factory


def _rules_for(factory: KernelFactory) -> tuple[Rules, Any]:
    """From the kernel's traits. A bad option is refused here, before any tracing."""
    kernel = factory(lambda position: 0.0)
    require_kernel(kernel)
    parts: list[Traits]
    parts, structure = jax.tree.flatten(traits_of(kernel), is_part)
    for part in parts:
        if part.length is not None:
            require_choice("Traits.length", part.length, ("time", "distance", "decoherence"))
        if part.acceptance != 1:
            require_fraction("Traits.acceptance", part.acceptance)
    bounds = next((part.bounds for part in parts if part.bounds is not None), None)
    hashable = tuple(x if x.bounds is None else x._replace(bounds=True) for x in parts)
    rules = Rules(hashable, structure)
    return replace(rules, target=rules.traits.acceptance), bounds


def _exact(name: str, rules: Rules, target: float | None, tolerance: float | None) -> Rules:
    if tolerance is not None:
        raise ValueError(f"{name} is exact, so it takes no tolerance of bias.")
    if target is None:
        return rules
    require_fraction("target_acceptance", target)
    return replace(rules, target=float(target), target_is_fixed=True)


def _unadjusted(name: str, rules: Rules, target: float | None, tolerance: float | None) -> Rules:
    if len(rules.parts) > 1:
        raise ValueError(
            "The default warm-up cannot bound the bias of a composed kernel with an unadjusted "
            "part. Give it its own adaptation, with hmckit.Sampler."
        )
    if target is not None:
        raise ValueError(f"This {name} has no accept test. Give tolerance, not target_acceptance.")
    tolerance = _TOLERANCE if tolerance is None else tolerance
    require_fraction("tolerance", tolerance)
    # On a Gaussian, leapfrog's energy variance is about 4b³ at a bias b of the variance.
    return replace(rules, tolerance=float(tolerance), target=0.5 * float(tolerance) ** 3)
