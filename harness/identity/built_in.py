"""The versioned parts of jpobench. Their versions are read from their source, so that torch is not imported."""

import ast
from dataclasses import dataclass
from functools import lru_cache

from analysis.loading.identity import MEASUREMENT, RESTARTS
from harness.identity.sources import CATALOGS, SourceReader, our_source

MEASURING_MODULE = "harness.cell.measure"
RESTARTS_MODULE = "methods.restarts"
SOLVE = "methods.solve"


@dataclass(frozen=True)
class Part:
    """A built-in problem or method. The measurement, the restarts and `methods.solve` are parts with no class."""

    module: str
    class_name: str
    file: str
    version: int


@lru_cache(maxsize=4)
def parts(reader: SourceReader) -> dict[str, Part]:
    paths = {MEASUREMENT: MEASURING_MODULE, RESTARTS: RESTARTS_MODULE, SOLVE: "methods.fitting.solve"}
    for catalog in CATALOGS:
        paths |= reader.catalog(catalog)
    return {name: _read_part(reader, *path.split(":")) for name, path in paths.items()}


def _read_part(reader: SourceReader, module: str, class_name: str = "") -> Part:
    source = our_source(module)
    body = reader.tree(source).body
    body = next((node.body for node in body if isinstance(node, ast.ClassDef) and node.name == class_name), body)
    for statement in body:
        match statement:
            case ast.Assign([ast.Name("version" | "VERSION")], ast.Constant(int(version))):
                return Part(module, class_name, source.file, version)
    return Part(module, class_name, source.file, 1)
