"""`jpobench verify`: make the examples again and score the stored solutions."""

from collections.abc import Sequence
from pathlib import Path

from rich.console import Console
from rich.progress import track

from analysis.loading.folder import Folder
from analysis.loading.parts import Rows, read_parts
from analysis.schema import CELL_KEY
from harness.cell.examples import sample
from harness.cell.messages import describe
from harness.cell.rescoring import faults_of, lacks_fit_x
from harness.display import count, say
from harness.planning.staleness import stored_problem

_MOST_FAULTS = 30
_EXAMPLE_SET = ["problem_name", "problem_options", "n", "seed"]


def verify_folder(location: str, plugins: list[Path], console: Console, data: Sequence[Path] = ()) -> bool:
    """Print the faults, and return whether every stored loss is that of its solution."""
    folder = Folder.at(location)
    folder.require_results()
    parts = list(read_parts(folder))
    faults = [f"Damaged: {part.damage}" for part in parts if part.damage]
    rows = Rows.joined(part.rows for part in parts)
    cells = rows.cells.to_pandas()
    faults += [f"{describe(key)}: stored twice" for key in cells.loc[cells.duplicated(CELL_KEY), CELL_KEY].values]
    cells = cells[cells["status"] == "ok"].drop_duplicates(CELL_KEY, keep=False)
    problems = {
        key: stored_problem(group.iloc[0], [folder], plugins, data) for key, group in cells.groupby(_EXAMPLE_SET[:2])
    }
    stored = rows.examples.to_pandas()
    places = stored.groupby(CELL_KEY).indices

    inexact = unchecked = 0
    sets = cells.groupby(_EXAMPLE_SET, dropna=False)
    for (name, options, n, seed), group in track(
        sets,
        "Verifying",
        total=sets.ngroups,
        console=console,
        transient=True,
        disable=not console.is_terminal,
    ):
        remade = sample(problems[name, options], int(n), int(seed))
        for cell in group.to_dict("records"):
            key = tuple(cell[column] for column in CELL_KEY)
            table = stored.iloc[places[key]].sort_values("example")
            found, rounded = faults_of(remade, cell, table)
            inexact += rounded
            unchecked += lacks_fit_x(cell, table)
            faults += [f"{describe(key)}: {fault}" for fault in found]

    for fault in faults[:_MOST_FAULTS]:
        say(console, fault, "red")
    if faults:
        say(console, f"Not verified: {count(len(faults), 'fault')} in {count(len(cells))}.")
        say(console, "If the code of a problem has changed since, `jpobench status` shows its cells as stale.")
    else:
        exact = f"{inexact:,} differ by rounding alone" if inexact else "all to the last bit"
        checked = f"{count(int(cells['n'].sum()), 'example')} in {count(len(cells))}"
        say(console, f"Verified the losses of {checked}: {exact}.")
        if unchecked:
            say(console, f"The losses before restarts are not verified in {count(unchecked)}, where fit_x is left out.")
    return not faults
