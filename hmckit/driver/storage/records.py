"""Any pytree as JSON and numbered arrays, and back. Reading one imports nothing."""

import collections
import dataclasses
import inspect
import sys
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hmckit.base import Params, PyTree, State
from hmckit.diagnostics.checks import Finding
from hmckit.diagnostics.streaming import Moments
from hmckit.dynamics import maps, metrics
from hmckit.trees import leaf_name

# The names on the left, and the fields, are part of the format. The classes' names are not.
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
}
_NAMES = {record: name for name, record in RECORDS.items()}
_CONTAINERS = {"list": list, "tuple": tuple, "dict": dict}
_stand_ins: dict[str, Any] = {}


def encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """How `value` nests, for JSON. Its arrays are added to `arrays`."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _encode_array(value, arrays)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in _CONTAINERS.values():
        items = value.items() if isinstance(value, dict) else value
        return {type(value).__name__: [encode(x, arrays) for x in items]}
    if jax.tree_util.all_leaves([value]):
        raise TypeError(
            f"A {type(value).__name__} cannot be saved, as it is not an array or a pytree. "
            "Use a named tuple, or register the class with jax.tree_util."
        )
    fields = {name: encode(x, arrays) for name, x in _children(value)[0].items()}
    if type(value) in _NAMES:
        return {_NAMES[type(value)]: fields}
    return {"node": {"fields": fields, **_describe_class(value, fields)}}


def decode(node: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The inverse of `encode`. The warm-up's records in formats 1 and 2 become dicts."""
    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    if kind in ("array", "scalar"):
        array = _decode_array(content, arrays)
        return array if kind == "array" else array[()]
    if kind == "key":
        return jax.random.wrap_key_data(decode(content[0], arrays), impl=content[1])
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](decode(x, arrays) for x in content)
    if kind == "node":
        fields = {name: decode(x, arrays) for name, x in content["fields"].items()}
        return _instance(content["class"], fields, content["static"])
    return RECORDS.get(kind, dict)(**{name: decode(x, arrays) for name, x in content.items()})


def with_classes(saved: PyTree, template: PyTree) -> PyTree:
    """`saved`, with each stand-in replaced by the class that the template has in its place."""
    if not any(map(_is_stand_in, jax.tree.leaves(saved, is_leaf=_is_stand_in))):
        return saved
    ours, _ = _children(saved)
    theirs, structure = _children(template)
    if not ours or ours.keys() != theirs.keys():
        return saved
    return structure.unflatten([with_classes(ours[name], x) for name, x in theirs.items()])


def fitted(saved: PyTree, template: PyTree) -> PyTree:
    """The saved leaves in the template's structure, or a `LookupError` if they do not fit it.

    Where the template is empty, as None is, anything fits.
    """
    if not jax.tree.leaves(template):
        return saved
    ours, _ = _children(saved)
    theirs, structure = _children(template)
    if saved is None or ours.keys() != theirs.keys():
        raise LookupError
    if theirs:
        return structure.unflatten([fitted(ours[name], x) for name, x in theirs.items()])
    if np.shape(saved) != np.shape(template):
        raise LookupError
    return saved


def plain(tree: PyTree) -> PyTree:
    """The tree if it has only built-in containers, and otherwise its leaves by name."""
    if _is_plain(tree):
        return tree
    return {leaf_name(path): x for path, x in jax.tree.leaves_with_path(tree)}


def _is_plain(node: Any) -> bool:
    if type(node) in _CONTAINERS.values():
        return all(map(_is_plain, node.values() if isinstance(node, dict) else node))
    return node is None or jax.tree_util.all_leaves([node])


def _encode_array(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return {
            "key": [encode(jax.random.key_data(value), arrays), str(jax.random.key_impl(value))]
        }
    kind = "scalar" if isinstance(value, np.generic) else "array"
    name = str(len(arrays))
    array = np.asarray(value)
    if array.dtype.hasobject:
        raise TypeError("An array of Python objects cannot be saved. Convert it to numbers.")
    if array.dtype.type.__module__ == "numpy":
        arrays[name] = array
        return {kind: name}
    arrays[name] = array.view(f"u{array.itemsize}")  # NumPy's files cannot name bfloat16 or float8
    return {kind: [name, array.dtype.name]}


def _decode_array(content: Any, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    if isinstance(content, list):
        return arrays[content[0]].view(jnp.dtype(content[1]))
    array = arrays[content]
    return array.view(jnp.bfloat16) if array.dtype == "V2" else array  # as format 2 left it


def _children(node: Any) -> tuple[dict[str, Any], Any]:
    """A node's children by name, of which a leaf has none, and what puts them together."""
    pairs, structure = jax.tree.flatten_with_path(node, is_leaf=lambda x: x is not node)
    names = [str(getattr(path[0], "name", path[0])) for path, _ in pairs if path]
    names = node._saved_fields if _is_stand_in(node) else names
    return {name: child for name, (_, child) in zip(names, pairs, strict=False)}, structure


def _describe_class(node: Any, fields: Mapping[str, Any]) -> dict[str, Any]:
    """Its name, and those static fields of a dataclass that JSON holds exactly."""
    if _is_stand_in(node):
        return node._saved_class
    names = [f.name for f in dataclasses.fields(node)] if dataclasses.is_dataclass(node) else []
    static = {name: getattr(node, name) for name in names if name not in fields}
    static = {k: x for k, x in static.items() if x is None or type(x) in (bool, int, float, str)}
    return {"class": f"{type(node).__module__}:{type(node).__qualname__}", "static": static}


def _instance(path: str, fields: dict[str, Any], static: dict[str, Any]) -> Any:
    """Of the user's class if that is imported and has these fields, or else of a stand-in."""
    module, _, name = path.partition(":")
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        found = inspect.getattr_static(found, part, None)
    if isinstance(found, type):  # its constructor is not called: a file must run no code
        if issubclass(found, tuple) and getattr(found, "_fields", None) == tuple(fields):
            return tuple.__new__(found, fields.values())
        names = (
            {f.name for f in dataclasses.fields(found)} if dataclasses.is_dataclass(found) else 0
        )
        if names == {*fields, *static}:
            instance: Any = object.__new__(found)
            for field, value in (fields | static).items():
                object.__setattr__(instance, field, value)
            return instance
    return _stand_in(path, tuple(fields), static)(*fields.values())


def _stand_in(path: str, fields: tuple[str, ...], static: dict[str, Any]) -> Any:
    """A named tuple with the fields of a class that is not at hand."""
    key = repr((path, fields, static))
    if key not in _stand_ins:
        base = collections.namedtuple("StandIn", fields, rename=True)  # type: ignore[misc]
        saved = {"_saved_fields": fields, "_saved_class": {"class": path, "static": static}}
        name = path.replace(":", ".").rpartition(".")[2]
        _stand_ins[key] = type(name, (base,), static | saved)
    return _stand_ins[key]


def _is_stand_in(node: Any) -> bool:
    return hasattr(type(node), "_saved_fields")
