"""How much of the fall in loss came before refinement."""

import numpy as np
import pandas as pd

from analysis.results import Results
from analysis.schema import CELL_KEY
from analysis.statistics.averages import ROW_KEY, summarise
from analysis.statistics.comparison import example_losses
from analysis.statistics.coverage import GAPS, coverage, finished


def refinement(results: Results) -> pd.DataFrame:
    """Compute the part of the fall in loss that each refined method made before its refinement.

    An example's contribution is (start_loss - fit_loss) / (start_loss - loss), clipped to [0, 1]. It is averaged over
    the examples of all seeds. If `start_loss` is infinite, it is 1 where `fit_loss` is finite, and 0 otherwise.

    Parameters
    ----------
    results : Results
        The results, from `load`.

    Returns
    -------
    pandas.DataFrame
        One row for each problem, refined method and size, with these columns:

        - `problem`, `method`: the labels.
        - `n`: the size, or "all" for the mean over sizes.
        - `contribution`: the mean, from 0 to 1. The refinement made the rest.
        - `contribution_error`: the error of that mean over seeds, as in `better_equal`.
        - `seeds`, `examples`: the numbers of seeds and examples behind the mean.
        - `no_decrease`: the number of examples that are left out because their loss did not fall.
        - `failed`, `missing`: the numbers of cells that failed or timed out, and that were not run.

    Raises
    ------
    ResultsError
        If one label stands for different problems.

    Examples
    --------
    >>> import analysis
    >>> table = analysis.refinement(analysis.load("reference://hard"))
    >>> rows = table.query("problem == 'seismic' and method == 'jpo'")
    >>> rows.set_index("n")["contribution"].round(2).to_dict()
    {16: 1.0, 256: 1.0, 'all': 1.0}
    """
    cells = finished(results)
    refined = cells.loc[cells["refined"].astype(bool), CELL_KEY]
    examples = example_losses(results).merge(refined, on=CELL_KEY)
    start, fit, final = (examples[name].to_numpy() for name in ("start_loss", "fit_loss", "loss"))
    fell = final < start
    with np.errstate(all="ignore"):
        # From an infinite start, the stage that first reached a finite loss did all of the work.
        share = np.where(np.isinf(start), np.isfinite(fit), np.clip((start - fit) / (start - final), 0, 1))
    per_cell = (
        examples.assign(contribution=np.where(fell, share, np.nan), examples=fell, no_decrease=~fell)
        .groupby(CELL_KEY, as_index=False)
        .agg({"contribution": "mean", "examples": "sum", "no_decrease": "sum"})
    )
    counts = ["examples", "no_decrease", *GAPS]
    planned = coverage(results).merge(refined[ROW_KEY].drop_duplicates()).merge(per_cell, how="left", on=CELL_KEY)
    planned[counts] = planned[counts].fillna(0).astype(int)
    return summarise(planned, counts, per_cell[per_cell["examples"] > 0], ["contribution"], weight="examples")
