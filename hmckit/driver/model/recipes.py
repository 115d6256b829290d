"""What `sampler=` takes: a name, a `recipe` or a `Sampler`. Each of them becomes a `Recipe`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit import protocols
from hmckit.adapt.by_parts import by_parts
from hmckit.adapt.warmup import for_parts
from hmckit.base import Adaptation, Kernel, LogDensity, Params
from hmckit.driver.model import overrides
from hmckit.driver.model.grids import checked_grids
from hmckit.driver.model.named import NAMED, NAMES, KernelFactory, factory_for
from hmckit.driver.model.specs import spec_for, with_aims
from hmckit.dynamics.hamiltonians import Power
from hmckit.engine.default_warmup import DefaultWarmUp
from hmckit.engine.interface import WarmUp
from hmckit.engine.own_warmup import OwnWarmUp
from hmckit.engine.spec import NamedGrids, Spec
from hmckit.engine.status import OPEN_ENDED
from hmckit.kernels.caches import kept_fresh
from hmckit.kernels.complete import completed
from hmckit.kernels.gibbs import Update, with_gibbs
from hmckit.kernels.hmc import hmc
from hmckit.kernels.jitter import carrying_jitter
from hmckit.kernels.whiten import whitened
from hmckit.tempering import Tempered
from hmckit.tempering.kernel import tempered
from hmckit.validate import require_choice

HALVINGS = 7  # that `sample` allows by default, so that a step can shrink 128 times
_HALVING_KERNELS = ("auto", "mams", "hmc", "nuts")
_SAMPLER_STEPS = 1000  # in a `Sampler`'s warm-up, by default
_ANY_PARAMS = Params(1.0)


class Sampler(NamedTuple):
    """Your own pairing of a kernel and its adaptation, for `sample` and `tune`.

    Each chain adapts alone, unless its transforms are given `axis_name="chains"`. The warm-up
    has 1,000 steps by default. To replace only some rules of the default warm-up, use `recipe`
    instead. `hmckit.protocols` lists what else a sampler may have.

    Attributes:
        kernel: A function from a log density to a `Kernel`, such as `hmckit.nuts`.
        adaptation: Applied after every step of the warm-up. A composed kernel can have a tuple.
        params: Where the adaptation starts: any pytree that the kernel takes.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> sampler = hmckit.Sampler(hmckit.hmc, hmckit.adapt.dual_averaging())  # for sampler=
        >>> kernel = sampler.build(lambda x: -0.5 * jnp.sum(x**2))
        >>> float(kernel.init(key, jnp.ones(3)).logdensity)
        -1.5
    """

    kernel: KernelFactory
    adaptation: Adaptation
    params: Any = Params(step_size=0.1, length=1.0)

    def build(self, logdensity: LogDensity) -> Kernel:
        """Build the kernel that the states and params from `tune` belong to.

        Args:
            logdensity: The log density that `tune` was given.

        Returns:
            A `Kernel`.
        """
        return as_recipe(self).build(logdensity)


@dataclass(frozen=True)
class Recipe:
    """A kernel, and how it is to be tuned.

    Attributes:
        name: As it was asked for, or "custom".
        kernel: Its factory, with the options applied.
        adapter: Wraps a user's factory, so that its kernels fill their state and apply the metric
            as the warm-up needs. It is None for a built-in kernel, which does so already.
        spec: Its traits, and the aims of its tuning.
        warm_up: The default warm-up, or a `Sampler`'s own.
        transforms: The user's adaptation, in the form that `warm_up` takes.
        held: The values that the user holds fixed, by their name in `Params`.
        first_params: Where a `Sampler` starts. For the default warm-up they only show the form.
        budget: The most steps of warm-up, unless the caller gives `num_warmup`.
        options: The keyword arguments of the kernel.
        gibbs: The user's Gibbs updates.
        bounds: The box that the kernel keeps to, if any.
        source: The `Sampler` that this was made from, if any. Its `protocols` are asked of it.
    """

    name: str
    kernel: Callable[..., Any]
    adapter: Callable[[KernelFactory], KernelFactory] | None
    spec: Spec
    warm_up: WarmUp
    transforms: Any
    held: dict[str, Any] = field(default_factory=dict)
    first_params: Any = _ANY_PARAMS
    budget: int = OPEN_ENDED
    options: dict[str, Any] = field(default_factory=dict)
    gibbs: tuple[Update, ...] = ()
    bounds: Any = None
    source: Any = None

    def __repr__(self) -> str:
        kernel = self.name if self.name in NAMED else self.kernel
        options = "".join(f", {k}={value!r}" for k, value in (self.options | self.held).items())
        return f"hmckit.recipe({kernel!r}{options})"

    def build(self, logdensity: LogDensity) -> Kernel:
        """The kernel that the states and params from `tune` belong to."""
        return self._between_updates(self.factory)(logdensity)

    def build_approach(self, logdensity: LogDensity) -> Kernel:
        """The HMC that takes its chains to the typical set."""
        return self._between_updates(partial(hmc, bounds=self.bounds))(logdensity)

    @property
    def factory(self) -> KernelFactory:
        """The kernel's factory as a run uses it, but without any Gibbs updates."""
        return self.adapter(self.kernel) if self.adapter else self.kernel

    @property
    def is_built_in(self) -> bool:
        """Whether the kernel is one of `NAMED`, as opposed to the user's code."""
        return self.adapter is None

    @property
    def is_weighted(self) -> bool:
        """Whether its options ask for weighted draws, which rules out Gibbs updates."""
        return _is_weighted(self.options)

    @property
    def kernel_name(self) -> str:
        return "mams" if self.name == "auto" else self.name

    @property
    def params(self) -> Any:
        """`first_params`, with one `Params` for each part of a composed kernel."""
        return self.for_parts(self.first_params)

    def for_parts(self, params: Any) -> Any:
        """A lone `Params` for a composed kernel stands for one in each part."""
        return for_parts(params, jax.tree.unflatten(self.spec.structure, self.spec.parts))

    def with_halvings(self) -> "Recipe":
        """As `sample` runs it: halving its steps, if it can and the user has not chosen."""
        can_halve = self.is_built_in and self.name in _HALVING_KERNELS and not self.bounds
        if not can_halve or "max_halvings" in self.options or self.spec.is_unadjusted:
            return self
        parts = (self.spec.traits._replace(max_halvings=HALVINGS),)
        kernel = partial(self.kernel, max_halvings=HALVINGS)
        return replace(self, kernel=kernel, spec=replace(self.spec, parts=parts))

    def with_updates(self, updates: Sequence[Update]) -> "Recipe":
        """With these Gibbs updates in place of its own."""
        if updates:
            _require_no_grids(self.spec.grids, "discrete variables that need Gibbs updates")
        return replace(self, gibbs=tuple(updates))

    def without_tuning(self) -> "Recipe":
        """As it runs when the caller gives `params=`, which are then used as they are."""
        warm_up, transforms = self.warm_up.without_tuning()
        return replace(self, warm_up=warm_up, transforms=transforms, held={})

    def _between_updates(self, factory: KernelFactory) -> KernelFactory:
        return with_gibbs(factory, self.gibbs) if self.gibbs else factory


