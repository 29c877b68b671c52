"""What a Python file says, apart from its comments, docstrings and formatting."""

import ast
import hashlib
import json
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

_NO_MEANING = {"ctx", "kind", "type_comment", "type_ignores"}


@dataclass(frozen=True)
class Import:
    module: str
    level: int = 0
    name: str | None = None
    """The `name` of `from module import name`."""
    bound: str | None = None


def digest(tree: ast.AST) -> str:
    return hashlib.sha256(json.dumps(_canonical(tree)).encode()).hexdigest()[:16]


def _canonical(node: object) -> object:
    """Unlike `ast.dump`, the same in every Python version: fields that later versions add are empty."""
    if isinstance(node, list):
        return [_canonical(item) for item in node if not _inert(item)]
    if isinstance(node, ast.Constant):
        return ["Constant", ascii(node.value)]
    if isinstance(node, ast.JoinedStr):
        # Versions differ in how they cut an f-string's text into pieces.
        pieces: list[object] = [""]
        for value in node.values:
            if isinstance(value, ast.Constant):
                pieces[-1] = f"{pieces[-1]}{value.value!s}"
            else:
                pieces += [_canonical(value), ""]
        return ["JoinedStr", pieces]
    if isinstance(node, ast.AST):
        fields = ((name, _canonical(getattr(node, name, None))) for name in sorted(node._fields))
        kept = {name: value for name, value in fields if name not in _NO_MEANING and value not in (None, [])}
        return [type(node).__name__, kept]
    return node


def _inert(node: object) -> bool:
    return isinstance(node, ast.Pass) or (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant))


def imports(tree: ast.AST, narrowed: Collection[str] = ()) -> Iterator[Import]:
    """Every import, also those inside functions and `import_module` with a literal name.

    Of the `narrowed` packages, `import methods` with `methods.get` counts as `from methods import get`.
    """
    for node in ast.walk(tree):
        match node:
            case ast.Import(names):
                for alias in names:
                    module = alias.name if alias.asname else alias.name.partition(".")[0]
                    used = _attributes(tree, alias.asname or module) if module in narrowed else None
                    yield from (Import(module, name=name) for name in used or ())
                    if used is None or module != alias.name:
                        yield Import(alias.name)
            case ast.ImportFrom(module, names, level):
                yield from (Import(module or "", level, a.name, a.asname or a.name) for a in names)
            case ast.Call(ast.Name("import_module") | ast.Attribute(_, "import_module"), [ast.Constant(str(name))]):
                yield Import(name)


def _attributes(tree: ast.AST, name: str) -> list[str] | None:
    """What is taken from a name with a dot; None if it is also used in any other way."""
    uses = {node for node in ast.walk(tree) if isinstance(node, ast.Name) and node.id == name}
    taken = [node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute) and node.value in uses]
    return sorted(set(taken)) if len(taken) == len(uses) else None


def strings(tree: ast.AST) -> set[str]:
    constants = (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant))
    return {value for value in constants if isinstance(value, str)}


def only_reexports(tree: ast.Module) -> bool:
    return all(_inert(node) or isinstance(node, ast.ImportFrom) or _defined(node) == {"__all__"} for node in tree.body)


def without_other_classes(tree: ast.Module, keep: str) -> ast.Module:
    """A plug-in file without its other methods and problems, and without what only they use."""
    body = [single for statement in tree.body for single in _one_name_each(statement)]
    if not any(keep in _defined(statement) for statement in body):
        return tree
    others = [node for node in body if isinstance(node, ast.ClassDef) and node.name != keep and _named(node)]
    theirs = _needed(others, body)
    ours = _needed((node for node in body if node not in theirs or keep in _defined(node)), body)
    return ast.Module([statement for statement in body if statement in ours], [])


def _one_name_each(node: ast.stmt) -> list[ast.stmt]:
    if isinstance(node, ast.Import):
        return [ast.Import([alias]) for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        return [ast.ImportFrom(node.module, [alias], node.level) for alias in node.names]
    return [node]


def _named(node: ast.ClassDef) -> bool:
    return bool(node.bases) and any("name" in _defined(statement) for statement in node.body)


def _defined(node: ast.stmt) -> set[str]:
    match node:
        case ast.FunctionDef(name) | ast.ClassDef(name):
            return {name}
        case ast.Assign([ast.Name(name)]) | ast.AnnAssign(ast.Name(name)):
            return {name}
        case ast.Import(names) | ast.ImportFrom(_, names):
            return {alias.asname or alias.name.partition(".")[0] for alias in names}
    return set()


def _needed(roots: Iterable[ast.stmt], body: list[ast.stmt]) -> set[ast.stmt]:
    needed = set(roots)
    pending = list(needed)
    while pending:
        used = {node.id for node in ast.walk(pending.pop()) if isinstance(node, ast.Name)}
        found = [statement for statement in body if statement not in needed and _defined(statement) & used]
        needed.update(found)
        pending += found
    return needed
