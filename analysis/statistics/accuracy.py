"""How far the parameters are from the truth: those of the fits, and a network's predictions for new examples."""

import numpy as np
import pandas as pd

from analysis.loading.identity import is_built_in
from analysis.metrics import normalised_rmse
from analysis.results import Results
from analysis.schema import CELL_KEY
from analysis.statistics.averages import ROW_KEY, SIZE_KEY, stack_stages, summarise
from analysis.statistics.coverage import GAPS, check_comparable, coverage, finished, in_order, with_lacking
from analysis.statistics.memo import remembered

FIRST_RELEASE_RANGES = {
    "wave-packet": ([26], [230], [128]),
    "ks": ([-0.5, 0.5], [0.5, 1.5], [0, 1]),
    "fluid": ([20, -5, 0], [80, 5, 10], [50, 0, 5]),
    "robotic-arm": ([-1, -2, -2, -2], [1, 2, 2, 2], [0, 0, 0, 0]),
}
"""The first release did not store `low`, `high` and `start`. These are their values for its problems."""
_COUNTS = [*GAPS, "lacking"]


def parameter_error(results: Results) -> pd.DataFrame:
    """Compute how far each method's answers are from the true parameters.

    An example's error is the root mean square, over its parameters, of (x - truth) / (high - low). It is averaged
    over the examples of each finished cell, and then over seeds. Problems with no truth are left out.

    Parameters
    ----------
    results : Results
        The results, from `load`.

    Returns
    -------
    pandas.DataFrame
        One row for each problem, method, size and stage, with these columns:

        - `problem`, `method`: the labels.
        - `n`: the size, or "all" for the mean over sizes.
        - `stage`: "fit" before the method's refinement, or "final" after it.
        - `error`: the mean parameter error.
        - `blind`: the same for the problem's start, which is the error of doing nothing.
        - `standard_error`: the error of the mean `error` over seeds, as in `better_equal`.
        - `seeds`: the number of seeds behind the means.
        - `failed`, `missing`: the numbers of cells that failed or timed out, and that were not run.
        - `lacking`: the number of finished cells that are left out because their problem's ranges were not stored.

    Raises
    ------
    ResultsError
        If one label stands for different problems.

    Examples
    --------
    >>> import analysis
    >>> table = analysis.parameter_error(analysis.load("reference://hard"))
    >>> rows = table.query("problem == 'ivim' and method == 'supervised' and n == 'all'")
    >>> rows.set_index("stage")["error"].round(2).to_dict()
    {'fit': 0.12, 'final': 0.12}
    """
    per_cell, cells = errors_by_cell(results), coverage(results)
    with_truth = set(results.examples.dropna(subset="truth")["problem"])
    cells = with_lacking(cells[cells["problem"].isin(with_truth)], per_cell)
    stages = {"fit": per_cell.assign(error=per_cell["fit_error"]), "final": per_cell}
    table = stack_stages({stage: summarise(cells, _COUNTS, rows, ["error", "blind"]) for stage, rows in stages.items()})
    return table.drop(columns="blind_error").rename(columns={"error_error": "standard_error"})


