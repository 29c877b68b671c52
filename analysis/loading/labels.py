"""The labels of a grid's settings, and the matching of labels against the words in a flag."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from analysis.errors import ResultsError
from analysis.text import counted

_MAX_LISTED = 20


def setting_label(label: str, values: Mapping[str, Any]) -> str:
    """Return a label such as `jpo(learning_rate=0.01 reduction=clip)`. It has no comma, since flags split at those."""
    return f"{label}({_text(values)})" if values else label


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return " ".join(f"{name}={_text(item)}" for name, item in sorted(value.items()))
    if isinstance(value, list):
        return f"[{' '.join(map(_text, value))}]"
    if isinstance(value, str):
        return value.replace(",", ";")
    return "null" if value is None else str(value).lower().removesuffix(".0")


def grid_of(label: str) -> str | None:
    """Return the label of the grid that this label is a setting of, or None. `jpo(percentile=50)` gives `jpo`."""
    match = re.fullmatch(r"(.+?)\(\w+=.*\)", label)
    return match[1] if match else None


def by_value(label: str) -> list[str | float]:
    """Return a key that sorts labels by the values of the numbers in them, so that 4 comes before 16."""
    parts = re.split(r"((?:(?<![\w.])-)?\d+(?:\.\d+)?(?:e[-+]?\d+)?)", label)
    return [float(part) if position % 2 else part for position, part in enumerate(parts)]


def meant_by(word: str, labels: Iterable[str]) -> list[str]:
    """Return the labels that equal the word, ignoring case, or else the settings of the grid that it names."""
    labels, wanted = list(labels), word.casefold()
    exact = [label for label in labels if label.casefold() == wanted]
    return exact or [label for label in labels if (grid_of(label) or "").casefold() == wanted]


def chosen_labels(kind: str, words: Sequence[str], names: Mapping[str, str]) -> set[str]:
    """Return the labels that `--methods` or `--problems` selects, by label or else by name. `names` maps the two."""
    found = set()
    for word in words:
        meant = meant_by(word, names) or [label for label, name in names.items() if name.casefold() == word.casefold()]
        if not meant:
            known = ", ".join(sorted(names)[:_MAX_LISTED]) + (", ..." if len(names) > _MAX_LISTED else "")
            raise ResultsError(f'--{kind}s: the results have no {kind} "{word}"; they have {known or "none"}')
        found.update(meant)
    return found


def hidden_settings(hidden: Iterable[str], shown: Iterable[str], where: str) -> list[str]:
    """Return a note for each grid that is shown without some of its settings, so that the tuning is disclosed."""
    counts, grids = Counter(map(grid_of, hidden)), {grid_of(label) or label for label in shown}
    return [
        f"{grid} was also tried with {counted(counts[grid], 'other setting')}, {where}."
        for grid in sorted(grids)
        if counts[grid]
    ]
