"""Match constraints to the parts of a position, and carry it to free space and back.

A *part* is what one constraint acts on: a leaf, or the whole subtree that a bijection covers.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.base import LogDensity, Numeric, PyTree
from hmckit.constraints.bijections import Bijection, TracedBijection
from hmckit.constraints.supports import Constraint
from hmckit.trees import as_floats, leaf_name, namespace

_Path: TypeAlias = tuple[Any, ...]
_Given: TypeAlias = Constraint | Bijection | None


@dataclass(frozen=True)
class Resolved:
    """The normal form of `constraints`: one entry for each leaf. It can key a cache.

    A bijection that covers a subtree is the entry of every leaf in it.
    """

    leaves: tuple[Constraint | TracedBijection | None, ...]

    def __post_init__(self) -> None:
        for entry in self.leaves:
            if not isinstance(entry, TracedBijection):
                continue
            num_covered = sum(other is entry for other in self.leaves)
            if num_covered != len(entry.value_layout.shapes):
                raise ValueError(
                    f"The bijection for {entry.name} covers a variable that a Gibbs update sets. "
                    "Put the other variables in a subtree, and give the bijection for that."
                )


class _Part(NamedTuple):
    path: _Path
    content: PyTree
    constraint: Constraint | Bijection | TracedBijection | None


def resolve(constraints: Any, position: PyTree) -> Resolved:
    """Match `constraints` to the leaves of a position in the user's space, and check shapes."""
    entries: list[Constraint | TracedBijection | None] = []
    parts, _ = _split(constraints, position)
    for index, (path, content, constraint) in enumerate(parts):
        if isinstance(constraint, Bijection):
            # A number's dtype depends on the other leaves, so the whole position is converted.
            float_parts, _ = _split(constraints, as_floats(position))
            constraint = TracedBijection.of(constraint, path, float_parts[index].content)
        elif isinstance(constraint, Constraint):
            _require_fit(constraint, path, np.shape(content))
        entries += [constraint] * len(jax.tree.leaves(content))
    return Resolved(tuple(entries))


def _require_fit(constraint: Constraint, path: _Path, shape: tuple[int, ...]) -> None:
    if constraint.fits(shape):
        return
    message = (
        f"{leaf_name(path)} has shape {shape}, but under {constraint} it must "
        f"{constraint.requirement}."
    )
    if path and isinstance(path[-1], jax.tree_util.SequenceKey):
        message += " A list is a pytree: use np.array for a vector."
    raise ValueError(message)


def _split(constraints: Any, tree: PyTree) -> tuple[list[_Part], Any]:
    """The parts of a position, each with its constraint, and the structure that joins them."""
    if isinstance(constraints, Resolved):
        covered = {x.path for x in constraints.leaves if isinstance(x, TracedBijection)}
    else:
        given = _given_by_node(constraints, tree)
        covered = {path for path, x in given.items() if isinstance(x, Bijection)}

    def is_covered(path: _Path, node: PyTree) -> bool:
        return path in covered and bool(jax.tree.leaves(node))

    nodes, structure = jax.tree.flatten_with_path(tree, is_covered, is_leaf_takes_path=True)
    if not isinstance(constraints, Resolved):
        return [_Part(path, node, _nearest(given, path)) for path, node in nodes], structure
    parts = []
    first_leaf = 0
    for path, node in nodes:
        parts.append(_Part(path, node, constraints.leaves[first_leaf]))
        first_leaf += len(jax.tree.leaves(node))
    return parts, structure


def _nearest(given: Mapping[_Path, _Given], path: _Path) -> _Given:
    """The constraint that is given for a node, or else for its nearest ancestor."""
    for depth in range(len(path), -1, -1):
        if path[:depth] in given:
            return given[path[:depth]]
    return None


def _given_by_node(constraints: Any, tree: PyTree) -> dict[_Path, _Given]:
    """The path in `tree` of each node that `constraints` names, with what it gives for it."""
    nodes = _nodes_by_name(tree)
    given: dict[_Path, _Given] = {}
    for path, constraint in _entries(constraints, ()):
        name = leaf_name(path)
        found = nodes.get(name, set()) if path else {()}
        if len(found) != 1:
            leaf_names = (leaf_name(path) for path, _ in jax.tree.leaves_with_path(tree))
            raise ValueError(
                f"constraints names {name!r}, which is {'ambiguous' if found else 'not'} in the "
                f"position. Its leaves are {', '.join(leaf_names)}."
            )
        (node,) = found
        if given.setdefault(node, constraint) != constraint:
            raise ValueError(f"constraints gives {name!r} two different constraints. Keep one.")

    for node in given:
        if any(isinstance(given.get(node[:depth]), Bijection) for depth in range(len(node))):
            raise ValueError(
                f"constraints names {leaf_name(node)!r}, which a bijection already covers. "
                "Remove that entry, and let the bijection's own functions constrain it."
            )
    return given


