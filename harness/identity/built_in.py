"""The parts of jpobench that have a version, read from their source so that torch is not imported."""

import ast
from dataclasses import dataclass
from functools import lru_cache

from analysis.loading.identity import MEASUREMENT
from harness.identity.sources import CATALOGS, Reader, installed

MEASURING_MODULE = "harness.cell.measure"
SOLVE = "methods.solve"


@dataclass(frozen=True)
class Part:
    module: str
    class_name: str
    """Empty for the measurement and for `methods.solve`, whose modules have a VERSION."""
    file: str
    version: int


@lru_cache(maxsize=4)
def parts(reader: Reader) -> dict[str, Part]:
    homes = {MEASUREMENT: MEASURING_MODULE, SOLVE: "methods.fitting.solve"}
    for catalog in CATALOGS:
        homes |= reader.catalog(catalog)
    return {name: _part(reader, *home.split(":")) for name, home in homes.items()}


def _part(reader: Reader, module: str, class_name: str = "") -> Part:
    source = installed(module)
    if source is None:
        raise FileNotFoundError(f"the source of {module} cannot be found")
    body = reader.tree(source).body
    body = next((node.body for node in body if isinstance(node, ast.ClassDef) and node.name == class_name), body)
    for statement in body:
        match statement:
            case ast.Assign([ast.Name("version" | "VERSION")], ast.Constant(int(version))):
                return Part(module, class_name, source.file, version)
    return Part(module, class_name, source.file, 1)
