"""The report as one HTML page that loads nothing from anywhere."""

import re
from base64 import b64encode

from jinja2 import Environment, PackageLoader, StrictUndefined

from analysis.report.chapters import Picture, Report
from analysis.tables.table import GAP_MARK, Section, Table, printable

MOST_ROWS = 300
OPEN_ROWS = 30
"""A longer table is folded at first."""
MOST_RUNS = 50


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
        "base64": lambda content: b64encode(content).decode(),
        "anchor": lambda title: re.sub(r"\W+", "-", title.lower()),
        "colour": lambda label: report.colours.get(label.removesuffix(f" {GAP_MARK}")),
        "printable": printable,
        "first_sections": _first_sections,
    }
    page = environment.get_template("page.html.jinja")
    return page.render(report=report, most_rows=MOST_ROWS, open_rows=OPEN_ROWS, most_runs=MOST_RUNS)


def _first_sections(table: Table) -> list[Section]:
    sections, room = [], MOST_ROWS
    for section in table.sections:
        if room > 0:
            sections.append(Section(section.title, section.rows[:room]))
        room -= len(section.rows)
    return sections
