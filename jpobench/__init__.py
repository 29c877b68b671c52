"""A benchmark for ways to solve sets of inverse problems.

The names here come from the packages `harness`, `analysis`, `methods` and `problems`. Each is imported on first
use, so importing `jpobench` does not import torch.
"""

import sys
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # harness.identity reads these lines too, to find the files that a plug-in depends on
    from analysis import load
    from harness import run
    from jpobench.fitting import solve
    from methods import Method, Task, bundle, descend
    from problems import Draw, Parameter, Problem

__version__ = "0.2.0"
__all__ = ["Draw", "Method", "Parameter", "Problem", "Task", "bundle", "descend", "load", "run", "solve"]

_EXPORTS = {
    "analysis": ("load",),
    "harness": ("run",),
    "methods": ("Method", "Task", "bundle", "descend", "solve"),
    "problems": ("Draw", "Parameter", "Problem"),
}
_IMPORTS = {"harness": ("analysis", "methods", "problems"), "methods": ("problems",)}
"""The other packages of ours that a package imports."""
_ROOT = Path(__file__).parents[1]


def __getattr__(name: str) -> Any:
    package = next((package for package, names in _EXPORTS.items() if name in names), None)
    if package is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    _claim_for(package)
    return getattr(import_module("jpobench.fitting" if name == "solve" else package), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _claim_for(package: str) -> None:
    """Claim the names of this package and of those that it imports, and warn of each file that this hides."""
    script = getattr(sys.modules.get("__main__"), "__file__", "")
    for shadowed, file in _claim_packages([package, *_IMPORTS.get(package, ())]).items():
        if file != Path(script).resolve():
            warnings.warn(
                f"jpobench has a package called {shadowed}, so `import {shadowed}` now gives that package and not "
                f"{file}; rename yours if you want to import it",
                stacklevel=3,
            )


def _claim_packages(packages: Iterable[str] = tuple(_EXPORTS)) -> dict[str, Path]:
    """Make these names import our packages, and return the files that they would have imported otherwise.

    Raises ImportError if another module has been imported under one of the names.
    """
    shadowed = {}
    for package in packages:
        module = sys.modules.get(package)
        file = getattr(module, "__file__", None) if module else getattr(find_spec(package), "origin", None)
        if file and Path(file).resolve() == (_ROOT / package / "__init__.py").resolve():
            continue
        if module:
            raise ImportError(
                f"jpobench needs its package called {package}, but your program has imported {file or module} "
                "under that name; rename yours"
            )
        sys.meta_path.insert(0, _PackageFinder(package))
        if file:
            shadowed[package] = Path(file).resolve()
    return shadowed


@dataclass(frozen=True)
class _PackageFinder:
    """Finds one of our packages beside this one, whatever comes earlier on the import path."""

    package: str

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return PathFinder.find_spec(name, [str(_ROOT)]) if name == self.package else None
