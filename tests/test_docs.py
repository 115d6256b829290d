"""The code in the README, the docs and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if BLOCK.search(p.read_text())
]
MODULES = [
    importlib.import_module(m.name) for m in pkgutil.walk_packages(hmckit.__path__, "hmckit.")
]
EXAMPLES = [test for m in MODULES for test in doctest.DocTestFinder().find(m) if test.examples]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages_run_without_a_sampling_warning(page):
    code = "\n".join(BLOCK.findall(page.read_text()))
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):  # as a new user has them
        exec(compile(code, str(page), "exec"), {})


def marked(example):
    compiles_a_warm_up = example.name == "hmckit.driver.tune.tune"
    return pytest.param(example, id=example.name, marks=[pytest.mark.slow] * compiles_a_warm_up)


@pytest.mark.parametrize("example", [marked(example) for example in EXAMPLES])
def test_docstrings_print_what_they_say(example):
    example.globs = {"hmckit": hmckit, "jax": jax, "jnp": jnp, "np": np, "key": jax.random.key(0)}
    assert doctest.DocTestRunner().run(example).failed == 0
