"""The manual is complete, and the code in its pages and docstrings runs."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import pytest

import hmckit
from hmckit.diagnostics.checks import KINDS

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
MANUAL = sorted(ROOT.glob("docs/**/*.md"))
PAGES = [page for page in [ROOT / "README.md", *MANUAL] if BLOCK.search(page.read_text())]
MODULES = [
    importlib.import_module(m.name) for m in pkgutil.walk_packages(hmckit.__path__, "hmckit.")
]
EXAMPLES = [test for m in MODULES for test in doctest.DocTestFinder().find(m) if test.examples]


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


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_pages_run_without_a_sampling_warning(page, default_settings):
    code = "\n".join(BLOCK.findall(page.read_text()))
    exec(compile(code, str(page), "exec"), {})


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_docstrings_print_what_they_say(example, default_settings):
    example.globs = {"hmckit": hmckit, "jax": jax, "jnp": jax.numpy, "key": jax.random.key(0)}
    assert doctest.DocTestRunner().run(example).failed == 0
