"""The stored tables. Each is a folder of Parquet files that any Parquet reader opens as one table."""

import pyarrow as pa

FORMAT_VERSION = 1
VERSION_KEY = b"jpobench.format_version"

CELL_KEY = ["problem", "method", "n", "seed"]
"""The columns that name a cell. `problem` and `method` are labels."""

_VECTOR = pa.list_(pa.float64())
_KEY = [("problem", pa.string()), ("method", pa.string()), ("n", pa.int64()), ("seed", pa.int64())]


def _schema(*columns: tuple[str, pa.DataType]) -> pa.Schema:
    return pa.schema(columns, metadata={VERSION_KEY: str(FORMAT_VERSION).encode()})


def _named(value: str) -> pa.DataType:
    return pa.list_(pa.struct([("name", pa.string()), (value, pa.float64())]))


EXAMPLES = _schema(
    *_KEY,
    ("example", pa.int64()),
    ("start_loss", pa.float64()),  # of the method's first estimate
    ("fit_loss", pa.float64()),  # before refinement
    ("loss", pa.float64()),  # final; a diverged simulation is +inf
    ("reference_loss", pa.float64()),  # of the truth, refined or not, or the attainable loss; else null
    ("fit_x", _VECTOR),  # in the shipped folders, null where it equals x or the cell has a fit_error
    ("x", _VECTOR),
    ("truth", _VECTOR),  # null where the problem has none, and in the shipped results of measured problems
    ("blind_loss", pa.float64()),  # of the problem's start
    ("improved_at", pa.list_(pa.int64())),  # the whole cell's calls when this example's lowest loss fell
    ("improved_to", _VECTOR),  # the loss that it fell to
)

CELLS = _schema(
    *_KEY,
    ("status", pa.string()),  # ok, failed or timeout; only ok cells have examples and curves
    ("error", pa.string()),
    ("fit_seconds", pa.float64()),
    ("refine_seconds", pa.float64()),
    ("phases", _named("seconds")),  # the parts of fit_seconds that the method named
    ("forward_calls", pa.int64()),  # summed over examples, refinement and training data included
    ("gradient_calls", pa.int64()),  # those of forward_calls that came with a gradient
    ("refine_calls", pa.int64()),  # those of forward_calls that the refinement made
    ("refined", pa.bool_()),
    ("budget", pa.int64()),  # calls per example, or null
    ("exhausted", pa.bool_()),  # whether the budget cut a stage short
    ("weight_change", _named("change")),  # mean absolute change of each layer of the method's network
    ("parameters", pa.list_(pa.string())),  # the names of x's entries
    ("tie_atol", pa.float64()),
    ("tie_rtol", pa.float64()),
    ("problem_name", pa.string()),
    ("problem_version", pa.int64()),
    ("problem_options", pa.string()),  # JSON, defaults included
    ("method_name", pa.string()),
    ("method_options", pa.string()),  # JSON, defaults included
    ("problem_fingerprint", pa.string()),  # equal where results can be paired
    ("fingerprint", pa.string()),
    ("device", pa.string()),  # cpu or cuda
    ("threads", pa.int64()),
    ("hardware", pa.string()),  # the model of the CPU, or of the GPU where one was used
    ("versions", pa.string()),  # JSON: package to version
    ("commit", pa.string()),
    ("sources", pa.string()),  # JSON: each source file behind the fingerprint, to its digest
    ("traceback", pa.string()),  # of a cell that raised
    ("identity", pa.string()),  # JSON: the sources, built-in versions and default options of problem and method
    ("problem_probe", pa.string()),  # JSON: the problem's losses and gradients at a few fixed points
    ("low", _VECTOR),  # each parameter's range and start
    ("high", _VECTOR),
    ("start", _VECTOR),
    ("judged_by", pa.string()),  # loss or error
    ("seen_loss", pa.float64()),  # median, of the trained network's points for the cell's examples
    ("seen_error", pa.float64()),  # their mean parameter error
    ("unseen_loss", pa.float64()),  # the same for fresh examples
    ("unseen_error", pa.float64()),
    ("output", pa.string()),  # the beginning and the end of what the cell printed, or null
    ("refinement", pa.string()),  # bfgs or restarts; null means bfgs
    ("diverged_calls", pa.int64()),  # those of forward_calls whose loss was not finite
    ("nonfinite_gradients", pa.int64()),  # those of gradient_calls with a finite loss and no finite gradient
    ("solved_by", pa.string()),  # descent or truth: what reference_loss is; null means descent
    ("measurements", pa.int64()),  # how many the problem's data file holds; null if its examples are simulated
    ("fit_error", pa.float64()),  # the mean parameter error of fit_x where that was left out, or else null
)

CURVES = _schema(
    *_KEY,
    ("stage", pa.string()),  # fit or refine
    ("step", pa.int64()),  # rounds of evaluation or training so far, from 1, through both stages
    ("calls", pa.int64()),  # simulator calls so far, summed over examples
    ("seconds", pa.float64()),
    ("loss_q10", pa.float64()),  # over examples, of each one's latest estimate
    ("loss_median", pa.float64()),
    ("loss_q90", pa.float64()),
    ("loss_mean", pa.float64()),
    ("best_median", pa.float64()),  # over examples, of each one's lowest loss so far
    ("estimates", pa.list_(_VECTOR)),  # the latest x of the first four examples
)

PORTRAITS = _schema(
    ("problem", pa.string()),
    # target: what example 0 of seed 0 observes. landscape: its loss over the first one or two
    # parameters. start, best: one point each, in the landscape's axes. profile: in place of those three, each of
    # many parameters as the lines low, high, start, truth and fit.
    ("panel", pa.string()),
    # line: value against x. image: value on a grid of (x, y). points: (x, y), with `name` beside each.
    # path: (x, y) in the order of `value`.
    ("kind", pa.string()),
    ("name", pa.string()),
    ("x_label", pa.string()),
    ("y_label", pa.string()),
    ("x", pa.float64()),
    ("y", pa.float64()),
    ("value", pa.float64()),
)

TABLES = {"examples": EXAMPLES, "cells": CELLS, "curves": CURVES}
