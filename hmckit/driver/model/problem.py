"""A density, its starts and its sampler, traced as they are at one call."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.base import Info, LogDensity, Numeric, PyTree
from hmckit.driver.model import gibbs
from hmckit.driver.model.density import Space
from hmckit.driver.model.given import Given
from hmckit.driver.model.recipes import Recipe, recipe, resolve_sampler
from hmckit.driver.model.starts import Origin, require_one_origin
from hmckit.dynamics.halving import HalvingInfo
from hmckit.engine.adapting import AXIS, UNADAPTED
from hmckit.engine.ring import Columns
from hmckit.engine.run import Kernels
from hmckit.engine.setup import Setup
from hmckit.kernels.adaptive_step import check_sigma
from hmckit.kernels.density_use import require_density_used
from hmckit.parts import further_fields
from hmckit.tracing import Computation, check_indices, trace
from hmckit.trees import Layout

_HALVING = HalvingInfo(*Info(), np.int32(0), np.int32(0), np.False_, np.False_)  # for its dtypes
_LITTLE_DATA = 32  # numbers for each coordinate; a low-rank metric reads as many


class Asked(NamedTuple):
    """The sampler's name and the params just as they were given, by which a checkpoint goes."""

    name: str
    params: PyTree
    warm_start: PyTree


@dataclass(frozen=True, eq=False)
class Problem:
    """What `sample` and `tune` both begin with.

    Attributes:
        sweep: The Gibbs updates, if there are any.
        bad_index: Under `jit`, the outcome of the check for indices out of range.
    """

    origin: Origin
    recipe: Recipe
    given: Given
    density: Computation
    sweep: Computation | None
    bad_index: Any
    asked: Asked

    @classmethod
    def of(
        cls,
        logdensity: LogDensity,
        origin: Origin,
        sampler: Any,
        args: Any,
        *,
        num_chains: int,
        params: PyTree = None,
        warm_start: PyTree = None,
        halves: bool = False,
    ) -> "Problem":
        """Trace and check. `origin` is from `origin_for`."""
        space = origin.space
        density = cache(lambda: space.trace_density(logdensity, args))  # after the quick checks
        if hasattr(sampler, "for_model"):  # its shapes depend on the position's
            bound = density().bind(density().constants)
            sampler = sampler.for_model(bound, origin.first, space.constraints)
        chosen = resolve_sampler(sampler)
        asked = Asked(chosen.name, params, warm_start)
        if chosen.name == "auto" and Given.is_for_nuts(params):
            chosen = recipe("nuts", gibbs=chosen.gibbs, **chosen.options)
        chosen = chosen.with_halvings() if halves else chosen
        origin.require_inside(chosen.bounds)
        if chosen.is_built_in and (sigma := chosen.options.get("sigma")) is not None:
            check_sigma(sigma, _free_part(origin.first, space), "z_range" in chosen.options)
        sweep = gibbs.trace_sweep(chosen.gibbs, space, args) if chosen.gibbs else None
        setup = Setup(chosen.rules, space.layout, num_chains, None, gibbs.gibbs_leaves(space))
        given = Given.of(params, warm_start, chosen, setup, space.dtype)
        # A kernel that is given a whitened density is checked by `whitened` itself.
        if chosen.own or not (chosen.is_built_in or chosen.rules.whitens):
            require_density_used(
                chosen.kernel,
                lambda position: density().bind(density().constants)(position),
                _free_part(origin.first, space),
                given.example(chosen, space.dtype),
                is_constrained=space.constraints is not None,
                varies=bool(chosen.gibbs),
            )
        bad_index = check_indices(density(), origin.first)
        return cls(origin, chosen, given, density(), sweep, bad_index, asked)

    @property
    def space(self) -> Space:
        return self.origin.space

    @property
    def constants(self) -> tuple[Any, Any]:
        """The data, to be passed to compiled programs."""
        return self.density.constants, self.sweep.constants if self.sweep else []

    @property
    def numbers(self) -> PyTree:
        """Every array that may differ between two calls of one program."""
        return self.origin.points, self.given, self.constants, self.bad_index

    def with_numbers(self, numbers: PyTree) -> "Problem":
        points, given, (constants, of_sweep), bad_index = numbers
        return replace(
            self,
            origin=self.origin._replace(points=points),
            given=given,
            density=replace(self.density, constants=constants),
            sweep=self.sweep and replace(self.sweep, constants=of_sweep),
            bad_index=bad_index,
        )

    @property
    def free_layout(self) -> Layout:
        """Of the leaves that the kernel moves."""
        return Layout.of(_free_part(self._example, self.space))

    def setup(self, num_chains: int, axis_name: Hashable | None = None) -> Setup:
        leaves = gibbs.gibbs_leaves(self.space)
        is_warm = self.given.warm_start is not None
        data = sum(np.size(x) for x in jax.tree.leaves(self.density.constants))
        traits = leaves, is_warm, data <= _LITTLE_DATA * self.space.dimension
        return Setup(self.recipe.rules, self.space.layout, num_chains, axis_name, *traits)

    @property
    def binder(self) -> "Binder":
        adaptation = self.recipe.adaptation if self.adapts else UNADAPTED
        return Binder(self.recipe, self.density.bind, self.sweep and self.sweep.bind, adaptation)

    @property
    def adapts(self) -> bool:
        return self.given.params is None

    @cached_property
    def columns(self) -> Columns:
        if self.traced_sampler:
            further = self.traced_sampler.outputs[0]
        else:
            further = further_fields(_HALVING) if self.recipe.rules.traits.max_halvings else {}
        return Columns.of(further, self.space.dtype)

    @cached_property
    def traced_sampler(self) -> Computation | None:
        """What the user's own kernel and adaptation compute, which identifies them.

        Its outputs begin with the further fields of the info. None if no code is the user's.
        """
        plain = all(
            type(x) in (bool, int, float, str) for x in jax.tree.leaves(self.recipe.options)
        )
        if self.recipe.is_built_in and plain:
            return None
        factory = self.recipe.factory
        params = self.given.example(self.recipe, self.space.dtype)
        adaptation = self.recipe.adaptation if self.adapts else None

        def stand_in(position: PyTree) -> Numeric:  # the density has an identity of its own
            return -sum(jnp.sum(x**2) for x in jax.tree.leaves(position))

        def transition(key: jax.Array, position: PyTree, params: PyTree) -> PyTree:
            kernel = factory(stand_in)
            first = kernel.init(key, position)
            state, info = kernel.step(key, first, params)
            further = {name: jnp.asarray(x) for name, x in further_fields(info).items()}
            if adaptation is None:
                return further, state, info

            def adapt() -> PyTree:
                tuning = adaptation.init(params, first)
                tuned, tuning = adaptation.update(tuning, params, state, info)
                return adaptation.final(tuning, tuned)

            # Only this needs the axis of chains, and batching a kernel's loops is slow to trace.
            tuned = jax.tree.map(lambda x: x[0], jax.vmap(adapt, axis_size=2, axis_name=AXIS)())
            # A kernel may branch on the form of its params, which adaptation can change.
            return further, *kernel.step(key, state, tuned)

        return trace(transition, gibbs.example_key(), _free_part(self._example, self.space), params)

    @cached_property
    def key(self) -> Hashable:
        """Equal keys mean the same programs, up to the values in `constants`."""
        sampler: Any = self.recipe.name, repr(self.recipe.options)
        if traced := self.traced_sampler:  # its own numbers are compiled in
            sampler = traced.key, traced.fingerprint()["data"], self.columns
        sweep = self.sweep and self.sweep.key
        return self.density.key, sweep, self.space, sampler, self.recipe.rules, self.adapts

    @property
    def _example(self) -> PyTree:
        return self.space.layout.unflatten(np.zeros(self.space.dimension, self.space.dtype))


