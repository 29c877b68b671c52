"""The report as one HTML page that loads nothing from anywhere."""

import re
from base64 import b64encode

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
    environment.filters |= {
        "base64": _base64,
        "anchor": lambda title: re.sub(r"\W+", "-", title.lower()),
        "colour": lambda label: report.colours.get(label.removesuffix(f" {GAP_MARK}")),
        "printable": printable,
    }
    page = environment.get_template("page.html.jinja")
    return page.render(report=report, max_rows=300, max_unfolded_rows=30, max_runs=50)


def _base64(content: bytes) -> str:
    return b64encode(content).decode()
