"""`jpobench theory`: measure gradient alignment over many seeds, and store it beside the closed forms."""

import pandas as pd
import pyarrow as pa
from rich.console import Console
from rich.progress import track

from analysis.figures.style import render, styled
from analysis.loading.folder import Folder
from analysis.report.folder import MANIFEST
from analysis.theory import THEORY, theory_figure, theory_fit, theory_summary
from harness.display import count, print_table, say
from harness.errors import InputError, RunError
from harness.scheduling.cluster import map_remote
from harness.storage.files import cannot_write, check_destination, write, write_table

MAX_SEEDS = 100_000
_BATCH = 20
_REPORT_FILES = ("theory.png", "theory.pdf", "theory.csv", "theory_fit.csv")


def run_theory(out: str, seeds: int = 1000, address: str | None = None, serial: bool = False) -> None:
    """Measure seeds 0 to `seeds` - 1. Replaces the folder's earlier theory results and nothing else."""
    if not 1 <= seeds <= MAX_SEEDS:
        raise InputError(f"--seeds must be between 1 and {MAX_SEEDS:,}, not {seeds}")
    if serial and address:
        raise InputError("--serial runs without Ray, so it cannot be combined with --address")
    folder = Folder.at(out)
    for place in (folder, folder.below("theory"), folder.below("report")):
        check_destination(place)
    _manifest(folder)  # refuses before the work, not after it

    batches = [range(first, min(first + _BATCH, seeds)) for first in range(0, seeds, _BATCH)]
    parts = map(_measure, batches) if serial else map_remote(_measure, batches, address)
    errors = Console(stderr=True)
    shown = track(parts, "Seeds", len(batches), console=errors, transient=True, disable=not errors.is_terminal)
    order = [(name, "ascending") for name in ("experiment", "reduction", "n", "seed")]
    table = pa.concat_tables(shown).sort_by(order)

    theory = table.to_pandas()
    try:
        # One file, so that a reader never sees seeds of two runs.
        write_table(folder, "theory/alignment.parquet", table)
        summary, fit = theory_summary(theory), theory_fit(theory)
        with styled():
            png, pdf = render(theory_figure(theory))
        write(folder, f"report/{MANIFEST}", _manifest(folder))
        for name, content in zip(_REPORT_FILES, (png, pdf, _csv(summary), _csv(fit)), strict=True):
            write(folder, f"report/{name}", content)
    except OSError as error:
        raise RunError(cannot_write(folder, error)) from None

    console = Console()
    _print_summary(console, summary)
    _print_fit(console, fit)
    say(console, f"\nMeasured {count(seeds, 'seed')}. The figure and the tables are in {folder.name}/report.")


def _measure(seeds: range) -> pa.Table:
    from methods.theory.alignment import measure  # only the workers need torch

    return pa.Table.from_pylist([row._asdict() for row in measure(seeds)], THEORY)


def _manifest(folder: Folder) -> bytes:
    """Return the report's list of its files with ours added, so that `jpobench report` may replace them."""
    listed = set((folder.read(f"report/{MANIFEST}") or b"").decode(errors="replace").splitlines())
    if foreign := sorted(set(folder.files("report", "")) & set(_REPORT_FILES) - listed):
        raise InputError(
            f"{folder.name}/report/{foreign[0]} was not made by jpobench and would be overwritten; "
            "move it, or choose another folder with --out"
        )
    return "".join(f"{name}\n" for name in sorted(listed.union(_REPORT_FILES))).encode()


def _csv(frame: pd.DataFrame) -> bytes:
    return frame.to_csv(index=False, lineterminator="\n", float_format="%.12g").encode()


def _with_error(value: float, error: float) -> str:
    return f"{value:.1f}" if pd.isna(error) else f"{value:.1f} ± {error:.1f}"


def _print_summary(console: Console, summary: pd.DataFrame) -> None:
    say(console, "Updates in the right direction, in percent, with standard errors", "bold")
    rows = (
        (
            row.experiment,
            row.reduction,
            row.n,
            _with_error(100 * row.measured, 100 * row.error),
            f"{100 * row.predicted:.1f}",
        )
        for row in summary[summary.n.isin([1, 4, 16, 64, 256])].itertuples()
    )
    print_table(console, ["Experiment", "Reduction", "N", "Measured", "Theory"], rows)


def _print_fit(console: Console, fit: pd.DataFrame) -> None:
    say(console, "\nPlasticity A and complexity C, fitted without noise", "bold")
    rows = (
        (
            row.experiment,
            _with_error(row.A, row.A_error),
            _with_error(row.C, row.C_error),
            "not given" if pd.isna(row.paper_A) else f"{row.paper_A:g}, {row.paper_C:g}",
            f"{100 * row.rms:.1f}",
        )
        for row in fit.itertuples()
    )
    print_table(console, ["Experiment", "A", "C", "The paper's A, C", "Misfit (rms points)"], rows)
    if fit.A_error.isna().any():
        say(console, "A fit with no errors is one that the data do not determine.", "dim")
