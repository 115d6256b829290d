"""The chains of one eager call: the programs that start and move them."""

import time
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.adapt.default import machine
from hmckit.adapt.default.block import Block, Request
from hmckit.adapt.default.history import STATISTICS, Ring
from hmckit.adapt.default.pace import Steering
from hmckit.adapt.default.state import Movers
from hmckit.adapt.fisher_fit import ALWAYS_DENSE
from hmckit.base import Kernel, Numeric, Params, PyTree
from hmckit.driver.devices.bundles import Bundle, Unbundled
from hmckit.driver.devices.placement import Placement, fetch
from hmckit.driver.devices.programs import Inputs, Program, family, form_of, shapes_of
from hmckit.driver.model.density import flat_value_and_gradient
from hmckit.driver.model.options import Options
from hmckit.driver.model.recipes import Recipe, Sampler, hmc_or_mams
from hmckit.driver.model.starts import Start, leaders, no_room, refusal, start_chain
from hmckit.driver.model.tuned import in_dtype
from hmckit.dynamics.metrics import split
from hmckit.kernels.mams import mams
from hmckit.tracing import Computation, trace

_POINTS_PER_BATCH, _NUMBERS_PER_BATCH = 64, 2**15  # for `evaluate`, which a call's own cost rules
_THREADS_FROM = 3e-3  # seconds; a shorter call gains less than it costs to wake a thread
_SECONDS_PER_CALL = 1.0  # so that progress, Ctrl-C and checkpoints get their turn
_LONGER_IF_VECTORISED = 10  # such chains wait for each other at the end of a call


class Move(NamedTuple):
    """How chains are to be moved, besides what `Movers` holds."""

    sampler: Recipe | Sampler
    steering: Steering
    metric: Any = None  # the shared one
    together: bool = False  # see `Block`


