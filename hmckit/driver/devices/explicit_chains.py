"""Share out the chains over Explicit axes of a mesh, within the user's functions.

Where axes are Explicit, an array lies as its type says. A `vmap` from outside gives the axis of
chains a type that is not split, so every group of devices would evaluate every chain. Here a
function joins the axes of all such `vmap`s into one, and splits that itself.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec

from hmckit.base import PyTree
from hmckit.driver.model.density import Keep
from hmckit.driver.model.options import Options
from hmckit.driver.model.problem import Problem
from hmckit.dynamics.system import value_and_gradient
from hmckit.meshes import abstract, num_parts, placed, untyped
from hmckit.tracing import Computation
from hmckit.tracing.computation import with_known_gradient
from hmckit.tracing.meshes import Home

_OfConstantsAndPosition = Callable[[Sequence[Any], PyTree], PyTree]


def with_chains_split(
    problem: Problem, options: Options, axes: tuple[Hashable, ...]
) -> tuple[Problem, Options]:
    """The same run, for chains that lie along these axes. Auto ones need no help."""

    def changed(function: Computation, bind: Callable[..., Any]) -> Computation:
        home = function.home
        if home and axes and set(axes) <= set(abstract(home.mesh).explicit_axes):
            return replace(function, bind=partial(bind, function.bind, home, axes))
        return function

    def of_keep(keep: Any) -> Any:
        if not (isinstance(keep, Keep) and keep.function):
            return keep
        return keep._replace(function=changed(keep.function, _bind_function))

    problem = replace(problem, density=changed(problem.density, _bind_density))
    keep, expectations = map(of_keep, (options.keep, options.expectations))
    return problem, replace(options, keep=keep, expectations=expectations)


def _bind_function(bind: Any, home: Home, axes: tuple, constants: Sequence[Any]) -> Callable:
    function = _over_chains(lambda constants, x: bind(constants)(x), home, axes)
    return partial(function, list(constants))


def _bind_density(bind: Any, home: Home, axes: tuple, constants: Sequence[Any]) -> Callable:
    # A `custom_vmap` has no reverse mode, so the gradient is taken inside it.
    both = _over_chains(lambda constants, x: value_and_gradient(bind(constants), x), home, axes)
    return with_known_gradient(both, list(constants))


def _over_chains(
    function: _OfConstantsAndPosition, home: Home, axes: tuple[Hashable, ...]
) -> _OfConstantsAndPosition:
    """The same function of one position, whose batches are split along `axes`."""

    @custom_vmap
    def of_rows(constants: Sequence[Any], positions: PyTree) -> PyTree:
        leaves = jax.tree.leaves(positions)
        # A batch that does not divide is an inner one, which a further `vmap` will enlarge.
        of_chains = None if len(leaves[0]) % num_parts(home.mesh, axes) else axes
        of_leaves = home.input_specs or [PartitionSpec()] * len(leaves)
        with home.entered():
            positions = placed(positions, [PartitionSpec(of_chains, *x) for x in of_leaves])
            outputs = jax.vmap(partial(function, constants))(positions)
        return untyped(outputs)

    @of_rows.def_vmap
    def _(size: int, batched: list[Any], constants: Sequence[Any], positions: PyTree) -> PyTree:
        def joined(x: jax.Array, is_batched: bool) -> jax.Array:
            x = x if is_batched else jnp.broadcast_to(x, (size, *x.shape))
            return x.reshape(size * x.shape[1], *x.shape[2:])

        _, of_positions = batched  # all chains share the data
        outputs = of_rows(constants, jax.tree.map(joined, positions, of_positions))
        outputs = jax.tree.map(lambda x: x.reshape(size, len(x) // size, *x.shape[1:]), outputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    def of_one(constants: Sequence[Any], position: PyTree) -> PyTree:
        outputs = of_rows(constants, jax.tree.map(lambda x: jnp.asarray(x)[None], position))
        return jax.tree.map(lambda x: x[0], outputs)

    return of_one
