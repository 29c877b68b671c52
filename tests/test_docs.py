"""The manual's Python examples run, and every public name is documented."""

import ast
import inspect
import re
import subprocess
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import pytest
import yaml

import jpobench

ROOT = Path(__file__).parents[1]
PACKAGES = ("jpobench", "methods", "problems", "harness", "analysis")
PUBLIC = [(package, name) for package in PACKAGES for name in import_module(package).__all__]


def python_in(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE))


PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if python_in(page)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """It holds results/first, which the manual makes in its first command."""
    folder = tmp_path_factory.mktemp("manual")
    first = {"problems": "billiards", "methods": "bfgs,jpo", "sizes": 16, "seeds": 2, "out": folder / "results/first"}
    jpobench.run(**first, settings={"jpo.iterations": 20}, serial=True, quiet=True)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_python_of_a_page_runs(page, folder):
    (folder / "page.py").write_text(python_in(page))
    ended = subprocess.run([sys.executable, "page.py"], cwd=folder, capture_output=True, text=True)
    assert ended.returncode == 0 and "Failed" not in ended.stderr, ended.stderr


def test_examples_and_templates_import_only_public_names():
    files = [*ROOT.glob("examples/**/*.py"), *ROOT.glob("harness/commands/templates/*.jinja")]
    for text in [*map(python_in, PAGES), *(re.sub(r"\{\{.*?\}\}", "Name", file.read_text()) for file in files)]:
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(PACKAGES):
                assert {(node.module, alias.name) for alias in node.names} <= set(PUBLIC)
            elif isinstance(node, ast.Import):
                assert not any("." in alias.name and alias.name.startswith(PACKAGES) for alias in node.names)


@pytest.mark.parametrize(("package", "name"), PUBLIC)
def test_a_public_name_documents_its_members_and_parameters(package, name):
    value = getattr(import_module(package), name)
    members = [member for key, member in vars(value).items() if key[0] != "_"] if inspect.isclass(value) else []
    for item in (value, *members):
        if inspect.isclass(item) or isinstance(item, property):
            assert item.__doc__ and not item.__doc__.startswith(f"{name}("), item
        elif inspect.isfunction(item):
            assert item.__doc__, item
            for parameter in inspect.signature(item).parameters.keys() - {"self"}:
                assert re.search(rf"^\s*[\w*, ]*\b{parameter}\b[\w, ]*( :|$)", item.__doc__, re.MULTILINE), parameter


def test_the_version_is_the_same_everywhere():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == jpobench.__version__ == version("jpobench")
