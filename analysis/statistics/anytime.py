"""Anytime profiles: the share solved against the calls spent, after COCO (Hansen et al., 2021)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from analysis.results import Results
from analysis.schema import CELL_KEY
from analysis.statistics.averages import SIZE_KEY
from analysis.statistics.comparison import example_losses, goal_losses, reaches
from analysis.statistics.coverage import GAPS, coverage, finished, in_order, judged_by_error, with_lacking

_DEFAULT_CALLS = np.unique(np.outer(10.0 ** np.arange(13), [1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8]).round().astype(int))


def profiles(results: Results, solved: str = "reference", calls: Sequence[float] | None = None) -> pd.DataFrame:
    """Compute the share of examples that each method has solved after a given number of simulator calls.

    This is the empirical distribution function of the run time, as in the COCO benchmark. Problems that are judged by
    parameter error are left out.

    Parameters
    ----------
    results : Results
        The results, from `load`.
    solved : {"reference", "best"}, default "reference"
        The loss that counts as solved, as in `share_solved`.
    calls : sequence of float, optional
        The numbers of calls per example at which to read the profiles. The default is about ten round numbers in each
        decade, up to the budget or the most calls that any method made on the problem.

    Returns
    -------
    pandas.DataFrame
        One row for each problem, method, size and number of calls, with these columns:

        - `problem`, `method`, `n`: the labels and the size.
        - `calls`: the calls that the whole cell had made, divided by `n`.
        - `solved`: the share solved by then, from 0 to 1, as a mean over seeds.
        - `seeds`: the number of seeds behind the mean.
        - `failed`, `missing`: the numbers of cells that failed or timed out, and that were not run.
        - `lacking`: the number of finished cells that are left out because their improvements were not stored.

    Raises
    ------
    ResultsError
        If `solved` is unknown, or one label stands for different problems.

    Examples
    --------
    >>> import analysis
    >>> table = analysis.profiles(analysis.load("reference://hard"), calls=[100, 2000])
    >>> rows = table.query("problem == 'seismic' and method == 'gauss-newton' and n == 256")
    >>> rows.set_index("calls")["solved"].round(2).to_dict()
    {100: 0.02, 2000: 0.02}
    """
    run_times, done, cells = _calls_to_solve(results, solved), finished(results), coverage(results)
    cells = with_lacking(cells[cells["problem"].isin(set(done["problem"]) - judged_by_error(results))], run_times)
    spent = np.fmax(done["forward_calls"].astype(float) / done["n"], done["budget"].astype(float))
    most_spent = spent.groupby(done["problem"]).max()
    # Cells of one size weigh the same, so their examples can be pooled.
    pooled = {key: np.sort(rows["calls"]) for key, rows in run_times.groupby(SIZE_KEY)}
    rows = []
    for row in cells.groupby(SIZE_KEY, as_index=False)[[*GAPS, "lacking"]].sum().to_dict("records"):
        times = pooled.get((row["problem"], row["method"], row["n"]), np.zeros(0))
        default = _DEFAULT_CALLS[: _DEFAULT_CALLS.searchsorted(most_spent[row["problem"]]) + 1].tolist()
        for limit in default if calls is None else calls:
            share = times.searchsorted(limit, "right") / len(times) if len(times) else np.nan
            rows.append({**row, "calls": limit, "solved": share, "seeds": len(times) // row["n"]})
    return pd.DataFrame(rows, columns=[*SIZE_KEY, "calls", "solved", "seeds", *GAPS, "lacking"])


def _calls_to_solve(results: Results, solved: str) -> pd.DataFrame:
    """Return the `calls` per example that its cell had made when each example was first solved, or inf."""
    examples = example_losses(results)
    examples["goal"] = goal_losses(examples, solved)
    stored = in_order(results.examples[[*CELL_KEY, "example", "improved_at", "improved_to"]], "example")
    examples = examples.merge(stored.dropna(subset="improved_at"), on=[*CELL_KEY, "example"])
    row = np.repeat(np.arange(len(examples)), [len(calls) for calls in examples["improved_at"]])
    calls, loss = (np.concatenate([np.zeros(0), *examples[column]]) for column in ("improved_at", "improved_to"))
    hit = reaches(loss, *(examples[column].to_numpy(float)[row] for column in ("goal", "tie_atol", "tie_rtol")))
    first = np.full(len(examples), np.inf)
    np.minimum.at(first, row[hit], calls[hit])
    return examples[CELL_KEY].assign(calls=first / examples["n"].to_numpy())