def recipe(
    name: str | KernelFactory,
    *,
    target_acceptance: float | None = None,
    tolerance: float | None = None,
    reparameterise: bool = True,
    grids: Sequence[str] | Mapping[str, Sequence[int] | None] | None = None,
    gibbs: Sequence[Update] = (),
    step_size: Any = overrides.DEFAULT_RULE,
    length: Any = overrides.DEFAULT_RULE,
    metric: Any = overrides.DEFAULT_RULE,
    **options: Any,
) -> Any:
    """A kernel with options and the default warm-up, for `sample` and `tune`.

    Each of `step_size`, `length` and `metric` takes a transform, which replaces the default's rule
    for that field of `Params`, or a value, which is held. The rest of the warm-up goes on as
    usual. For a composed kernel, the first two apply to its leading part, which is the first that
    has a length. `sample(params=...)` takes the place of all three. If your factory has an option
    of one of these names, the value goes to it instead.

    Args:
        name: Any name that `sample` takes, or a function from a log density to a kernel. Unless
            that declares its `Traits`, it is given a whitened density of a flat vector, and only
            `params.step_size` is tuned for it.
        target_acceptance: For an exact sampler, the mean acceptance to aim at. The default is
            0.8, unless the kernel declares another. For a built-in Hamiltonian kernel,
            warm-up raises that as far as 0.96 on a target far from Gaussian.
        tolerance: For an unadjusted sampler, the bias to allow in any coordinate's mean or
            standard deviation, as a fraction of that standard deviation. The default is 0.1.
        reparameterise: Whether an eager `sample` may learn a change of variables that straightens
            funnels, or look for grids.
        grids: The names of leaves that are fields on a regular grid, such as `["field"]`, for which
            a change of variables is learned. A dict gives a flattened leaf its shape, as in
            `{"field": (64, 64)}`. By default an eager `sample` finds such leaves itself, but
            `tune` and a traced `sample` need the names. An empty list turns this off.
        gibbs: Functions `update(key, position, *args)`, applied in order before each step. Each
            returns a dict of new values for some entries of the position, and must leave the
            density invariant. The kernel moves the other entries.
        step_size: An `Adaptation`, or a positive number in the metric's units.
        length: An `Adaptation`, or a positive number in the metric's units.
        metric: An `Adaptation`, or a metric of the unconstrained position: one of
            `hmckit.metrics`, or any pytree with `dimension`, `apply` and `apply_transpose`.
        **options: Keyword arguments of the kernel. With `constraints`, a kernel sees the
            unconstrained position.

    Returns:
        A value for `sampler=`. Its `build(logdensity)` is the kernel that the states and params
        from `tune` belong to.

    Raises:
        TypeError: If an argument is of the wrong kind.
        ValueError: If a name is unknown, or two arguments cannot be used together.

    Examples:
        >>> import hmckit
        >>> hmckit.recipe("hmc", bounds=(0.0, None))
        hmckit.recipe('hmc', bounds=(0.0, None))
        >>> hmckit.recipe("mclmc", step_size=hmckit.adapt.energy_variance(1e-7), length=300.0)
        hmckit.recipe('mclmc', length=300.0)
    """
    if not isinstance(reparameterise, bool | np.bool_):
        raise TypeError(f"reparameterise must be True or False, not {reparameterise!r}.")
    if not isinstance(gibbs, Sequence) or not all(map(callable, gibbs)):
        raise TypeError(f"gibbs must be a list of functions, as in gibbs=[update], not {gibbs!r}.")
    given = {"step_size": step_size, "length": length, "metric": metric}
    given |= {} if grids is None else {"grids": grids}
    choices, for_factory = overrides.split_from_options(name, given)
    options |= for_factory
    named_grids = checked_grids(choices.pop("grids", None))
    if name is tempered or name == "tempered":
        _require_no_grids(named_grids, "'tempered'")
        return _tempered(target_acceptance, tolerance, gibbs, choices, options)

    label, factory = factory_for(name, options)
    spec, bounds = spec_for(factory)
    _require_compatible(spec, bounds, gibbs, options)
    if gibbs or spec.bounded:  # the grid's stage moves every entry, and to wherever it likes
        _require_no_grids(named_grids, "gibbs" if gibbs else "a kernel that has bounds")
    spec = with_aims(label, spec, target_acceptance, tolerance)
    rules, transforms, held = overrides.rules_for(label, spec, choices)
    if "metric" in held:  # it belongs to the user's own coordinates
        _require_no_grids(named_grids, "a metric that is held")
    spec = replace(
        spec,
        lengthens_draws=label == "auto",
        reparameterise=bool(reparameterise),
        grids=named_grids,
        tunes_step="step_size" not in choices,
    )
    adapter = whitened if spec.needs_whitened_density else _completed_and_kept_fresh
    return Recipe(
        name=label,
        kernel=factory,
        adapter=None if label in NAMED else adapter,
        spec=spec,
        warm_up=DefaultWarmUp(rules),
        transforms=transforms,
        held=held,
        options=options,
        gibbs=tuple(gibbs),
        bounds=bounds,
    )