def _nodes_by_name(tree: PyTree) -> dict[str, set[_Path]]:
    """The paths of all leaves and subtrees. Two can share a name, if a key has a dot in it."""
    nodes: dict[str, set[_Path]] = {}
    for path, _ in jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is None):
        ancestors = [path[:depth] for depth in range(1, len(path))]
        for node in [*ancestors, path]:
            nodes.setdefault(leaf_name(node), set()).add(node)
    return nodes


def _entries(spec: Any, path: _Path) -> Iterator[tuple[_Path, _Given]]:
    """The paths and constraints in a spec. JAX cannot flatten a dict of mixed keys by itself."""
    if spec is None or isinstance(spec, Constraint | Bijection):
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
    """Carry a position to free space, where a sampler moves.

    Args:
        position: A pytree. Its leaves may have leading batch axes, unless a `bijection` covers
            them.
        constraints: The constraints, as given to `sample`.

    Returns:
        The free position. NumPy arrays and numbers give NumPy arrays.

    Raises:
        ValueError: If `constraints` does not fit the position or, outside `jit`, if the position is
            not strictly inside its support.

    Examples:
        >>> from hmckit.constraints import positive, unconstrain
        >>> print(unconstrain({"rate": 1.0}, {"rate": positive})["rate"])  # its logarithm
        0.0
    """
    position = as_floats(position)
    parts, structure = _split(resolve(constraints, position), position)
    free = []
    for path, content, constraint in parts:
        if isinstance(constraint, TracedBijection):
            xp = namespace(content)
            packed = constraint.checked_inverse(content)
            packed = packed if xp is np else jax.tree.map(xp.asarray, packed)
            # Only the driver resolves constraints itself, and only it needs the packed form.
            content = packed if isinstance(constraints, Resolved) else constraint.unpacked(packed)
        elif isinstance(constraint, Constraint):
            content = _checked_inverse(constraint, content, leaf_name(path))
        free.append(content)
    return structure.unflatten(free)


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
    """Carry a position from free space, where a sampler moves, back to its own space.

    Args:
        free: A pytree of NumPy or JAX arrays. They may have leading batch axes, unless a
            `bijection` covers them: use `jax.vmap` then.
        constraints: The constraints, as given to `sample`.

    Returns:
        The position, which satisfies the constraints.

    Raises:
        ValueError: If `constraints` names a leaf that is not there, or one of the wrong shape.

    Examples:
        >>> import numpy as np
        >>> from hmckit.constraints import constrain, simplex
        >>> print(constrain({"shares": np.zeros(3)}, {"shares": simplex})["shares"].round(2))
        [0.25 0.25 0.25 0.25]
    """
    position, _ = _forward(free, constraints, differentiable=False)
    return position


def _forward(free: PyTree, constraints: Any, differentiable: bool) -> tuple[PyTree, list[Numeric]]:
    """The position in the user's space, and the log Jacobian of each constraint."""
    parts, structure = _split(constraints, free)
    values = []
    log_jacobians = []
    for _, content, constraint in parts:
        if constraint is None:
            values.append(content)
            continue
        content = jax.tree.map(_as_float, content)
        if isinstance(constraint, TracedBijection):
            value, log_jacobian = constraint.forward(content, differentiable)
        elif isinstance(constraint, Bijection):
            value, log_jacobian = constraint.value_and_log_det(content)
        else:
            with np.errstate(all="ignore"):
                value, log_jacobian = constraint.forward(content)
        values.append(value)
        log_jacobians.append(log_jacobian)
    return structure.unflatten(values), log_jacobians


def _as_float(leaf: Numeric) -> Numeric:
    is_float = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
    return leaf if is_float else as_floats(leaf)


def wrap(logdensity: LogDensity, constraints: Any) -> LogDensity:
    """Turn a log density into the log density of the free position, for a kernel or `tune`.

    Args:
        logdensity: A function of the position in its own space, and of any further arguments.
        constraints: The constraints, as given to `sample`.

    Returns:
        A function `f(free, *args)`, which includes the log Jacobian.

    Examples:
        >>> from hmckit.constraints import positive, unconstrain, wrap
        >>> free_logdensity = wrap(lambda x: -x["rate"], {"rate": positive})
        >>> free = unconstrain({"rate": 2.0}, {"rate": positive})
        >>> print(free_logdensity(free).round(3))  # −2 + log 2
        -1.307
    """

    def free_logdensity(free: PyTree, *args: Any) -> Numeric:
        position, log_jacobians = _forward(free, constraints, differentiable=True)
        return sum(log_jacobians, start=logdensity(position, *args))

    return free_logdensity
