"""Analysis of a Python file's syntax tree: its digest, its imports, and the part of it that one class needs."""

import ast
import hashlib
import json
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

_IGNORED_FIELDS = {"ctx", "kind", "type_comment", "type_ignores"}


class Import(NamedTuple):
    """`import module`, or `from module import name as alias`. The level counts the dots of a relative import."""

    module: str
    level: int = 0
    name: str | None = None
    alias: str | None = None


def digest(tree: ast.AST) -> str:
    """Return a hash that does not depend on comments, docstrings, formatting or the version of Python."""
    return hashlib.sha256(json.dumps(_canonical(tree)).encode()).hexdigest()[:16]


def _canonical(node: object) -> object:
    if isinstance(node, list):
        return [_canonical(item) for item in node if not _has_no_effect(item)]
    if isinstance(node, ast.Constant):
        return ["Constant", ascii(node.value)]
    if isinstance(node, ast.JoinedStr):
        # Versions of Python differ in how they cut an f-string's text into pieces.
        pieces: list[object] = [""]
        for value in node.values:
            if isinstance(value, ast.Constant):
                pieces[-1] = f"{pieces[-1]}{value.value!s}"
            else:
                pieces += [_canonical(value), ""]
        return ["JoinedStr", pieces]
    if isinstance(node, ast.AST):
        # Empty fields are left out, because later versions of Python add some.
        fields = ((name, _canonical(getattr(node, name, None))) for name in sorted(node._fields))
        kept = {name: value for name, value in fields if name not in _IGNORED_FIELDS and value not in (None, [])}
        return [type(node).__name__, kept]
    return node


def _has_no_effect(node: object) -> bool:
    return isinstance(node, ast.Pass) or (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant))


def imports(tree: ast.AST, by_attribute: Collection[str] = ()) -> Iterator[Import]:
    """Yield every import, including those inside functions and calls of `import_module` with a literal name.

    For a package in `by_attribute`, `import methods` followed by `methods.get` counts as `from methods import get`.
    """
    for node in ast.walk(tree):
        match node:
            case ast.Import(names):
                for alias in names:
                    module = alias.name if alias.asname else alias.name.partition(".")[0]
                    used = _used_attributes(tree, alias.asname or module) if module in by_attribute else None
                    yield from (Import(module, name=name) for name in used or ())
                    if used is None or module != alias.name:
                        yield Import(alias.name)
            case ast.ImportFrom(module, names, level):
                yield from (Import(module or "", level, a.name, a.asname or a.name) for a in names)
            case ast.Call(ast.Name("import_module") | ast.Attribute(_, "import_module"), [ast.Constant(str(name))]):
                yield Import(name)


def _used_attributes(tree: ast.AST, name: str) -> list[str] | None:
    """Return the attributes that are read from a variable, or None if it is also used in another way."""
    uses = {node for node in ast.walk(tree) if isinstance(node, ast.Name) and node.id == name}
    attributes = [node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute) and node.value in uses]
    return attributes if len(attributes) == len(uses) else None


def string_literals(tree: ast.AST) -> list[str]:
    return [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant) and isinstance(node.value, str)]


def only_reexports(tree: ast.Module) -> bool:
    others = (node for node in tree.body if not isinstance(node, ast.ImportFrom))
    return all(_has_no_effect(node) or _defined_names(node) == {"__all__"} for node in others)


def without_other_classes(tree: ast.Module, class_name: str) -> ast.Module:
    """Remove a file's other methods and problems, and the statements that only they need."""
    body = [single for statement in tree.body for single in _split_import(statement)]
    if not any(class_name in _defined_names(statement) for statement in body):
        return tree
    others = [node for node in body if _is_named_class(node) and class_name not in _defined_names(node)]
    needed_by_others = _with_dependencies(others, body)
    roots = (node for node in body if node not in needed_by_others or class_name in _defined_names(node))
    kept = _with_dependencies(roots, body)
    return ast.Module([statement for statement in body if statement in kept], [])


def _split_import(node: ast.stmt) -> list[ast.stmt]:
    if isinstance(node, ast.Import):
        return [ast.Import([alias]) for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        return [ast.ImportFrom(node.module, [alias], node.level) for alias in node.names]
    return [node]


def _is_named_class(node: ast.stmt) -> bool:
    """Tell whether a statement defines a subclass that sets `name`, as every method and problem does."""
    is_subclass = isinstance(node, ast.ClassDef) and bool(node.bases)
    return is_subclass and any("name" in _defined_names(statement) for statement in ast.iter_child_nodes(node))


def _defined_names(node: ast.AST) -> set[str]:
    match node:
        case ast.FunctionDef(name) | ast.ClassDef(name) | ast.Assign([ast.Name(name)]) | ast.AnnAssign(ast.Name(name)):
            return {name}
        case ast.Import(names) | ast.ImportFrom(_, names):
            return {alias.asname or alias.name.partition(".")[0] for alias in names}
    return set()


def _with_dependencies(roots: Iterable[ast.stmt], body: list[ast.stmt]) -> set[ast.stmt]:
    """Return these statements, and those of `body` that define a name that they use, directly or indirectly."""
    needed = set(roots)
    pending = list(needed)
    while pending:
        used = {node.id for node in ast.walk(pending.pop()) if isinstance(node, ast.Name)}
        found = [statement for statement in body if statement not in needed and _defined_names(statement) & used]
        needed.update(found)
        pending += found
    return needed