def checked_sampler(sampler: Any) -> Recipe | protocols.PreparesForModel:
    """The argument of `sample` or `tune` as a `Recipe`, unless it must first see the model."""
    sampler = recipe(sampler) if isinstance(sampler, str) else sampler
    return sampler if isinstance(sampler, protocols.PreparesForModel) else as_recipe(sampler)


def as_recipe(sampler: Any) -> Recipe:
    """A `Recipe` as it is, or one for any object with the attributes of a `Sampler`."""
    if isinstance(sampler, Recipe):
        return sampler
    if not all(hasattr(sampler, name) for name in Sampler._fields):
        raise TypeError(
            f"sampler must be a name ({', '.join(NAMES)}), a hmckit.recipe(name or kernel, "
            f"**options) or a hmckit.Sampler(kernel, adaptation), not {sampler!r}."
        )
    if not callable(sampler.kernel):
        raise TypeError("Sampler.kernel must be a function of the log density, like hmckit.nuts.")
    if callable(sampler.adaptation):
        raise TypeError(
            "Sampler.adaptation must be an Adaptation, not a function. Call it, as in "
            "hmckit.adapt.dual_averaging()."
        )
    spec, _ = spec_for(sampler.kernel)
    has_budget = isinstance(sampler, protocols.HasNumWarmup)
    return Recipe(
        name=sampler.name if isinstance(sampler, protocols.HasName) else "custom",
        kernel=sampler.kernel,
        adapter=_completed,
        spec=replace(spec, tunes_step=False),
        warm_up=OwnWarmUp(),
        transforms=by_parts(sampler.adaptation),
        first_params=sampler.params,
        budget=sampler.num_warmup if has_budget else _SAMPLER_STEPS,
        source=sampler,
    )


