"""The report: one self-contained page, with each table and figure also as files of its own."""

from pathlib import Path

from analysis.errors import ResultsError
from analysis.report.contents import Rules, assemble
from analysis.report.folder import publish
from analysis.report.page import render_page
from analysis.results import Results
from analysis.statistics.comparison import check_ties
from analysis.statistics.coverage import baseline_advice, coverage, finished
from analysis.tables.formats import to_csv, to_latex, to_markdown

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
        raise ResultsError(str(baseline_advice(results, baseline)))
    report = assemble(results, Rules(baseline, ties, solved))
    files = {}
    for chapter in report.chapters:
        for table in chapter.tables:
            for suffix, write in (("csv", to_csv), ("md", to_markdown), ("tex", to_latex)):
                files[f"{table.name}.{suffix}"] = write(table).encode()
        for picture in chapter.pictures:
            files[f"{picture.name}.png"], files[f"{picture.name}.pdf"] = picture.png, picture.pdf
    files["index.html"] = render_page(report).encode(errors="replace")
    publish(files, Path(out))
    return Path(out) / "index.html"
