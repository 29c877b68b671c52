import csv
from io import StringIO

import pandas as pd
from hypothesis import example, given, settings
from hypothesis import strategies as st

from analysis.tables.formats import to_csv, to_markdown
from analysis.tables.latex import latex_text, to_latex
from analysis.tables.numbers import three_digits
from analysis.tables.table import Column, ReportTable, Section


def table_of(label, rows=1):
    columns = [Column("Method", "method", numeric=False), Column("Score", "value", group="Group")]
    data = pd.DataFrame({"method": [label], "value": [-0.5]})
    return ReportTable("t", label, columns, [Section("p", [[label, "1.0"]] * rows)], [label], data)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.text(min_size=1))
@example("=1+1")
@example("\t@x")
@example("a|b\n\\")
def test_any_label_stays_one_cell_of_text(label):
    table = table_of(label)
    _, (cell, value) = csv.reader(StringIO(to_csv(table)))
    assert not cell.lstrip().startswith(("=", "+", "-", "@"))
    assert value == "-0.5"
    row = to_markdown(table).split("\n")[5]
    assert row.replace("\\\\", "").replace("\\|", "").count("|") == 3
    assert "<" not in row
    assert to_latex(table).isascii()


def test_latex_escapes():
    assert latex_text("<b>_50%&") == r"\textless{}b\textgreater{}\_50\%\&"
    assert latex_text("[é--β]\\中") == r"{[}\'{e}-{}-$\beta${]}\textbackslash{}(U+4E2D)"


def test_a_long_latex_table_is_split_and_keeps_every_row():
    text = to_latex(table_of("m", rows=100))
    assert text.count(r"\begin{tabular}") == 3
    assert text.count(r"m & 1.0 \\") == 100


def test_three_digits():
    values = (0, 1e-5, 0.0123, 0.9996, 9.996, 99.96, 29510.2)
    assert [three_digits(value) for value in values] == ["0", "<0.001", "0.012", "1.00", "10.0", "100", "29,510"]