def _completed(factory: KernelFactory) -> KernelFactory:
    """For a `Sampler`, whose chains nothing but its own kernel moves."""
    return lambda logdensity: carrying_jitter(completed(factory(logdensity), logdensity))


def _completed_and_kept_fresh(factory: KernelFactory) -> KernelFactory:
    """For the default warm-up, which moves chains itself and so can make a cache stale."""

    def build(logdensity: LogDensity) -> Kernel:
        kernel = completed(factory(logdensity), logdensity)
        # Only built-in kernels have a loop, and they cache nothing of their own.
        return carrying_jitter(kernel if kernel.loop else kept_fresh(kernel))

    return build


def _tempered(
    target: float | None,
    tolerance: float | None,
    gibbs: Sequence[Update],
    choices: dict[str, Any],
    options: dict[str, Any],
) -> Tempered:
    if gibbs or tolerance is not None:
        raise ValueError("'tempered' takes neither gibbs nor tolerance. Leave them out.")
    if choices:
        raise ValueError(
            f"'tempered' tunes each of its levels by itself, and takes no {min(choices)}. To "
            "replace its adaptation, see hmckit.tempering and hmckit.Sampler."
        )
    for option in options:
        require_choice("option", option, list(inspect.signature(Tempered).parameters))
    if target is not None:
        options = options | {"target_acceptance": target}
    return Tempered(**options)


def _is_weighted(options: dict[str, Any]) -> bool:
    return bool(options.get("weighted")) or options.get("hamiltonian", Power(1)) != Power(1)


def _require_no_grids(grids: NamedGrids | None, other: str) -> None:
    if grids:
        raise ValueError(f"grids cannot be used with {other}. Leave one of them out.")


def _require_compatible(
    spec: Spec, bounds: Any, gibbs: Sequence[Update], options: dict[str, Any]
) -> None:
    if spec.needs_whitened_density and bounds is not None:
        raise ValueError(
            "A kernel with bounds cannot be composed with one that is given a whitened density. "
            "Use constraints= in place of bounds."
        )
    if gibbs and _is_weighted(options):
        raise ValueError(
            "gibbs cannot be used with a kernel whose draws are weighted, as the two keep "
            "different laws. Leave out weighted= and hamiltonian=."
        )
