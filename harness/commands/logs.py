"""`jpobench logs`: what cells printed, and how the failed ones ended."""

from collections.abc import Sequence

from rich.console import Console

from analysis.loading.folder import Folder, Key
from analysis.loading.identity import Row
from analysis.loading.parts import keys_of, read_parts
from harness.cell.messages import describe
from harness.commands.choosing import chosen_cells
from harness.display import count, say

_COLUMNS = ["problem_name", "method_name", "status", "error", "traceback", "output"]


def print_logs(
    location: str, problems: Sequence[str], methods: Sequence[str], sizes: Sequence[str], console: Console
) -> None:
    folder = Folder.at(location)
    folder.require_results()
    cells: dict[Key, Row] = {}
    for part in read_parts(folder):
        cells.update(zip(keys_of(part.rows.cells), part.rows.cells.select(_COLUMNS).to_pylist(), strict=True))
        if part.damage:
            say(console, f"Damaged: {part.damage}", "yellow")
    silent = 0
    for key in sorted(chosen_cells(cells.items(), problems, methods, sizes)):
        cell = cells[key]
        if texts := list(filter(None, (cell["output"], cell["traceback"] or cell["error"]))):
            say(console, f"== {describe(key)}: {cell['status']}", "bold")
            say(console, "".join(map(_rendered, texts)))
        else:
            silent += 1
    if silent or not cells:
        say(console, f"{count(silent)} printed nothing.")


def _rendered(text: str) -> str:
    """Apply carriage returns, so that a progress bar shows only its last state."""
    lines = text.removesuffix("\n").split("\n")
    return "".join(line.rstrip("\r").rpartition("\r")[2].expandtabs() + "\n" for line in lines)
