"""Results built in memory, with the column types of the stored tables."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from analysis import schema
from analysis.results import Results


def _cell(method, loss=None, *, problem="p", seed=0, n=None, fit=None, start=None, reference=None, **columns):
    """One cell from its final losses. Without losses it failed; `status="missing"` only plans it."""
    key = {"problem": problem, "method": method, "n": n or len(loss), "seed": seed}
    row = {
        **key,
        "status": "failed" if loss is None else "ok",
        "error": "RuntimeError: no" if loss is None else None,
        "fit_seconds": 1.0,
        "refine_seconds": 0.0 if fit is None else 0.5,
        "phases": [],
        "forward_calls": 10 * key["n"],
        "refined": fit is not None,
        "exhausted": False,
        "weight_change": [],
        "parameters": ["a"],
        "tie_atol": 1e-9,
        "tie_rtol": 1e-6,
        "problem_name": problem,
        "problem_version": 1,
        "problem_options": "{}",
        "method_name": method,
        "method_options": "{}",
        "problem_fingerprint": problem,
        "fingerprint": f"{problem} {method}",
        "device": "cpu",
        "threads": 1,
        "hardware": "Chip",
        "versions": '{"torch": "2.13.0"}',
        **columns,
    }
    examples = [
        {
            **key,
            "example": i,
            "start_loss": 100.0 if start is None else start[i],
            "fit_loss": value if fit is None else fit[i],
            "loss": value,
            "reference_loss": None if reference is None else reference[i],
            "fit_x": [0.0],
            "x": [0.0],
        }
        for i, value in enumerate([] if loss is None else loss)
    ]
    return row, examples


def _frame(rows, table):
    return pa.Table.from_pylist(list(rows), schema=table).to_pandas()


def _results(*cells, curves=(), portraits=(), **rest):
    rows = [row for row, _ in cells]
    return Results(
        examples=_frame([example for _, examples in cells for example in examples], schema.EXAMPLES),
        cells=_frame([row for row in rows if row["status"] != "missing"], schema.CELLS),
        curves=_frame(curves, schema.CURVES),
        planned=_frame(rows, schema.CELLS)[schema.CELL_KEY],
        portraits=_frame(portraits, schema.PORTRAITS),
        **rest,
    )


def _shuffled(results):
    def shuffle(frame: pd.DataFrame):
        return frame.iloc[np.random.default_rng(1).permutation(len(frame))].reset_index(drop=True)

    names = ("examples", "cells", "curves", "planned", "portraits")
    return Results(*(shuffle(getattr(results, name)) for name in names), results.theory, results.runs)


@pytest.fixture(scope="session")
def cell():
    return _cell


@pytest.fixture(scope="session")
def results():
    return _results


@pytest.fixture(scope="session")
def shuffled():
    return _shuffled
