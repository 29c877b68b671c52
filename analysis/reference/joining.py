"""Joining a user's results with reference results, so that the ranking is fair to both."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd

from analysis.errors import ResultsError
from analysis.loading.identity import differences
from analysis.loading.unifying import unified
from analysis.results import Results
from analysis.schema import CELL_KEY
from analysis.statistics.averages import ROW_KEY
from analysis.statistics.comparison import with_known_losses
from analysis.statistics.costs import budget_text
from analysis.statistics.coverage import SET_KEY, check_comparable, coverage, finished, in_order
from analysis.text import listed, number_ranges

_INNER_KEYS = {"examples": ["example"], "cells": [], "curves": ["step"], "planned": []}
"""These tables are keyed by cell. Each has the columns that order its rows within a cell."""


def budget_of(results: Results) -> str:
    budgets = sorted({budget_text(budget) for budget in finished(results)["budget"]})
    if not budgets:
        raise ResultsError("no cell has finished, so there is nothing to compare with the reference")
    if len(budgets) > 1:
        raise ResultsError(
            f"these results mix budgets ({listed(budgets)}), and a reference has one; report them separately"
        )
    return budgets[0]


def join(own: Results, reference: Results, name: str) -> Results:
    own, reference = unified([own, reference])
    check_comparable(own)
    whole = reference = _under_own_problem_labels(own, reference)
    asked = coverage(own)
    offered = finished(reference)[SET_KEY].drop_duplicates()
    shared = asked[SET_KEY].drop_duplicates().merge(offered, on=SET_KEY)
    if shared.empty:
        raise ResultsError(
            f'the reference "{name}" has none of your cells. You ran {_grid_text(asked)}; it has {_grid_text(offered)}'
        )
    reference = _restricted(reference, shared)
    _check_problems(own, reference, name)
    reference, renamed = _without_method_clashes(own, reference)
    methods = sorted(set(coverage(reference)["method"]))

    # Where the reference's methods never ran they would count as missing, and the user's would win unopposed.
    rivals = asked[asked["method"].isin(methods)].groupby(SET_KEY, as_index=False).size()
    kept = pd.concat([shared, rivals.loc[rivals["size"] == len(methods), SET_KEY]]).drop_duplicates()
    left_out = asked[~_among(asked, kept, SET_KEY)]
    own = _restricted(own, kept)

    tables = {}
    for table, inner in _INNER_KEYS.items():
        theirs = getattr(reference, table)
        parts = [getattr(own, table), theirs[~_among(theirs, own.cells, CELL_KEY)]]
        tables[table] = in_order(_stacked(parts), *inner)
    taken = len(tables["cells"]) - len(own.cells)
    notes = [f'{taken:,} cells of {listed(methods, 12)} come from the shipped reference "{name}".']
    notes += [
        f'Your "{label}" differs from the reference\'s in method, options or code, which is shown as "{new}".'
        for label, new in renamed.items()
    ]
    if len(left_out):
        notes.append(
            f"The reference lacks {len(left_out):,} of your cells, which are left out here: "
            f"{_grid_text(left_out)}. A report without --with-reference has them."
        )
    portraits = reference.portraits[~reference.portraits["problem"].isin(own.portraits["problem"])]
    return replace(
        own,
        examples=with_known_losses(tables["examples"], whole),
        cells=tables["cells"],
        curves=tables["curves"],
        planned=tables["planned"].drop_duplicates(CELL_KEY, ignore_index=True),
        portraits=_stacked([own.portraits, portraits[portraits["problem"].isin(kept["problem"])]]),
        runs=own.runs + reference.runs,
        notes=own.notes + tuple(notes),
    )


def _under_own_problem_labels(own: Results, reference: Results) -> Results:
    """Give each problem of the reference the label that the user gave the same problem."""
    columns = ["problem", "problem_fingerprint"]
    mine, theirs = (finished(results)[columns].drop_duplicates() for results in (own, reference))
    aliases = mine.merge(theirs, on="problem_fingerprint", suffixes=("_own", "")).query("problem_own != problem")
    tables = {}
    for table in [*_INNER_KEYS, "portraits"]:
        frame = getattr(reference, table)
        copies = [
            frame[frame["problem"] == alias.problem].assign(problem=alias.problem_own) for alias in aliases.itertuples()
        ]
        tables[table] = _stacked([frame[~frame["problem"].isin(aliases["problem_own"])], *copies])
    return replace(reference, **tables)


def _check_problems(own: Results, reference: Results, name: str) -> None:
    mine, theirs = (finished(r).drop_duplicates("problem").set_index("problem") for r in (own, reference))
    for label in mine.index.intersection(theirs.index):
        a, b = mine.loc[label], theirs.loc[label]
        if a["problem_fingerprint"] == b["problem_fingerprint"]:
            continue
        values = [
            {"name": cell["problem_name"], "version": int(cell["problem_version"])}
            | json.loads(cell["problem_options"])
            for cell in (a, b)
        ]
        settings = [
            f"{key} is {values[0].get(key, 'absent')} in yours and {values[1].get(key, 'absent')} there"
            for key in sorted(values[0] | values[1])
            if values[0].get(key) != values[1].get(key)
        ]
        cause = "; ".join(differences(b, a).problem_source or settings)
        raise ResultsError(
            f'"{label}" is not the problem of the reference "{name}": {cause}. Run the unchanged problem, '
            "or run the other methods yourself and leave out --with-reference"
        )


def _without_method_clashes(own: Results, reference: Results) -> tuple[Results, dict[str, str]]:
    """Relabel each method of the reference whose label the user gave to another method. Also return the new labels."""
    columns = [*ROW_KEY, "method_name", "method_options", "fingerprint"]
    mine, theirs = (results.cells.drop_duplicates(columns).to_dict("records") for results in (own, reference))
    rivals = ((a, b) for a in mine for b in theirs if all(a[key] == b[key] for key in ROW_KEY))
    used, renamed = set(coverage(own)["method"]), {}
    for label in sorted({a["method"] for a, b in rivals if differences(a, b).method}):
        renamed[label] = f"{label} (reference)"
        while renamed[label] in used:
            renamed[label] += "'"
    tables = {table: getattr(reference, table).replace({"method": renamed}) for table in _INNER_KEYS}
    return (replace(reference, **tables) if renamed else reference), renamed


def _restricted(results: Results, sets: pd.DataFrame) -> Results:
    frames = {table: getattr(results, table) for table in _INNER_KEYS}
    return replace(results, **{table: frame[_among(frame, sets, SET_KEY)] for table, frame in frames.items()})


def _among(frame: pd.DataFrame, others: pd.DataFrame, key: list[str]) -> np.ndarray:
    return pd.MultiIndex.from_frame(frame[key]).isin(pd.MultiIndex.from_frame(others[key]))


def _stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)


def _grid_text(sets: pd.DataFrame) -> str:
    parts = []
    for problem, rows in sets.groupby("problem"):
        seeds = rows.groupby("n")["seed"].agg(number_ranges)
        for text in seeds.unique():
            word = "seed" if text.isdigit() else "seeds"
            parts.append(f"{problem} (N = {number_ranges(seeds.index[seeds == text])}; {word} {text})")
    return listed(parts)