@dataclass(frozen=True)
class Binder:
    """Makes kernels from `Problem.constants`. It holds no data, and so can stay in a cache."""

    recipe: Recipe
    bind_density: Any
    bind_sweep: Any
    adaptation: Any

    def density(self, constants: Any) -> LogDensity:
        return self.bind_density(constants[0])

    def kernels(self, constants: Any) -> Kernels:
        updates = (self.bind_sweep(constants[1]),) if self.bind_sweep else ()
        chosen = replace(self.recipe, gibbs=updates)
        logdensity = self.density(constants)
        return Kernels(chosen.build(logdensity), chosen.build_approach(logdensity), self.adaptation)


def origin_for(
    sampler: Any, position: PyTree, positions: PyTree, constraints: Any, args: Any
) -> Origin:
    """The starts, in the space that the sampler's Gibbs updates call for."""
    if updates := getattr(sampler, "gibbs", ()):
        require_one_origin(position, positions)
        one = position if positions is None else jax.tree.map(lambda x: x[0], positions)
        constraints = gibbs.with_updated(constraints, updates, one, args)
    return Origin.of(position, positions, constraints)


def _free_part(position: PyTree, space: Space) -> PyTree:
    paths = [path for path, _ in jax.tree.leaves_with_path(position)]
    updated = {paths[i][0].key for i in gibbs.gibbs_leaves(space)}
    return {k: x for k, x in position.items() if k not in updated} if updated else position
