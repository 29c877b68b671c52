"""How much of the fall in loss came before refinement."""

import numpy as np
import pandas as pd

from analysis.results import Results
from analysis.schema import CELL_KEY
from analysis.statistics.averages import ROW_KEY, attach, over_seeds, sum_counts
from analysis.statistics.comparison import losses
from analysis.statistics.coverage import count_gaps, coverage, finished


def refinement(results: Results) -> pd.DataFrame:
    """The fit's `contribution`, (start_loss - fit_loss) / (start_loss - loss), for refined methods.

    It is clipped to [0, 1] per example and then averaged, per (problem, method, n) and for n = "all".
    Examples whose loss did not fall are counted in `no_decrease` and left out.
    """
    cells = finished(results)
    refined = cells.loc[cells["refined"].astype(bool), CELL_KEY]
    examples = losses(results).merge(refined, on=CELL_KEY)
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
    counts = ["examples", "no_decrease", "failed", "missing"]
    planned = coverage(results).merge(refined[ROW_KEY].drop_duplicates(), on=ROW_KEY)
    tallies = count_gaps(planned, CELL_KEY).merge(per_cell, how="left", on=CELL_KEY)
    tallies[counts] = tallies[counts].fillna(0).astype(int)
    means = over_seeds(per_cell[per_cell["examples"] > 0], ["contribution"], weight="examples")
    table = attach(sum_counts(tallies, counts), means)
    return table[[*ROW_KEY, "n", "contribution", "contribution_error", "seeds", *counts]]