def generalisation(results: Results) -> pd.DataFrame:
    """Compute how well each trained network predicts examples that it has not seen.

    When a cell ends, its network predicts the parameters of 64 fresh examples, with no refinement. This function
    averages the stored scores over seeds. Methods that train no network are left out.

    Parameters
    ----------
    results : Results
        The results, from `load`.

    Returns
    -------
    pandas.DataFrame
        One row for each problem, method and size, with these columns:

        - `problem`, `method`, `n`: the labels and the size.
        - `loss`, `error`: the median loss and the mean parameter error of the predictions for fresh examples.
        - `seen_loss`, `seen_error`: the same for the cell's own examples.
        - `blind`: the parameter error of the problem's start. All errors are NaN if the problem has no truth.
        - `seeds`: the number of seeds behind the means.
        - `failed`, `missing`: the numbers of cells that failed or timed out, and that were not run.
        - `lacking`: the number of finished cells whose network was not scored.

    Raises
    ------
    ResultsError
        If one label stands for different problems.

    Examples
    --------
    >>> import analysis
    >>> table = analysis.generalisation(analysis.load("reference://hard"))
    >>> rows = table.query("problem == 'ivim' and method == 'jpo'")
    >>> rows.set_index("n")["error"].round(2).to_dict()
    {256: 0.16, 2048: 0.16}
    """
    cells, scores = finished(results), ["unseen_loss", "unseen_error", "seen_loss", "seen_error"]
    has_layers = np.array([change is not None and len(change) > 0 for change in cells["weight_change"]], dtype=bool)
    networks = cells.loc[has_layers | cells["unseen_loss"].notna(), ROW_KEY].drop_duplicates()
    scored = cells.dropna(subset="unseen_loss").astype(dict.fromkeys(scores, float))
    table = with_lacking(coverage(results).merge(networks), scored).groupby(SIZE_KEY)[_COUNTS].sum()
    table = table.join(scored.groupby(SIZE_KEY)[scores].mean())
    table = table.join(errors_by_cell(results).groupby(SIZE_KEY)["blind"].mean())
    table["seeds"] = scored.groupby(SIZE_KEY).size().reindex(table.index, fill_value=0)
    table = table[[*scores, "blind", "seeds", *_COUNTS]].reset_index().astype({"n": object})
    return table.rename(columns={"unseen_loss": "loss", "unseen_error": "error"})


@remembered
def errors_by_example(results: Results) -> pd.DataFrame:
    """Return the `fit_error`, `error` and `blind` of each example whose truth and parameter ranges are known."""
    check_comparable(results)
    ranges = _ranges(results)
    examples = results.examples[results.examples["problem"].isin(ranges)].dropna(subset="truth")
    examples = in_order(examples[[*CELL_KEY, "example", "fit_x", "x", "truth"]], "example")
    errors = examples[[*CELL_KEY, "example"]].assign(fit_error=np.nan, error=np.nan, blind=np.nan)
    for problem, rows in examples.groupby("problem"):
        low, high, start = ranges[problem]
        fit, final, truth = (_points(rows[column], len(low)) for column in ("fit_x", "x", "truth"))
        with np.errstate(over="ignore"):
            for column, x in {"fit_error": fit, "error": final, "blind": start}.items():
                errors.loc[rows.index, column] = normalised_rmse(x, truth, low, high)
    return errors


def errors_by_cell(results: Results) -> pd.DataFrame:
    """Return each cell's mean errors, and the `median_error` of its final answers."""
    means = {name: (name, "mean") for name in ("fit_error", "error", "blind")}
    errors = errors_by_example(results).groupby(CELL_KEY, as_index=False).agg(**means, median_error=("error", "median"))
    stored = errors[CELL_KEY].merge(results.cells, how="left")["fit_error"]
    return errors.assign(fit_error=errors["fit_error"].fillna(stored.astype(float)))


def _points(column: pd.Series, d: int) -> np.ndarray:
    """Stack the points, with NaN for those that are not stored."""
    points, is_stored = np.full((len(column), d), np.nan), column.notna().to_numpy()
    if is_stored.any():
        points[is_stored] = np.concatenate(column.to_numpy()[is_stored]).reshape(-1, d)
    return points


def _ranges(results: Results) -> dict[str, np.ndarray]:
    """Return each problem's low, high and start, from any of its cells that stored them."""
    ranges = {}
    for problem, cells in finished(results).groupby("problem"):
        stored, first = cells.dropna(subset="low"), cells.iloc[0]
        if len(stored):
            ranges[problem] = np.array([stored[name].iloc[0] for name in ("low", "high", "start")])
        elif first["problem_name"] in FIRST_RELEASE_RANGES and is_built_in(first, "problem"):
            ranges[problem] = np.array(FIRST_RELEASE_RANGES[first["problem_name"]], dtype=float)
    return ranges
