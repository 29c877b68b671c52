"""Sphinx's settings for `make docs`. The references of the API and of the command are generated from the code."""

import subprocess
import sys
from importlib import import_module
from inspect import isclass, isfunction

from sphinx.application import Sphinx

import jpobench

PACKAGES = ("jpobench", "methods", "problems", "harness", "analysis")

project = "jpobench"
release = jpobench.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.doctest", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
default_role = "literal"
myst_heading_anchors = 4
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
doctest_global_setup = """
import contextlib, tempfile
scratch = contextlib.ExitStack()
scratch.enter_context(contextlib.chdir(scratch.enter_context(tempfile.TemporaryDirectory())))
"""
doctest_global_cleanup = "scratch.close()"


def api_reference() -> str:
    """Return a section for each package. A name that two packages offer is described under the first."""
    lines, described = [], {}
    for package in PACKAGES:
        module = import_module(package)
        lines += [package, "-" * len(package), "", module.__doc__.partition("\n\n")[0], ""]
        for name in module.__all__:
            value = getattr(module, name)
            if (first := described.setdefault(id(value), package)) != package:
                lines += [f"`{package}.{name}` is :py:obj:`{first}.{name}`.", ""]
            elif isclass(value):
                lines += [f".. autoclass:: {package}.{name}", "   :members:", ""]
            elif isfunction(value):
                lines += [f".. autofunction:: {package}.{name}", ""]
    return "\n".join(lines)


def command_reference() -> str:
    command = [sys.executable, "-m", "typer", "harness.cli", "utils", "docs", "--name", "jpobench"]
    return subprocess.check_output(command, text=True).partition("\n")[2]


def add_reference(app: Sphinx, page: str, source: list[str]) -> None:
    if generate := {"api": api_reference, "commands": command_reference}.get(page):
        source[0] += "\n" + generate()


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_reference)
