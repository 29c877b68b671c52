"""Parsing YAML as people type it: `1e-3` is a number, `010` is ten, a key is text, and no key appears twice."""

import re
from typing import Any

import yaml

from harness.errors import InputError

MOST_VALUES = 1_000_000
"""The values are counted with every alias expanded, since a few lines of aliases can stand for billions."""

_NUMBERS = {
    "tag:yaml.org,2002:int": r"[-+]?[0-9][0-9_]*$",
    "tag:yaml.org,2002:float": r"[-+]?([0-9][0-9_]*\.?[0-9_]*|\.[0-9]+)([eE][-+]?[0-9]+)?$",
}
_MERGE = "tag:yaml.org,2002:merge"


class _Loader(yaml.SafeLoader):
    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        tag = super().resolve(kind, value, implicit)
        if kind is not yaml.ScalarNode or not implicit[0]:
            return tag
        for number, pattern in _NUMBERS.items():
            if re.match(pattern, value):
                return number
        # YAML 1.1 would make a number of 1:30, a date of 2024-01-02 and a truth value of `no`.
        if tag.endswith((":null", ":merge")) or value.lower() in ("true", "false"):
            return tag
        return self.DEFAULT_SCALAR_TAG


_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value.replace("_", "")))


def parse_yaml(text: str, source: str) -> Any:
    try:
        # YAML trips on a tab at the end of a line, and on the no-break spaces of text copied from a page.
        loader = _Loader("\n".join(line.rstrip() for line in text.replace("\xa0", " ").split("\n")))
        node = loader.get_single_node()
        if node is None:
            return None
        if _check(node, source, {}) > MOST_VALUES:
            raise InputError(f"{source}: holds more than {MOST_VALUES:,} values")
        return loader.construct_document(node)
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        where = f", line {mark.line + 1}" if mark else ""
        hint = "; indent with spaces, not tabs" if "\\t" in str(error.problem) else ""
        raise InputError(f"{source}{where}: not valid YAML: {error.problem}{hint}") from None
    except (yaml.YAMLError, ValueError, KeyError) as error:
        raise InputError(f"{source}: not valid YAML: {str(error).splitlines()[0]}") from None
    except RecursionError:
        raise InputError(f"{source}: is nested too deeply, or an alias refers to itself") from None


def _check(node: yaml.Node, source: str, sizes: dict[int, int]) -> int:
    """Make keys text, refuse one that repeats, and count the values."""
    if id(node) not in sizes:
        children = node.value if isinstance(node, yaml.SequenceNode) else []
        if isinstance(node, yaml.MappingNode):
            _check_keys([key for key, _ in node.value], source)
            children = [value for _, value in node.value]
        sizes[id(node)] = 1 + sum(_check(child, source, sizes) for child in children)
    return sizes[id(node)]


def _check_keys(keys: list[yaml.Node], source: str) -> None:
    lines: dict[str, int] = {}
    for key in keys:
        line = key.start_mark.line + 1
        if not isinstance(key, yaml.ScalarNode):
            raise InputError(f"{source}, line {line}: a key must be a plain name")
        if key.tag != _MERGE:
            key.tag = _Loader.DEFAULT_SCALAR_TAG
        if key.value in lines:
            raise InputError(
                f'{source}, line {line}: duplicate key "{key.value}", first given on line {lines[key.value]}'
            )
        lines[key.value] = line