class Chains:
    """Everything that runs the user's density."""

    def __init__(
        self, density: Computation, options: Options, placement: Placement, key: np.ndarray
    ):
        self.density, self.options, self.placement = density, options, placement
        self.space, self.constants = options.origin.space, placement.put(density.constants)
        streams = np.random.SeedSequence(key.tolist()).generate_state(2 * placement.num_chains)
        self.words = streams.reshape(-1, 2)
        self.programs = family((density.key, self.space, _sampler_key(options), placement))
        small = placement.in_numpy and self.space.dimension <= ALWAYS_DENSE
        self._fuses_scout = small and not placement.vectorised and options.sampler.kernel is mams
        self._starter: Program | None = None
        self.seconds_per_step = 0.1  # a guess, until there has been a call
        self._serial_seconds = 1e-4  # for a step of all groups, one after another

    def program(
        self, name: Hashable, function: Callable, inputs: Inputs, **options: Any
    ) -> Program:
        """`function(logdensity, each, shared, ring)`, from an earlier call if there was one."""
        key, bind = (name, form_of(inputs)), self.density.bind
        if key not in self.programs:

            def with_density(each: PyTree, shared: PyTree, ring: PyTree) -> PyTree:
                return function(bind(shared[1]), each, shared[0], ring)

            inputs = inputs._replace(shared=(inputs.shared, self.constants))
            self.programs[key] = Program(self.placement, with_density, inputs, **options)
        return self.programs[key]

    def starter(self, points: Numeric) -> tuple[Program, Inputs]:
        """The program that starts chains at or about flat points, and its arguments."""
        placement, layout, options = self.placement, self.space.layout, self.options
        factory, bounds, count = options.sampler.kernel, options.bounds, placement.num_chains

        def start(logdensity: Any, each: PyTree, shared: PyTree, _: None) -> PyTree:
            kernel, (tries, common) = factory(logdensity), shared

            def one(words: jax.Array, leader: jax.Array, own: Any) -> Start:
                origin = common if own is None else own
                return start_chain(kernel, layout, bounds, tries, words, leader, origin)

            return placement.over_chains(one, *each), None, None

        shares_origin = len(points) == 1 and not placement.in_numpy
        if len(points) != count and not shares_origin:
            points = points[np.arange(count) % len(points)]
        common, own = (points[0], None) if shares_origin else (None, points)
        inputs = Inputs(
            (self.words, self.words[leaders(count)], own), (options.origin.tries, common)
        )
        example = inputs._replace(each=shapes_of(inputs.each, placement.group_size))
        return self.program("start", start, example), inputs

    def start(self) -> Start:
        """States whose density and gradient are finite, or an error that says why not."""
        origin = self.options.origin
        program, (each, shared, _) = self.starter(origin.points)
        starts = program.on_groups(each, (shared, self.constants))[0]
        at_origin, finite = fetch((starts.origin_is_finite, starts.is_finite))
        if not at_origin.all():
            chain, origin = int(at_origin.argmin()), origin._replace(points=fetch(origin.points))
            (value,), (gradient,) = self.evaluate(origin.points[chain * origin.exact][None])
            raise refusal(origin, chain, value, gradient)
        if not finite.all():
            raise no_room()
        return starts

    def states_at(self, positions: Numeric) -> Any:
        """Fresh states, exactly at flat positions."""
        program, (each, (_, common), _) = self.starter(positions)
        return program.on_groups(each, ((np.int32(0), common), self.constants))[0].states

    def evaluate_as_starts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`evaluate`, with no program of its own to compile. It needs `placement.in_numpy`."""
        size, dtype = self.placement.group_size, self.space.dtype
        filled = points[np.arange(-(-len(points) // size) * size) % len(points)].astype(dtype)
        self._starter = self._starter or self.starter(filled[:1])[0]
        keys, shared = (self.words[:size],) * 2, ((np.int32(0), None), self.constants)
        parts = filled.reshape(-1, size, points.shape[1])
        states = [self._starter((*keys, part), shared, None).each.states for part in parts]
        values = np.concatenate([np.asarray(state.logdensity) for state in states])
        gradients = np.concatenate([np.asarray(state.gradient) for state in states])
        return values[: len(points)], gradients[: len(points)]

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density and its gradient at flat points, in NumPy."""
        layout, d = self.space.layout, self.space.dimension
        batch = int(np.clip(_NUMBERS_PER_BATCH // d, 1, _POINTS_PER_BATCH))

        def in_turn(logdensity: Any, _: None, shared: PyTree, __: None) -> PyTree:
            rows, count = shared

            def fill(i: jax.Array, table: jax.Array) -> jax.Array:
                value, gradient = flat_value_and_gradient(logdensity, layout, rows[i])
                row = jnp.append(gradient, value.astype(gradient.dtype))
                return jax.lax.dynamic_update_index_in_dim(table, row, i, 0)

            return (
                None,
                jax.lax.fori_loop(0, count, fill, jnp.zeros((batch, d + 1), rows.dtype)),
                None,
            )

        tables = []
        for first in range(0, len(points), batch):
            part = np.asarray(points[first : first + batch], self.space.dtype)
            inputs = Inputs(None, (np.resize(part, (batch, d)), np.int32(len(part))))
            program = self.program("evaluate", in_turn, inputs, may_merge=self.placement.may_merge)
            tables.append(program(None, (inputs.shared, self.constants), None).shared)
        table = np.concatenate(fetch(tables))[: len(points)]
        return table[:, -1], table[:, :-1]

    def ring_shapes(self, capacity: int, motions: bool) -> Ring:
        d, dtype = self.space.dimension, self.space.dtype
        widths = Ring(d, len(STATISTICS), 2 * d if motions else None)
        shape = self.placement.group_size, capacity + 1
        return jax.tree.map(lambda width: jax.ShapeDtypeStruct((*shape, width), dtype), widths)

    def empty_rings(self, like: Ring) -> list[Ring]:
        """One for each group."""
        zeros = lambda x: self.placement.zeros(x.shape[1:], x.dtype)  # noqa: E731
        return [jax.tree.map(zeros, like) for _ in range(self.placement.num_groups)]

    def affordable_draws(self, stride: int) -> int:
        """How many draws to make in one call."""
        if jax.process_count() > 1:  # hosts must all make the same calls, whatever their speed
            return 2**30 // stride
        seconds = _SECONDS_PER_CALL * (_LONGER_IF_VECTORISED if self.placement.vectorised else 1)
        return max(1, int(min(seconds / self.seconds_per_step, 2**30) / stride))

    def advance(
        self, move: Move, movers: Movers, request: Request, rings: list[Ring]
    ) -> tuple[Movers, list[Ring]]:
        """Run a block. The rings that are passed in cannot be used again."""
        program, bundle, (movers, shared, _) = self.mover(move, movers, request, rings[0])
        program.compile().result()
        threads = self._serial_seconds * request.num_steps > _THREADS_FROM
        began = time.perf_counter()
        packed, rings = program.on_groups(
            bundle.pack(movers), (shared, self.constants), rings, threads
        )
        self.seconds_per_step = (time.perf_counter() - began) / request.num_steps
        # Falls at once but rises slowly, so that one slow call does not bring in the threads.
        recent = self.seconds_per_step * (self.placement.num_groups**0.5 if threads else 1)
        self._serial_seconds = min(recent, 2 * self._serial_seconds)
        return bundle.unpack(packed), rings

    def mover(
        self, move: Move, movers: Movers, request: Request, ring: Ring
    ) -> tuple[Program, Bundle | Unbundled, Inputs]:
        """The program for a block, how it takes its movers, and its arguments."""
        (sampler, steering, metric, together), placement = move, self.placement
        layout, scouting = self.space.layout, bool(steering.scouting)
        fused = self._fuses_scout and sampler.kernel is mams and not split(metric).map
        if fused and metric is not None:  # it must take the same shapes as the scouts' own
            own = jax.tree.map(lambda x: x[None].repeat(len(self.words), axis=0), metric)
            movers, metric = movers._replace(params=movers.params._replace(metric=own)), None
        is_scout, together = scouting and not fused, together and placement.vectorised
        rules = machine.SCOUT_RULES if is_scout or isinstance(sampler, Sampler) else sampler.rules

        def run(logdensity: Any, packed: PyTree, shared: PyTree, ring: Ring) -> PyTree:
            request, steering, metric = Request(*shared[0]), Steering(*shared[1]), shared[2]
            if fused:
                kernel = hmc_or_mams(logdensity, is_mams=steering.scouting == 0)
            elif is_scout:
                kernel = machine.as_scout(sampler.scout(logdensity))  # type: ignore[union-attr]
            else:
                kernel = sampler.kernel(logdensity)
            block = Block(kernel, layout, rules, request, steering, metric, together)
            movers, ring = block.run(bundle.unpack(packed), ring, placement.vectorised)
            return bundle.pack(movers), None, ring

        shared = np.array(request, np.int32), np.array(steering, self.space.dtype), metric
        name = is_scout, together, rules, getattr(sampler, "name", None)
        key = name, form_of((movers.params, metric, ring))
        if key not in self.programs:
            bundle = Bundle.of(movers) if placement.in_numpy else Unbundled()
            example = Inputs(shapes_of(bundle.pack(movers), placement.group_size), shared, ring)
            options = {"donates": True, "may_merge": placement.may_merge}
            self.programs[key] = self.program(name, run, example, **options), bundle
        program, bundle = self.programs[key]
        return program, bundle, Inputs(movers, shared)


def _sampler_key(options: Options) -> Hashable:
    """Equal keys mean the same kernel and adaptation. Any that may read data are traced."""
    sampler, space = options.sampler, options.origin.space
    leaves, structure = jax.tree.flatten(options.kernel_options)
    if isinstance(sampler, Recipe) and all(type(x) in (bool, int, float, str) for x in leaves):
        return sampler.name, structure, repr(leaves)

    def stand_in(position: PyTree) -> Numeric:
        return -sum(jnp.sum(x**2) for x in jax.tree.leaves(position))

    def one_step(position: jax.Array) -> PyTree:
        kernel: Kernel = sampler.kernel(stand_in)
        key = jax.random.key(0)
        state = kernel.init(key, space.layout.unflatten(position))
        if isinstance(sampler, Recipe):
            return kernel.step(key, state, Params(position[0], position[0]))
        params = in_dtype(sampler.params, space.dtype)
        params = jax.tree.map(jnp.asarray, params)
        state, info = kernel.step(key, state, params)
        tuning = sampler.adaptation.init(params, state)
        params, tuning = sampler.adaptation.update(tuning, params, state, info)
        return state, sampler.adaptation.final(tuning, params)

    example = jax.ShapeDtypeStruct((2, space.dimension), space.dtype)
    traced = trace(jax.vmap(one_step, axis_name="chains"), example)
    return traced.key, traced.fingerprint()["data"]
