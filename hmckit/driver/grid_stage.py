"""The stage before the default warm-up that learns a model's grids, for both routes.

What it finds is handed on as a warm start. So the warm-up tunes any kernel under the new layer,
and drops the layer if it does harm, as it would for any other reparameterisation.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
from jax import Array, lax

from hmckit.base import LogDensity, Numeric, Params, PyTree
from hmckit.driver.model.problem import Problem
from hmckit.dynamics.maps import GridLayer, bases
from hmckit.dynamics.metrics import Diagonal, Straightened
from hmckit.dynamics.system import differentiate
from hmckit.engine.setup import Setup
from hmckit.grids.learn import Calls, Learned, arrive, improve
from hmckit.grids.plan import GridPlan
from hmckit.grids.structure import basis_kinds
from hmckit.grids.walk import walk_under
from hmckit.parts import in_dtype
from hmckit.trees import Layout, namespace, varying_like


def of_flat(logdensity: LogDensity, layout: Layout) -> Callable[[Array], Array]:
    """A pytree's log density as a function of the flat position."""
    return lambda vector: logdensity(layout.unflatten(vector)).astype(vector.dtype)


def learn_in_program(
    setup: Setup,
    logdensity: LogDensity,
    plan: GridPlan,
    pieces: bases.Pieces,
    words: Array,
    positions: Array,
) -> Learned:
    """`grids.learn` in JAX, for the chains of one shard."""
    flat = of_flat(logdensity, setup.layout)
    # A large position keeps a device busy by itself, and a batch would only multiply the
    # temporaries of a refit. Where `shard_map` tracks which arrays vary over its devices, JAX
    # cannot batch a branch that reads one that does not.
    in_turn = setup.is_large or varying_like(positions, positions) is not positions

    def over_chains(function: Callable[[PyTree], PyTree], chains: PyTree) -> PyTree:
        return lax.map(function, chains) if in_turn else jax.vmap(function)(chains)

    calls = Calls(differentiate(flat), partial(walk_under, flat), over_chains, setup.gather)
    return improve(calls, plan, arrive(calls, plan, pieces, words, positions))


def learn_named_grids(problem: Problem, setup: Setup, words: Array, positions: Array) -> Learned:
    """The whole stage inside a program, where the recipe must have named the grids."""
    logdensity = problem.binder.density(problem.constants)
    evaluate = partial(lax.map, differentiate(of_flat(logdensity, setup.layout)))
    plan = GridPlan.of(setup.layout, problem.named_grids)
    point = setup.gather(positions[:1])[0]  # every shard must choose the same bases
    kinds, costs = zip(*(basis_kinds(evaluate, point, grid) for grid in plan.grids), strict=True)
    pieces = plan.pieces(list(kinds), positions.dtype)
    learned = learn_in_program(setup, logdensity, plan, pieces, words, positions)
    spent = learned.walkers.num_gradients.at[0].add(sum(costs))
    return learned._replace(walkers=learned.walkers._replace(num_gradients=spent))


def starting_from(problem: Problem, layer: GridLayer) -> Problem:
    """The problem with a warm start that has the layer, and the tuning of a standard normal.

    It takes the place of any warm start of the caller's, whose layer would be stale: a scalar's
    effect on the modes depends on the data.
    """
    setup = problem.setup(1)
    ones: Numeric = namespace(layer).ones_like(layer.mean)
    metric = Straightened((layer,), Diagonal(ones))

    def guess(is_distance: bool) -> Params:
        return Params(
            setup.gaussian_step_time * setup.unit(is_distance), setup.first_length, metric
        )

    parts = [guess(traits.step_is_distance) for traits in setup.spec.parts]
    params = in_dtype(jax.tree.unflatten(setup.spec.structure, parts), ones.dtype)
    return replace(problem, given=problem.given._replace(warm_start=params))
