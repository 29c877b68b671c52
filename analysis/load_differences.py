"""What sets two results of one cell apart."""

import json
from collections.abc import Mapping
from typing import Any


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """In words, why two rows of `cells` have different fingerprints."""

    def shown(value: object) -> str:
        # pandas makes floats of a column of whole numbers that has gaps.
        text = f"{value:.0f}" if isinstance(value, float) else str(value)
        return "none" if text in ("None", "nan", "<NA>") else text

    def entries(column: str) -> list[tuple[str, str, str]]:
        before, after = (json.loads(row[column]) if isinstance(row.get(column), str) else {} for row in (old, new))
        texts = [
            (key, *(json.dumps(side[key]) if key in side else "unset" for side in (before, after)))
            for key in sorted(before.keys() | after.keys())
        ]
        return [(key, was, now) for key, was, now in texts if was != now]

    found = [
        f"{column.replace('_', ' ')} {shown(old.get(column))} -> {shown(new.get(column))}"
        for column in ("problem_name", "problem_version", "method_name", "budget")
        if shown(old.get(column)) != shown(new.get(column))
    ]
    for kind in ("problem", "method"):
        found += [f"{kind} option {key} {was} -> {now}" for key, was, now in entries(f"{kind}_options")]
    if files := list(dict.fromkeys(key.partition(":")[0] for key, _, _ in entries("sources"))):
        found.append(f"the source of {', '.join(files[:6])}{', ...' * (len(files) > 6)} changed")
    return found or ["the fingerprint changed"]
