"""The report: one self-contained page, with each table and figure also as files of its own."""

from pathlib import Path

from analysis.errors import ResultsError
from analysis.report.contents import assemble
from analysis.report.folder import write_files
from analysis.report.page import render_page
from analysis.report.structure import Picture
from analysis.results import Results
from analysis.statistics.comparison import check_ties
from analysis.statistics.coverage import coverage, finished, missing_baseline_message
from analysis.tables.formats import to_csv, to_markdown
from analysis.tables.latex import to_latex

__all__ = ["write_report"]


def write_report(
    results: Results, out: Path, *, baseline: str = "bfgs", ties: str = "tolerance", solved: str = "reference"
) -> Path:
    """Write the report into the folder `out`, and return the path of its index.html.

    Raises ResultsError, with nothing written, if there are no results or none of the baseline's were asked
    for, or if a file that no report made is in the way.
    """
    check_ties(ties)
    planned = coverage(results)
    if planned.empty and (results.theory is None or results.theory.empty):
        raise ResultsError("there are no results to report; `jpobench run` makes them")
    # A baseline that failed or is still to run makes a partial sweep, which gets a report that says so.
    if len(finished(results)) and baseline not in set(planned["method"]):
        raise ResultsError(str(missing_baseline_message(results, baseline)))
    report = assemble(results, baseline, ties, solved)
    files = {}
    for chapter in report.chapters:
        for part in chapter.parts:
            if isinstance(part, Picture):
                files[f"{part.name}.png"], files[f"{part.name}.pdf"] = part.png, part.pdf
            else:
                for suffix, convert in (("csv", to_csv), ("md", to_markdown), ("tex", to_latex)):
                    files[f"{part.name}.{suffix}"] = convert(part).encode()
    files["index.html"] = render_page(report).encode(errors="replace")
    write_files(files, Path(out))
    return Path(out) / "index.html"
