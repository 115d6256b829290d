"""Sample a large position eagerly, with `keep` and `expectations` inside the chains' own program.

The ring then holds only what is kept, and one call can make many draws with no copy of a position.
"""

import time
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from hmckit.base import PyTree
from hmckit.diagnostics.batches import update_batches
from hmckit.diagnostics.gibbs import checksums
from hmckit.diagnostics.streaming import Moments
from hmckit.driver.devices.blocks import pack_plan, unpack_plan
from hmckit.driver.devices.heap import return_freed_memory
from hmckit.driver.devices.placed import PlacedEngine
from hmckit.driver.devices.programs import Inputs, shapes_of
from hmckit.driver.model.kept import Keepers
from hmckit.driver.model.options import Options
from hmckit.engine import sampling, summary
from hmckit.engine.interface import Batching
from hmckit.engine.plan import Plan
from hmckit.engine.ring import STANDARD, Ring
from hmckit.engine.state import Chains


def ring_shapes(placed: PlacedEngine, options: Options, capacity: int) -> Ring:
    """Those of one group's ring. Its summary has the kept leaves, and any checksums, in rows."""
    space = placed.problem.space
    position = jax.ShapeDtypeStruct((space.width,), space.dtype)
    hidden = _hidden_leaves(placed, options)
    of_gibbs = jax.eval_shape(lambda x: checksums(x, space.layout, hidden), position)
    kept = jax.tree.leaves(options.stored.example) if options.stored else []

    def rows_of(x: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((placed.placement.group_size, capacity, *x.shape), x.dtype)

    statistics = placed.ring_shapes(capacity, motions=False).statistics
    return Ring(None, statistics, summary=jax.tree.map(rows_of, (kept, of_gibbs)))


def advance(
    placed: PlacedEngine,
    options: Options,
    plan: Plan,
    each: tuple[Chains, Moments | None],
    rings: list[Ring],
    shared_params: bool,
) -> tuple[tuple[Chains, Moments | None], list[Ring]]:
    """Take the chains and their moments through a block. The rings cannot be used again."""
    ensemble = placed.ensemble
    placement = placed.placement
    batching = Batching(placement.vectorised, shared_params and placement.vectorised)
    shared = pack_plan(plan, ensemble.space.dtype), options.constants
    inputs = Inputs(shapes_of(each, placement.group_size), shared, rings[0])
    name = "large draws", options.key, batching
    program = ensemble.program(name, _function(placed, options, batching), inputs, donates=True)
    program.compile().result()
    return_freed_memory()

    num_steps = int(plan.block.num_steps)
    began = time.perf_counter()
    each, rings = program.on_groups(each, (shared, ensemble.constants), rings, threads=True)
    placed.pace.note(time.perf_counter() - began, num_steps, on_threads=True)
    return each, rings


def _function(placed: PlacedEngine, options: Options, batching: Batching) -> Any:
    """What the program computes. It must not close over the density's data."""
    setup = placed.setup
    space = placed.problem.space
    binder = placed.problem.binder
    columns = placed.problem.columns
    hidden = _hidden_leaves(placed, options)

    def draw_block(constants: Any, each: PyTree, shared: PyTree, ring: Ring) -> PyTree:
        chains, moments = each
        packed_plan, keep_constants = shared
        kernels = binder.kernels(constants)
        keepers = Keepers.of(options, space, keep_constants)

        def move(plan: Plan, chains: Chains, ring: Ring) -> tuple[Chains, Ring]:
            return sampling.advance(setup, kernels, columns, plan, chains, ring, batching)

        def record(draw: Array, _: Chains, after: Chains, ring: Ring) -> PyTree:
            row = lax.rem(draw, np.int32(ring.capacity))

            def write(rows: Array, new: Array) -> Array:
                return lax.dynamic_update_index_in_dim(rows, new, row, 0)

            def of_one_chain(position: Array, ring: Ring) -> PyTree:
                rows, moments = ring.summary
                kept = jax.tree.leaves(keepers.stored(position)) if keepers.stored else []
                rows = jax.tree.map(write, rows, (kept, checksums(position, space.layout, hidden)))
                if keepers.streamed:
                    log_weight = ring.statistics[row, STANDARD.index("log_weight")]
                    moments = update_batches(moments, keepers.streamed(position), log_weight, draw)
                return rows, moments

            return jax.vmap(of_one_chain)(after.states.position, ring)

        ring = ring._replace(summary=(ring.summary, moments))
        chains, ring = summary.draw_by_draw(
            move, record, unpack_plan(packed_plan), chains, ring, batching.vectorised
        )
        rows, moments = ring.summary
        return (chains, moments), None, ring._replace(summary=rows)

    return draw_block


def _hidden_leaves(placed: PlacedEngine, options: Options) -> tuple[int, ...]:
    return () if options.keeps_all else placed.setup.gibbs_leaves
