"""Take one node of a pytree apart, and build it again from what a file says of it.

A file names a node's class, but may come from anyone. So reading imports nothing, calls no
constructor, and builds only classes that are pytree nodes. In place of any other class it gives
a stand-in: a named tuple with the same fields.
"""

import collections
import dataclasses
import inspect
import sys
from typing import Any

import jax
from jax.tree_util import PyTreeDef

CONTAINERS = {"list": list, "tuple": tuple, "dict": dict}
_EXACT_IN_JSON = (type(None), bool, int, float, str)
_stand_ins: dict[str, type] = {}  # made once each, so that equal files give equal structures


def is_leaf(value: Any) -> bool:
    return jax.tree_util.all_leaves([value])


def is_container(node: Any) -> bool:
    """Whether it is exactly a list, a tuple or a dict."""
    return type(node) in CONTAINERS.values()


def is_stand_in(node: Any) -> bool:
    return hasattr(type(node), "_saved_fields")


def children_of(node: Any) -> dict[str, Any]:
    """A node's children by name. A leaf has none."""
    if is_stand_in(node):  # a named tuple may have had to rename them
        return dict(zip(node._saved_fields, node, strict=True))
    children = {}
    for path, child in jax.tree.leaves_with_path(node, is_leaf=lambda x: x is not node):
        if path:
            (key,) = path
            children[str(getattr(key, "name", key))] = child
    return children


def with_children(node: Any, children: list[Any]) -> Any:
    """A node like this one, with other children in the order of `children_of`."""
    return _one_level(node).unflatten(children)


def static_data(node: Any) -> Any:
    """What a node holds apart from its children, such as a dataclass's static fields."""
    if is_stand_in(node):
        return node._saved_class["static"] or None
    if dataclasses.is_dataclass(node):
        return _static_fields(node) or None
    node_data = _one_level(node).node_data()
    assert node_data is not None
    _, auxiliary = node_data
    return auxiliary


def describe_class(node: Any) -> dict[str, Any]:
    """The name of its class, and those static fields of a dataclass that JSON holds exactly."""
    if is_stand_in(node):
        return node._saved_class
    static = _static_fields(node) if dataclasses.is_dataclass(node) else {}
    return {
        "class": f"{type(node).__module__}:{type(node).__qualname__}",
        "static": {name: x for name, x in static.items() if type(x) in _EXACT_IN_JSON},
    }


def build(class_name: str, children: dict[str, Any], static: dict[str, Any]) -> Any:
    """An instance of the class if it is an imported pytree node with these fields, or a stand-in.

    `class_name` and `static` are from `describe_class`.
    """
    found = _imported_class(class_name)
    if found is not None and _is_named_tuple(found, tuple(children)):
        return tuple.__new__(found, children.values())
    if found is not None and _is_registered_dataclass(found, {*children, *static}):
        instance: Any = object.__new__(found)
        for name, value in (children | static).items():
            object.__setattr__(instance, name, value)  # this works on a frozen one too
        return instance
    return _stand_in(class_name, tuple(children), static)(*children.values())


def _one_level(node: Any) -> PyTreeDef:
    """The node's structure, with each child taken as a leaf."""
    return jax.tree.structure(node, is_leaf=lambda x: x is not node)


def _static_fields(node: Any) -> dict[str, Any]:
    children = children_of(node)
    names = [field.name for field in dataclasses.fields(node) if field.name not in children]
    return {name: getattr(node, name, None) for name in names}


def _imported_class(class_name: str) -> Any:
    """The class, or None. No `__getattr__` runs, since a lazy module's would import more."""
    module, _, qualified_name = class_name.partition(":")
    found = sys.modules.get(module)
    for part in qualified_name.split("."):
        found = inspect.getattr_static(found, part, None)
    return found if issubclass(type(found), type) else None


def _is_named_tuple(cls: type, fields: tuple[str, ...]) -> bool:
    """JAX takes every named tuple for a node, though nobody registered it.

    So one with a `__del__`, which would run on the file's values, does not count.
    """
    if not issubclass(cls, tuple) or hasattr(cls, "__del__"):
        return False
    return getattr(cls, "_fields", None) == fields


def _is_registered_dataclass(cls: type, fields: set[str]) -> bool:
    if not dataclasses.is_dataclass(cls) or not _is_registered(cls):
        return False
    return {field.name for field in dataclasses.fields(cls)} == fields


def _is_registered(cls: type) -> bool:
    """Ask JAX about the class. An instance made only to ask would have its `__del__` run."""
    if hasattr(jax.tree_util, "is_tree_node"):
        return jax.tree_util.is_tree_node(cls)
    try:  # JAX 0.8 lacks that function, but refuses to make a structure of an unknown class
        PyTreeDef.from_node_data_and_children(jax.tree_util.default_registry, (cls, None), [])
    except RuntimeError:
        return False
    return True


def _stand_in(class_name: str, fields: tuple[str, ...], static: dict[str, Any]) -> type:
    """A named tuple that remembers which class it stands for, and can be saved as that again."""
    key = repr((class_name, fields, static))
    if key not in _stand_ins:
        base = collections.namedtuple("StandIn", fields, rename=True)  # type: ignore[misc]
        # A file must not set a special method, such as `__new__` or `__del__`.
        attributes = {name: x for name, x in static.items() if not name.startswith("__")}
        attributes["_saved_fields"] = fields
        attributes["_saved_class"] = {"class": class_name, "static": static}
        short_name = class_name.replace(":", ".").rpartition(".")[2]
        _stand_ins[key] = type(short_name, (base,), attributes)
    return _stand_ins[key]
