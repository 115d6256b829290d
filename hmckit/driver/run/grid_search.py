"""For an eager `sample`: find which leaves are grids, learn their layer, and see that it pays."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.control import as_numpy_would, map_rows
from hmckit.driver.devices.ensemble import Ensemble
from hmckit.driver.devices.placement import fetch
from hmckit.driver.devices.programs import Inputs
from hmckit.driver.grid_stage import learn_in_program, of_flat
from hmckit.driver.run.probing import Prober
from hmckit.dynamics.maps import GridLayer, bases
from hmckit.dynamics.system import differentiate
from hmckit.grids import coarse, structure
from hmckit.grids.learn import Calls, Learned, arrive, improve
from hmckit.grids.plan import Grid, GridPlan
from hmckit.grids.walk import walk_under
from hmckit.grids.worth import is_worthwhile

# A smaller leaf is left to the dense metric and the search for funnels, which cost little there.
_SMALLEST_GRID = 256


class FoundGrids(NamedTuple):
    """The leaves that look like grids, the `BasisKind` of their axes, and the gradients spent."""

    grids: list[Grid]
    kinds: list[np.ndarray]
    num_gradients: int


class GridOutcome(NamedTuple):
    """The layer and the chains' positions, or None for both, and each chain's gradients."""

    layer: GridLayer | None
    positions: Numeric
    num_gradients: np.ndarray


@as_numpy_would()
def find(ensemble: Ensemble, positions: Numeric) -> FoundGrids:
    """Probe the density at the first chain's start. Named grids need only their bases."""
    problem = ensemble.problem
    layout = problem.space.layout
    grids = problem.named_grids
    if problem.may_find_grids:
        sizes = problem.space.leaf_sizes
        grids = [Grid.of(layout, i) for i, size in enumerate(sizes) if size >= _SMALLEST_GRID]
    if not grids:
        return FoundGrids([], [], 0)

    prober = Prober(ensemble)
    evaluate = prober.evaluate_without_compiling
    point = fetch(positions[0])
    found = FoundGrids([], [], 0)
    for grid in grids:
        kinds, _ = structure.basis_kinds(evaluate, point, grid)
        if problem.may_find_grids and not kinds.any():
            continue
        if problem.may_find_grids and len(grid.shape) == 1:
            grid = grid._replace(shape=structure.unflattened_shape(evaluate, point, grid))
            if len(grid.shape) > 1:
                kinds, _ = structure.basis_kinds(evaluate, point, grid)
            elif structure.holds_scalars(evaluate, point, grid):
                continue
        found.grids.append(grid)
        found.kinds.append(kinds)
    return found._replace(num_gradients=prober.num_gradients)


def learn_found(
    ensemble: Ensemble, found: FoundGrids, positions: Numeric, on_round: Callable[[], None]
) -> GridOutcome:
    """Learn the layer. Unless its grids were named, it is returned only if it is worth its cost."""
    space = ensemble.space
    plan = GridPlan.of(space.layout, found.grids)
    pieces = plan.pieces(found.kinds, space.dtype)
    must_pay = ensemble.problem.may_find_grids
    if ensemble.placement.in_numpy:
        calls = _on_host(ensemble, on_round)
        learned = arrive(calls, plan, pieces, ensemble.keys, positions)
        if must_pay:
            spent = learned.walkers.num_gradients
            spent[0] += coarse.GRADIENTS_OF_A_TRIAL
            if not _is_promising(calls, plan, learned):  # most of the work is still to come
                return GridOutcome(None, None, spent)
        learned = improve(calls, plan, learned)
    else:
        learned = _in_one_program(ensemble, plan, pieces, positions)
    layer, spent = fetch((learned.layer, learned.walkers.num_gradients))
    if must_pay and not (_most_arrived(learned) and is_worthwhile(layer)):
        return GridOutcome(None, None, spent)
    return GridOutcome(coarse.without_idle_block(layer), learned.walkers.position, spent)


def _most_arrived(learned: Learned) -> bool:
    return bool(fetch(learned.has_arrived).mean() >= 0.5)


@as_numpy_would()
def _is_promising(calls: Calls, plan: GridPlan, arrived: Learned) -> bool:
    """Whether the first layer does enough already, or a block of the lowest modes might."""
    layer = arrived.layer
    position = arrived.walkers.position[arrived.has_arrived.argmax()]
    lowest = coarse.lowest_modes(layer.pieces, plan.num_coarse)
    needs_block = coarse.needs_block(calls.density, layer, position, lowest)
    return _most_arrived(arrived) and bool(needs_block or is_worthwhile(layer))


def _on_host(ensemble: Ensemble, on_round: Callable[[], None]) -> Calls:
    """Refit in NumPy. A program for that would hold the density ten times, and compile slowly."""
    binder = ensemble.problem.binder
    layout = ensemble.space.layout

    def compiled(name: str, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """For a function whose first argument is the log density of a flat position."""

        def with_density(constants: Any, _: None, arguments: PyTree, __: None) -> PyTree:
            return None, function(of_flat(binder.density(constants), layout), *arguments), None

        def call(*arguments: PyTree) -> PyTree:
            program = ensemble.program(name, with_density, Inputs(None, arguments))
            outputs = program(None, (arguments, ensemble.constants), None).shared
            return jax.tree.map(np.asarray, outputs)

        return call

    walk = compiled("grid walk", walk_under)

    def walk_and_tell(*arguments: PyTree) -> PyTree:
        on_round()
        return walk(*arguments)

    density = compiled("grid density", lambda logdensity, x: differentiate(logdensity)(x))
    return Calls(density, walk_and_tell, map_rows)


def _in_one_program(
    ensemble: Ensemble, plan: GridPlan, pieces: bases.Pieces, positions: Numeric
) -> Learned:
    binder = ensemble.problem.binder
    setup = ensemble.setup

    def run(constants: Any, chains: PyTree, pieces: bases.Pieces, _: None) -> PyTree:
        learn_from = partial(learn_in_program, setup, binder.density(constants), plan, pieces)
        learned = learn_from(*chains)
        return learned[1:], learned.layer, None

    chains = ensemble.keys, positions
    program = ensemble.program(("grids", plan), run, Inputs(chains, pieces))
    each, layer, _ = program(chains, (pieces, ensemble.constants), None)
    return Learned(layer, *each)
