"""Giving one fingerprint to cells that are the same, though their releases or source files differ."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd

from analysis.loading.identity import COLUMNS, Row, differences
from analysis.results import Results
from analysis.schema import CELL_KEY


def unified(results: Sequence[Results], trusting_probes: bool = True) -> list[Results]:
    """Afterwards, equal fingerprints say all that the rows can tell. The earliest fingerprint is kept."""
    for column, group, same in (
        ("problem_fingerprint", ["problem_name"], partial(_same_problem, results if trusting_probes else None)),
        ("fingerprint", ["problem_fingerprint", "method_name"], lambda a, b: not differences(a, b).method),
    ):
        variants = variants_of(results).drop_duplicates(["folder", column, "sources"])
        rivals = variants[variants.groupby(group)[column].transform("nunique") > 1]
        names = {old: new for _, rows in rivals.groupby(group) for old, new in _joined(rows, column, same).items()}
        results = renamed(results, column, names)
    return list(results)


def variants_of(results: Sequence[Results]) -> pd.DataFrame:
    """The distinct identities among the cells, each with the place of its results as `folder`."""
    frames = [
        result.cells.reindex(columns=COLUMNS).astype(object).drop_duplicates().assign(folder=place)
        for place, result in enumerate(results)
    ]
    return pd.concat(frames, ignore_index=True)


def renamed(results: Sequence[Results], column: str, names: dict[str, str]) -> list[Results]:
    return [replace(each, cells=each.cells.replace({column: names})) if names else each for each in results]


def _joined(variants: pd.DataFrame, column: str, same: Callable[[Row, Row], bool]) -> dict[str, str]:
    order = list(dict.fromkeys(variants[column]))
    names = dict(zip(order, order, strict=True))
    for a, b in combinations(variants.to_dict("records"), 2):
        if names[a[column]] != names[b[column]] and same(a, b):
            kept, dropped = sorted((names[a[column]], names[b[column]]), key=order.index)
            names = {old: kept if new == dropped else new for old, new in names.items()}
    return {old: new for old, new in names.items() if old != new}


def _same_problem(results: Sequence[Results] | None, a: Row, b: Row) -> bool:
    found = differences(a, b)
    if found.problem or not found.problem_source:
        return not found.problem
    # Within a folder, a run has scored the stored points, and its verdict stands.
    if (
        results is None
        or a["folder"] == b["folder"]
        or not all(isinstance(row["problem_probe"], str) for row in (a, b))
    ):
        return False
    first, second = (json.loads(row["problem_probe"]) for row in (a, b))
    if first["declared"] != second["declared"]:
        return False
    # The probe has seen four examples. The losses at the start speak for all that both have.
    mine, theirs = (_blind_losses(results[row["folder"]], row) for row in (a, b))
    shared = mine.index.intersection(theirs.index)
    pairs = [(first[key], second[key]) for key in ("values", "inputs")] + [(mine[shared], theirs[shared])]
    return all(len(x) == len(y) and np.allclose(x, y, rtol=1e-10, atol=0, equal_nan=True) for x, y in pairs)


def _blind_losses(results: Results, row: Row) -> pd.Series:
    cells = results.cells.loc[results.cells["problem_fingerprint"] == row["problem_fingerprint"], CELL_KEY]
    return results.examples.merge(cells).dropna(subset="blind_loss").groupby(["seed", "example"])["blind_loss"].first()
