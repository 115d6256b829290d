"""The chains of one eager call, and the programs that start them and evaluate their density."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.driver.devices.placement import Placement, fetch
from hmckit.driver.devices.programs import Inputs, Program, family, form_of, shapes_of
from hmckit.driver.model.density import flat_value_and_gradient
from hmckit.driver.model.problem import Problem
from hmckit.driver.model.starts import Start, leaders, no_room, refusal, start_chain
from hmckit.engine.keys import chain_keys

_POINTS_PER_BATCH, _NUMBERS_PER_BATCH = 64, 2**15  # for `evaluate`, which a call's own cost rules


class Ensemble:
    """A model's chains, where they are placed."""

    def __init__(self, problem: Problem, placement: Placement, key: np.ndarray):
        self.problem = problem
        self.placement = placement
        self.space = problem.space
        self.setup = problem.setup(placement.num_chains, placement.axis_name)
        self.constants = placement.put(problem.constants)
        self.keys = chain_keys(key, placement.num_chains)
        self.programs = family((problem.key, placement))
        self._starter: Program | None = None

    def program(
        self, name: Hashable, function: Callable, inputs: Inputs, **options: Any
    ) -> Program:
        """`function(constants, each, shared, ring)`, from an earlier call if there was one."""
        key = name, form_of(inputs)
        if key not in self.programs:

            def with_constants(each: PyTree, shared: PyTree, ring: PyTree) -> PyTree:
                return function(shared[1], each, shared[0], ring)

            inputs = inputs._replace(shared=(inputs.shared, self.constants))
            self.programs[key] = Program(self.placement, with_constants, inputs, **options)
        return self.programs[key]

    def starter(self, points: Numeric) -> tuple[Program, Inputs]:
        """The program that starts chains at or about flat points, and its arguments."""
        placement = self.placement
        setup = self.setup
        bounds = self.problem.recipe.bounds
        count = placement.num_chains
        binder = self.problem.binder

        def start(constants: Any, each: PyTree, shared: PyTree, _: None) -> PyTree:
            kernel = binder.kernels(constants).kernel
            tries, common = shared

            def one(words: jax.Array, leader: jax.Array, own: Any) -> Start:
                origin = common if own is None else own
                return start_chain(kernel, setup, bounds, tries, words, leader, origin)

            return placement.over_chains(one, *each), None, None

        shares_origin = len(points) == 1 and not placement.in_numpy
        if len(points) != count and not shares_origin:
            points = points[np.arange(count) % len(points)]
        common, own = (points[0], None) if shares_origin else (None, points)
        inputs = Inputs(
            (self.keys, self.keys[leaders(count)], own), (self.problem.origin.tries, common)
        )
        example = inputs._replace(each=shapes_of(inputs.each, placement.group_size))
        return self.program("start", start, example), inputs

    def start(self) -> Start:
        """States whose density and gradient are finite, or an error that says why not."""
        origin = self.problem.origin
        program, (each, shared, _) = self.starter(origin.points)
        starts = program.on_groups(each, (shared, self.constants))[0]
        at_origin, finite = fetch((starts.origin_is_finite, starts.is_finite))
        if not at_origin.all():
            chain = int(at_origin.argmin())
            origin = origin._replace(points=fetch(origin.points))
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
        size = self.placement.group_size
        dtype = self.space.dtype
        filled = points[np.arange(-(-len(points) // size) * size) % len(points)].astype(dtype)
        self._starter = self._starter or self.starter(filled[:1])[0]
        keys = (self.keys[:size],) * 2
        shared = ((np.int32(0), None), self.constants)
        parts = filled.reshape(-1, size, points.shape[1])
        states = [self._starter((*keys, part), shared, None).each.states for part in parts]
        values = np.concatenate([np.asarray(state.logdensity) for state in states])
        gradients = np.concatenate([np.asarray(state.gradient) for state in states])
        return values[: len(points)], gradients[: len(points)]

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density and its gradient at flat points, in NumPy."""
        layout = self.space.layout
        d = self.space.dimension
        binder = self.problem.binder
        batch = int(np.clip(_NUMBERS_PER_BATCH // d, 1, _POINTS_PER_BATCH))

        def in_turn(constants: Any, _: None, shared: PyTree, __: None) -> PyTree:
            rows, count = shared
            logdensity = binder.density(constants)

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
