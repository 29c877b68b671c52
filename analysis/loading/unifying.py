"""Gives one fingerprint to cells that are the same, although their releases or source files differ."""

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

Equivalence = Callable[[Row, Row], bool]
"""Compares two rows of `cells`. Each has the extra column `folder`, which is the position of its results."""


def unified(results: Sequence[Results], behave_alike: Equivalence | None = None) -> list[Results]:
    """Replace each fingerprint by the earliest one of an equivalent cell.

    `behave_alike` decides on problems that differ only in their source. By default their stored probes are compared.
    """
    behave_alike = behave_alike or partial(_have_equal_probes, results)

    def same_problem(a: Row, b: Row) -> bool:
        found = differences(a, b)
        return not found.problem and (not found.problem_source or behave_alike(a, b))

    results = _merge_fingerprints(results, "problem_fingerprint", ["problem_name"], same_problem)
    group = ["problem_fingerprint", "method_name"]
    return _merge_fingerprints(results, "fingerprint", group, lambda a, b: not differences(a, b).method)


def _merge_fingerprints(results: Sequence[Results], column: str, group: list[str], same: Equivalence) -> list[Results]:
    """Merge the values of a column among equivalent cells. Only cells that agree in `group` are compared."""
    frames = [
        result.cells.reindex(columns=COLUMNS).astype(object).drop_duplicates([column, "sources"]).assign(folder=folder)
        for folder, result in enumerate(results)
    ]
    variants = pd.concat(frames, ignore_index=True)
    order = list(dict.fromkeys(variants[column]))
    names = dict(zip(order, order, strict=True))
    for _, rows in variants[variants.groupby(group)[column].transform("nunique") > 1].groupby(group):
        for a, b in combinations(rows.to_dict("records"), 2):
            if names[a[column]] != names[b[column]] and same(a, b):
                kept, dropped = sorted((names[a[column]], names[b[column]]), key=order.index)
                names = {old: kept if new == dropped else new for old, new in names.items()}
    names = {old: new for old, new in names.items() if old != new}
    return [replace(each, cells=each.cells.replace({column: names})) if names else each for each in results]


def _have_equal_probes(results: Sequence[Results], a: Row, b: Row) -> bool:
    # Within one folder, a run has scored the stored points again and has found the problems to differ.
    if a["folder"] == b["folder"] or not all(isinstance(row["problem_probe"], str) for row in (a, b)):
        return False
    first, second = (json.loads(row["problem_probe"]) for row in (a, b))
    if first["declared"] != second["declared"]:
        return False
    # A probe covers four examples. The losses at the start cover all examples that both folders have.
    losses_a, losses_b = (_blind_losses(results[row["folder"]], row) for row in (a, b))
    pairs = [(first[key], second[key]) for key in ("values", "inputs")] + [losses_a.align(losses_b, join="inner")]
    return all(len(x) == len(y) and np.allclose(x, y, rtol=1e-10, atol=0, equal_nan=True) for x, y in pairs)


def _blind_losses(results: Results, row: Row) -> pd.Series:
    cells = results.cells.loc[results.cells["problem_fingerprint"] == row["problem_fingerprint"], CELL_KEY]
    return results.examples.merge(cells).dropna(subset="blind_loss").groupby(["seed", "example"])["blind_loss"].first()
