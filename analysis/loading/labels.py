"""Labels: those of a grid's settings, and which ones a word in a flag means."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from analysis.errors import ResultsError

_MOST_LISTED = 20


def setting_label(label: str, values: Mapping[str, Any]) -> str:
    """Such as `jpo(learning_rate=0.01 reduction=clip)`. It has no comma, since flags take lists of labels."""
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
    """The label whose grid this one is a setting of."""
    match = re.fullmatch(r"(.+?)\(\w+=.*\)", label)
    return match[1] if match else None


def meant_by(word: str, labels: Iterable[str]) -> list[str]:
    """The label itself, or else the settings of its grid."""
    labels, wanted = list(labels), word.casefold()
    exact = [label for label in labels if label.casefold() == wanted]
    return exact or [label for label in labels if (grid_of(label) or "").casefold() == wanted]


def chosen_labels(kind: str, words: Sequence[str], names: Mapping[str, str]) -> set[str]:
    """What `--methods` or `--problems` means among stored labels, each with its name. A word may also be a name."""
    found = set()
    for word in words:
        meant = meant_by(word, names) or [label for label, name in names.items() if name.casefold() == word.casefold()]
        if not meant:
            known = ", ".join(sorted(names)[:_MOST_LISTED]) + ", ..." * (len(names) > _MOST_LISTED)
            raise ResultsError(f'--{kind}s: the results have no {kind} "{word}"; they have {known or "none"}')
        found.update(meant)
    return found


def hidden_settings(hidden: Iterable[str], shown: Iterable[str], where: str) -> list[str]:
    """Notes on settings that were tried but are not shown, so that those which are do not look like the only ones."""
    counts, grids = Counter(map(grid_of, hidden)), {grid_of(label) or label for label in shown}
    return [
        f"{grid} was also tried with {counts[grid]} other setting{'s' * (counts[grid] > 1)}, {where}."
        for grid in sorted(grids)
        if counts[grid]
    ]
