"""Any pytree as JSON and numbered arrays, and back.

In the JSON, a number, a string or None is itself. All else is a dict with one key, which says
what kind of thing it holds: an array, a container, one of `RECORDS`, or a "node" of another class.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.base import Params, PyTree, State
from hmckit.diagnostics.checks import Finding
from hmckit.diagnostics.streaming import Moments
from hmckit.driver.storage import nodes
from hmckit.dynamics import maps, metrics
from hmckit.dynamics.maps import bases, grid_layer
from hmckit.trees import leaf_name

# hmckit's own named tuples. The names on the left, and each record's fields, are part of the
# format. A class itself may be renamed or moved.
RECORDS: dict[str, Any] = {
    "Params": Params,
    "State": State,
    "Moments": Moments,
    "Finding": Finding,
    "Diagonal": metrics.Diagonal,
    "Dense": metrics.Dense,
    "LowRank": metrics.LowRank,
    "Straightened": metrics.Straightened,
    "DenseLayer": maps.DenseLayer,
    "SparseLayer": maps.SparseLayer,
    "JointLayer": maps.JointLayer,
    "SplineLayer": maps.SplineLayer,
    "Warp": maps.Warp,
    "Precision": maps.Precision,
    "GridLayer": maps.GridLayer,
    "Rescaling": grid_layer.Rescaling,
    "Stretch": bases.Stretch,
    "MatrixBasis": bases.MatrixBasis,
    "FourierBasis": bases.FourierBasis,
}
_NAMES = {record: name for name, record in RECORDS.items()}


def encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """How `value` nests, for JSON. Its arrays are added to `arrays`."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _encode_array(value, arrays)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if nodes.is_container(value):
        items = value.items() if isinstance(value, dict) else value
        return {type(value).__name__: [encode(x, arrays) for x in items]}
    if nodes.is_leaf(value):
        raise TypeError(
            f"A {type(value).__name__} cannot be saved, as it is not an array or a pytree. "
            "Use a named tuple, or register the class with jax.tree_util."
        )
    fields = {name: encode(x, arrays) for name, x in nodes.children_of(value).items()}
    if type(value) in _NAMES:
        return {_NAMES[type(value)]: fields}
    return {"node": {"fields": fields, **nodes.describe_class(value)}}


def decode(encoded: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The value that `encode` was given."""
    if not isinstance(encoded, dict):
        return encoded
    ((kind, content),) = encoded.items()
    if kind == "array":
        return _decode_array(content, arrays)
    if kind == "scalar":
        return _decode_array(content, arrays)[()]
    if kind == "key":
        words, implementation = content
        return jax.random.wrap_key_data(decode(words, arrays), impl=implementation)
    if kind in nodes.CONTAINERS:
        return nodes.CONTAINERS[kind](decode(x, arrays) for x in content)
    if kind == "node":
        fields = _decode_fields(content["fields"], arrays)
        return nodes.build(content["class"], fields, content["static"])
    # Formats 1 and 2 had further records, for the warm-up. Those become dicts.
    record = RECORDS.get(kind, dict)
    return record(**_decode_fields(content, arrays))


def with_classes(saved: PyTree, template: PyTree) -> PyTree:
    """`saved`, with each stand-in replaced by the class that the template has in its place."""
    if not any(map(nodes.is_stand_in, jax.tree.leaves(saved, is_leaf=nodes.is_stand_in))):
        return saved
    have = nodes.children_of(saved)
    wanted = nodes.children_of(template)
    if not have or have.keys() != wanted.keys():
        return saved
    children = [with_classes(have[name], child) for name, child in wanted.items()]
    return nodes.with_children(template, children)


def fitted(saved: PyTree, template: PyTree) -> PyTree:
    """The saved leaves in the template's structure, or a `LookupError` if they do not fit it.

    They fit if the names and shapes are the same. Where the template has no leaves, as None has
    none, anything fits.
    """
    if not jax.tree.leaves(template):
        return saved
    have = nodes.children_of(saved)
    wanted = nodes.children_of(template)
    if saved is None or have.keys() != wanted.keys():
        raise LookupError
    if wanted:
        children = [fitted(have[name], child) for name, child in wanted.items()]
        return nodes.with_children(template, children)
    if np.shape(saved) != np.shape(template):
        raise LookupError
    return saved


def plain(tree: PyTree) -> PyTree:
    """The tree if it has only lists, tuples and dicts, and otherwise a dict of its leaves."""
    if _is_plain(tree):
        return tree
    return {leaf_name(path): x for path, x in jax.tree.leaves_with_path(tree)}


def _is_plain(node: Any) -> bool:
    if nodes.is_container(node):
        children = node.values() if isinstance(node, dict) else node
        return all(map(_is_plain, children))
    return node is None or nodes.is_leaf(node)


def _encode_array(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        words = encode(jax.random.key_data(value), arrays)
        return {"key": [words, str(jax.random.key_impl(value))]}
    kind = "scalar" if isinstance(value, np.generic) else "array"
    name = str(len(arrays))
    array = np.asarray(value)
    if array.dtype.hasobject:
        raise TypeError("An array of Python objects cannot be saved. Convert it to numbers.")
    if array.dtype.type.__module__ == "numpy":
        arrays[name] = array
        return {kind: name}
    # NumPy's files cannot name bfloat16 or float8, so their bits are stored as unsigned integers.
    arrays[name] = array.view(f"u{array.itemsize}")
    return {kind: [name, array.dtype.name]}


def _decode_array(content: Any, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    if isinstance(content, list):
        name, dtype = content
        return arrays[name].view(jnp.dtype(dtype))
    array = arrays[content]
    if array.dtype == "V2":  # format 2 left bfloat16 to NumPy, which stored it as two raw bytes
        return array.view(jnp.bfloat16)
    return array


def _decode_fields(fields: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    return {name: decode(x, arrays) for name, x in fields.items()}
