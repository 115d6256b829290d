"""The direction of imports, and the public names."""

import ast
import collections
import graphlib
import inspect
import subprocess
import sys
from pathlib import Path
from typing import Protocol

import hmckit

PACKAGE = Path(hmckit.__file__).parent
PINNED = Path(__file__).with_name("public_names.txt")
# A package may import those of earlier layers, and not its neighbours.
LAYERS = [
    {"base", "fences", "version"},
    {"meshes", "transfers"},
    {"protocols", "static", "trees", "validate"},
    {"control", "parts"},
    {"dynamics"},
    {"targets", "diagnostics", "tracing"},
    {"constraints", "kernels", "adapt"},
    {"importance", "engine", "grids"},
    {"tempering"},
    {"driver"},
    {"interop"},
]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    layer = {name: i for i, names in enumerate(LAYERS) for name in names}
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imported(path):
            if name.startswith("hmckit.") and (other := name.split(".")[1]) != own:
                assert layer[other] < layer[own], f"{path} imports {name}"


def test_the_citation_is_of_this_version():
    citation = (Path(__file__).parents[1] / "CITATION.cff").read_text()
    assert f"version: {hmckit.__version__}" in citation.splitlines()


def test_no_folders_or_modules_import_each_other():
    modules = {}
    for path in PACKAGE.rglob("*.py"):
        if path.name != "__init__.py":
            modules[".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)] = path
    for depth in (3, 9):  # the folders of a package, and single modules
        graph = collections.defaultdict(set)
        for own, path in modules.items():
            found = {x for name in imported(path) for x in (name, name.rpartition(".")[0])}
            ours, *theirs = (".".join(x.split(".")[:depth]) for x in (own, *found & set(modules)))
            graph[ours] |= set(theirs) - {ours}
        graphlib.TopologicalSorter(graph).prepare()


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")]
    names = [x.name for tree in trees for x in tree.body if isinstance(x, ast.ClassDef)]
    assert [x for x, count in collections.Counter(names).items() if count > 1 and x[0] != "_"] == []


def test_each_assignment_has_its_own_line():
    packed = []
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            sides = [node.targets[0], node.value] if isinstance(node, ast.Assign) else [None]
            if all(isinstance(side, ast.Tuple) for side in sides):
                packed.append(f"{path.name}:{node.lineno}")
    assert packed == []


def test_importing_loads_nothing_slow():
    slow = "{'optax', 'scipy', 'tqdm', 'arviz', 'numpyro'}"
    code = "import sys, jax; before = set(sys.modules); import hmckit\n"
    code += f"print({slow} & set(sys.modules) - before)"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=PACKAGE.parent, text=True)
    assert output.strip() == "set()"


def describe(name, value):
    """A line for a public name: its parameters, their kinds and any plain defaults."""
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif inspect.isclass(value) and Protocol in value.__bases__:
        yield f"{name}: {', '.join(x for x in vars(value) if not x.startswith('_'))}"
    elif inspect.isroutine(value) or (inspect.isclass(value) and not issubclass(value, Warning)):
        parameters = [
            p.replace(annotation=p.empty, default=p.default if is_plain(p.default) else ...)
            for p in inspect.signature(value).parameters.values()
        ]
        yield f"{name}{inspect.Signature(parameters)}".replace("Ellipsis", "...")
    else:
        yield name


def is_plain(default):
    return default in (inspect.Parameter.empty, None, ()) or type(default) in (
        bool,
        int,
        float,
        str,
    )


def public_names():
    members = {
        "Result": (hmckit.Result, "summary to_arviz save load map flags"),
        "Kernel": (hmckit.Kernel, "with_traits"),
        "Sampler": (hmckit.Sampler, "build"),
        "recipe()": (type(hmckit.recipe("hmc")), "build"),
        "Tempered": (hmckit.tempering.Tempered, "build"),
    }
    lines = []
    for owner, (cls, names) in members.items():
        for name in names.split():
            lines += describe(f"{owner}.{name}", getattr(cls, name))
    return [*describe("hmckit", hmckit), *lines]


def test_public_names_and_signatures_are_pinned():
    """Add a line to the file for a new name. A line that is there is a promise to users."""
    assert public_names() == PINNED.read_text().splitlines()
