"""The manual is complete, and the code in its pages and docstrings runs."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path
from typing import Protocol

import jax
import pytest

import hmckit
from hmckit.diagnostics.checks import KINDS
from tests.marks import exhaustive

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
MANUAL = sorted(ROOT.glob("docs/**/*.md"))
PAGES = [page for page in [ROOT / "README.md", *MANUAL] if BLOCK.search(page.read_text())]
MODULES = [
    importlib.import_module(m.name) for m in pkgutil.walk_packages(hmckit.__path__, "hmckit.")
]
EXAMPLES = [test for m in MODULES for test in doctest.DocTestFinder().find(m) if test.examples]
FIT = re.compile(r"hmckit\.(sample\w*|tune)\(")
# A function raises on purpose if it has a `raise`, or calls one of the checks of arguments.
RAISES = re.compile(r"^\s+raise |(?<![a-z])require_\w+\(", re.MULTILINE)


def public_objects(module=hmckit, prefix="hmckit"):
    """Yield the full name and the value of every public function and class."""
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public_objects(value, f"{prefix}.{name}")
        elif inspect.isroutine(value) or inspect.isclass(value):
            yield f"{prefix}.{name}", value


PUBLIC = dict(public_objects())


def section(value, *titles):
    """The text under those headings of a docstring."""
    pattern = rf"^(?:{'|'.join(titles)}):\n((?:    .*\n|\n)+)"
    return "".join(re.findall(pattern, f"{inspect.getdoc(value)}\n", re.MULTILINE))


def undescribed(value, names):
    described = re.findall(r"^    \**(\w+):", section(value, "Args", "Attributes"), re.MULTILINE)
    return [f"what {name} is" for name in names if name not in described]


def gaps_of_function(function):
    signature = inspect.signature(function)
    gaps = undescribed(function, [name for name in signature.parameters if name != "self"])
    if signature.return_annotation is not None and not section(function, "Returns"):
        gaps.append("what it returns")
    if RAISES.search(inspect.getsource(function)) and not section(function, "Raises"):
        gaps.append("what it raises")
    return gaps


def gaps_of_class(cls):
    is_built_by_users = not (issubclass(cls, Warning) or Protocol in cls.__bases__)
    is_built_by_users &= cls is not hmckit.diagnostics.Summary
    gaps = undescribed(cls, inspect.signature(cls).parameters) if is_built_by_users else []
    for name in vars(cls):
        method = getattr(cls, name, None)
        if (inspect.isfunction(method) or inspect.ismethod(method)) and not name.startswith("_"):
            gaps += [f"{name}: {gap}" for gap in gaps_of_function(method)]
    return gaps


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_says_what_it_takes_returns_and_raises(name):
    value = PUBLIC[name]
    gaps = gaps_of_class(value) if inspect.isclass(value) else gaps_of_function(value)
    if ">>> " not in section(value, "Examples"):
        gaps.append("an example")
    assert gaps == []


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    listed = re.findall(r"^::: hmckit\.(\w+)$", text, re.MULTILINE)
    assert set(listed) == set(hmckit.__all__)


def test_every_page_and_notebook_is_in_the_navigation():
    listed = re.findall(r"[\w/-]+\.md$", (ROOT / "mkdocs.yml").read_text(), re.MULTILINE)
    pages = {page.relative_to(ROOT / "docs").as_posix() for page in MANUAL}
    notebooks = {f"notebooks/{path.stem}.md" for path in ROOT.glob("notebooks/*.ipynb")}
    assert set(listed) == pages | notebooks


def test_every_kind_of_finding_has_a_remedy():
    page = (ROOT / "docs/how-to/warnings.md").read_text()
    assert [kind for kind in KINDS if f"| `{kind}` |" not in page] == []


def test_the_pages_that_the_source_names_exist():
    source = "".join(path.read_text() for path in ROOT.glob("hmckit/**/*.py"))
    named = set(re.findall(r"docs/[\w/-]+\.md", source))
    assert named and [page for page in named if not (ROOT / page).exists()] == []


@pytest.fixture
def default_settings():
    """JAX's settings as a new user has them."""
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        yield


def page_case(page):
    """The pages that people copy from are slow tests. The others repeat their calls."""
    is_copied_from = page.parent.name == "how-to" or page.name in ("README.md", "all-of-hmckit.md")
    return page if is_copied_from else exhaustive(page)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page_case(page) for page in PAGES], ids=lambda page: page.relative_to(ROOT).as_posix()
)
def test_pages_run_without_a_sampling_warning(page, default_settings):
    code = "\n".join(BLOCK.findall(page.read_text()))
    exec(compile(code, str(page), "exec"), {})


def example_case(example):
    """An example that makes a whole fit repeats a call that the pages make too."""
    return exhaustive(example) if FIT.search(example.docstring.split(">>>", 1)[1]) else example


@pytest.mark.slow
@pytest.mark.parametrize(
    "example", [example_case(example) for example in EXAMPLES], ids=lambda example: example.name
)
def test_docstrings_print_what_they_say(example, default_settings):
    example.globs = {"__name__": "__main__"}  # so an example must import all that it uses
    assert doctest.DocTestRunner().run(example).failed == 0
