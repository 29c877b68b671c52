"""The report as one HTML page that loads nothing from anywhere."""

import re
from base64 import b64encode
from collections.abc import Callable

from jinja2 import Environment, PackageLoader, StrictUndefined

from analysis.report.structure import Picture, Report
from analysis.tables.numbers import GAP_MARK
from analysis.text import printable


def render_page(report: Report) -> str:
    environment = Environment(
        loader=PackageLoader("analysis.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests["picture"] = lambda part: isinstance(part, Picture)
    filters: dict[str, Callable] = environment.filters
    filters.update(
        base64=lambda content: b64encode(content).decode(),
        anchor=lambda title: re.sub(r"\W+", "-", title.lower()),
        colour=lambda label: report.colours.get(label.removesuffix(f" {GAP_MARK}")),
        printable=printable,
    )
    page = environment.get_template("page.html.jinja")
    return page.render(report=report, max_rows=300, max_unfolded_rows=30, max_runs=50)
