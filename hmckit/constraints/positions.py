"""Match constraints to the leaves of a position, and map it to free space and back."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.base import LogDensity, Numeric, PyTree
from hmckit.constraints.supports import Constraint
from hmckit.trees import as_floats, leaf_name, namespace


@dataclass(frozen=True)
class Resolved:
    """The normal form of `constraints`: one entry for each leaf. It can key a cache."""

    leaves: tuple[Constraint | None, ...]


def resolve(constraints: Any, position: PyTree) -> Resolved:
    """Match `constraints` to the leaves of a position in the user's space, and check shapes."""
    matches = _match(constraints, position)
    for (path, leaf), constraint in zip(jax.tree.leaves_with_path(position), matches, strict=True):
        if constraint is not None and not constraint.fits(np.shape(leaf)):
            is_item = path and isinstance(path[-1], jax.tree_util.SequenceKey)
            raise ValueError(
                f"{leaf_name(path)} has shape {np.shape(leaf)}, but under {constraint} it must "
                f"{constraint.requirement}."
                + (" A list is a pytree: use np.array for a vector." if is_item else "")
            )
    return Resolved(matches)


def _match(constraints: Any, tree: PyTree) -> tuple[Constraint | None, ...]:
    """Each leaf's constraint: the one given for it, or else for its nearest ancestor."""
    if isinstance(constraints, Resolved):
        return constraints.leaves
    paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
    nodes: dict[str, set[tuple[Any, ...]]] = {}
    for path, _ in jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is None):
        for node in [path[: i + 1] for i in range(len(path))] or [path]:
            nodes.setdefault(leaf_name(node), set()).add(node)

    given: dict[tuple[Any, ...], Constraint | None] = {}
    for path, constraint in _entries(constraints, ()):
        name = leaf_name(path)
        found = nodes.get(name, set()) if path else {()}
        if len(found) != 1:
            raise ValueError(
                f"constraints names {name!r}, which is {'ambiguous' if found else 'not'} in the "
                f"position. Its leaves are {', '.join(map(leaf_name, paths))}."
            )
        if given.setdefault(next(iter(found)), constraint) != constraint:
            raise ValueError(f"constraints gives {name!r} two different constraints. Keep one.")
    ancestors = ([path[:i] for i in range(len(path), -1, -1)] for path in paths)
    return tuple(next((given[node] for node in line if node in given), None) for line in ancestors)


def _entries(spec: Any, path: tuple[Any, ...]) -> Iterator[tuple[Any, Constraint | None]]:
    """The paths and constraints in a spec. JAX cannot flatten a dict of mixed keys by itself."""
    if spec is None or isinstance(spec, Constraint):
        yield path, spec
    elif isinstance(spec, Mapping):
        for key, child in spec.items():
            yield from _entries(child, (*path, jax.tree_util.DictKey(key)))
    else:
        for step, child in jax.tree.leaves_with_path(spec, is_leaf=lambda node: node is not spec):
            if not step:
                raise TypeError(
                    f"constraints has {spec!r} for {leaf_name(path)}. Use None or a constraint, "
                    "such as hmckit.constraints.positive or hmckit.constraints.interval(0, 1)."
                )
            yield from _entries(child, path + step)


def unconstrain(position: PyTree, constraints: Any) -> PyTree:
    """Map a position to free space. Outside `jit`, one not inside its support is an error.

    Leaves may have leading batch axes. NumPy arrays and numbers give NumPy arrays.
    """
    position = as_floats(position)
    leaves, structure = jax.tree.flatten_with_path(position)
    pairs = zip(leaves, resolve(constraints, position).leaves, strict=True)
    free = [x if c is None else _checked_inverse(c, x, leaf_name(path)) for (path, x), c in pairs]
    return jax.tree.unflatten(structure, free)


def _checked_inverse(constraint: Constraint, leaf: Numeric, name: str) -> Numeric:
    try:
        value = np.asarray(leaf)
    except jax.errors.TracerArrayConversionError:
        return constraint.inverse(leaf)
    with np.errstate(all="ignore"):
        free = np.asarray(constraint.inverse(value))
    if not (np.isfinite(free).all() and constraint.equalities_hold(value)):
        raise ValueError(
            f"{name} is outside its support or on its edge. Under {constraint} it must "
            f"{constraint.requirement}, but it is {np.array2string(value, threshold=20)}."
        )
    return namespace(leaf).asarray(free)


def constrain(free: PyTree, constraints: Any) -> PyTree:
    """Map from free space back to the user's. Leaves are NumPy or JAX, with any batch axes."""
    return _forward(free, constraints)[0]


def _forward(free: PyTree, constraints: Any) -> tuple[PyTree, list[Numeric]]:
    leaves, structure = jax.tree.flatten(free)
    log_jacobians = []
    for i, (leaf, constraint) in enumerate(zip(leaves, _match(constraints, free), strict=True)):
        if constraint is not None:
            is_float = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
            with np.errstate(all="ignore"):
                leaves[i], term = constraint.forward(leaf if is_float else as_floats(leaf))
            log_jacobians.append(term)
    return jax.tree.unflatten(structure, leaves), log_jacobians


def wrap(logdensity: LogDensity, constraints: Any) -> LogDensity:
    """The log density in free space, log Jacobian included, called as `f(free, *args)`.

    Examples:
        >>> from hmckit.constraints import positive, unconstrain, wrap
        >>> free_logdensity = wrap(lambda x: -x["rate"], {"rate": positive})
        >>> free = unconstrain({"rate": 2.0}, {"rate": positive})
        >>> print(free_logdensity(free).round(3))  # −2 + log 2
        -1.307
    """

    def free_logdensity(free: PyTree, *args: Any) -> Numeric:
        position, log_jacobians = _forward(free, constraints)
        return sum(log_jacobians, start=logdensity(position, *args))

    return free_logdensity
