"""What the shipped folders leave out, or round, to stay small. docs/leaderboard.md lists it for their readers."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from analysis.loading.identity import RESTARTS
from analysis.loading.parts import Rows
from analysis.schema import CELL_KEY
from analysis.statistics.comparison import reaches

CURVE_BITS, IMPROVEMENT_BITS = 12, 21
"""These many leading bits of a number are kept. They are over three decimal digits, and over six."""


def thinned(rows: Rows, errors: pd.DataFrame) -> Rows:
    """Return the rows as they are shipped. `errors` has each cell's `fit_error`."""
    cells = rows.cells.to_pandas().drop(columns="fit_error").merge(errors[[*CELL_KEY, "fit_error"]], how="left")
    own_cell = rows.examples.select(CELL_KEY).to_pandas().merge(cells, how="left")
    is_synthetic, has_restarts = cells["measurements"].isna(), cells["refinement"] == RESTARTS
    examples = _only_solving_improvements(rows.examples, own_cell)
    examples = _null_unless(examples, "fit_x", own_cell["refined"] & (own_cell["refinement"] != RESTARTS))
    examples = _null_unless(examples, "truth", own_cell["measurements"].isna())  # these are other people's fits
    fit_error = pa.array(cells["fit_error"].where(has_restarts & is_synthetic), pa.float64())
    return Rows(_with_column(rows.cells, "fit_error", fit_error), examples, _thinned_curves(rows.curves))


def _thinned_curves(curves: pa.Table) -> pa.Table:
    """Round the curves, which are only drawn, and keep the estimates of the first example of seed 0."""
    curves = _with_column(curves, "estimates", pc.list_slice(curves["estimates"], 0, 1))
    curves = _null_unless(curves, "estimates", pc.equal(curves["seed"], 0))
    for name in (field.name for field in curves.schema if field.type == pa.float64()):
        curves = _with_column(curves, name, _rounded_down(curves[name].combine_chunks(), CURVE_BITS))
    return curves


def _only_solving_improvements(examples: pa.Table, own_cell: pd.DataFrame) -> pa.Table:
    """Keep the improvements that reach the reference loss, since no profile counts the others."""
    calls, losses = (examples[name].combine_chunks() for name in ("improved_at", "improved_to"))
    owner = pc.list_parent_indices(losses).to_numpy()
    goal = examples["reference_loss"].to_numpy()[owner]
    atol, rtol = own_cell[["tie_atol", "tie_rtol"]].to_numpy(float)[owner].T
    solving = ~np.isfinite(goal) | reaches(losses.flatten().to_numpy(), goal, atol, rtol)
    offsets = np.searchsorted(owner[solving], np.arange(len(examples) + 1))
    has_profile = np.asarray(calls.is_valid()) & (own_cell["judged_by"] != "error")
    columns = {"improved_at": calls.flatten(), "improved_to": _rounded_down(losses.flatten(), IMPROVEMENT_BITS)}
    for name, values in columns.items():
        examples = _with_column(examples, name, pa.ListArray.from_arrays(offsets, values.filter(solving)))
        examples = _null_unless(examples, name, has_profile)
    return examples


def _rounded_down(values: pa.Array, bits: int) -> pa.Array:
    mantissa, exponent = np.frexp(values.to_numpy(zero_copy_only=False))
    return pa.array(np.ldexp(np.floor(np.ldexp(mantissa, bits)), exponent - bits), mask=np.asarray(values.is_null()))


def _null_unless(table: pa.Table, name: str, kept: pd.Series | pa.ChunkedArray) -> pa.Table:
    null = pa.scalar(None, table.schema.field(name).type)
    return _with_column(table, name, pc.if_else(pa.array(np.asarray(kept, bool)), table[name], null))


def _with_column(table: pa.Table, name: str, values: pa.Array | pa.ChunkedArray) -> pa.Table:
    field = table.schema.field(name)
    return table.set_column(table.schema.get_field_index(name), field, values.cast(field.type))
