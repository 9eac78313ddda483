"""Every snippet in the README, the manual and the docstrings runs, in JAX's default precision."""

import doctest
import importlib
import pkgutil
import re

import matplotlib
import matplotlib.pyplot
import pytest
from support import ROOT, python

import smdb_jax

pytestmark = pytest.mark.usefixtures("float32", "third_party")
matplotlib.use("agg")

PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]
DOCTESTS = [
    test
    for module in pkgutil.walk_packages(smdb_jax.__path__, "smdb_jax.")
    for test in doctest.DocTestFinder().find(importlib.import_module(module.name))
    if test.examples
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    """The blocks of a page run in order, and check themselves with `assert`."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    exec(compile(code, page.name, "exec"), {})
    matplotlib.pyplot.close("all")


@pytest.mark.parametrize("test", DOCTESTS, ids=lambda test: test.name)
def test_docstring(test):
    assert doctest.DocTestRunner().run(test).failed == 0


def test_import_loads_no_extra_and_starts_no_device():
    code = "import sys, smdb_jax; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = python("-c", code, JAX_PLATFORMS="no_such_platform").split()
    assert "smdb_jax" in loaded
    assert not {"tqdm", "matplotlib", "sklearn", "flax", "scipy", "optimistix"} & set(loaded)
